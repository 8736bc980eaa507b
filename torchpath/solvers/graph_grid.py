"""A wide graph at one λ after another, with no vector over all pairs of variables.

A graph on 3,000 variables has 4.5 million coordinates, and one pass over them takes as long as a
Newton step. Its expansion can list the few whose gradient is large, and only those are looked at.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from operator import methodcaller
from typing import cast

import torch
from torch import Tensor

from ..objectives.base import Expansion, Restriction
from ..objectives.graphical import GraphExpansion, GraphObjective
from ..objectives.plan import LARGE, WIDE_GRAPH
from .continuation import Budget, Continuation
from .descent import minimise
from .grid import ACCURACY
from .nodes import Node
from .problem import Problem, strongest
from .systems import NewtonSystem
from .working_set import WorkingSet, working_set

MARGIN = 0.015
"""An edge joins the working set if it would enter within this share of λ."""
_SETTLING = 1e-2
"""The accuracy of a first solve, which shows what a new working set lacks."""
_SLACK = 1.3
"""A working set is chosen anew once it has so many times the coordinates of the solution."""
_GROWTH = 2
"""A working set takes in at most this many edges for each coordinate of the solution, at a time."""
_MIN_SECANT_SHARE = 0.3
"""A step under this share of the secant is too short to replace it, beside the solves' errors."""


def is_wide_graph(problem: Problem) -> bool:
    """Whether `GraphGrid` suits a problem, at any λ above 0."""
    objective = problem.objective
    wide = isinstance(objective, GraphObjective) and len(objective.covariance) >= WIDE_GRAPH
    return wide and not problem.terms.by_user


class GraphGrid(Continuation):
    """Solves a graph at one λ after another, each from the two solutions before it."""

    work: WorkingSet[NewtonSystem]

    def __init__(self, problem: Problem, start: Node) -> None:
        self.problem = problem
        self.node = start
        self.older = start
        """The other end of the secant along which the next solution is predicted."""
        self.point = problem.objective.restrict(start.index).at(start.values)
        self.built_at = math.inf
        """The λ for which the working set was chosen."""

    def solve(self, lam: float, accuracy: float, budget: Budget | None = None) -> Node:
        """Predict, solve on a working set, list the edges that it lacks, and grow it if need be."""
        near = abs(self.built_at - lam) <= lam * MARGIN / 2
        if near and len(self.work.index) <= _SLACK * len(self.node.index):
            aim = accuracy
            self.point = self._predicted(lam, self.work.index)(self.work.loss)
        else:
            aim = max(accuracy, _SETTLING)
            kept = torch.cat([self.node.index, self._unpenalised]).unique()
            index = _joined(kept, *self.waiting(lam, kept))
            self._build(lam, index, self._predicted(lam, index))

        while True:
            self.point = minimise(self.work, self.point, lam, aim)
            node = self.work.solution(lam, self.point.x)
            if budget is not None and budget.far_exceeded(node):
                break
            waiting, entry = self.waiting(lam, self.work.index)
            if (entry > _entry_limit(lam, aim, accuracy)).any():
                # Within one λ the working set only grows, or it could cycle.
                index = _joined(self.work.index, waiting, entry)
                self._build(lam, index, methodcaller("at", node.on(index)))
            elif aim > accuracy:
                aim = accuracy
            else:
                break

        if abs(self.node.lam - lam) >= _MIN_SECANT_SHARE * abs(self.older.lam - lam):
            self.older = self.node
        self.node = node
        return node

    def waiting(self, lam: float, known: Tensor) -> tuple[Tensor, Tensor]:
        """The edges outside `known` that are near their bound, and the λ at which each enters."""
        if self._lightest == math.inf:
            return known[:0], self.point.x[:0]
        self.problem.counts.passes += 1
        least = (1 - MARGIN) * lam
        index, gradient = cast(GraphExpansion, self.point).steep(least * self._lightest)
        entry = self.problem.separable.restrict(index).entry_lambda(gradient)
        place = torch.searchsorted(known, index).clamp_max_(len(known) - 1)
        near = (entry > least) & self.problem.allowed[index] & (known[place] != index)
        return index[near], entry[near]

    def _predicted(self, lam: float, index: Tensor) -> Callable[[Restriction], Expansion]:
        """How to expand a loss on `index`: further along the secant, if that is any lower."""
        last = self.node
        x = last.on(index)
        penalty = self.problem.separable.restrict(index)
        gap = self.older.lam - last.lam
        ahead = max(-1.0, min(1.0, (last.lam - lam) / gap)) if gap and penalty.convex else 0.0

        def expand(loss: Restriction) -> Expansion:
            if ahead:
                guess = penalty.projected(torch.lerp(x, self.older.on(index), -ahead), x)
                point = loss.at(guess)
                if point.value() + lam * penalty.change(x, guess) < self.point.value():
                    return point
            return self.point if loss is self.point.loss else loss.at(x)

        return expand

    def _build(self, lam: float, index: Tensor, start: Callable[[Restriction], Expansion]) -> None:
        self.work = working_set(self.problem, index, start, torch.float32)
        self.point = self.work.solver.anchor
        self.built_at = lam

    @cached_property
    def _unpenalised(self) -> Tensor:
        return (self.problem.penalty.unpenalised & self.problem.allowed).nonzero()[:, 0]

    @cached_property
    def _lightest(self) -> float:
        """The least weight of any edge that has to earn its place."""
        ignored = (~self.problem.allowed).index_fill_(0, self._unpenalised, True)
        parts = zip(self.problem.penalty.weights.split(LARGE), ignored.split(LARGE), strict=True)
        return float(torch.stack([w.masked_fill(mask, math.inf).min() for w, mask in parts]).min())


def _entry_limit(lam: float, aim: float, accuracy: float) -> float:
    """The entry λ above which an edge must join the working set, after a solve to `aim`."""
    if aim > accuracy:  # The finer solve that follows may yet let it in.
        return lam * (1 - aim / 2)
    return lam * (1 + aim / 2) if aim > ACCURACY else lam


def _joined(index: Tensor, near: Tensor, entry: Tensor) -> Tensor:
    """`index` with the `near` edges, or with those of the highest `entry` if they are many."""
    if len(near) > _GROWTH * len(index):
        near = near[strongest(entry, _GROWTH * len(index))]
    return torch.cat([index, near]).sort().values
