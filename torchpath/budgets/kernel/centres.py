"""Move a kernel model's centres together with their weights (Wu, Schölkopf and Bakır 2006)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ... import kernels
from ...errors import NoGradientError
from ...linalg.draws import generator
from ...objectives.linear import LinearObjective
from ...objectives.parametrization import KernelParametrization
from ...runtime.state import snapshot
from .. import lbfgs
from ..rows import Rows, classifies

_FIXED = lbfgs.Stopping(steps=40, tolerance=1e-5)
"""The weights are first fitted alone."""
_STAGES = (70, 130)
"""The steps in which the centres move. Each stage whitens anew."""
_TOLERANCE = 1e-5
_MARGIN = 0.5
"""A centre stays within the range of each column, widened by this share of it on either side. One
that is a little outside the data makes a gentle slope, which a model often needs."""
_MEMORY = 20
_WHITENING_FLOOR = 1e-3
"""A share of the columns' variance. They change as the centres move, so whitening is mild."""
_EXPANDABLE = 1e3
"""Up to this gamma·‖a‖², expanding ‖a − b‖² in float32 costs an RBF under 1e-3 of its value."""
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
        except (RuntimeError, TypeError, NoGradientError):
            return False
    return bool(gradient.isfinite().all())


class _Model(NamedTuple):
    """η = kernel(points, centres)·weights + bias, with the weights as (centres, outputs)."""

    centres: Tensor
    weights: Tensor
    bias: Tensor


class Moved(NamedTuple):
    """Centres (m, features) in the caller's units, and the mean loss that they reach."""

    centres: Tensor
    loss: float


class _Basis:
    """The kernel between fixed `points` and any centres. An RBF prepares the points once."""

    def __init__(self, kernel: nn.Module, points: Tensor) -> None:
        self.kernel = kernel
        self.points = points
        self.lengths: Tensor | None = None
        if type(kernel) is kernels.RBF and kernel.gamma is not None:
            self.gamma = kernel.gamma.expand(points.shape[1])
            lengths = torch.cat([part.square() @ self.gamma for part in points.split(4096)])
            self.lengths = lengths if lengths.max() < _EXPANDABLE else None

    def __call__(self, centres: Tensor) -> Tensor:
        if self.lengths is None:
            return self.kernel(self.points, centres)
        scaled = centres * self.gamma
        lengths = (scaled * centres).sum(1, keepdim=True) + self.lengths
        return torch.addmm(lengths, scaled, self.points.T, beta=-1, alpha=2).exp_().T


