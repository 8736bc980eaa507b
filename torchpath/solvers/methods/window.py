"""Solve a window of neighbouring λ together. They share a working set, a Hessian and a pass.

A window that fails is halved. This method declines a single λ, which goes to Newton's method with
its line search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...objectives.linear import LinearObjective
from ...objectives.plan import LONGEST_WINDOW, window_length
from ...objectives.quadratic import Quadratic
from ...objectives.windows import GramWindowLoss, WindowLoss, window_loss
from ...penalties.l1 import L1
from ..nodes import Node
from ..parts import Method, Minima, Retry
from ..problem import Problem
from .newton import Newton
from .window_descent import WindowDescent


@dataclass(frozen=True)
class WindowSettings:
    least_points: int = 8
    """A shorter grid has steps too long for one Hessian to serve several λ."""
    span: float = 0.62
    """A window reaches down to this share of the last λ. Beyond, the shared Hessian is too far
    from those of its ends."""
    changes: int = 30
    """About this many terms may enter within a window. Each enlarges every point's own factor."""
    margin: float = 0.92
    """A feature joins the working set if it is predicted to enter above this share of λ. The
    margin is wide because a miss repeats the whole window."""
    first_pause: int = 8
    """The points that are solved singly when windows first stop paying off."""
    large_support: int = 200
    """Beyond this many terms, a window's factor costs as much as several single points."""
    short_window: int = 4
    """A window needs this many points to pay for such a factor."""


WINDOW = WindowSettings()


class _Pace:
    """The length of the next window, from how the last ones went."""

    def __init__(self) -> None:
        self.length = LONGEST_WINDOW
        self.failures = 0
        self.pause = 0
        """The points that are still to be solved singly."""

    def failed(self, points: int) -> None:
        self.length = max(2, points // 2)
        # Back off exponentially after repeated failures.
        self.pause = WINDOW.first_pause * 4 ** (self.failures - 1) if self.failures else 0
        self.failures += 1

    def solved(self, points: int, before: int, after: int) -> None:
        """Note that the support grew from `before` terms to `after`, over some points."""
        affordable = WINDOW.changes * points // max(1, after - before)
        self.length = max(2, min(2 * max(points, self.length // 2), affordable))
        self.pause = max(0, self.pause - points)
        if after > WINDOW.large_support and affordable < WINDOW.short_window:
            self.pause = max(self.pause, WINDOW.first_pause)


class Window(Method):
    """For a smooth linear model of one output, under the lasso or the elastic net."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.objective, LinearObjective) and isinstance(problem.penalty, L1)
        self.objective = problem.objective
        self.penalty = problem.penalty
        self.screens = True
        self.margin = WINDOW.margin
        self.slack = 1.0

        self.pace = _Pace()
        self.start: Node | None = None
        """Where the last step began."""
        self.points = 1
        """The number of λ in that step."""
        self.first_lambda = 0.0
        self.loss: WindowLoss | None = None
        self.latest: tuple[Node, Tensor, Tensor] | None = None
        """The last node that was returned, its working set, and all the minima of its window."""

    def width(self, start: Node, lambdas: Sequence[float]) -> int:
        if self.start is None:
            self.first_lambda = start.lam
        elif start is not self.start:
            self.pace.solved(self.points, len(self.start.index), len(start.index))
        self.start = start
        self.points = 1
        if self.pace.pause or not 0 < start.lam < math.inf:
            return 0

        length = min(self.pace.length, self._longest(start.index))
        self.points = max(1, sum(lam >= WINDOW.span * start.lam for lam in lambdas[:length]))
        return self.points if self.points > 1 else 0

    def room(self, waiting: int, node: Node) -> int:
        return waiting

    def minimise(
        self,
        index: Tensor,
        start: Node,
        guesses: Tensor | None,
        lambdas: Sequence[float],
        accuracy: float,
    ) -> Minima:
        if self._longest(index) < 2:
            raise self._failure(lambdas)
        counts = self.problem.counts
        if counts.poll is not None:
            counts.poll(lambdas[0])

        if self.loss is None or index is not self.loss.index:
            self.loss = self._restricted(index, start)
        penalty = self.penalty.restrict(index)
        first = self._first_points(penalty, index, start, guesses, lambdas)
        column = first.new_tensor(lambdas)[:, None]
        free = self.objective.free_tolerance
        units = torch.where(penalty.weights > 0, penalty.weights.clamp_max(1), free)
        descent = WindowDescent(self.loss, penalty, column, counts)
        found = descent.run(first, accuracy * column * units, self.first_lambda)
        if found is None:
            raise self._failure(lambdas)

        x, gradients = found
        nodes = _nodes(penalty, index, x, lambdas)
        self.latest = nodes[-1], index, x
        return Minima(index, nodes, gradients, partial(self.loss.whole_gradients, x))

    def _longest(self, index: Tensor) -> int:
        """The most λ in a window on these coordinates."""
        return window_length(self.objective.shape(index))

    def _restricted(self, index: Tensor, start: Node) -> WindowLoss:
        return window_loss(self.objective, index, self.loss)

    def _first_points(
        self,
        penalty: L1,
        index: Tensor,
        start: Node,
        guesses: Tensor | None,
        lambdas: Sequence[float],
    ) -> Tensor:
        if guesses is not None:
            return penalty.projected(guesses, start.on(index))
        if self.latest is not None and start is self.latest[0] and start.lam == lambdas[-1]:
            _, known, x = self.latest  # The same window is solved again, on more coordinates.
            return x.new_zeros(len(x), len(index)).index_copy_(
                1, torch.searchsorted(index, known), x
            )
        return start.on(index).repeat(len(lambdas), 1)

    def _failure(self, lambdas: Sequence[float]) -> Retry:
        self.pace.failed(len(lambdas))
        return Retry()


class GramWindow(Window):
    """For tall least squares, on the Gram matrix of every coordinate, which `newton` forms once."""

    def __init__(self, problem: Problem, newton: Newton) -> None:
        super().__init__(problem)
        self.screens = False
        self.newton = newton

    def _longest(self, index: Tensor) -> int:
        return LONGEST_WINDOW

    def _restricted(self, index: Tensor, start: Node) -> WindowLoss:
        loss = self.newton.whole_quadratic(start)
        assert isinstance(loss, Quadratic)
        return GramWindowLoss(loss, index)


def _nodes(penalty: L1, index: Tensor, x: Tensor, lambdas: Sequence[float]) -> list[Node]:
    """A node for each row of x."""
    support = penalty.support(x)
    sizes = support.sum(1).tolist()
    rows, columns = support.nonzero().unbind(1)
    parts = index[columns], x[rows, columns], penalty.direction(x)[rows, columns]
    return list(map(Node, lambdas, *(part.split(sizes) for part in parts)))
