"""Down a grid by windows: neighbouring λ share a working set, a Hessian and a pass over X.

    1. Predict the window's solutions and gradients from the last ones, and choose a working set.
    2. Solve all its points together (`window_descent`).
    3. Check every coordinate at every point, and go back to 2 with any that were missed.

A window that fails is halved. A window of one point is `Grid`, which has every safeguard.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..objectives.linear import LinearObjective
from ..objectives.plan import LONGEST_WINDOW, Smoothness, window_length
from ..objectives.windows import WindowLoss, window_loss
from ..penalties.l1 import L1
from .continuation import Budget, Points
from .grid import Grid
from .nodes import Node
from .problem import Problem
from .screening import screens
from .window_descent import WindowDescent

_SPAN = 0.62
"""A window reaches down to this share of the last λ that was solved."""
_CHANGES = 30
"""A window is short enough that about so many terms enter within it."""
_MARGIN = 0.92
"""A feature joins the working set if it is predicted to come this near its bound."""
_SECANT_POINTS = 3
"""The prediction follows the secant over the last so many steps."""
_FIRST_REST = 8
"""Points that are solved alone, when windows first cease to pay."""
_LARGE_SUPPORT = 200
"""Beyond this many terms, a window's own factor needs several points to pay for it."""
_SHORT_WINDOW = 4
"""A window of fewer points than this does not pay for a large factor."""
_LEAST_POINTS = 8
"""Fewer points than this are solved one by one."""


def suits_windows(problem: Problem, points: Points) -> bool:
    """Whether windows can solve these points of a problem."""
    objective = problem.objective
    penalty = problem.penalty
    if not (isinstance(objective, LinearObjective) and isinstance(penalty, L1)):
        return False
    plain = objective.outputs == 1 and objective.coupling is None and not objective.collinear
    smooth = objective.smoothness in (Smoothness.SMOOTH, Smoothness.QUADRATIC)
    convex = penalty.convex and penalty.minimises and not objective.bounded_domain
    if not (plain and smooth and convex) or sum(wanted for _, wanted in points) < _LEAST_POINTS:
        return False
    if screens(problem, by_knots=False):
        return True
    # Here one working set serves the whole grid. On tall data that beats a copy for each window.
    return window_length(objective.shape(problem.allowed.nonzero()[:, 0])) > 1


class _Solved(NamedTuple):
    """A solution, with the gradient there in every coordinate."""

    node: Node
    gradient: Tensor


