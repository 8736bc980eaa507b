"""Models with no regularization, for a loss that takes no ridge. Its own path gives the pools."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..losses.base import Loss
from ..results.solution import Solution
from ..solvers.problem import Problem
from .fits import Fitter
from .lasso import standard_lasso
from .ranking import Ranking
from .request import Request, solution_of
from .selection import Selection
from .settings import SEARCH
from .shrinkage import Shrinkage


def unregularized_models(loss: Loss, problem: Problem, request: Request) -> Iterator[Solution]:
    """A model for each of the request's sizes."""
    ranking = Ranking(problem, request.per_output)
    nodes = request.knots(loss, request.penalty, SEARCH.pool * request.sizes[-1] * ranking.outputs)
    lasso = standard_lasso(problem, None)
    for size in request.sizes:
        wanted = SEARCH.pool * size * ranking.outputs
        pool = next((node for node in nodes if problem.size(node) >= wanted), nodes[-1])
        unit = pool.lam if 0 < pool.lam < math.inf else 1.0
        fitter = Fitter(problem, Shrinkage.given(problem, 0.0), unit)
        if size:
            refit = Selection(ranking, fitter, lasso, size).run(pool)
        else:
            refit = fitter.exact(pool, pool.index[:0])
        yield solution_of(problem, refit.result(unit), 0.0)
