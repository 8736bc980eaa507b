"""Budgets of edges. The teacher is the graphical lasso."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import cast

from ...linalg import triangle
from ...losses.base import shards_of
from ...losses.graphical import GaussianGraphical, held_out_covariance
from ...objectives.graphical import GraphObjective
from ...results.solution import Solution
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ..request import Request
from ..search import Search, Tuning
from ..tuning.folds import Fold
from ..tuning.information import tuned
from ..tuning.lasso_teacher import lasso_teacher
from .forest import best_forest


class GraphFamily:
    def __init__(self, loss: GaussianGraphical, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem

    def tune(self, request: Request) -> Tuning:
        search = Search(self.problem, request)
        held_out = partial(HeldOutMoments, self.loss)
        return tuned(self.loss, search, partial(lasso_teacher, self.loss, search, held_out))

    def models(self, tuning: Tuning, request: Request) -> Iterator[Solution]:
        grouped = tuning.search.ranking.grouped
        return tuning.models(None if grouped else best_forest(self.problem))


class HeldOutMoments:
    """The second moments of a fold's held-out rows.

    Each value is first clipped to the range of the training rows. Otherwise one wild cell, whose
    square counts against every edge at its variable, would choose the empty graph.
    """

    def __init__(self, loss: GaussianGraphical, fold: Fold) -> None:
        shards = shards_of(loss)
        moments = held_out_covariance(loss, fold.train, fold.test, clipped=True)
        self.moments = shards.sum(moments.mul_(fold.test.sum() / fold.weight))
        self.weight = fold.weight

    def loss(self, problem: Problem, node: Node) -> float:
        # The loss is linear in the moments. So the training loss needs only a correction on the
        # node's entries, and no dense determinant.
        objective = cast(GraphObjective, problem.objective)
        factor = objective.parametrization.factor
        row, column = triangle.pairs(node.index, len(factor))
        held_out = self.moments[row, column] * factor[row] * factor[column]
        gaps = (held_out - objective.covariance[row, column]) * (1 + (row != column))
        return self.weight * (problem.value(node) + float(gaps @ node.values))