class _Pace:
    """The length of the next window, from how the last ones went."""

    def __init__(self) -> None:
        self.length = LONGEST_WINDOW
        self.failures = 0
        self.rest = 0
        """Points that are still to be solved alone."""

    def failed(self, points: int) -> None:
        self.length = max(2, points // 2)
        # What defeats one window after another is likely to last, so they rest ever longer.
        self.rest = _FIRST_REST * 4 ** (self.failures - 1) if self.failures else 0
        self.failures += 1

    def solved(self, points: int, before: int, after: int) -> None:
        """Note that the support grew from `before` terms to `after`, over so many points."""
        calm = _CHANGES * points // max(1, after - before)
        self.length = max(2, min(2 * max(points, self.length // 2), calm))
        self.rest = max(0, self.rest - points)
        if after > _LARGE_SUPPORT and calm < _SHORT_WINDOW:
            self.rest = max(self.rest, _FIRST_REST)


class Windows:
    """Solves a problem at falling λ, from the solution `start` with this `gradient`."""

    def __init__(self, problem: Problem, start: Node, gradient: Tensor) -> None:
        self.problem = problem
        self.objective = cast(LinearObjective, problem.objective)
        self.penalty = cast(L1, problem.penalty)
        self.last = _Solved(start, gradient)
        self.older = self.last
        """The other end of the secant along which the next window is predicted."""
        self.first_knot = start.lam
        self.pace = _Pace()
        self.loss: WindowLoss | None = None
        self.grid: Grid | None = None
        """What has solved the last point, if that was solved alone."""

    def solutions(self, points: Points, accuracy: float, budget: Budget | None) -> Iterator[Node]:
        """The solutions at the wanted points, until one would exceed the budget."""
        while points:
            lambdas = self._next_window(points)
            if len(lambdas) < 2 and budget is not None:
                break
            if len(lambdas) < 2:
                yield from self._alone(points[:1], accuracy)
                points = points[1:]
                continue
            nodes = self._window(lambdas, accuracy)
            if nodes is None:
                self.pace.failed(len(lambdas))
                continue

            for solved in nodes:
                if budget is not None and budget.size(solved.node) > budget.limit:
                    yield from self._grid().solutions(points, accuracy, budget)
                    return
                self.last = solved
                if points[0][1]:
                    yield solved.node
                points = points[1:]
        if points:
            yield from self._grid().solutions(points, accuracy, budget)

    def _grid(self) -> Grid:
        if self.grid is None or self.grid.node is not self.last.node:
            self.grid = Grid(self.problem, *self.last)
        return self.grid

    def _alone(self, point: Points, accuracy: float) -> Iterator[Node]:
        grid = self._grid()
        yield from grid.solutions(point, accuracy)
        self.pace.solved(1, len(self.last.node.index), len(grid.node.index))
        self.older = self.last
        self.last = _Solved(grid.node, grid.gradient)

    def _next_window(self, points: Points) -> list[float]:
        node = self.last.node
        if self.pace.rest or not 0 < node.lam < math.inf:
            return []
        length = min(self.pace.length, window_length(self.objective.shape(node.index)))
        return [lam for lam, _ in points[:length] if lam >= _SPAN * node.lam]

    def _window(self, values: list[float], accuracy: float) -> list[_Solved] | None:
        """The solutions at some λ, or None if they cannot be found together."""
        problem = self.problem
        lambdas = self.last.gradient.new_tensor(values)[:, None]
        wanted = self._likely(values[-1])
        index = wanted.nonzero()[:, 0]
        x = self._guesses(lambdas, index)
        while True:
            if not len(index) or window_length(self.objective.shape(index)) < 2:
                return None
            if problem.counts.poll is not None:
                problem.counts.poll(values[0])
            self.loss = window_loss(self.objective, index, self.loss)
            penalty = self.penalty.restrict(index)
            descent = WindowDescent(self.loss, penalty, lambdas, problem.counts)
            free = self.objective.free_tolerance
            units = torch.where(penalty.weights > 0, penalty.weights.clamp_max(1), free)
            found = descent.run(x, accuracy * lambdas * units, self.first_knot)
            if found is None:
                return None

            problem.counts.passes += 1
            gradients = self.loss.whole_gradients(found)
            missed = self._violated(gradients, lambdas).any(0) & ~wanted
            if not missed.any():
                return self._finished(values, index, found, gradients)
            wanted |= missed
            known = index
            index = wanted.nonzero()[:, 0]
            x = found.new_zeros(len(found), len(index))
            x.index_copy_(1, torch.searchsorted(index, known), found)

    def _violated(self, gradients: Tensor, lambdas: Tensor | float) -> Tensor:
        """Where a coordinate at zero would enter. One with no weight always may."""
        entering = (self.penalty.entry_lambda(gradients) > lambdas) | self.penalty.unpenalised
        return entering & self.problem.allowed

    def _likely(self, lam: float) -> Tensor:
        """A mask of the coordinates that are active now, or predicted to be near it at `lam`."""
        last = self.last
        gap = self.older.node.lam - last.node.lam
        ahead = (last.node.lam - lam) / gap if 0 < gap < math.inf else 0.0
        predicted = torch.lerp(last.gradient, self.older.gradient, -ahead)
        return self._violated(predicted, _MARGIN * lam).index_fill_(0, last.node.index, True)

    def _guesses(self, lambdas: Tensor, index: Tensor) -> Tensor:
        """Along the secant: in λ for least squares, where that is exact, and otherwise in log λ."""
        last = self.last.node
        older = self.older.node
        x = last.on(index)
        if not last.lam < older.lam < math.inf:
            return x.repeat(len(lambdas), 1)
        if self.objective.smoothness is Smoothness.QUADRATIC:
            ahead = (last.lam - lambdas) / (older.lam - last.lam)
        else:
            ahead = (last.lam / lambdas).log_() / math.log(older.lam / last.lam)
        guesses = torch.addcmul(x, ahead, x - older.on(index))
        return self.penalty.restrict(index).projected(guesses, x)

    def _finished(
        self, lambdas: list[float], index: Tensor, x: Tensor, gradients: Tensor
    ) -> list[_Solved]:
        """The window's solutions. It also sets the secant and the length of the next window."""
        penalty = self.penalty.restrict(index)
        support = penalty.support(x)
        sizes = support.sum(1).tolist()
        rows, columns = support.nonzero().unbind(1)
        parts = index[columns], x[rows, columns], penalty.direction(x)[rows, columns]
        nodes = map(Node, lambdas, *(part.split(sizes) for part in parts))
        solved = [_Solved(*pair) for pair in zip(nodes, gradients, strict=True)]

        self.pace.solved(len(solved), len(self.last.node.index), max(sizes))
        self.older = [self.last, *solved][max(0, len(solved) - _SECANT_POINTS)]
        return solved
