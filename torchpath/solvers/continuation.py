"""Go down a list of λ, and end on the solution that meets a budget of terms."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..errors import Halt, Stop
from .nodes import Node

_WAYPOINT_ACCURACY = 1e-2
"""A waypoint is only a start for the next solve."""
_TIE = 1e-7
"""Knots closer than this share of λ are one knot, at a grid's accuracy."""
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.8
"""The size is a step function, so interpolation is kept well inside the interval."""
_WIDEST = 1e3
"""A search interpolates in log λ, over at most this ratio, since the lower end may be 0."""


class Budget(NamedTuple):
    """At most `limit` nonzero terms, as counted by `size`."""

    limit: int
    size: Callable[[Node], int]


def bridged(start: float, lambdas: Sequence[float]) -> list[tuple[float, bool]]:
    """The grid (marked True), with waypoints across any gap wider than a factor of 2."""
    points = []
    for lam in lambdas:
        floor = lam or start / 64
        while start > 2 * floor:
            start /= 2
            points.append((start, False))
        points.append((lam, True))
        start = min(start, lam)
    return points


class Continuation(ABC):
    """Solves at one λ after another."""

    node: Node
    """The latest solution."""

    @abstractmethod
    def solve(self, lam: float, accuracy: float, budget: Budget | None = None) -> Node:
        """The minimum at `lam`, or a point on the way there if that is far over the budget."""

    def solutions(
        self, points: Sequence[tuple[float, bool]], accuracy: float, budget: Budget | None = None
    ) -> Iterator[Node]:
        """The wanted points. Under a budget, the last is the largest solution within it."""
        for lam, wanted in points:
            upper = self.node
            node = self.solve(lam, accuracy if wanted or budget else _WAYPOINT_ACCURACY, budget)
            if budget is not None and budget.size(node) > budget.limit:
                yield replace(self.search(upper, node, budget, accuracy), knot=True)
                raise Halt(Stop.MAX_ACTIVE)
            if wanted:
                yield node

    def search(self, upper: Node, lower: Node, budget: Budget, accuracy: float) -> Node:
        """Between a solution within the budget and one over it, the one nearest to it."""
        under, over = budget.size(upper), budget.size(lower)
        while under < budget.limit and lower.lam < (1 - _TIE) * upper.lam < math.inf:
            share = min(_MOST_SHARE, max(_LEAST_SHARE, (budget.limit - under) / (over - under)))
            floor = max(lower.lam, upper.lam / _WIDEST)
            node = self.solve(upper.lam * (floor / upper.lam) ** share, accuracy, budget)
            if (size := budget.size(node)) > budget.limit:
                lower, over = node, size
            else:
                upper, under = node, size
        return upper
