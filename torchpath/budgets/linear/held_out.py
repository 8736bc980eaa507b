"""The held-out loss of a linear model in one fold, as a function of its predictions."""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.designs import Design
from ...losses.base import shards_of
from ...losses.cox import Cox
from ...losses.linear_model import LinearModel
from ...objectives.linear import LinearObjective
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ...validation import scores
from ..request import solution_of
from ..tuning.folds import Fold


class HeldOutRows:
    """Half of `cross_validate`'s deviance, summed over a fold. It needs predictions for `rows`."""

    def __init__(self, data: LinearModel, fold: Fold) -> None:
        self.data = data
        self.sum = shards_of(data).sum
        # A small fold has tiny risk sets, so it is scored by what it adds to the training rows.
        survival = isinstance(data, Cox)
        self.rows, self.fit = scores.fit_of(data, fold.test + survival * fold.train, 1.0)
        self.training = None
        if survival:
            rows, fit = scores.fit_of(data, fold.train, 1.0)
            self.training = torch.searchsorted(self.rows, rows), fit

    def predictions(self, problem: Problem, node: Node) -> Tensor:
        """η, with any offset, under a solution of the fold's problem."""
        return next(scores.predictors(self.data, self.rows, [solution_of(problem, node, 0.0)]))

    def loss(self, problem: Problem, node: Node) -> float:
        return self.loss_of(self.predictions(problem, node))

    def loss_of(self, eta: Tensor) -> float:
        total = self.fit.value(eta)
        if self.training is not None:
            places, fit = self.training
            total = total - fit.value(eta[places])
        return float(self.sum(total))


class HeldOutColumns(HeldOutRows):
    """Also predicts from coefficients for a `design`, whose rows are those of the `objective`."""

    def __init__(
        self, data: LinearModel, fold: Fold, objective: LinearObjective, design: Design
    ) -> None:
        super().__init__(data, fold)
        self.design = design.take(places_of(data, self.rows))
        self.shift = null_predictions(data, objective, self.rows)

    def predictions_of(self, table: Tensor) -> Tensor:
        """η under the coefficients (columns, outputs)."""
        return self.design.matvec(table).squeeze(1) + self.shift


def places_of(data: LinearModel, rows: Tensor) -> Tensor:
    """The places of some rows among those of positive weight, which an objective holds."""
    return (data.weights > 0).cumsum(0)[rows] - 1


def null_predictions(data: LinearModel, objective: LinearObjective, rows: Tensor) -> Tensor:
    """The η of some rows where all the objective's coordinates are zero."""
    baseline = objective.parametrization.baseline.expand(len(rows), -1).squeeze(1)
    return baseline if data.offset is None else baseline + data.offset[rows]
