"""Budgets for a loss of the user's own. The teacher is a lasso."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ...losses.base import Loss
from ...results.refits import takes_ridge
from ...results.solution import Solution
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ...validation import scores
from ..request import Request, solution_of
from ..search import Search, Tuning
from ..tuning.folds import Fold
from ..tuning.information import tuned
from ..tuning.lasso import HeldOut
from ..tuning.lasso_teacher import lasso_teacher
from ..unregularized import unregularized_models


class PlainFamily:
    def __init__(self, loss: Loss, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem

    def tune(self, request: Request) -> Tuning | None:
        if not takes_ridge(self.problem):
            return None
        search = Search(self.problem, request)
        return tuned(self.loss, search, partial(lasso_teacher, self.loss, search, self._held_out))

    def _held_out(self, fold: Fold) -> HeldOut:
        assert scores.holds_rows(self.loss)
        return _Deviance(self.loss, fold)

    def models(self, tuning: Tuning | None, request: Request) -> Iterator[Solution]:
        if tuning is None:
            return unregularized_models(self.loss, self.problem, request)
        return tuning.models()


class _Deviance(NamedTuple):
    """Scores a fold as `cross_validate` does."""

    data: scores.DataLoss
    fold: Fold

    def loss(self, problem: Problem, node: Node) -> float:
        solutions = [solution_of(problem, node, 0.0)]
        deviance = scores.held_out(
            "deviance", self.data, self.fold.train, self.fold.test, solutions
        )
        return float(deviance) * self.fold.weight / 2
