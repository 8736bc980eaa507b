"""Find the λ at which a size limit is reached, by bracketing it.

Trials interpolate in log λ and log size. Each is only as accurate as its distance from the limit
needs, and only the solution that is kept is solved to full accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from ...errors import Halt, Stop
from ..grid import SizeLimit, Targets
from ..nodes import Node


@dataclass(frozen=True)
class BracketSettings:
    loosest: float = 3e-2
    """The accuracy of a trial that is far from the limit. It still gives about the right count."""
    sharpness: float = 10
    """A trial's accuracy is this many times finer than its relative distance from the limit, so
    that it falls on the correct side."""
    count_uncertainty: float = 5
    """The relative uncertainty in λ of a loose count, per unit of KKT error."""
    refinement: float = 10
    """A candidate is first solved this many times finer than a trial, and counted again. A
    miscount shows long before the last digits, which it would waste."""
    near: float = 0.015
    """A search ends within this share of the λ that exceeds the limit, as the manual promises."""
    probe: float = 0.0135
    """The share of λ by which a trial goes below a solution of the right size. It is just under
    `near`, so that one trial over the limit ends the search."""
    tie: float = 1e-7
    """Knots closer than this share of λ cannot be told apart at a grid's accuracy."""
    least_share: float = 0.01
    """A trial stays this far inside the bracket, because the size is a step function."""
    baseline_share: float = 0.8
    """The size's growth is measured from a trial under this share of it, to average over knots."""
    stride_growth: float = 3
    """Where the size stays level, each step is this many times as long as the last."""
    rise: float = 2.0
    """The factor by which λ rises from a start that is over the limit."""
    max_rises: int = 100
    """After this many rises, only unpenalised terms can be left."""
    widest: float = 1e3
    """The largest ratio of λ to interpolate over, since the lower end may be 0."""


BRACKET = BracketSettings()


class Solver(Protocol):
    """What a search needs of `Continuation`."""

    @property
    def node(self) -> Node: ...

    def solve(self, lam: float, accuracy: float, limit: SizeLimit | None = None) -> Node: ...


class _Count(NamedTuple):
    """A trial's solution and size."""

    node: Node
    size: float
    """Infinite if there is no solution."""
    accuracy: float


def search(solver: Solver, targets: Targets, accuracy: float, limit: SizeLimit) -> Iterator[Node]:
    """The wanted solutions within the limit, then the one just above where it is exceeded."""
    bracket = _Bracket(solver, limit, accuracy)
    # A start at the first λ is only a guess, and any other is a solution.
    if targets[0][0] < solver.node.lam:
        bracket.trials.append(_Count(solver.node, limit.size(solver.node), 0.0))

    waiting = list(reversed(targets))
    while waiting:
        lam, wanted = waiting.pop()
        end, distance = _extrapolated(bracket.trials, limit.terms)
        if end > lam:  # Going past the limit would cost more than approaching it in steps.
            waiting.append((lam, wanted))
            lam = end
            wanted = False

        loose = max(accuracy, min(BRACKET.loosest, distance / BRACKET.sharpness))
        stop = Stop.MAX_ACTIVE
        try:
            bracket.trials.append(bracket.trial(lam, accuracy if wanted else loose))
        except Halt as halt:  # The size may still be reached above whatever ends the path.
            bracket.trials.append(_Count(replace(solver.node, lam=lam), math.inf, 0.0))
            stop = halt.stop
        if found := bracket.narrowed():
            yield replace(found.node, knot=True)
            raise Halt(Stop.MAX_ACTIVE if found.size == limit.terms else stop)
        if wanted:
            yield bracket.trials[-1].node


