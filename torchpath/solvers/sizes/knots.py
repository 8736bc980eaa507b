"""Find the λ at which a wide graph has a given number of edges, by predicting its knots.

Thousands of knots lie within a percent of λ, and bisection would take a solve for each halving.
Two solutions show how fast every edge nears its knot, and so which λ has the size.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import Halt, Stop
from ...objectives.graphical import GraphObjective
from ..continuation import Continuation
from ..grid import ACCURACY, SizeLimit, Targets
from ..methods.graph_newton import GRAPH
from ..nodes import Node
from ..problem import Problem
from . import bracket


@dataclass(frozen=True)
class KnotSettings:
    least_edges: int = 200
    """Under this size, knots are far apart, and the bracket needs only a few cheap solves."""
    sampled_pairs: int = 2**16
    """About this many pairs of variables estimate the first λ, in far less time than a pass."""
    first_share: float = 0.5
    """The first trial is where this share of the size would enter if no edge affected another.
    It errs toward too few edges, which are cheaper."""
    loosest: float = 2e-2
    """The accuracy of a trial that is far from the size. It still gives about the right count."""
    sharpness: float = 20
    """A trial's accuracy is this many times finer than its step in log λ, so that the secant
    between two trials is accurate."""
    resolution: float = 5
    """Two trials give a secant only if their λ differ by this many times their accuracy."""
    longest_step: float = -math.log(0.7)
    """The longest step in log λ, because the size can multiply within it."""
    first_power: float = 14.0
    """The size is taken to fall as this power of λ, until two trials show the true one. It is high,
    because a step that is too long costs far more than one that is too short."""
    least_log_growth: float = 0.1
    """Two trials show that power if their sizes or λ differ by this much, in logarithms."""
    few_knots: int = 12
    """A trial that starts within this many edges of the size is likely to be kept, so it is solved
    to full accuracy."""
    max_accurate_trials: int = 6
    """After this many accurate trials miss the size, edges are taken to enter together."""
    max_trials: int = 60
    """A last resort. The longest steps take λ down a millionfold in 40 trials."""


KNOTS = KnotSettings()


def search(
    solver: Continuation, targets: Targets, accuracy: float, limit: SizeLimit
) -> Iterator[Node]:
    """As `bracket.search`, which takes over where the knots cannot be predicted."""
    accuracy = max(accuracy, ACCURACY)  # That counts edges, and each further digit is costly.
    last = solver.node
    if limit.terms >= KNOTS.least_edges and solver.problem.penalty.convex:
        # A start at the first λ is only a guess, and any other is a solution.
        top = last.lam if targets[0][0] < last.lam else math.inf
        first = last.lam if top == math.inf else _first_lambda(solver.problem, limit, top)
        predictions = KnotSearch(solver, limit, accuracy, first)
        for end in [lam for lam, wanted in targets if wanted]:
            node = None
            with suppress(Halt):
                node = predictions.between(top, end)
            if node is None:
                solver.restart(last)
                break
            yield node
            if node.lam > end:
                raise Halt(Stop.MAX_ACTIVE)
            last = node
            top = end
            targets = [target for target in targets if target[0] < end]
    if targets:
        yield from bracket.search(solver, targets, accuracy, limit)


def _first_lambda(problem: Problem, limit: SizeLimit, top: float) -> float:
    """The λ of the first trial under `top`, from the entry λ of evenly spaced pairs."""
    objective = problem.objective
    assert isinstance(objective, GraphObjective)
    size = problem.parametrization.size
    index = torch.arange(0, size, 1 + size // KNOTS.sampled_pairs, device=objective.device)
    entry = problem.termwise.restrict(index).entry_lambda(objective.slopes_at(index))
    entry = entry * problem.allowed[index]
    rank = math.ceil(KNOTS.first_share * limit.terms * len(entry) / size)
    first = min(float(entry.topk(min(rank, len(entry))).values[-1]), 0.99 * top)
    return first or top * math.exp(-KNOTS.longest_step)


class _EdgeSlacks(NamedTuple):
    """What a trial shows of the working set's edges."""

    lam: float
    accuracy: float
    size: int
    edges: Tensor
    """Their coordinates."""
    signed_slacks: Tensor
    """How far each is past its bound, in units of λ: positive if it is active."""


