"""A budget of features for least squares with many outputs and more rows than columns.

Every output has the same Hessian, so one pass of backward elimination ranks the features for every
size, and each fit is one triangular solve. This is how a network's layer is narrowed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...losses.linear_model import LinearModel
from ...objectives.linear import LinearObjective
from ...objectives.plan import Smoothness
from ...penalties.box import Box
from ...results.refits import counted_rows
from ...results.solution import Solution
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ..elimination import elimination_order, members_of
from ..linear.teacher import best_mixture
from ..request import Request, polling, solution_of
from ..rows import RowLosses
from ..search import Search, Teacher
from ..tuning.folds import distinct_rows
from .ridge import best_ridge_by_factors
from .squares import Squares, squares_of


@dataclass(frozen=True)
class LayerSettings:
    most_features: int = 8192
    """The covariance and its inverse take 1 GB for so many features."""
    searched_weights: int = 500
    """Up to this size the general search is affordable, and its exchanges find better features."""
    exact: float = 1e-6
    """Targets are a linear function of the columns if it leaves under this share of the loss.
    Rounding to float32 leaves far less."""
    pull: float = 0.1
    """The ridge toward such a function, as a share of each variance, for each feature per row.
    Without it, half of the 3,072 units of a language model's layer leave 15% more error."""


LAYER = LayerSettings()


def is_layer(problem: Problem) -> bool:
    """Whether `LayerFamily` suits the problem of a linear model."""
    objective = cast(LinearObjective, problem.objective)
    squares = objective.smoothness is Smoothness.QUADRATIC and objective.outputs > 1
    grouped = problem.terms.labels is not None and not isinstance(problem.penalty, Box)
    if not (squares and grouped and objective.coupling is None):
        return False
    term = problem.terms.term.view(-1, objective.outputs)
    tall = objective.design.count < min(objective.rows, LAYER.most_features)
    return tall and bool((term == term[:, :1]).all())


class LayerTuning(NamedTuple):
    search: Search
    teacher: Teacher | None = None
    exact: Tensor | None = None
    """The table that gives the targets exactly, if there is one."""


class LayerFamily:
    def __init__(self, loss: LinearModel, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem
        self.objective = cast(LinearObjective, problem.objective)
        self.outputs = self.objective.outputs
        self.features = problem.allowed[:: self.outputs].nonzero()[:, 0]
        self.group = problem.terms.term[:: self.outputs][self.features]
        self.penalised = self.group >= 0

    @cached_property
    def squares(self) -> Squares:
        """The loss on all the rows and allowed features, with its own ridge."""
        objective = self.objective
        design = objective.design.select(self.features)
        squares = squares_of(
            design, RowLosses(objective), objective.fit.weights, polling(self.problem)
        )
        if objective.ridge is not None:
            squares.gram.diagonal().add_(2 * objective.ridge * self.penalised)
        return squares

    def tune(self, request: Request) -> LayerTuning:
        search = Search(self.problem, request)
        if not request.wants_tuning:
            return LayerTuning(search)

        # Targets with no noise, as a layer's are, leave nothing for a teacher to remove.
        table = self.squares.minimum(torch.zeros_like(self.squares.cross[:, 0]))
        if self.squares.value(table) <= LAYER.exact * self.squares.null and self._has_spare_rows():
            return LayerTuning(search, exact=table)

        solver = partial(best_ridge_by_factors, self.loss, self.objective, polling(self.problem))
        return LayerTuning(search, best_mixture(self.loss, search, solver))

    def _has_spare_rows(self) -> bool:
        """Whether the distinct rows outnumber the columns, so that noise cannot be fitted too."""
        return distinct_rows(self.loss) > len(self.features)

    def models(self, tuning: LayerTuning, request: Request) -> Iterator[Solution]:
        small = [size for size in request.sizes if size * self.outputs <= LAYER.searched_weights]
        for size in small:
            yield tuning.search.model(size, tuning.teacher)
        if len(small) < len(request.sizes):
            yield from self._eliminated(tuning, request.sizes[len(small) :])

    def _eliminated(self, tuning: LayerTuning, sizes: list[int]) -> Iterator[Solution]:
        problem = self.problem
        squares, ridge, reported = self._regularized(tuning)
        unit = float(self.squares.cross[self.penalised].abs().max()) or 1.0

        forced = problem.terms.weights[:: self.outputs][self.features] == 0
        members = members_of(self.group.masked_fill(forced, -1))
        always = tuning.search.ranking.always_kept
        inverse = torch.cholesky_inverse(squares.factor(ridge))
        table = inverse @ squares.cross if tuning.exact is None else tuning.exact
        order = elimination_order(inverse, table, members, sizes[0] - always, polling(problem))
        del inverse

        for size in sizes:
            chosen = members[order[: size - always]].view(-1)
            kept = (forced | ~self.penalised).index_fill(0, chosen[chosen >= 0], True)
            kept = kept.nonzero()[:, 0]
            node = self._minimum(squares.on(kept), ridge[kept], self.features[kept], unit)
            yield solution_of(problem, node, reported)

    def _regularized(self, tuning: LayerTuning) -> tuple[Squares, Tensor, float]:
        """The loss with its linear term, each feature's ridge curvature, and the reported ridge."""
        squares = self.squares
        if tuning.exact is not None:
            # New rows vary more than these do in the directions of low variance.
            share = LAYER.pull * len(self.features) / counted_rows(self.objective)
            ridge = share * squares.gram.diagonal() * self.penalised
            cross = squares.cross + ridge[:, None] * tuning.exact
            return squares._replace(cross=cross), ridge, share * self.objective.curvature / 2

        shrinkage = tuning.search.shrinkage(tuning.teacher)
        ridge = 2 * shrinkage.strengths(self.features * self.outputs) * self.penalised
        if shrinkage.linear_term is not None:
            linear_term = shrinkage.linear_term.view(-1, self.outputs)[self.features]
            squares = squares._replace(cross=squares.cross - linear_term)
        return squares, ridge, shrinkage.ridge

    def _minimum(self, squares: Squares, ridge: Tensor, features: Tensor, unit: float) -> Node:
        """The fit on all the `features` of `squares`, with its largest slope over `unit`."""
        table = squares.minimum(ridge)
        slopes = squares.gradient(table) + ridge[:, None] * table
        outputs = torch.arange(self.outputs, device=table.device)
        index = (self.outputs * features[:, None] + outputs).view(-1)
        values = table.reshape(-1)
        return Node(0.0, index, values, values.sign(), kkt=float(slopes.abs().max()) / unit)
