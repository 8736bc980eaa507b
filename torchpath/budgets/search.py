"""Models of several sizes from one problem: tune the shrinkage once, and then select for each."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..losses.base import Loss
from ..objectives.graphical import GraphObjective
from ..results.refits import takes_ridge
from ..results.solution import Solution
from ..runtime.notices import warn
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .fits import Fitter
from .graphs import best_forest
from .lasso import LassoPath, standard_lasso, variances
from .ranking import Ranking
from .request import Request, solution_of
from .rows import counted_rows
from .selection import POOL, Selection
from .shrinkage import Shrinkage
from .tuning import Tuning, tuned

_TIGHT_TERMS = 40
"""A budget of up to so many terms is tight, as is one of a few for each output."""
_ROWS_WITHOUT_SHRINKAGE = 12
"""With fewer rows than this for each weight, a fit with no shrinkage gets a warning."""


def searched(loss: Loss, problem: Problem, request: Request) -> Iterator[Solution]:
    """A model for each of the request's sizes."""
    if not takes_ridge(problem):
        yield from _without_shrinkage(loss, problem, request)
        return
    ranking = Ranking(problem, request.per_output)
    spread = variances(problem.objective)
    largest = _weights(ranking, request.sizes[-1])
    path = LassoPath(standard_lasso(problem, spread), max(POOL * largest, 1000))
    tuning = tuned(loss, path, spread, largest) if request.ridge is None else Tuning()
    if isinstance(problem.objective, GraphObjective) and not ranking.grouped:
        tuning = tuning._replace(rival=best_forest(problem))

    if request.ridge is None:
        shrinkage = Shrinkage.chosen(problem, tuning.teacher, spread)
    else:
        shrinkage = Shrinkage.given(problem, request.ridge)

    previous = path.origin
    for size in request.sizes:
        fitter = Fitter(problem, shrinkage, path.unit)
        selection = Selection(ranking, fitter, path.problem, size)
        if size:
            pool = _pool(path, previous, size * ranking.outputs)
            refit = selection.run(pool, _first(tuning.rival, ranking, size))
        else:
            refit = fitter.exact(path.origin, path.origin.index[:0])
        previous = refit.node
        yield solution_of(problem, refit.result(path.unit), fitter.shrinkage.ridge)


def first_choices(problem: Problem, sizes: list[int]) -> Iterator[Tensor]:
    """For each size, the coordinates of the terms that a lasso would take first."""
    ranking = Ranking(problem, per_output=False)
    path = LassoPath(standard_lasso(problem, None), sizes[-1])
    fitter = Fitter(problem, Shrinkage.given(problem, 0.0), path.unit)
    for size in sizes:
        selection = Selection(ranking, fitter, path.problem, size)
        yield selection.largest(path.reaching(size, further=True), size)


def _weights(ranking: Ranking, size: int) -> int:
    """About how many coefficients a model of this size has."""
    if not ranking.grouped:
        return size * ranking.outputs
    candidates = ranking.candidates.nonzero()[:, 0]
    return round(size * len(candidates) / max(1, ranking.count(candidates)))


def _pool(path: LassoPath, previous: Node, terms: int) -> Node:
    """Where the search for so many `terms` starts.

    A lasso's pool is the best for a tight budget, and among a kernel's columns, whose gradients
    are all alike. For a generous one it would be the costliest part of the path, so the search
    grows from the largest model that is at hand.
    """
    problem = path.problem
    objective = problem.objective
    tight = terms <= max(_TIGHT_TERMS, POOL * objective.outputs)
    pool = path.reaching(POOL * terms, further=tight or objective.collinear)
    if tight or objective.collinear:
        return pool
    return max(pool, previous, key=problem.size)


def _first(rival: Tensor | None, ranking: Ranking, size: int) -> Tensor | None:
    """The support of the first terms in a `rival` order, after any that are always kept."""
    if rival is None or ranking.grouped or not len(rival):
        return None
    ranks = (rival.new_ones(len(rival)).cumsum(0)).double().reciprocal()
    return ranking.best(ranking.scores(rival, ranks), size)


def _without_shrinkage(loss: Loss, problem: Problem, request: Request) -> Iterator[Solution]:
    """Models for a piecewise linear loss or an equation. Its own path gives the pools."""
    ranking = Ranking(problem, request.per_output)
    weights = _weights(ranking, request.sizes[-1])
    sample = problem.objective.sample
    if sample is not None and counted_rows(problem.objective) < _ROWS_WITHOUT_SHRINKAGE * weights:
        warn(
            f"{type(loss).__name__} is refitted with no shrinkage, so {weights} weights may "
            "overfit these few rows; use tp.solve(size=), or a loss such as Huber or SquaredHinge"
        )
    nodes = request.knots(loss, request.penalty, POOL * request.sizes[-1] * ranking.outputs)
    lasso = standard_lasso(problem, None)
    for size in request.sizes:
        wanted = POOL * size * ranking.outputs
        pool = next((node for node in nodes if problem.size(node) >= wanted), nodes[-1])
        unit = pool.lam if 0 < pool.lam < float("inf") else 1.0
        fitter = Fitter(problem, Shrinkage.given(problem, 0.0), unit)
        if size:
            refit = Selection(ranking, fitter, lasso, size).run(pool)
        else:
            refit = fitter.exact(pool, pool.index[:0])
        yield solution_of(problem, refit.result(unit), 0.0)