class KnotSearch:
    """Moves a solver along the path until it has the size of `limit`. It tries the λ `first`."""

    def __init__(
        self, solver: Continuation, limit: SizeLimit, accuracy: float, first: float
    ) -> None:
        self.solver = solver
        self.limit = limit
        self.accuracy = accuracy
        self.first = first
        self.trials: list[_EdgeSlacks] = []

    def between(self, top: float, end: float) -> Node | None:
        """The solution under `top` that has the size, or the one at `end` if that is no larger.

        None if the predictions do not find it, as where several edges share a knot.
        """
        limit = self.limit.terms
        misses = 0
        for _ in range(KNOTS.max_trials):
            lam, accuracy = self._next()
            if lam >= top or misses >= KNOTS.max_accurate_trials:
                break
            if lam <= end:
                lam = end
                accuracy = self.accuracy
            node = self.solver.solve(lam, accuracy, self.limit)
            self.trials.append(self._examined(lam, accuracy))
            if accuracy > self.accuracy:
                continue
            size = self.limit.size(node)
            if (lam == end and size <= limit) or (size == limit and self._is_about_to_grow()):
                return node
            misses += 1
        return None

    def _examined(self, lam: float, accuracy: float) -> _EdgeSlacks:
        """The last solution. A loose one's edges are counted one gradient step further."""
        problem = self.solver.problem
        minima = self.solver.minima
        point = minima.expansion
        assert point is not None and minima.curvature is not None
        penalty = problem.termwise.restrict(minima.index)
        slacks = penalty.entry_lambda(point.gradient - minima.curvature * point.x) - lam
        slacks.masked_fill_(penalty.unpenalised & (point.x != 0), math.inf)
        edges = problem.terms.term[minima.index] >= 0
        slacks = slacks[edges]
        return _EdgeSlacks(lam, accuracy, int((slacks > 0).sum()), minima.index[edges], slacks)

    def _is_about_to_grow(self) -> bool:
        """Whether the last trial lies just above a λ that exceeds the limit."""
        knots = self._knots()
        return knots is not None and knots[1] >= (1 - GRAPH.margin) * self.trials[-1].lam

    def _next(self) -> tuple[float, float]:
        """The λ of the next trial, and its accuracy."""
        if not self.trials:
            return self.first, KNOTS.loosest
        last = self.trials[-1]
        knots = self._knots()
        # Further down, edges enter that the working set knows nothing of.
        if knots is not None and abs(knots[1] - last.lam) <= GRAPH.margin * last.lam:
            upper, lower = knots
            lam = min((upper + lower) / 2, lower * (1 + GRAPH.margin / 2))
        else:
            lam = self._by_power_law()
        uncertainty = max(abs(math.log(lam / last.lam)), last.accuracy)
        if (
            abs(last.size - self.limit.terms) <= KNOTS.few_knots
            and uncertainty < KNOTS.loosest / KNOTS.sharpness
        ):
            return lam, self.accuracy
        return lam, max(self.accuracy, min(KNOTS.loosest, uncertainty / KNOTS.sharpness))

    def _by_power_law(self) -> float:
        """The λ that has the size, if the size is a power of λ."""
        last = self.trials[-1]
        power = KNOTS.first_power
        for earlier in reversed(self.trials[:-1]):
            growth = math.log((last.size + 1) / (earlier.size + 1))
            fall = math.log(earlier.lam / last.lam)
            if fall and (
                abs(growth) > KNOTS.least_log_growth or abs(fall) > KNOTS.least_log_growth
            ):
                power = max(growth / fall, KNOTS.least_log_growth)
                break
        step = math.log((self.limit.terms + 1.5) / (last.size + 1)) / power
        return last.lam * math.exp(-max(-KNOTS.longest_step, min(KNOTS.longest_step, step)))

    def _knots(self) -> tuple[float, float] | None:
        """The predicted λ at which the size is reached, and that at which it is exceeded."""
        last = self.trials[-1]
        rates = self._rates()
        if rates is None:
            return None
        knots, order = (last.lam - last.signed_slacks / rates).sort(descending=True)
        # An edge whose signed slack falls with λ is active above its knot, and any other below it.
        sizes = (rates > 0).sum() - rates[order].sign().cumsum(0)
        passed = (sizes[:-1] == self.limit.terms) & (sizes[1:] > self.limit.terms)
        places = passed.nonzero()[:, 0]
        if not len(places):
            return None
        nearest = places[(knots[places + 1] - last.lam).abs().argmin()]
        return float(knots[nearest]), float(knots[nearest + 1])

    def _rates(self) -> Tensor | None:
        """The derivative in λ of each slack of the last trial, from a secant to an earlier one."""
        last = self.trials[-1]
        for earlier in reversed(self.trials[:-1]):
            gap = last.lam - earlier.lam
            resolved = abs(gap) > KNOTS.resolution * last.lam * max(last.accuracy, earlier.accuracy)
            if not (resolved and len(earlier.edges)):
                continue
            place = torch.searchsorted(earlier.edges, last.edges).clamp_max_(len(earlier.edges) - 1)
            rates = (last.signed_slacks - earlier.signed_slacks[place]) / gap
            known = (earlier.edges[place] == last.edges) & rates.isfinite() & (rates != 0)
            return rates.where(known, -1.0)
        return None
