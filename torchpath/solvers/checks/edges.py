"""Check a wide graph's working set without a vector over all pairs of variables.

A graph on 3,000 variables has 4.5 million coordinates, and one pass over them takes as long as a
Newton step. Its expansion can list the few edges whose gradient is large.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...objectives.base import Expansion
from ...objectives.graphical import GraphExpansion
from ...objectives.plan import LARGE
from ..methods.graph_newton import GRAPH
from ..nodes import Node
from ..parts import Candidates, Check, Minima
from ..prediction import Secant


class ListedEdges(Check):
    """It lists the edges that are within the margin of their bound at the last solution."""

    def begin(self, start: Node, gradient: Tensor | None = None) -> bool:
        self.last = self.problem.objective.restrict(start.index).at(start.values)
        """The loss near the last accepted solution."""
        self.pending = self.last
        """The loss near the latest minimum."""
        self.predicted_at = math.inf
        """The λ for which edges were last listed in advance."""
        return bool(self.last.gradient.sum().isfinite())

    def predict(
        self, secant: Secant, lambdas: Sequence[float], index: Tensor | None
    ) -> Candidates | None:
        lam = lambdas[-1]
        near = abs(self.predicted_at - lam) <= lam * GRAPH.margin / 2
        if near and index is not None and len(index) <= GRAPH.slack * len(secant.last.index):
            return None
        self.predicted_at = lam
        return self.listed(self.last, lam)

    def entering(self, minima: Minima, accuracy: float) -> Candidates:
        assert minima.expansion is not None
        self.pending = minima.expansion
        return self.listed(self.pending, minima.nodes[-1].lam)

    def accept(self, secant: Secant) -> None:
        self.last = self.pending

    def listed(self, point: Expansion, lam: float) -> Candidates:
        """The edges that enter within the margin of `lam`, or above it."""
        assert isinstance(point, GraphExpansion)
        problem = self.problem
        if self._lightest_weight == math.inf:
            return Candidates(point.x[:0], problem.unpenalised_coordinates[:0])

        problem.counts.passes += 1
        least = (1 - GRAPH.margin) * lam
        index, gradient = point.steep(least * self._lightest_weight)
        entry = problem.termwise.restrict(index).entry_lambda(gradient)
        near = (entry > least) & problem.allowed[index]
        return Candidates(entry[near], index[near])

    @cached_property
    def _lightest_weight(self) -> float:
        """The least weight of any penalised edge."""
        problem = self.problem
        ignored = (~problem.allowed).index_fill_(0, problem.unpenalised_coordinates, True)
        parts = zip(problem.penalty.weights.split(LARGE), ignored.split(LARGE), strict=True)
        return float(torch.stack([w.masked_fill(mask, math.inf).min() for w, mask in parts]).min())
