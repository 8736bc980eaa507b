"""Which λ to solve next: down a grid, or to a size. Solves are loose until a point will be kept."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..errors import Halt, Stop
from .nodes import Node

LOOSE = 1e-2
"""The accuracy of a waypoint, which is only a start for the next solve."""
_TIE = 1e-7
"""Knots closer than this share of λ are one knot, at a grid's accuracy."""
_NEAR = 0.015
"""A search ends within this share of the λ at which the budget is exceeded."""
_SHARPNESS = 10
"""A trial's accuracy is this many times finer than its distance from the λ that is looked for."""
_LEAST_SHARE = 0.01
"""The size is a step function, so interpolation is kept inside the interval."""
_WIDEST = 1e3
"""A search interpolates in log λ, over at most this ratio, since the lower end may be 0."""

Points = Sequence[tuple[float, bool]]
"""Decreasing λ, and whether each is wanted or only a waypoint."""


class Budget(NamedTuple):
    """At most `limit` nonzero terms, as counted by `size`."""

    limit: int
    size: Callable[[Node], int]

    def far_exceeded(self, node: Node) -> bool:
        """Whether even a solution on a working set shows that the true one is too large."""
        return self.size(node) > 2 * self.limit + 32


class _Trial(NamedTuple):
    node: Node
    size: float
    """Infinite if there is no solution."""
    accuracy: float


def bridged(start: float, points: Points) -> list[tuple[float, bool]]:
    """The points, with waypoints across any gap wider than a factor of 2."""
    result = []
    for lam, wanted in points:
        floor = lam or start / 64
        while math.inf > start > 2 * floor:
            start /= 2
            result.append((start, False))
        result.append((lam, wanted))
        start = min(start, lam)
    return result


class Continuation(ABC):
    """Solves at one λ after another."""

    node: Node
    """The latest solution."""

    @abstractmethod
    def solve(self, lam: float, accuracy: float, budget: Budget | None = None) -> Node:
        """The minimum at `lam`, or a point on the way there if that is far over the budget."""

    def solutions(
        self, points: Points, accuracy: float, budget: Budget | None = None
    ) -> Iterator[Node]:
        """The wanted points. Under a budget, the last is the least penalised one within it."""
        trials = [] if budget is None else [_Trial(self.node, budget.size(self.node), 0.0)]
        for lam, wanted in points:
            aim, stop = accuracy if wanted else max(accuracy, LOOSE), Stop.MAX_ACTIVE
            if budget is None:
                node = self.solve(lam, aim)
            else:
                try:
                    trials.append(self._trial(lam, aim, budget))
                except Halt as halt:  # The size may still lie above whatever ends the path.
                    trials.append(_Trial(replace(self.node, lam=lam), math.inf, 0.0))
                    stop = halt.stop
                node = trials[-1].node
                if trials[-1].size > budget.limit and (
                    end := self._search(trials, budget, accuracy)
                ):
                    yield replace(end.node, knot=True)
                    raise Halt(Stop.MAX_ACTIVE if end.size == budget.limit else stop)
            if wanted:
                yield node

    def _trial(self, lam: float, accuracy: float, budget: Budget) -> _Trial:
        node = self.solve(lam, accuracy, budget)
        return _Trial(node, budget.size(node), accuracy)

    def _search(self, trials: list[_Trial], budget: Budget, accuracy: float) -> _Trial | None:
        """The solution just above where the budget is exceeded; None if that was a loose miscount.

        `trials` is in order of decreasing λ, and gains every new one.
        """
        limit, moved = budget.limit, True
        while over := [i for i, trial in enumerate(trials) if trial.size > limit]:
            if (i := over[0]) == 0:
                return trials[0]
            upper, lower = trials[i - 1 : i + 1]
            high, low = upper.node.lam, max(lower.node.lam, upper.node.lam / _WIDEST)
            gap, failed = 1 - low / high if high < math.inf else 0.0, lower.size == math.inf
            done = gap < _TIE or (gap <= _NEAR and (upper.size == limit or failed))
            # λ is about a power of the size, so the sizes tell how far off the ends are.
            nearest = min(limit + 1 - upper.size, lower.size - limit) / (limit + 1)
            aim = max(accuracy, min(LOOSE, min(gap, nearest) / _SHARPNESS))
            if lower.accuracy > max(accuracy, gap / 2):
                place, lam = slice(i, i + 1), lower.node.lam
            elif upper.accuracy > (accuracy if done else max(accuracy, gap / 2)):
                place, lam, aim = slice(i - 1, i), high, accuracy if done else aim
            elif done:
                return upper
            else:
                share = _share(upper.size, lower.size, limit) if moved and not failed else 0.5
                if upper.size == limit:  # Only a trial just below can end the search.
                    share = min(0.5, max(share, 0.9 * _NEAR / -math.log1p(-gap)))
                place, lam = slice(i, i), high * (low / high) ** share
            try:
                trial = self._trial(lam, aim, budget)
            except Halt:
                trial = _Trial(replace(lower.node, lam=lam), math.inf, 0.0)
            trials[place], moved = [trial], trial.size not in (upper.size, lower.size)
        return None


def _share(under: float, over: float, limit: int) -> float:
    """How far from a size `under` the limit to one `over` it, in log λ, the limit is passed."""
    share = math.log((limit + 1.25) / (under + 1)) / math.log((over + 1) / (under + 1))
    return min(1 - _LEAST_SHARE, max(_LEAST_SHARE, share))
