"""Decide which sizes need a teacher, by the information in the rows.

Noise costs a fitted weight about one nat. It costs about log p more if the weight was selected
among p candidates only for its fit to the noise. That is what a teacher can win back. Where the
rows hold a hundred times as much, cross-validation would take most of the time and change little.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

from ...losses.base import Loss, shards_of
from ...objectives.linear import LinearObjective
from ...solvers.nodes import Node
from ...validation import scores
from ..rows import RowLosses, classifies
from ..search import Search, Teacher, Tuning
from .folds import independent_rows
from .settings import TUNING


def tuned(loss: Loss, search: Search, find_teacher: Callable[[], Teacher | None]) -> Tuning:
    """Find one teacher for all the sizes that need it. Each size is judged without the others."""
    request = search.request
    sizes = [size for size in request.sizes if size and request.wants_tuning]

    # Groups or given folds say that the rows are not independent, so a count would mislead.
    independent = request.splitting.by_count and request.splitting.groups is None
    if independent and scores.holds_rows(loss):
        information = Information(loss, search)
        sizes = [size for size in sizes if not information.is_plentiful(size)]

    teacher = find_teacher() if sizes else None
    return Tuning(search, {} if teacher is None else dict.fromkeys(sizes, teacher))


def dispersion_of(search: Search) -> float:
    """The loss of one row that makes one nat."""
    objective = search.problem.objective
    if isinstance(objective, LinearObjective):
        return RowLosses(objective).null_scale.dispersion

    sample = objective.sample
    assert sample is not None
    dispersion = sample.observations / sample.total
    if sample.dispersion:
        dispersion *= sample.dispersion * search.problem.value(search.grouped_path.origin)
    return dispersion


class Information:
    """The information in the rows of `loss`, as the lasso path of a `search` shows it."""

    def __init__(self, loss: scores.DataLoss, search: Search) -> None:
        self.loss = loss
        self.search = search
        self.problem = search.problem
        assert loss.weights is not None
        self.rows = int(shards_of(loss).sum((loss.weights > 0).sum()))
        self._losses: dict[Node, float] = {}

    def is_plentiful(self, size: int) -> bool:
        """Whether the rows hold far more nats than noise costs a model of this size."""
        if not self._holds(size, TUNING.plentiful_nats):
            return False
        by_chance = math.log(max(2, int(self.search.ranking.candidates.sum())))
        covers_selection = self._holds(size, TUNING.plentiful_nats * (1 + by_chance))
        return covers_selection or self._all_terms_gain(size, by_chance)

    def _holds(self, size: int, nats_each: float) -> bool:
        """Whether there are so many nats for each weight of a model of this size."""
        needed = nats_each * self.search.ranking.weights(size)
        pool = self.search.pool(size, None)
        for node in self.search.path:
            if node.lam > pool.lam:
                continue
            nats = self._nats_in_a_row(node)
            if nats * self.rows >= needed:  # Only now is the search for copies worth its time.
                return nats * self._independent_rows >= needed
            if nats * self.rows < nats_each * self.problem.size(node):
                break  # Later terms are weaker than these, which already have too little.
        return False

    def _all_terms_gain(self, size: int, nats_each: float) -> bool:
        """Whether each step up to this size gains `nats_each` times the weights then in the model.

        One strong term can supply the total for many others that only fit noise.
        """
        for before, node in pairwise(self.search.path):
            weights = self.search.path.problem.size(node)
            gain = self._in_nats(self._loss(before) - self._loss(node))
            if gain * self._independent_rows < nats_each * weights:
                return False
            if weights >= self.search.ranking.weights(size):
                return True
        return False

    def _nats_in_a_row(self, node: Node) -> float:
        """The mean log likelihood that a lasso gains over the empty model.

        It is small with rare events or a faint signal. For a classifier it is capped by the loss
        that remains, since only the rows near a boundary determine the weights.
        """
        remaining = self._loss(node)
        nats = self._in_nats(self._loss(self.search.path.origin) - remaining)
        if classifies(self.problem.objective):
            nats = min(nats, remaining)
        return min(nats, self._most_nats_in_a_row)

    def _in_nats(self, gain: float) -> float:
        if not gain > 0:
            return 0.0
        return gain if classifies(self.problem.objective) else gain / self._dispersion

    def _loss(self, node: Node) -> float:
        if node not in self._losses:
            self._losses[node] = self.problem.value(node)
        return self._losses[node]

    @cached_property
    def _most_nats_in_a_row(self) -> float:
        """Each effective row counts for one nat at most. A few outliers leave few such rows."""
        objective = self.problem.objective
        if not isinstance(objective, LinearObjective):
            return math.inf
        return 1 / RowLosses(objective).null_scale.kurtosis

    @cached_property
    def _dispersion(self) -> float:
        return dispersion_of(self.search)

    @cached_property
    def _independent_rows(self) -> float:
        return independent_rows(self.loss)
