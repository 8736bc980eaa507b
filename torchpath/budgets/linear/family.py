"""Budgets for a linear model. The teacher is a mixture of a lasso and a ridge fit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from ...losses.linear_model import LinearModel
from ...results.refits import takes_ridge
from ...results.solution import Solution
from ...solvers.problem import Problem
from ..request import Request
from ..search import Search, Tuning
from ..tuning.information import tuned
from .piecewise import PiecewiseLinearFamily
from .teacher import best_mixture


class LinearFamily:
    def __init__(self, loss: LinearModel, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem

    def tune(self, request: Request) -> Tuning:
        search = Search(self.problem, request)
        return tuned(self.loss, search, partial(best_mixture, self.loss, search))

    def models(self, tuning: Tuning, request: Request) -> Iterator[Solution]:
        return tuning.models()


def linear_family(loss: LinearModel, problem: Problem) -> LinearFamily | PiecewiseLinearFamily:
    """The family of a linear model, whose columns may also be those of a kernel."""
    kind = LinearFamily if takes_ridge(problem) else PiecewiseLinearFamily
    return kind(loss, problem)


def linear_models(loss: LinearModel, problem: Problem, request: Request) -> Iterator[Solution]:
    """A tuned model for each of the request's sizes."""
    family: Any = linear_family(loss, problem)
    return family.models(family.tune(request), request)