class Mover:
    """Minimises fit(η) + ridge·βᵀKβ for the rows `points` of a kernel model's objective."""

    def __init__(
        self, objective: LinearObjective, points: Tensor, poll: Callable[[], None]
    ) -> None:
        model = objective.parametrization
        assert isinstance(model, KernelParametrization) and model.kernel is not None
        self.model = model
        self.rows = Rows(objective)
        self.poll = poll
        # Only the centres are kept of this work, so float32 will do wherever the kernel is ours.
        self.dtype = torch.float32 if kernels.is_built_in(model.kernel) else torch.float64
        self.origin = points.new_zeros(points.shape[1], dtype=torch.float64)
        if isinstance(model.kernel, kernels.RBF | kernels.Laplacian):  # They ignore a shift.
            middle = points[:: 1 + len(points) // 128].double().mean(0)
            self.origin = (middle - model.input_center) * model.input_factor
        self.points = torch.cat([self._standardized(part) for part in points.split(4096)])
        low, high = self.points.aminmax(dim=0)
        margin = 0.0 if isinstance(model.kernel, kernels.Sobolev) else _MARGIN * (high - low)
        self.box = low - margin, high + margin

        zero = objective.restrict(objective.excluded().new_zeros(1, dtype=torch.long))
        self.loss_scale = float(zero.at(self.origin.new_zeros(1)).magnitude()) ** 2 or 1.0
        self.eta_scale = math.sqrt(
            self.loss_scale
            / (1.0 if classifies(self.rows.objective) else self.rows.null_scale.curvature)
        )
        """With these two scales, the units of y do not matter."""

    def _standardized(self, points: Tensor) -> Tensor:
        model = self.model
        return ((points - model.input_center) * model.input_factor - self.origin).to(self.dtype)

    def moved(self, centres: Tensor, kernel: nn.Module, ridge: float) -> Moved:
        """Better centres than these, under a `kernel` of the model's type."""
        basis = _Basis(snapshot(kernel, dtype=self.dtype).requires_grad_(False), self.points)
        start = self._standardized(centres)
        outputs = self.model.outputs
        model = _Model(start, start.new_zeros(len(start), outputs), start.new_zeros(outputs))
        model, loss = self._descend(basis, ridge, model, None, _FIXED)
        for steps in _STAGES:
            stopping = lbfgs.Stopping(steps, _TOLERANCE * abs(loss) / self.loss_scale, patience=5)
            model, loss = self._descend(basis, ridge, model, self._scales(basis, model), stopping)
        # A centre that no point feels any more would get no weight, so it goes back.
        felt = basis(model.centres).std(0) > 0
        model = model._replace(centres=model.centres.where(felt[:, None], start))
        standardized = model.centres.double() + self.origin
        return Moved(standardized / self.model.input_factor + self.model.input_center, loss)

    def _scales(self, basis: _Basis, model: _Model) -> Tensor:
        """The length of a unit step of each centre, in each column."""
        kernel = basis.kernel
        columns: Tensor | float = 1.0
        if isinstance(kernel, kernels.RBF) and kernel.gamma is not None:
            columns = kernel.gamma.rsqrt().nan_to_num(0, 0)
        step = torch.zeros_like(model.centres).requires_grad_()
        self.poll()
        with torch.enable_grad():
            values = basis(model.centres + columns * step)
        draws = generator()
        squares = torch.zeros_like(step[:, 0])
        for _ in range(_PROBES):
            signs = torch.from_numpy(draws.choice([-1.0, 1.0], len(values))).to(values)
            (pull,) = torch.autograd.grad(values, step, signs[:, None].expand_as(values), True)
            squares = squares + pull.square().sum(1) / (_PROBES * len(values))
        effect = squares.sqrt() * model.weights.norm(dim=1) / self.eta_scale
        return _REACH * columns / effect.clamp_min(1e-2 * effect.mean() + 1e-30)[:, None]

    def _descend(
        self,
        basis: _Basis,
        ridge: float,
        start: _Model,
        scales: Tensor | None,
        stopping: lbfgs.Stopping,
    ) -> tuple[_Model, float]:
        """A better model and its mean loss. With no `scales`, no centre moves."""
        values = basis(start.centres)
        gram = basis.kernel(start.centres, start.centres)
        prior = (
            2
            * ridge
            / (1.0 if classifies(self.rows.objective) else self.rows.null_scale.curvature)
            * gram
        )
        whitened = _Whitened(start, values, prior, scales, self)

        def function(x: Tensor) -> tuple[Tensor, Tensor]:
            self.poll()
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                centres, weights, bias = whitened.model(x)
                columns = values if scales is None else basis(centres)
                between = gram if scales is None else basis.kernel(centres, centres)
                eta = torch.addmm(bias[:, None], weights.T, columns.T).T
                penalty = ridge * (weights * (between @ weights)).sum() / self.loss_scale
            predictions = eta.detach().double()
            slopes = (self.rows.slopes(predictions) / self.loss_scale).to(self.dtype)
            (gradient,) = torch.autograd.grad([eta, penalty], x, [slopes, torch.ones_like(penalty)])
            return self.rows.value(predictions) / self.loss_scale + penalty.detach(), gradient

        found = whitened.model(lbfgs.minimise(function, whitened.x, stopping, memory=_MEMORY).x)
        eta = basis(found.centres) @ found.weights + found.bias
        return found, float(self.rows.value(eta.double()))


class _Whitened:
    """A vector `x` for a model, in which the Hessian at `start` is roughly the identity.

    `values` are the kernel's columns there, and `prior` is the ridge's part of the Hessian.
    """

    def __init__(
        self, start: _Model, values: Tensor, prior: Tensor, scales: Tensor | None, mover: Mover
    ) -> None:
        self.start = start
        self.scales = scales
        self.box = mover.box
        self.bias_scale = mover.eta_scale * mover.model.intercept
        self.mean = values.mean(0) * mover.model.intercept
        centred = (values - self.mean).double()
        hessian = centred.T @ centred / len(values) + prior
        hessian.diagonal().add_(_WHITENING_FLOOR * hessian.diagonal().mean() + 1e-300)
        variances, axes = torch.linalg.eigh(hessian)
        lengths = variances.abs().sqrt() / mover.eta_scale
        self.to_weights = (axes / lengths).to(values.dtype)

        weights = (axes * lengths).T.to(values.dtype) @ start.weights
        level = (start.bias + self.mean @ start.weights) / mover.eta_scale
        moves = start.centres.new_zeros(0 if scales is None else start.centres.numel())
        self.sizes = [weights.numel(), len(level), len(moves)]
        self.x = torch.cat([weights.view(-1), level, moves])

    def model(self, x: Tensor) -> _Model:
        whitened, level, moves = x.split(self.sizes)
        weights = self.to_weights @ whitened.view_as(self.start.weights)
        centres = self.start.centres
        if self.scales is not None:
            centres = (centres + self.scales * moves.view_as(centres)).clamp(*self.box)
        return _Model(centres, weights, self.bias_scale * level - self.mean @ weights)
