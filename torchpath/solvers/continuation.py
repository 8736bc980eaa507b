"""Which λ to solve next: down a grid, or to a size. Solves are loose until a point will be kept."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..errors import Halt, Stop
from .nodes import Node

LOOSE = 3e-2
"""The accuracy at which a solution's terms can be counted, more or less."""
_WARM_START_TOLERANCE = 0.15
"""KKT error allowed at a λ that is solved only to start the next."""
_MAX_LAMBDA_RATIO = 2.4
"""The widest ratio of λ between two solves in a row."""
_TIE = 1e-7
"""Knots closer than this share of λ are one knot, at a grid's accuracy."""
_NEAR = 0.015
"""A search ends within this share of the λ that exceeds the budget."""
_BELOW = 0.0135
"""Share of λ by which a search goes below a solution of the right size, to see it exceeded."""
_SHARPNESS = 10
"""A trial's accuracy is this many times finer than its distance from the λ that is looked for."""
_LEAST_SHARE = 0.01
"""The size is a step function, so interpolation is kept inside the interval."""
_STAGE = 10
"""The solution that may be kept is first solved this many times finer than a trial, and counted."""
_BLUR = 5
"""A count may be that of any λ within this many times its accuracy."""
_SMALLER = 0.8
"""The size's rate of growth is measured from a trial with under this share of it."""
_LONGER = 3
"""Where the size stays level, each step is this many times as long as the last."""
_RISE = 2.0
"""Factor by which λ rises from a start that is over the budget."""
_MOST_RISES = 100
"""Rises after which only unpenalised terms can be left."""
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
    """The points, with evenly spaced waypoints across any gap that is too wide."""
    result = []
    for lam, wanted in points:
        floor = lam or start / 64
        falls = math.inf > start > floor
        count = math.ceil(math.log(start / floor, _MAX_LAMBDA_RATIO)) if falls else 0
        result += [(start * (floor / start) ** (i / count), False) for i in range(1, count)]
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
        if budget is None:
            for lam, wanted in points:
                node = self.solve(lam, accuracy if wanted else _WARM_START_TOLERANCE)
                if wanted:
                    yield node
            return
        # A start at the first λ is only a guess, and any other is a solution.
        solved = points[0][0] < self.node.lam
        trials = [_Trial(self.node, budget.size(self.node), 0.0)] if solved else []
        waiting = list(reversed(points))
        while waiting:
            (lam, wanted) = waiting.pop()
            (end, distance) = _extrapolated(trials, budget.limit)
            if end > lam:  # Going past the limit would cost more than coming up to it in steps.
                waiting.append((lam, wanted))
                lam = end
                wanted = False
            aim = min(LOOSE, distance / _SHARPNESS)
            stop = Stop.MAX_ACTIVE
            try:
                trials.append(self._trial(lam, accuracy if wanted else max(accuracy, aim), budget))
            except Halt as halt:  # The size may still lie above whatever ends the path.
                trials.append(_Trial(replace(self.node, lam=lam), math.inf, 0.0))
                stop = halt.stop
            if found := self._search(trials, budget, accuracy):
                yield replace(found.node, knot=True)
                raise Halt(Stop.MAX_ACTIVE if found.size == budget.limit else stop)
            if wanted:
                yield trials[-1].node

    def _trial(self, lam: float, accuracy: float, budget: Budget) -> _Trial:
        node = self.solve(lam, accuracy, budget)
        return _Trial(node, budget.size(node), accuracy)

    def _search(self, trials: list[_Trial], budget: Budget, accuracy: float) -> _Trial | None:
        """The solution just above where the budget is exceeded; None if no trial shows that it is.

        `trials` is in order of decreasing λ, and gains every new one.
        """
        limit = budget.limit
        misses = 0
        above = None
        tie = math.nan
        while over := [i for i, trial in enumerate(trials) if trial.size > limit]:
            if (i := over[0]) == 0:
                if not trials[0].accuracy or len(trials) > _MOST_RISES:
                    return trials[0]
                trials.insert(0, self._trial(_RISE * trials[0].node.lam, LOOSE, budget))
                continue
            upper, lower = trials[i - 1 : i + 1]
            high = upper.node.lam
            low = max(lower.node.lam, upper.node.lam / _WIDEST)
            gap = 1 - low / high if high < math.inf else 0.0
            failed = lower.size == math.inf
            # λ is about a power of the size, so the sizes tell how far off the ends are.
            nearest = min(limit + 1 - upper.size, lower.size - limit) / (limit + 1)
            aim = max(accuracy, min(LOOSE, min(gap, nearest) / _SHARPNESS))
            if gap < _TIE or (gap <= _NEAR and (upper.size == limit or failed)):
                if upper.accuracy > accuracy:
                    # A miscount shows long before the last digits, which it would waste.
                    lam = high
                    aim = aim / _STAGE if upper.accuracy > aim / 2 else accuracy
                elif upper.size == limit or failed or tie in (high, lower.node.lam):
                    return upper
                else:  # Where solutions are not unique, a tie may only be two of them.
                    lam = (tie := lower.node.lam if above else high)
                    aim = accuracy
            else:
                share = 0.5 if failed else _share(upper.size, lower.size, limit)
                # While trials fall on one side, the steps from that side double.
                least = min(0.5, min(share, 1 - share) * 2**misses)
                share = min(1 - least, max(least, share))
                if upper.size == limit:  # Only a trial just below can end the search.
                    share = min(0.5, max(share, _BELOW / -math.log1p(-gap)))
                    aim = max(aim, _NEAR / _SHARPNESS)
                lam = high * (low / high) ** share
            try:
                trial = self._trial(lam, max(accuracy, aim), budget)
            except Halt:
                trial = _Trial(replace(lower.node, lam=lam), math.inf, 0.0)
            misses = (misses + 1) * (above == (trial.size <= limit))
            above = trial.size <= limit
            known = [t for t in trials if t.node.lam != lam and not _blurred(t, trial, accuracy)]
            trials[:] = sorted([*known, trial], key=lambda t: -t.node.lam)
        return None


def _blurred(old: _Trial, new: _Trial, accuracy: float) -> bool:
    """Whether the old count is too loose to say which side of the new λ the limit is on."""
    near = math.isclose(old.node.lam, new.node.lam, rel_tol=_BLUR * old.accuracy)
    return near and old.accuracy > max(accuracy, new.accuracy)


def _extrapolated(trials: list[_Trial], limit: int) -> tuple[float, float]:
    """The λ at which the limit should be passed, or 0; and how far that is, in log size."""
    if not trials or not (last := trials[-1]).size:
        return 0.0, 1.0
    distance = math.log((limit + 1.25) / (last.size + 1))
    smaller = [t for t in trials if t.size < _SMALLER * last.size and t.node.lam < math.inf]
    if not (smaller and last.node.lam):
        return 0.0, distance
    fall = 0.0
    # A distant trial gives a steady rate of growth, and the latest shows where that has levelled.
    for before, most in ((smaller[-1], math.inf), (trials[-2], _LONGER)):
        growth = math.log((last.size + 1) / (before.size + 1))
        multiple = min(most, distance / growth) if growth > 0 else most
        fall = max(fall, math.log(before.node.lam / last.node.lam) * multiple)
    return last.node.lam * math.exp(-max(fall, _BELOW * (last.size == limit))), distance


def _share(under: float, over: float, limit: int) -> float:
    """How far from a size `under` the limit to one `over` it, in log λ, the limit is passed."""
    share = math.log((limit + 1.25) / (under + 1)) / math.log((over + 1) / (under + 1))
    return min(1 - _LEAST_SHARE, max(_LEAST_SHARE, share))
