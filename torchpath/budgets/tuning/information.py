"""Decide which sizes need a teacher, by the information in the rows.

Noise costs a fitted weight about one nat, which is all that a teacher can win back. Where the rows
hold a hundred times as much, cross-validation would take most of the time and change little.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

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

    def is_plentiful(self, size: int) -> bool:
        """Whether there are enough nats for each weight of a model of this size."""
        needed = TUNING.plentiful_nats * self.search.ranking.weights(size)
        pool = self.search.pool(size, None)
        for node in self.search.path:
            if node.lam > pool.lam:
                continue
            nats = self._nats_in_a_row(node)
            if nats * self.rows >= needed:  # Only now is the search for copies worth its time.
                return nats * self._independent_rows >= needed
            if nats * self.rows < TUNING.plentiful_nats * self.problem.size(node):
                break  # Later terms are weaker than these, which already have too little.
        return False

    def _nats_in_a_row(self, node: Node) -> float:
        """The mean log likelihood that a lasso gains over the empty model.

        It is small with rare events or a faint signal. For a classifier it is capped by the loss
        that remains, since only the rows near a boundary determine the weights. It is also
        capped where a few rows, such as outliers, hold most of the empty model's residuals.
        """
        remaining = self.problem.value(node)
        gain = self._null_loss - remaining
        if not gain > 0:
            return 0.0
        nats = (
            min(gain, remaining) if classifies(self.problem.objective) else gain / self._dispersion
        )
        return min(nats, self._share_of_rows)

    @cached_property
    def _share_of_rows(self) -> float:
        objective = self.problem.objective
        if not isinstance(objective, LinearObjective):
            return math.inf
        return 1 / RowLosses(objective).null_scale.kurtosis

    @cached_property
    def _null_loss(self) -> float:
        return self.problem.value(self.search.path.origin)

    @cached_property
    def _dispersion(self) -> float:
        return dispersion_of(self.search)

    @cached_property
    def _independent_rows(self) -> float:
        return independent_rows(self.loss)
