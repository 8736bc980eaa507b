"""A linear model's loss as a function of its predictions, and what leaving a row out would cost.

A row that is left out moves its own prediction by one Newton step, which needs only its leverage.
This is approximate leave-one-out (Rad and Maleki 2020). It is exact for least squares.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from ..objectives.base import Objective
from ..objectives.fits import RowFit
from ..objectives.graphical import GraphObjective
from ..objectives.linear import LinearObjective
from ..objectives.plan import Smoothness

_UNKNOWN_ROWS = 1000
"""A loss that does not say how many rows it has is taken to have so many."""
_SECANT_SHARE = 0.5
"""A piecewise quadratic's curvature is averaged over this share of a typical residual."""


def counted_rows(objective: Objective) -> float:
    """The rows by their weights and trials. Weights that average under 1 are not counts."""
    sample = objective.sample
    if sample is None:
        return _UNKNOWN_ROWS
    return sample.observations / min(1.0, sample.mean_weight)


def classifies(objective: Objective) -> bool:
    """Whether the loss is of labels, so that it is in nats and its classes may separate."""
    if not isinstance(objective, LinearObjective):
        return False
    model = objective.parametrization
    return model.classes is not None or model.link == "logit"


def loss_unit(objective: Objective, value: float) -> float:
    """The scale on which a change in a loss of this `value` is judged: a nat, or the value."""
    return 1.0 if classifies(objective) or isinstance(objective, GraphObjective) else abs(value)


class Rows:
    """This rank's rows of a linear model. Predictions η are (rows, outputs), without the offset."""

    def __init__(self, objective: LinearObjective) -> None:
        self.objective = objective
        self.fit = objective.fit
        self.offset = objective.offset
        self.sum = objective.shards.sum
        self.count = counted_rows(objective)

    def take(self, rows: Tensor | slice, dtype: torch.dtype = torch.float64) -> Rows:
        """Some of the rows of a model with several outputs. They keep their weights."""
        part = copy.copy(self)
        part.fit = self.fit.take(rows, dtype)
        if self.offset is not None:
            part.offset = (self.offset[rows] if self.offset.ndim == 2 else self.offset).to(dtype)
        return part

    def _shifted(self, eta: Tensor) -> Tensor:
        return eta.squeeze(1) if self.offset is None else eta.squeeze(1) + self.offset

    def value(self, eta: Tensor) -> Tensor:
        """This rank's part of the mean loss."""
        return self.fit.value(self._shifted(eta))

    def slopes(self, eta: Tensor) -> Tensor:
        """The loss's gradient in η."""
        return self.fit.gradient(self._shifted(eta)).reshape(eta.shape)

    def curvatures(self, eta: Tensor) -> Tensor:
        """The diagonal of the loss's Hessian in η."""
        if self.objective.smoothness is not Smoothness.PIECEWISE_QUADRATIC:
            return self.fit.curvature(self._shifted(eta)).diagonal().abs().reshape(eta.shape)
        # Most rows may lie on a straight piece, and yet near enough to a bend to feel it.
        typical = self.sum(self.value(eta)) / self.sum(self.slopes(eta).abs().sum())
        step = _SECANT_SHARE * typical.nan_to_num(0.0) + 1e-9
        return (self.slopes(eta + step) - self.slopes(eta - step)) / (2 * step)

    def null(self) -> Tensor:
        """The predictions of the empty model."""
        return self.fit.weights.new_zeros(len(self.fit.weights), self.objective.outputs)

    @cached_property
    def null_curvature(self) -> float:
        """The curvature of a row's loss in the empty model. Logits count as of unit scale."""
        objective = self.objective
        if classifies(objective) or objective.smoothness is not Smoothness.PIECEWISE_QUADRATIC:
            return objective.curvature
        return float(self.sum(self.curvatures(self.null()).sum())) or objective.curvature

    def dispersion(self, value: float) -> float:
        """How much of a loss with this mean `value` makes one nat."""
        return 1.0 if classifies(self.objective) else 2 * abs(value) / self.objective.outputs or 1.0

    def left_out(self, eta: Tensor, leverage: Tensor) -> tuple[Tensor, float]:
        """Each row's η had it been left out, and the loss that this does not show.

        `leverage` is xᵀH⁻¹x for each row x and each output's Hessian H. A row that counts several
        times leaves once. If those are trials, their outcomes vary about the row's share.
        """
        share = (self.fit.weights * self.count).clamp_min(1).reciprocal()[:, None]
        reach = share * leverage
        remaining = (1 - reach * self.curvatures(eta)).clamp_min(1e-12)
        moved = eta + self.slopes(eta) * reach / remaining
        model = self.objective.parametrization
        if model.link != "logit" or model.classes is not None or not isinstance(self.fit, RowFit):
            return moved, 0.0
        successes = self.fit.y.reshape(eta.shape)
        within = successes * (1 - successes) * (1 - share) * self.fit.weights[:, None]
        return moved, float(self.sum((within * leverage).sum())) / self.count

    def risk(self, eta: Tensor) -> float:
        """The mean loss of these rows, over all the ranks. It is infinite outside the domain."""
        total = float(self.sum(self.value(eta)) / self.sum(self.fit.weights.sum()))
        return total if math.isfinite(total) else math.inf