class _Bracket:
    """The trials so far, in order of decreasing λ."""

    def __init__(self, solver: Solver, limit: SizeLimit, accuracy: float) -> None:
        self.solver = solver
        self.limit = limit
        self.accuracy = accuracy
        self.trials: list[_Count] = []

    def trial(self, lam: float, accuracy: float) -> _Count:
        node = self.solver.solve(lam, accuracy, self.limit)
        return _Count(node, self.limit.size(node), accuracy)

    def narrowed(self) -> _Count | None:
        """The solution just above where the limit is exceeded; None if no trial exceeds it."""
        trials = self.trials
        terms = self.limit.terms
        self.repeats = 0
        """How many trials in a row have fallen on the same side."""
        self.was_within: bool | None = None
        self.retried = math.nan
        """The λ that was solved again to rule out a tie."""
        while over := [i for i, trial in enumerate(trials) if trial.size > terms]:
            if over[0] == 0:
                if not trials[0].accuracy or len(trials) > BRACKET.max_rises:
                    return trials[0]
                trials.insert(0, self.trial(BRACKET.rise * trials[0].node.lam, BRACKET.loosest))
                continue

            upper, lower = trials[over[0] - 1 : over[0] + 1]
            if (proposal := self._proposal(upper, lower)) is None:
                return upper
            lam, aim = proposal
            try:
                self._insert(self.trial(lam, max(self.accuracy, aim)))
            except Halt:
                self._insert(_Count(replace(lower.node, lam=lam), math.inf, 0.0))
        return None

    def _proposal(self, upper: _Count, lower: _Count) -> tuple[float, float] | None:
        """The λ and the accuracy of the next trial, or None if `upper` is the answer."""
        terms = self.limit.terms
        high = upper.node.lam
        low = max(lower.node.lam, high / BRACKET.widest)
        gap = 1 - low / high if high < math.inf else 0.0
        failed = lower.size == math.inf
        # λ is about a power of the size, so the sizes tell how far off the ends are.
        nearest = min(terms + 1 - upper.size, lower.size - terms) / (terms + 1)
        aim = max(self.accuracy, min(BRACKET.loosest, min(gap, nearest) / BRACKET.sharpness))

        settled = upper.size == terms or failed
        if gap < BRACKET.tie or (gap <= BRACKET.near and settled):
            if upper.accuracy > self.accuracy:
                return high, aim / BRACKET.refinement if upper.accuracy > aim / 2 else self.accuracy
            if settled or self.retried in (high, lower.node.lam):
                return None
            # Where solutions are not unique, an apparent tie may only be two of them.
            self.retried = lower.node.lam if self.was_within else high
            return self.retried, self.accuracy

        share = 0.5 if failed else _interpolated(upper.size, lower.size, terms)
        # While trials fall on one side, the steps from that side double.
        least = min(0.5, min(share, 1 - share) * 2**self.repeats)
        share = min(1 - least, max(least, share))
        if upper.size == terms:  # Only a trial just below can end the search.
            share = min(0.5, max(share, BRACKET.probe / -math.log1p(-gap)))
            aim = max(aim, BRACKET.near / BRACKET.sharpness)
        return high * (low / high) ** share, aim

    def _insert(self, new: _Count) -> None:
        within = new.size <= self.limit.terms
        self.repeats = self.repeats + 1 if within == self.was_within else 0
        self.was_within = within
        kept = [old for old in self.trials if not self._supersedes(new, old)]
        self.trials[:] = sorted([*kept, new], key=lambda trial: -trial.node.lam)

    def _supersedes(self, new: _Count, old: _Count) -> bool:
        """Whether the old count is too loose to say on which side of the new λ the limit lies."""
        uncertainty = BRACKET.count_uncertainty * old.accuracy
        near = math.isclose(old.node.lam, new.node.lam, rel_tol=uncertainty)
        looser = old.accuracy > max(self.accuracy, new.accuracy)
        return old.node.lam == new.node.lam or (near and looser)


def _extrapolated(trials: list[_Count], terms: int) -> tuple[float, float]:
    """The λ at which the limit should be passed, or 0; and how far that is, in log size."""
    if not trials or not (last := trials[-1]).size:
        return 0.0, 1.0
    distance = math.log((terms + 1.25) / (last.size + 1))
    baseline = BRACKET.baseline_share * last.size
    smaller = [trial for trial in trials if trial.size < baseline and trial.node.lam < math.inf]
    if not (smaller and last.node.lam):
        return 0.0, distance

    fall = 0.0
    # A distant trial gives a steady rate of growth, and the latest shows where that has levelled.
    for before, most in ((smaller[-1], math.inf), (trials[-2], BRACKET.stride_growth)):
        growth = math.log((last.size + 1) / (before.size + 1))
        multiple = min(most, distance / growth) if growth > 0 else most
        fall = max(fall, math.log(before.node.lam / last.node.lam) * multiple)
    return last.node.lam * math.exp(-max(fall, BRACKET.probe * (last.size == terms))), distance


def _interpolated(under: float, over: float, terms: int) -> float:
    """The share of the way in log λ, from the size `under` to `over`, where the limit lies."""
    share = math.log((terms + 1.25) / (under + 1)) / math.log((over + 1) / (under + 1))
    return min(1 - BRACKET.least_share, max(BRACKET.least_share, share))
