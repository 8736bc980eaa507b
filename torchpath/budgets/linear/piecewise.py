"""Budgets for a piecewise linear loss, such as `Quantile` and `Hinge`.

Tuning and selection need a Hessian, so they work on a smoothed loss. Its fit is also the more
accurate one, since smoothing lowers the variance. Where the smoothing would bias a quantile, the
true loss is minimised instead.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ...losses.base import Loss, objective_of
from ...losses.linear_model import LinearModel, traits_of
from ...objectives.base import Objective
from ...objectives.fits import Fit, KinkFit
from ...objectives.linear import LinearObjective
from ...objectives.smoothed import SmoothedKinks
from ...results.refits import plain
from ...results.solution import Solution
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ..request import Request, solution_of
from ..rows import RowLosses
from ..search import Search, Teacher, Tuning
from ..settings import SEARCH
from ..tuning.information import tuned
from .settings import LINEAR
from .teacher import best_mixture


class PiecewiseLinearFamily:
    def __init__(self, loss: LinearModel, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem
        self.objective = cast(LinearObjective, problem.objective)
        self.kinks = cast(KinkFit, self.objective.fit)

        # A row's kink is at its target, which is a residual of the empty model or a margin of 1.
        self.width = LINEAR.smoothing * (self._typical(self.kinks.y) or 1.0)

    def _typical(self, residuals: Tensor) -> float:
        """The median distance of the residuals from their median, or of margins from zero."""
        residuals = self.objective.shards.concatenate(residuals.detach())
        if traits_of(self.loss).residual:
            residuals = residuals - residuals.median()
        distances = residuals.abs()[residuals != 0]
        return float(distances.median()) if len(distances) else 0.0

    def _smoothed(self, loss: Loss) -> Objective:
        objective = cast(LinearObjective, objective_of(loss))
        kinks = cast(KinkFit, objective.fit)
        return _with_fit(objective, SmoothedKinks(kinks, kinks.weights, self.width))

    def tune(self, request: Request) -> Tuning:
        request = replace(request, objective_of=self._smoothed)
        search = Search(request.bind(self.loss), request)
        return tuned(self.loss, search, partial(best_mixture, self.loss, search))

    def models(self, tuning: Tuning, request: Request) -> Iterator[Solution]:
        search = tuning.search
        for size in request.sizes:
            teacher = tuning.teachers.get(size)
            refit, ridge = search.fit(size, teacher)
            node = refit.result(search.path.unit)
            weights = node.support()[self.problem.terms.term[node.support()] >= 0]

            if not size or request.ridge == 0:
                node, ridge = plain(self.problem, weights).result(search.path.unit), 0.0
            elif traits_of(self.loss).residual:
                residuals = self.kinks.y - self._predictions(node, weights)
                if self.loss.intercept and self._typical(residuals) > self.width:
                    node = self._with_exact_intercept(node, weights, residuals)
                else:
                    node, ridge = self._exact(weights, search, teacher), 0.0
            yield solution_of(self.problem, node, ridge)

    def _predictions(self, node: Node, weights: Tensor) -> Tensor:
        """The part of η that comes from the coordinates `weights`."""
        return node.on(weights) @ self.objective.design.columns(weights)

    def _minimum(self, fit: KinkFit, support: Tensor) -> Node:
        problem = self.problem.replaced(objective=_with_fit(self.objective, fit))
        return plain(problem, support).result(1.0)

    def _with_exact_intercept(self, node: Node, weights: Tensor, residuals: Tensor) -> Node:
        """Smoothing widens the residuals' distribution, which moves every quantile but the median.
        The intercept takes that back."""
        level = self._minimum(KinkFit(residuals, self.kinks.below, self.kinks.above), weights[:0])
        index = torch.cat([weights, level.index])
        values = torch.cat([node.on(weights), level.values])
        return Node(0.0, index, values, values.sign(), kkt=node.kkt)

    def _exact(self, weights: Tensor, search: Search, teacher: Teacher | None) -> Node:
        """The minimum of the true loss with the teacher's linear term: a linear program."""
        y, below, above = self.kinks.y, self.kinks.below, self.kinks.above
        if teacher is not None:
            smoothed = cast(LinearObjective, search.problem.objective)
            slopes = SEARCH.trust * _row_slopes(smoothed, teacher)
            below, above = below + slopes, above + slopes
        return self._minimum(KinkFit(y, below, above), weights)


def _row_slopes(objective: LinearObjective, teacher: Teacher) -> Tensor:
    """The slope of the smoothed loss in each row's prediction, at the teacher."""
    rows = RowLosses(objective)
    slopes = rows.null()
    for share, coef in teacher.mixture:
        slopes += share * rows.slopes(objective.design.matvec(coef)[:, None])
    return slopes[:, 0]


def _with_fit(objective: LinearObjective, fit: Fit) -> LinearObjective:
    twin = copy.copy(objective)
    vars(twin).pop("curvature", None)
    twin.fit = fit
    twin.smoothness = fit.smoothness
    return twin
