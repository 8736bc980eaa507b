"""Solve a batch's problems one at a time, where they cannot be solved together."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress
from functools import partial

from torch import Tensor

from ..errors import InputError, PathError
from ..fitting import binding, solving, tracing
from ..losses.base import objective_of
from ..objectives.base import Smoothness
from ..penalties.base import Penalty
from ..penalties.lasso import ElasticNet
from ..results.path import Path
from ..results.solution import Solution
from ..solvers.origin import origin
from .batch import Problems


class Singles:
    """Applies the single-problem solver to the problems of a batch.

    Args:
        problems: the batch.
        penalty: the penalty of every problem.
        grid: all the λ values that will be requested, in decreasing order, if there are several.
        exact_size: whether to warn if a problem cannot reach its size.
    """

    def __init__(
        self,
        problems: Problems,
        penalty: Penalty,
        grid: list[float] | None = None,
        exact_size: bool = True,
    ) -> None:
        self.problems = problems
        self.penalty = penalty
        self.grid = grid
        self.exact_size = exact_size
        self.latest: dict[int, Solution] = {}
        self.paths: dict[int, Path] = {}
        """The paths of the problems that can be solved at a λ only by tracing every knot above it.
        """

    def solve(self, i: int, lam: Tensor | None, size: int | None) -> Solution:
        """Solve problem i, with its previous solution as a warm start."""
        if self.grid is not None and lam is not None and self._follows_knots(i):
            return self.paths[i].at(lam)
        self.latest[i] = solving.solve(
            self.problems.loss(i),
            self.penalty,
            lam,
            size=size,
            start=self.latest.get(i),
            progress=False,
            on_short=partial(self._warn, i),
        )
        return self.latest[i]

    def _follows_knots(self, i: int) -> bool:
        if i not in self.latest and i not in self.paths:
            loss = self.problems.loss(i)
            if not binding.bind(objective_of(loss), self.penalty).descends:
                try:
                    path = tracing.trace(loss, self.penalty, lambdas=self.grid, progress=False)
                except PathError as error:
                    if (path := error.path) is None:
                        raise
                self.paths[i] = path
        return i in self.paths

    def _warn(self, i: int, message: str) -> None:
        if self.exact_size:
            warnings.warn(f"problem {i}: {message}", stacklevel=2)

    def weak_ridge_lambda(self) -> float:
        """`Problem.weak_ridge_lambda` of the first valid problem. All have the same columns."""
        for i in range(self.problems.number if isinstance(self.penalty, ElasticNet) else 0):
            with suppress(InputError):
                objective = objective_of(self.problems.loss(i))
                return binding.bind(objective, self.penalty).weak_ridge_lambda
        return math.inf

    def first_knot(self, i: int) -> float:
        """The λ below which problem i has a penalised term."""
        loss = self.problems.loss(i)
        problem = binding.bind(objective_of(loss), self.penalty)
        if problem.objective.smoothness is not Smoothness.PIECEWISE_LINEAR:
            return origin(problem)[0].lam
        # A piecewise linear loss has no gradient from which to compute the first knot.
        return float(tracing.trace(loss, self.penalty, max_knots=1, progress=False).lambdas[0])
