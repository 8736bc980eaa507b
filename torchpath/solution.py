"""The model at one λ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from . import inputs, plots
from .errors import InputError
from .nodes import Node
from .penalties.base import Units
from .problem import Problem
from .readouts import GraphReadout, Readout
from .state import full_precision
from .trackers.subproblem import Memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@contextmanager
def working(problem: Problem | None) -> Iterator[None]:
    """The setting for any work with a problem's loss."""
    with full_precision():
        if problem is None:
            yield
        else:
            with problem.objective.shards.together():
                yield


class Solution:
    """The solution at `lam`.

    `coef` is in the caller's units: (features,), (outputs, features), or the precision matrix. Its
    inactive entries are exactly zero. For a graphical model, `intercept` is the mean.
    """

    _memory: Memory | None = None
    """What `solve` leaves for a warm start."""

    def __init__(
        self,
        node: Node,
        readout: Readout,
        units: Units,
        problem: Problem | None,
        x: Tensor | None = None,
    ) -> None:
        self._node, self._readout, self._units, self._problem = node, readout, units, problem
        self.lam = node.lam
        with full_precision(grad=x is not None):
            self.coef, self.intercept = readout.decode(node.dense(readout.size) if x is None else x)

    @cached_property
    def active(self) -> list[Any]:
        """The nonzero features, groups or edges, named as in `Event.index`."""
        units = sorted(self._units.of(self._node.support()))
        return [self._units.index(unit, self._readout) for unit in units]

    @property
    def active_names(self) -> list[str]:
        """`active` in words, by column name where there are any."""
        units = sorted(self._units.of(self._node.support()))
        return [self._units.describe(unit, self._readout) for unit in units]

    @cached_property
    def kkt(self) -> float:
        """The largest violation of the optimality conditions over λ (at 0, over the first knot).

        It is NaN between the knots of a path that was loaded without its loss.
        """
        if self._problem is None:
            return math.nan if self._node.kkt is None else self._node.kkt
        with working(self._problem):
            return self._problem.kkt(self._node)

    def decision_function(self, X: inputs.Data, offset: inputs.Data = None) -> Tensor:
        """The linear predictor of new rows; for a graphical model, their log density."""
        with full_precision(grad=torch.is_grad_enabled()):
            score = self._readout.score(self.coef, self.intercept, X)
            if offset is None:
                return score
            return score + inputs.per_row(
                "offset", offset, len(score), score.device, score.ndim > 1
            )

    def predict(self, X: inputs.Data, offset: inputs.Data = None) -> Any:
        """The mean response of new rows, or their classes in the caller's labels."""
        return self._readout.predict(self.decision_function(X, offset))

    def predict_proba(self, X: inputs.Data, offset: inputs.Data = None) -> Tensor:
        """The probability of each class, in sorted order: (rows, classes)."""
        return self._readout.probabilities(self.decision_function(X, offset))

    @full_precision()
    def module(self) -> nn.Module:
        """`decision_function` as a plain module. A kernel model holds its support vectors alone."""
        return self._readout.module(self.coef, self.intercept)

    @property
    def edges(self) -> list[tuple[Any, Any]]:
        """A graphical model's edges, as pairs of column names if there are any."""
        names = self._graph().names
        return [(names[i], names[j]) for i, j in self.active] if names else self.active

    @property
    def partial_correlations(self) -> Tensor:
        """A graphical model's −Ω_ij/√(Ω_ii·Ω_jj), with ones on the diagonal."""
        self._graph()
        scale = self.coef.diagonal().rsqrt()
        correlations = self.coef * torch.outer(scale, scale)
        return 2 * correlations.diagonal().diag() - correlations

    def _graph(self) -> GraphReadout:
        if not isinstance(self._readout, GraphReadout):
            raise InputError("only a GaussianGraphical solution has edges and partial correlations")
        return self._readout

    def _attached(self, method: str) -> Problem:
        if self._problem is None:
            raise InputError(f"{method} needs the training data: load the path with loss=")
        return self._problem

    def refit(self) -> Solution:
        """The fit on the active set with no penalty. A ridge is part of the loss, and stays."""
        with working(self._problem):
            problem, node = self._attached("refit").refit(self._node)
        return Solution(node, self._readout, self._units, problem)

    def polish(self) -> Solution:
        """The solution at this λ for the loss that a `Spline` approximates."""
        spline = self._attached("polish")
        if spline.objective.original is None:
            return self
        if not spline.rule.minimises:
            raise InputError("polish minimises, which LAR does not; trace the exact loss instead")
        with working(spline):
            problem = Problem(spline.objective.original, spline.rule, spline.units)
            node = problem.minimum(self.lam, self._node)
        return Solution(node, self._readout, self._units, problem)

    def plot(self, X: inputs.Data = None, y: inputs.Data = None, ax: Axes | None = None) -> Axes:
        """Draw the graph, or the decision boundary over the rows X (n, 2) with labels y."""
        if isinstance(self._readout, GraphReadout):
            return plots.graph(self, self._readout.names, ax)
        return plots.boundary(self, self._readout, X, y, ax)

    def __repr__(self) -> str:
        names = self.active_names
        shown = ", ".join(names[:8] + ["…"] * (len(names) > 8))
        noun = self._units.noun(self._readout)
        return f"Solution(λ = {self.lam:.6g}, {len(names)} {noun}{': ' * bool(names)}{shown})"
