"""A rough lasso path on standardized columns. It gives pools of terms, and a sparse teacher."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import Halt, PathError
from ..linalg import triangle
from ..linalg.factors import Indefinite
from ..objectives.base import Objective
from ..objectives.graphical import GraphObjective
from ..objectives.linear import LinearObjective
from ..objectives.plan import Smoothness
from ..penalties.box import constraints
from ..penalties.group_norm import GroupNorm
from ..solvers.grid import SizeLimit
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem
from ..solvers.route import continuation
from .settings import SEARCH


def variances(objective: Objective) -> Tensor | None:
    """For each coordinate, the variance of its column. None if the columns keep their units.

    A kernel's columns share a unit already. So do a sparse matrix's, as a rule, and scaling would
    blow up the rare ones. A user's own loss has no columns.
    """
    if isinstance(objective, GraphObjective):
        diagonal = objective.covariance.diagonal()
        return triangle.packed(torch.outer(2 * diagonal, diagonal))
    if not isinstance(objective, LinearObjective) or objective.collinear:
        return None
    design = objective.design
    if design.is_sparse:
        return None
    squares = objective.shards.sum(design.raw.squares(objective.fit.weights, design.center))
    squares = torch.cat([squares * design.factor.square(), squares.new_ones(int(design.ones))])
    return squares.repeat_interleave(objective.outputs)


def standard_lasso(problem: Problem, spread: Tensor | None) -> Problem:
    """The lasso with a problem's weights and bounds, on columns of these variances."""
    penalised = (problem.terms.term >= 0) & (problem.terms.weights > 0)
    weights = problem.terms.weights.nan_to_num(posinf=1.0)
    if spread is not None:
        weights = weights * spread.sqrt().where(spread > 0, 1.0)
    penalty = replace(constraints(problem.penalty, ~penalised), weights=weights * penalised)
    terms = replace(problem.terms, weights=problem.terms.weights.where(penalised, 0.0))
    return problem.replaced(penalty=penalty, terms=terms)


def standard_group_lasso(problem: Problem, spread: Tensor | None) -> Problem:
    """The group lasso with a problem's groups and weights. Each group gets unit mean variance."""
    penalty = problem.penalty
    if not isinstance(penalty, GroupNorm):
        return standard_lasso(problem, spread)
    weights = penalty.weights
    if spread is not None:
        variance = penalty.parts.each(penalty.parts.mean(spread))
        weights = weights * variance.sqrt().where(variance > 0, 1.0)
    return problem.replaced(penalty=GroupNorm(weights, penalty.parts, None))


class LassoPath:
    """Solutions of `problem` at falling λ, each found when it is first asked for."""

    def __init__(self, problem: Problem, most: int, whole: LassoPath | None = None) -> None:
        """`most` is about the largest number of terms that will be asked for.

        The λ fall from the first knot. The path of a fold has those of the `whole` data's path.
        """
        self.problem = problem
        self.origin, self.null_gradient = origin(problem)
        self.known = [self.origin]
        iterates = problem.objective.smoothness is not Smoothness.QUADRATIC
        self.accuracy = SEARCH.fold_accuracy if whole is not None and iterates else SEARCH.accuracy
        self._rest = self._descend(SizeLimit(most, problem.size), (whole or self).origin.lam)

    def _descend(self, budget: SizeLimit, first: float) -> Iterator[Node]:
        if not 0 < self.origin.lam < math.inf:
            return
        lam = first
        grid = continuation(self.problem, self.origin, self.null_gradient)
        with suppress(Halt, PathError, Indefinite):
            for _ in range(SEARCH.lambda_steps):
                lam *= SEARCH.lambda_step
                empty = lam >= self.origin.lam
                yield self.origin if empty else grid.solve(lam, self.accuracy, budget)

    def step(self, number: int) -> Node | None:
        """The solution after so many steps in λ. None if the path ends before."""
        while len(self.known) <= number:
            if (node := next(self._rest, None)) is None:
                return None
            self.known.append(node)
        return self.known[number]

    def __iter__(self) -> Iterator[Node]:
        number = 0
        while (node := self.step(number)) is not None:
            yield node
            number += 1

    def reaching(self, count: int) -> Node:
        """The first solution with `count` terms, or the last."""
        for node in self:
            if self.problem.size(node) >= count:
                break
        return node

    def at(self, steps: float) -> Node:
        """The solution after any number of steps, by interpolation."""
        whole = math.floor(steps)
        above = self.step(whole) or self.known[-1]
        below = self.step(whole + 1) if steps > whole else None
        if below is None:
            return above
        share = steps - whole
        index = torch.cat([above.index, below.index]).unique()
        values = torch.lerp(above.on(index), below.on(index), share)
        return Node(above.lam + share * (below.lam - above.lam), index, values, values.sign())

    @property
    def unit(self) -> float:
        """The steepest slope of the empty model, beside which a fit's error is measured."""
        candidates = self.problem.allowed & (self.problem.terms.term >= 0)
        return float(torch.where(candidates, self.null_gradient, 0.0).abs().max()) or 1.0
