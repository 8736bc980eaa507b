"""Move a kernel model's centres together with their weights (Wu, Schölkopf and Bakır 2006)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from .. import kernels
from ..inputs.state import snapshot
from ..objectives.linear import LinearObjective
from ..objectives.parametrization import KernelParametrization

_FIXED_STEPS, _MOVING_STEPS, _MEMORY = 40, 200, 20
"""L-BFGS first fits the weights alone. Accuracy has levelled off long before it converges."""
_WHITENING_FLOOR = 1e-3
"""A share of the columns' variance. The columns change as the centres move, so whitening
is mild."""
_PROBES = 4
"""Random products that measure how strongly each centre acts on its column."""
_REACH = 3.0
"""A unit step of a centre changes η by about this many of its units, over all directions."""


def movable(model: KernelParametrization) -> bool:
    """Whether autograd can differentiate the kernel in its centres."""
    if model.kernel is None or model.points is None:
        return False
    points = (model.points[:2].double() - model.input_center) * model.input_factor
    with torch.enable_grad():
        centres = points.clone().requires_grad_()
        try:
            (gradient,) = torch.autograd.grad(model.kernel(points, centres).sum(), centres)
        except (RuntimeError, TypeError):
            return False
    return bool(gradient.isfinite().all())


@dataclass
class _Model:
    """η = kernel(points, centres)·weights + bias, with the weights as (centres, outputs)."""

    centres: Tensor
    weights: Tensor
    bias: Tensor


class Mover:
    """Minimises fit(η) + ridge·βᵀKβ for the rows `points` of a kernel model's objective."""

    def __init__(self, objective: LinearObjective, points: Tensor, ridge: float) -> None:
        model = objective.parametrization
        assert isinstance(model, KernelParametrization) and model.kernel is not None
        self.objective, self.model, self.ridge = objective, model, ridge
        # Only the centres are kept of this work, so float32 will do wherever the kernel is ours.
        self.dtype = torch.float32 if kernels.is_built_in(model.kernel) else torch.float64
        self.kernel: nn.Module = snapshot(model.kernel, dtype=self.dtype).requires_grad_(False)
        self.origin = points.new_zeros(points.shape[1], dtype=torch.float64)
        if isinstance(self.kernel, kernels.RBF | kernels.Laplacian):  # They ignore a shift.
            self.origin = (
                points[:: 1 + len(points) // 128].double().mean(0) - model.input_center
            ) * model.input_factor
        self.points = torch.cat([self._standardized(part) for part in points.split(4096)])
        zero = objective.restrict(objective.excluded().new_zeros(1, dtype=torch.long))
        self.null = float(zero.at(self.origin.new_zeros(1)).magnitude()) ** 2 or 1.0
        """The scale of the loss, and below it that of η, so that the units of y do not matter."""
        self.unit = math.sqrt(self.null / objective.curvature)

    def _standardized(self, points: Tensor) -> Tensor:
        model = self.model
        return ((points - model.input_center) * model.input_factor - self.origin).to(self.dtype)

    def moved(self, centres: Tensor) -> Tensor:
        """Better centres (m, features), in the caller's units as these are."""
        start, outputs = self._standardized(centres), self.model.outputs
        weights, bias = start.new_zeros(len(start), outputs), start.new_zeros(outputs)
        model = self._descend(_Model(start, weights, bias), None, _FIXED_STEPS)
        model = self._descend(model, self._scales(model), _MOVING_STEPS)
        return (
            model.centres.double() + self.origin
        ) / self.model.input_factor + self.model.input_center

    def _scales(self, model: _Model) -> Tensor:
        """The length of a unit step of each centre, in each column."""
        gamma = getattr(self.kernel, "gamma", None)
        columns = (
            gamma.rsqrt().nan_to_num(0, 0)
            if isinstance(self.kernel, kernels.RBF) and gamma is not None
            else 1.0
        )
        step, draws = torch.zeros_like(model.centres).requires_grad_(), np.random.default_rng(0)
        with torch.enable_grad():
            values = self.kernel(self.points, model.centres + columns * step)
        squares = torch.zeros_like(step[:, 0])
        for _ in range(_PROBES):
            signs = torch.from_numpy(draws.choice([-1.0, 1.0], len(values))).to(values)
            (pull,) = torch.autograd.grad(values, step, signs[:, None].expand_as(values), True)
            squares = squares + pull.square().sum(1) / (_PROBES * len(values))
        effect = squares.sqrt() * model.weights.norm(dim=1) / self.unit
        return _REACH * columns / effect.clamp_min(1e-2 * float(effect.mean()) + 1e-30)[:, None]

    def _descend(self, start: _Model, scales: Tensor | None, steps: int) -> _Model:
        """L-BFGS, in coordinates that whiten the kernel's columns. With no `scales`, none moves."""
        intercept, values = self.model.intercept, self.kernel(self.points, start.centres)
        mean = values.mean(0) * intercept
        covariance = (values - mean).double().T @ (values - mean).double() / len(values)
        covariance.diagonal().add_(_WHITENING_FLOOR * covariance.diagonal().mean() + 1e-300)
        factor = torch.linalg.cholesky(covariance) / self.unit
        whiten = torch.linalg.inv(factor).T.to(self.dtype)
        free = [
            factor.T.to(self.dtype) @ start.weights,
            (start.bias + mean @ start.weights) / self.unit,
        ]
        free += [] if scales is None else [torch.zeros_like(start.centres)]
        free = [part.contiguous().requires_grad_() for part in free]

        def model() -> _Model:
            weights, centres = whiten @ free[0], start.centres
            if scales is not None:
                centres = centres + scales * free[2]
                centres = (
                    centres.clamp(0, 1) if isinstance(self.kernel, kernels.Sobolev) else centres
                )
            return _Model(centres, weights, self.unit * intercept * free[1] - mean @ weights)

        def backward() -> float:
            now, fit, offset = model(), self.objective.fit, self.objective.offset
            basis = values if scales is None else self.kernel(self.points, now.centres)
            eta = torch.addmm(now.bias[:, None], now.weights.T, basis.T).T.squeeze(1)
            ridge = (
                self.ridge
                * (now.weights * (self.kernel(now.centres, now.centres) @ now.weights)).sum()
            )
            with torch.no_grad():
                whole = eta.double() if offset is None else eta + offset
                value, residual = fit.value(whole), fit.gradient(whole).to(self.dtype)
            torch.autograd.backward([eta, ridge / self.null], [residual / self.null, None])
            return float(value + ridge.detach()) / self.null

        _minimise(free, backward, steps)
        return model()


def _minimise(free: list[Tensor], backward: Callable[[], float], steps: int) -> None:
    """Leave the tensors at the best point that L-BFGS finds. `backward` fills their gradients."""
    options = {"history_size": _MEMORY, "line_search_fn": "strong_wolfe", "tolerance_grad": 1e-9}
    optimizer = torch.optim.LBFGS(free, max_iter=steps, **options)  # type: ignore[arg-type]
    least, best = math.inf, [part.detach().clone() for part in free]

    def closure() -> float:
        nonlocal least, best
        optimizer.zero_grad()
        value = backward()
        if not math.isfinite(
            value + sum(float(part.grad.sum()) for part in free if part.grad is not None)
        ):
            optimizer.zero_grad()  # Outside the loss's domain: the line search will back off.
            return abs(least) * 2 + 1
        if value < least:
            least, best = value, [part.detach().clone() for part in free]
        return value

    optimizer.step(closure)
    for part, value in zip(free, best, strict=True):
        part.requires_grad_(False).copy_(value)
