"""Count a budget's terms, and pick the best of them: weights, groups, or weights of each output."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..solvers.problem import Problem

ABSENT = -1.0
"""The score of a coordinate that must not be picked."""
_HIGHEST = 1e200
"""A score above all others, which is still finite when summed over a group."""


class Ranking:
    """The terms of `problem`. A count is of them all, or `per_output`."""

    def __init__(self, problem: Problem, per_output: bool) -> None:
        self.term = problem.terms.term
        self.grouped = problem.terms.labels is not None
        self.outputs = problem.objective.outputs if per_output else 1
        self.candidates = problem.allowed & (self.term >= 0)
        self.forced = self.candidates & (problem.terms.weights == 0)

    def count(self, index: Tensor) -> int:
        """The terms among some coordinates; per output, those of the output that has most."""
        index = index[self.candidates[index]]
        if self.grouped:
            return len(self.term[index].unique())
        return int((index % self.outputs).bincount().max()) if len(index) else 0

    @cached_property
    def always_kept(self) -> int:
        """The number of unpenalised terms, which count toward every size."""
        return self.count(self.forced.nonzero()[:, 0])

    def weights(self, size: int) -> int:
        """About how many coefficients a model of this size has."""
        if not self.grouped:
            return size * self.outputs
        candidates = self.candidates.nonzero()[:, 0]
        return round(size * len(candidates) / max(1, self.count(candidates)))

    def scores(self, index: Tensor, values: Tensor) -> Tensor:
        """Scores for the coordinates `index` alone."""
        return values.new_full(self.term.shape, ABSENT).index_copy_(0, index, values)

    def best(self, scores: Tensor, count: int) -> Tensor:
        """The coordinates of the `count` terms of highest score. Unpenalised ones always count.

        A group's score is the sum of its coordinates'.
        """
        # No other term may tie with an unpenalised one, even if its score is infinite.
        scores = scores.clamp_max(_HIGHEST).masked_fill_(~self.candidates, ABSENT)
        scores = scores.masked_fill_(self.forced, math.inf)
        table = self._by_group(scores)[:, None] if self.grouped else scores.view(-1, self.outputs)
        top = table.topk(min(count, len(table)), dim=0, sorted=False)
        chosen = torch.zeros_like(table, dtype=torch.bool).scatter_(0, top.indices, top.values >= 0)
        chosen = chosen[self.term + 1, 0] if self.grouped else chosen.view(-1)
        return (chosen & self.candidates).nonzero()[:, 0]

    def _by_group(self, scores: Tensor) -> Tensor:
        """The score of each group, after one for the coordinates that are in none."""
        number = self.term + 1
        totals = scores.new_full((int(number.max()) + 1,), ABSENT)
        present = totals.scatter_reduce(0, number, scores, "amax") >= 0
        totals = totals.zero_().index_put_((number,), scores.clamp_min(0), accumulate=True)
        return totals.where(present, ABSENT)
