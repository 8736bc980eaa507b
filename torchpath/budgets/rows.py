"""A linear model's loss as a function of its predictions."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..objectives.base import Objective
from ..objectives.fits import SplineFit
from ..objectives.graphical import GraphObjective
from ..objectives.linear import LinearObjective
from ..objectives.plan import tile_height
from ..objectives.smoothed import SmoothedKinks


def classifies(objective: Objective) -> bool:
    """Whether the loss is of labels, so that it is in nats and its classes may separate."""
    if not isinstance(objective, LinearObjective):
        return False
    model = objective.parametrization
    return model.classes is not None or model.link == "logit"


def loss_unit(objective: Objective, value: float) -> float:
    """The scale on which a change in a loss of this `value` is judged: a nat, or the value."""
    return 1.0 if classifies(objective) or isinstance(objective, GraphObjective) else abs(value)


class NullScale(NamedTuple):
    """The units of a loss, as the empty model shows them. An outlier has little effect on either,
    unless it has a large effect on the loss's gradient too."""

    curvature: float
    """The mean second derivative of a row's loss in one prediction."""
    dispersion: float
    """The loss that makes one nat: 1 for a likelihood, and the variance for least squares."""
    kurtosis: float = 1.0
    """That of the rows' slopes. The effective number of rows is their number divided by this."""


class RowLosses:
    """This rank's rows of a linear model. Predictions η are (rows, outputs), without the offset."""

    def __init__(self, objective: LinearObjective) -> None:
        self.objective = objective
        self.fit = objective.fit
        self.offset = objective.offset
        self.sum = objective.shards.sum

    def take(self, rows: Tensor | slice, dtype: torch.dtype = torch.float64) -> RowLosses:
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
        return self.fit.curvature(self._shifted(eta)).diagonal().abs().reshape(eta.shape)

    def null(self) -> Tensor:
        """The predictions of the empty model."""
        return self.fit.weights.new_zeros(len(self.fit.weights), self.objective.outputs)

    def tiles(self) -> Iterator[RowLosses]:
        """The rows in parts, so that no table of all the rows by all the outputs is held."""
        if self.objective.outputs == 1:
            yield self
            return
        height = tile_height(1, self.objective.outputs, self.objective.device)
        for start in range(0, max(1, len(self.fit.weights)), height):
            yield self.take(slice(start, start + height))

    @cached_property
    def null_scale(self) -> NullScale:
        sums = self.fit.weights.new_zeros(3)
        for part in self.tiles():
            slopes = part.slopes(part.null())
            sums[0] += part._null_curvatures(slopes).sum()
            lengths = (slopes / part.fit.weights[:, None]).square().sum(1)
            sums[1] += lengths @ part.fit.weights
            sums[2] += lengths.square() @ part.fit.weights

        curvature, squares, fourths = self.sum(sums).tolist()
        if not (curvature > 0 and squares > 0):
            return NullScale(self.objective.curvature, 1.0)
        kurtosis = max(1.0, fourths / squares / squares)
        return NullScale(curvature / self.objective.outputs, squares / curvature, kurtosis)

    def _null_curvatures(self, slopes: Tensor) -> Tensor:
        eta = self.null()
        if not isinstance(self.fit, SplineFit | SmoothedKinks):
            return self.curvatures(eta)

        # Most rows may lie where the loss is straight. As in iteratively reweighted least squares,
        # a row's curvature is then its slope over its residual.
        shifted = self._shifted(eta)
        secants = (slopes[:, 0] / (self.fit.y - shifted)).abs()
        return torch.fmin(secants, self.fit.metric(shifted).diagonal())
