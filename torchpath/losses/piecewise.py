"""Losses made of quadratic or linear pieces, whose paths are piecewise linear."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..objectives.fits import Fit, KinkFit, SplineFit
from .classifier import Classifier
from .linear_model import LinearModel, RowIndex


class _Robust(LinearModel):
    _residual = True
    _smooth = False

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        # Any central value is good enough, so average the medians of the ranks.
        median = y.double().median() if len(y) else weights.new_zeros(())
        return self._mean(median.expand(len(y)), weights) if self._shards else median


def _refuse_ridge(loss: LinearModel) -> None:
    if loss.ridge.any():
        raise InputError(
            f"ridge must be 0 for {type(loss).__name__}, which is solved as a linear program; "
            "use Huber or SquaredHinge if you need a ridge"
        )


class Huber(_Robust):
    """Robust regression with Huber's loss.

    For a residual r = y − η, the loss is ½r² if |r| ≤ delta, and delta·(|r| − delta/2) otherwise.
    It is averaged over the rows. `delta` is in the units of y. The other arguments are those of
    every linear model.
    """

    _dispersion = 2.0

    def __init__(self, X: Data, y: Data, *, delta: float = 1.0, **options: Any) -> None:
        self.delta = inputs.number("delta", delta, ends="()")
        super().__init__(X, y, **options)

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        slope = self._derivative(eta, y)
        return slope * (eta - y - slope / 2)

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - y).clamp(-self.delta, self.delta)

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        knots = torch.stack([y - self.delta, y + self.delta], 1)
        curvatures = y.new_tensor([0.0, 1.0, 0.0]).expand(len(y), -1)
        return SplineFit(self._value, self._derivative, y, weights, knots, curvatures)


class SquaredHinge(Classifier):
    """The squared hinge loss for two classes: the mean of max(0, 1 − yη)², with y = ±1."""

    _link = None
    _smooth = False

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return (1 - y * eta).clamp_min(0).square()

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return -2 * y * (1 - y * eta).clamp_min(0)

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        curvatures = torch.stack([1 + y, 1 - y], 1)
        return SplineFit(self._value, self._derivative, y, weights, y[:, None], curvatures)


class Quantile(_Robust):
    """Quantile regression.

    The loss is the mean of max(τr, (τ − 1)r), where r = y − η is the residual and τ is `quantile`.
    The other arguments are those of every linear model, except that `ridge` must be 0.
    """

    _dispersion = 1.0

    def __init__(self, X: Data, y: Data, *, quantile: float = 0.5, **options: Any) -> None:
        self.quantile = inputs.number("quantile", quantile, 0, 1, "()")
        super().__init__(X, y, **options)
        _refuse_ridge(self)

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        return KinkFit(y, (self.quantile - 1) * weights, self.quantile * weights)


class Hinge(Classifier):
    """The hinge loss for two classes: the mean of max(0, 1 − yη), with y = ±1.

    With the lasso penalty, this is the 1-norm support vector machine. `ridge` must be 0.
    """

    _link = None
    _smooth = False

    def __init__(self, X: Data, y: Data, **options: Any) -> None:
        super().__init__(X, y, **options)
        _refuse_ridge(self)

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        return KinkFit(y, y.clamp_max(0) * weights, y.clamp_min(0) * weights)
