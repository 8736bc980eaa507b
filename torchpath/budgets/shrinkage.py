"""The regularization of a budget's model: a small ridge, and a linear term from the teacher.

The model minimises loss(x) + Σ ridge·x² + linear_term·x. The linear term is a share of the loss's
gradient at the teacher, negated. For a generalized linear model that is the same as moving the
targets that share of the way to the teacher's predictions, which have little of the labels' noise
(Paul, Bair, Hastie and Tibshirani 2008; Piironen, Paasiniemi and Vehtari 2020). In this form it
serves every loss, and needs no table of predictions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..objectives.linear import LinearObjective
from ..results.refits import LEAST_NORM, counted_rows
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .rows import RowLosses, classifies
from .settings import SEARCH


@dataclass(frozen=True)
class Shrinkage:
    """A `ridge` on each coordinate in its `units`, and a `linear_term` for every coordinate."""

    ridge: float
    units: Callable[[Tensor], Tensor]
    floor: Callable[[Tensor], Tensor]
    """A trace of ridge for some coordinates, which picks the fit of least norm."""
    linear_term: Tensor | None = None
    ceiling: float | None = None
    """If the ridge follows the coefficients, the most that it may be."""

    @classmethod
    def given(cls, problem: Problem, ridge: float) -> Shrinkage:
        """ridge·‖β‖², and no teacher."""
        information = problem.objective.information
        return cls(ridge, torch.ones_like, lambda index: LEAST_NORM * information(index))

    @classmethod
    def chosen(cls, problem: Problem, gradient: Tensor | None, spread: Tensor | None) -> Shrinkage:
        """A ridge that is worth at most one row, for columns of the variances `spread`.

        `gradient` is that of the loss at the teacher, if there is one.
        """
        objective = problem.objective
        linear = objective if isinstance(objective, LinearObjective) else None
        curvature = (
            RowLosses(linear).null_scale.curvature if linear and not classifies(linear) else 1.0
        )

        def units(index: Tensor) -> Tensor:
            if spread is not None:
                return spread[index]
            return objective.information(index) / (linear.curvature if linear else 1.0)

        ceiling = curvature / (2 * counted_rows(objective))
        if classifies(objective):
            classes = min(max(objective.outputs, SEARCH.few_classes), SEARCH.many_classes)
            ceiling *= math.sqrt(SEARCH.few_classes / classes)
        ridge = (
            SEARCH.first_ridge_share * ceiling if linear and not classifies(objective) else ceiling
        )
        linear_term = (
            None if gradient is None else -SEARCH.trust * gradient * (problem.terms.term >= 0)
        )
        return cls(
            ridge, units, lambda index: LEAST_NORM * curvature * units(index), linear_term, ceiling
        )

    def strengths(self, index: Tensor) -> Tensor:
        """The ridge on each of some penalised coordinates."""
        return self.floor(index) + self.ridge * self.units(index).double()

    def adapted(self, problem: Problem, node: Node, loss: float) -> Shrinkage:
        """With the ridge of a prior that is as wide as a fit's coefficients (MacKay 1992).

        `loss` is the fit's mean loss. Clean data have large coefficients beside their noise, and
        so get next to no ridge.
        """
        objective = problem.objective
        penalised = (problem.terms.term[node.index] >= 0) & (node.values != 0)
        count = int(penalised.sum())
        if self.ceiling is None or not count or objective.sample is None:
            return self
        squares = float(self.units(node.index[penalised]) @ node.values[penalised].square())
        noise = 2 * abs(loss) / objective.outputs
        if not isinstance(objective, LinearObjective):
            noise = objective.sample.observations / objective.sample.total
        elif classifies(objective):
            # With more classes each has fewer rows, and its weights overstate their prior more.
            noise = math.sqrt(objective.outputs) / 2
        ridge = noise * count / (2 * counted_rows(objective) * squares)
        return replace(self, ridge=min(ridge, self.ceiling))
