"""The weights of given centres, fitted to all the rows one tile at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from ...linalg.computed import Kernel
from ...linalg.factors import cholesky
from ...objectives.linear import LinearObjective
from ...objectives.plan import tile_height
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from .. import lbfgs
from .samples import Sampler, curvatures
from .settings import KERNEL

_ROUNDS = (8, 60, 100, 200, 200)
"""The steps between two estimates of the Hessian. The first is the soonest out of date."""
_BLOCK_ENTRIES = 2**24
"""If the outputs' Hessians would have more entries than this together, they share one."""
_JITTER = 1e-10
"""The share of a Hessian's diagonal that is added, since close centres make it singular."""
_ROUNDING = 1e-13
"""A slope under this share of its terms is rounding, as when the kernel's columns are constant."""


class _Converged(Exception):
    """Ends L-BFGS, whose own test is of the loss, once the gradient is small enough."""


class WeightSolver:
    """L-BFGS, preconditioned by the Hessian of a sample as in Falkon (Rudi et al. 2017).

    Its variable is a table (centres and any intercept, outputs) of the problem's coordinates.
    """

    def __init__(self, problem: Problem, sampler: Sampler, poll: Callable[[], None]) -> None:
        objective = cast(LinearObjective, problem.objective)
        self.sampler = sampler
        self.poll = poll
        self.model = objective.parametrization
        self.design = cast(Kernel, objective.design.raw)
        self.centres = self.design.centres
        self.size = len(self.centres)
        self.mean = self.model.center[self.centres]
        self.tiles = list(sampler.tiles(self.size))

        self.prior = self.mean.new_zeros(self.size, self.size)
        """The Hessian of the ridge."""
        if objective.coupling is not None and objective.ridge is not None:
            self.prior = 2 * objective.ridge * cast(Kernel, objective.coupling).band(self.centres)

        self.best = self.mean.new_zeros((self.size + self.model.intercept) * self.model.outputs)
        self.error = math.inf
        """The largest entry of the gradient at `best`."""
        self.unit = self._first_knot() or 1.0

    def _first_knot(self) -> float:
        """The steepest slope of the empty model in a centre's weights, by which `kkt` is measured.

        The general solver would find it too, but holds the steepest columns on all the rows.
        """
        x = torch.zeros_like(self.best).view(-1, self.model.outputs)
        if self.model.intercept:
            x[-1] = self._empty_bias()
        gradient = self._value_and_gradient(x.flatten())[1].view_as(x)[: self.size]
        steepest = gradient.square().mean(1).max().sqrt()
        rounding = _ROUNDING * self.sampler.slope_unit * self.mean.abs().max()
        return float(steepest.where(steepest > rounding, 0.0))

    def _empty_bias(self) -> Tensor:
        def function(bias: Tensor) -> tuple[Tensor, Tensor]:
            value = bias.new_zeros(())
            gradient = torch.zeros_like(bias)
            for rows in self.sampler.rows.tiles():
                eta = rows.null() + bias
                value += rows.value(eta)
                gradient += rows.slopes(eta).sum(0)
            return value, gradient

        sampler = self.sampler
        stopping = lbfgs.Stopping(_ROUNDS[1], KERNEL.kkt * sampler.slope_unit * sampler.eta_unit)
        start = self.best.new_zeros(self.model.outputs)
        return lbfgs.minimise(function, start, stopping, lambda g: g / sampler.curvature).x

    def solve(self, weights: Tensor, bias: Tensor) -> Node:
        """The minimum, from a model whose η is values·weights + bias above the baseline."""
        table = weights
        if self.model.intercept:
            table = torch.cat([weights, (bias + self.mean @ weights)[None]])
        x = self._without_common_shift(table).flatten()

        with suppress(_Converged):
            if not self._monitored(x)[0].isfinite():  # The start is outside the loss's domain.
                x = torch.zeros_like(x)
            for steps in _ROUNDS:
                stopping = lbfgs.Stopping(steps, patience=steps)
                x = lbfgs.minimise(self._monitored, x, stopping, self._preconditioner(x), 30).x
        return self._node()

    def _without_common_shift(self, table: Tensor) -> Tensor:
        """A shift of all a softmax's classes changes only the ridge, which is least with none."""
        return table - table.mean(1, keepdim=True) if self.model.is_softmax else table

    def _node(self) -> Node:
        found = self.best.view(-1, self.model.outputs)
        table = found.new_zeros(self.model.size).view(-1, self.model.outputs)
        table[self.centres] = found[: self.size]
        if self.model.intercept:  # The problem pins the last intercept of a softmax.
            table[-1] = found[-1] - found[-1, -1] * self.model.is_softmax
        return Node.of(0.0, table.flatten(), self.error / self.unit)

    def _monitored(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._value_and_gradient(x)
        error = float(gradient.abs().max().where(value.isfinite(), math.inf))
        if error < self.error:
            self.best = x
            self.error = error
        if error <= KERNEL.kkt * self.unit:
            raise _Converged
        return value, gradient

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, and the bias that goes with uncentred values."""
        table = x.view(-1, self.model.outputs)
        weights = table[: self.size]
        return weights, table[self.size :].sum(0) - self.mean @ weights

    def _value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weights, bias = self._split(x)
        by_ridge = self.prior @ weights
        one_pass = self._separable_loss if self.sampler.is_separable else self._coupled_loss
        value, by_weights, by_bias = one_pass(weights, bias)

        gradient = torch.addr(by_weights + by_ridge, self.mean, by_bias, alpha=-1)
        if self.model.intercept:
            gradient = torch.cat([gradient, by_bias[None]])
        return value + (weights * by_ridge).sum() / 2, gradient.flatten()

    def _separable_loss(self, weights: Tensor, bias: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean loss, and its gradients in the weights and the bias."""
        value = bias.new_zeros(())
        by_weights = torch.zeros_like(weights)
        by_bias = torch.zeros_like(bias)
        for part, rows in self.tiles:
            self.poll()
            values = self.design.band(part)
            eta = torch.addmm(bias[:, None], weights.T, values).T
            slopes = rows.slopes(eta)
            value += rows.value(eta)
            by_weights.addmm_(values, slopes)
            by_bias += slopes.sum(0)
        return value, by_weights, by_bias

    def _coupled_loss(self, weights: Tensor, bias: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same where a slope depends on every η, which takes two passes over the tiles."""
        self.poll()
        rows = self.sampler.rows
        height = tile_height(self.size, 1, weights.device)
        parts = [slice(start, start + height) for start in range(0, len(self.sampler), height)]
        eta = torch.cat([self.design.band(part).T @ weights for part in parts]) + bias
        slopes = rows.slopes(eta)

        by_weights = torch.zeros_like(weights)
        for part in parts:
            by_weights.addmm_(self.design.band(part), slopes[part])
        return rows.value(eta), by_weights, slopes.sum(0)

    def _preconditioner(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of each output's Hessian at x, from a sample of the rows."""
        sample = self.sampler.sample(
            max(KERNEL.selection_rows, self.sampler.sample_size(self.size))
        )
        values = self.design.band(sample.places)
        weights, bias = self._split(x)
        diagonals = curvatures(sample.rows, values.T @ weights + bias).T
        if len(diagonals) * self.size**2 > _BLOCK_ENTRIES:
            diagonals = diagonals.mean(0, keepdim=True)

        values = values - self.mean[:, None]
        if self.model.intercept:
            values = torch.cat([values, torch.ones_like(values[:1])])
        hessians = torch.stack([(values * diagonal) @ values.T for diagonal in diagonals])
        hessians[:, : self.size, : self.size] += self.prior
        own = hessians.diagonal(dim1=1, dim2=2)
        floors = _JITTER * (own + own[:, : self.size].mean()) + 1e-300
        inverses = torch.cholesky_inverse(cholesky(hessians, floors))

        def precondition(gradient: Tensor) -> Tensor:
            table = gradient.view(-1, self.model.outputs).T
            step = table @ inverses[0] if len(inverses) == 1 else (table[:, None] @ inverses)[:, 0]
            return self._without_common_shift(step.T).flatten()

        return precondition
