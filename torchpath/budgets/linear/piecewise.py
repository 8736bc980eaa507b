"""Budgets for a piecewise linear loss, such as `Quantile` and `Hinge`.

Tuning and selection need a Hessian, so they work on a smoothed loss. The weights are then the exact
minimum of the true loss plus the teacher's linear term, which is still a linear program.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

from torch import Tensor

from ...losses.base import Loss, objective_of
from ...losses.linear_model import LinearModel
from ...objectives.base import Objective
from ...objectives.fits import Fit, KinkFit
from ...objectives.linear import LinearObjective
from ...objectives.smoothed import SmoothedKinks
from ...results.refits import plain
from ...results.solution import Solution
from ...solvers.problem import Problem
from ..request import Request, solution_of
from ..rows import Rows
from ..search import Search
from ..shrinkage import TRUST
from .settings import LINEAR
from .teacher import Mixture, best_mixture


class SmoothedTuning(NamedTuple):
    """A search on the smoothed loss, and its teacher if it has one."""

    search: Search
    mixture: Mixture | None


class PiecewiseLinearFamily:
    def __init__(self, loss: LinearModel, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem
        self.objective = cast(LinearObjective, problem.objective)
        self.kinks = cast(KinkFit, self.objective.fit)

        # A row's kink is at its target, which is a residual of the empty model or a margin of 1.
        distances = self.objective.shards.concatenate(self.kinks.y.detach().abs())
        distances = distances[distances > 0]
        self.width = LINEAR.smoothing * (float(distances.median()) if len(distances) else 1.0)

    def _smoothed(self, loss: Loss) -> Objective:
        objective = cast(LinearObjective, objective_of(loss))
        kinks = cast(KinkFit, objective.fit)
        return _with_fit(objective, SmoothedKinks(kinks, kinks.weights, self.width))

    def tune(self, request: Request) -> SmoothedTuning:
        request = replace(request, objective_of=self._smoothed)
        search = Search(request.bind(self.loss), request)
        mixture = best_mixture(self.loss, search) if request.wants_tuning else None
        return SmoothedTuning(search, mixture)

    def models(self, tuning: SmoothedTuning, request: Request) -> Iterator[Solution]:
        search, mixture = tuning
        problem = self.problem
        if mixture is not None:
            slopes = TRUST * _row_slopes(cast(LinearObjective, search.problem.objective), mixture)
            fit = KinkFit(self.kinks.y, self.kinks.below + slopes, self.kinks.above + slopes)
            problem = problem.replaced(objective=_with_fit(self.objective, fit))

        for size in request.sizes:
            support = search.fit(size, mixture and mixture.teacher)[0].node.support()
            support = support[problem.terms.term[support] >= 0]
            refit = plain(problem if size else self.problem, support)
            yield solution_of(self.problem, refit.result(search.path.unit), 0.0)


def _row_slopes(objective: LinearObjective, mixture: Mixture) -> Tensor:
    """The slope of the smoothed loss in each row's prediction, at the teacher."""
    rows = Rows(objective)
    slopes = rows.null()
    for share, coef in mixture.models:
        slopes += share * rows.slopes(objective.design.matvec(coef)[:, None])
    return slopes[:, 0]


def _with_fit(objective: LinearObjective, fit: Fit) -> LinearObjective:
    twin = copy.copy(objective)
    vars(twin).pop("curvature", None)
    twin.fit = fit
    twin.smoothness = fit.smoothness
    return twin
