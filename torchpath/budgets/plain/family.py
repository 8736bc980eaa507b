"""Budgets for a loss of the user's own. The teacher is a lasso."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...losses.base import Loss
from ...results.refits import takes_ridge
from ...results.solution import Solution
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ...validation import scores
from ..request import Request, solution_of
from ..search import Search, Teacher
from ..tuning.akaike import least_aic
from ..tuning.folds import Fold
from ..tuning.lasso import HeldOut, LassoValidation
from ..tuning.settings import TUNING
from ..unregularized import unregularized_models


class LassoTuning(NamedTuple):
    """A search, and its teacher if it has one."""

    search: Search
    teacher: Teacher | None


class PlainFamily:
    def __init__(self, loss: Loss, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem

    def tune(self, request: Request) -> LassoTuning | None:
        if not takes_ridge(self.problem):
            return None
        search = Search(self.problem, request)
        return LassoTuning(search, lasso_teacher(self.loss, search, self._held_out))

    def _held_out(self, fold: Fold) -> HeldOut:
        assert scores.holds_rows(self.loss)
        return _Deviance(self.loss, fold)

    def models(self, tuning: LassoTuning | None, request: Request) -> Iterator[Solution]:
        if tuning is None:
            return unregularized_models(self.loss, self.problem, request)
        return tuning.search.models(tuning.teacher)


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


def lasso_teacher(
    loss: Loss, search: Search, held_out: Callable[[Fold], HeldOut]
) -> Teacher | None:
    """The lasso that predicts best. None if that is not known, or far larger than the budget.

    The terms of such a budget stand well above the noise, and need no teacher.
    """
    problem = search.problem
    sample = problem.objective.sample
    if sample is None or not search.request.wants_tuning:
        return None

    path = search.grouped_path
    if scores.holds_rows(loss):
        dispersion = sample.observations / sample.total
        if sample.dispersion:
            dispersion *= sample.dispersion * problem.value(path.origin)
        validation = LassoValidation(loss, path, search.request, held_out, dispersion, search.reach)
        if not validation.parts:
            return None
        # Far below the sampling error of the gradient, λ has no noise left to remove.
        least = TUNING.least_lambda * path.origin.lam / math.sqrt(sample.effective_rows)

        def gives_up(part: Problem, node: Node, loss: float) -> bool:
            return part.size(node) > search.reach or node.lam < least

        choice = validation.best(gives_up)
        steps = validation.steps_on_all_rows(choice)
    else:
        choice = least_aic(path, search.reach)
        steps = choice.steps

    if not choice.complete:
        return Teacher(None, search.reach)
    node = path.at(steps)
    return Teacher(problem.gradient(node), problem.size(node))
