"""Select and fit the terms of each size, under a regularization that has been chosen."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ..results.refits import Refit
from ..results.solution import Solution
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .fits import Fitter
from .lasso import LassoPath, standard_group_lasso, standard_lasso, variances
from .ranking import Ranking
from .request import Request, solution_of
from .selection import Selection
from .settings import SEARCH
from .shrinkage import Shrinkage
from .tuning.settings import TUNING


class Teacher(NamedTuple):
    """What a sparse model needs to know of the tuned model with no budget."""

    gradient: Tensor | None
    """The gradient of the loss at the teacher's coefficients. None if it would not shrink."""
    terms: int = 0
    """The size of the lasso that tuning has solved on all the rows."""
    mixture: tuple[tuple[float, Tensor], ...] = ()
    """For a linear model, the share and the coefficients of each model in the teacher. The lasso is
    not rescaled here, so that each model's intercept is still optimal."""


class Search:
    """The search for the request's models in `problem`, whose loss is smooth enough for a ridge."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem = problem
        self.request = request
        self.ranking = Ranking(problem, request.per_output)
        self.spread = variances(problem.objective)
        self.reach = max(SEARCH.pool * self.ranking.weights(request.sizes[-1]), TUNING.most_terms)

    @cached_property
    def path(self) -> LassoPath:
        return LassoPath(standard_lasso(self.problem, self.spread), self.reach)

    @cached_property
    def grouped_path(self) -> LassoPath:
        """The path whose terms are the budget's: the group lasso's, if those are groups."""
        if not self.ranking.grouped:
            return self.path
        return LassoPath(standard_group_lasso(self.problem, self.spread), self.reach)

    def shrinkage(self, teacher: Teacher | None) -> Shrinkage:
        if self.request.ridge is not None:
            return Shrinkage.given(self.problem, self.request.ridge)
        gradient = None if teacher is None else teacher.gradient
        return Shrinkage.chosen(self.problem, gradient, self.spread)

    def model(self, size: int, teacher: Teacher | None, ordered: Tensor | None = None) -> Solution:
        """A model of one size. The first coordinates of `ordered` are tried as a support too."""
        refit, ridge = self.fit(size, teacher, ordered)
        return solution_of(self.problem, refit.result(self.path.unit), ridge)

    def fit(
        self, size: int, teacher: Teacher | None, ordered: Tensor | None = None
    ) -> tuple[Refit, float]:
        """The fit with `size` terms, and its ridge."""
        path = self.path
        fitter = Fitter(self.problem, self.shrinkage(teacher), path.unit)
        if not size:
            return fitter.exact(path.origin, path.origin.index[:0]), fitter.shrinkage.ridge

        pool = self.pool(size, teacher)
        selection = Selection(self.ranking, fitter, path.problem, size)
        refit = selection.run(pool, self._alternative_support(ordered, size))
        return refit, fitter.shrinkage.ridge

    def pool(self, size: int, teacher: Teacher | None) -> Node:
        """The lasso from which the search for a model of this size starts.

        It is the best start for a tight budget, and among a kernel's columns, whose gradients are
        all alike. The end of the path is costly, so a generous budget starts from a smaller lasso.
        """
        objective = self.problem.objective
        terms = size * self.ranking.outputs
        tight = max(SEARCH.tight_terms, SEARCH.pool * objective.outputs)
        if terms <= tight or objective.collinear:
            return self.path.reaching(SEARCH.pool * terms)
        solved = teacher.terms if teacher else 0
        return self.path.reaching(min(SEARCH.pool * terms, max(2 * tight, solved)))

    def _alternative_support(self, ordered: Tensor | None, size: int) -> Tensor | None:
        """The first terms of `ordered`, after any that are always kept."""
        if ordered is None or self.ranking.grouped or not len(ordered):
            return None
        ranks = ordered.new_ones(len(ordered)).cumsum(0).double().reciprocal()
        return self.ranking.best(self.ranking.scores(ordered, ranks), size)


class Tuning(NamedTuple):
    """A search, and the teacher of each size that has one."""

    search: Search
    teachers: dict[int, Teacher]

    def models(self, ordered: Tensor | None = None) -> Iterator[Solution]:
        for size in self.search.request.sizes:
            yield self.search.model(size, self.teachers.get(size), ordered)
