"""Find the λ at which a wide graph has a given number of edges, by predicting its knots.

Thousands of knots lie within a percent of λ, and bisection would take a solve for each halving.
Two solutions show how fast every edge nears its knot, and so which λ has the size.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .continuation import Budget
from .graph_grid import MARGIN, GraphGrid
from .nodes import Node

_ROUGHEST = 2e-2
"""The accuracy of a trial that is far from the size."""
_SHARPNESS = 20
"""A trial's accuracy is this many times finer than its step in log λ."""
_RESOLVED = 5
"""Two trials show a rate of change if their λ differ by this many times their accuracy."""
_LONGEST_STEP = -math.log(0.7)
"""The longest step in log λ."""
_USUAL_POWER = 14.0
"""The size is taken to fall as this power of λ, until two trials show the true one. It is high,
since a step that is too long costs far more than one that is too short."""
_MIN_LOG_GROWTH = 0.1
"""Two trials show that power if their sizes differ by this much, in logarithms."""
_FEW_KNOTS = 12
"""A trial that starts within this many edges of the size may be kept, and so is accurate."""
_MAX_ACCURATE_TRIALS = 6
"""Accurate trials that miss the size, after which edges are taken to enter together."""
_MAX_TRIALS = 60
"""Trials after which a search gives up. The longest steps take λ down a millionfold in 40."""


class Undecided(Exception):
    """The predictions do not find the size, as where several edges share a knot."""


class _Trial(NamedTuple):
    lam: float
    accuracy: float
    size: int
    edges: Tensor
    """The coordinates of the working set's edges."""
    leads: Tensor
    """How far each edge is past its bound, in units of λ: positive if it is active."""


class SizeSearch:
    """Moves a grid down the path until it has the size of `budget`. It tries the λ `first`."""

    def __init__(self, grid: GraphGrid, budget: Budget, accuracy: float, first: float) -> None:
        self.grid = grid
        self.budget = budget
        self.accuracy = accuracy
        self.first = first
        self.trials: list[_Trial] = []

    def between(self, top: float, end: float) -> Node:
        """The solution under `top` that has the size, or the one at `end` if that is no larger."""
        limit = self.budget.limit
        misses = 0
        for _ in range(_MAX_TRIALS):
            lam, accuracy = self._next()
            if lam >= top or misses >= _MAX_ACCURATE_TRIALS:
                break
            if lam <= end:
                lam = end
                accuracy = self.accuracy
            node = self.grid.solve(lam, accuracy, self.budget)
            self.trials.append(self._examined(lam, accuracy))
            if accuracy > self.accuracy:
                continue
            size = self.budget.size(node)
            if (lam == end and size <= limit) or (size == limit and self._is_about_to_grow()):
                return node
            misses += 1
        raise Undecided

    def _examined(self, lam: float, accuracy: float) -> _Trial:
        """The grid's latest solution. A loose one's edges are counted a gradient step further."""
        work = self.grid.work
        point = self.grid.point
        leads = work.penalty.entry_lambda(point.gradient - work.solver.h * point.x) - lam
        leads.masked_fill_(work.penalty.unpenalised & (point.x != 0), math.inf)
        edges = work.problem.terms.term[work.index] >= 0
        leads = leads[edges]
        return _Trial(lam, accuracy, int((leads > 0).sum()), work.index[edges], leads)

    def _is_about_to_grow(self) -> bool:
        """Whether the last trial lies just above a λ that exceeds the budget."""
        knots = self._knots()
        return knots is not None and knots[1] >= (1 - MARGIN) * self.trials[-1].lam

    def _next(self) -> tuple[float, float]:
        """The λ of the next trial, and its accuracy."""
        if not self.trials:
            return self.first, _ROUGHEST
        last = self.trials[-1]
        knots = self._knots()
        # Further down, edges enter that the working set knows nothing of.
        if knots is not None and abs(knots[1] - last.lam) <= MARGIN * last.lam:
            upper, lower = knots
            lam = min((upper + lower) / 2, lower * (1 + MARGIN / 2))
        else:
            lam = self._by_power_law()
        blur = max(abs(math.log(lam / last.lam)), last.accuracy)
        if abs(last.size - self.budget.limit) <= _FEW_KNOTS and blur < _ROUGHEST / _SHARPNESS:
            return lam, self.accuracy
        return lam, max(self.accuracy, min(_ROUGHEST, blur / _SHARPNESS))

    def _by_power_law(self) -> float:
        """The λ that has the size, if the size is a power of λ."""
        last = self.trials[-1]
        power = _USUAL_POWER
        for earlier in reversed(self.trials[:-1]):
            growth = math.log((last.size + 1) / (earlier.size + 1))
            fall = math.log(earlier.lam / last.lam)
            if fall and (abs(growth) > _MIN_LOG_GROWTH or abs(fall) > _MIN_LOG_GROWTH):
                power = max(growth / fall, _MIN_LOG_GROWTH)
                break
        step = math.log((self.budget.limit + 1.5) / (last.size + 1)) / power
        return last.lam * math.exp(-max(-_LONGEST_STEP, min(_LONGEST_STEP, step)))

    def _knots(self) -> tuple[float, float] | None:
        """The predicted λ at which the size is reached, and that at which it is exceeded."""
        last = self.trials[-1]
        rates = self._rates()
        if rates is None:
            return None
        knots, order = (last.lam - last.leads / rates).sort(descending=True)
        # An edge whose lead falls with λ is active above its knot, and any other below it.
        sizes = (rates > 0).sum() - rates[order].sign().cumsum(0)
        passed = (sizes[:-1] == self.budget.limit) & (sizes[1:] > self.budget.limit)
        places = passed.nonzero()[:, 0]
        if not len(places):
            return None
        nearest = places[(knots[places + 1] - last.lam).abs().argmin()]
        return float(knots[nearest]), float(knots[nearest + 1])

    def _rates(self) -> Tensor | None:
        """The derivative in λ of each lead of the last trial, from a secant to an earlier one."""
        last = self.trials[-1]
        for earlier in reversed(self.trials[:-1]):
            gap = last.lam - earlier.lam
            resolved = abs(gap) > _RESOLVED * last.lam * max(last.accuracy, earlier.accuracy)
            if not (resolved and len(earlier.edges)):
                continue
            place = torch.searchsorted(earlier.edges, last.edges).clamp_max_(len(earlier.edges) - 1)
            rates = (last.leads - earlier.leads[place]) / gap
            known = (earlier.edges[place] == last.edges) & rates.isfinite() & (rates != 0)
            return rates.where(known, -1.0)
        return None
