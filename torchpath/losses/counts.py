"""Log-linear losses for counts."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from .linear_model import LinearModel


class Poisson(LinearModel):
    """Poisson regression with a log link.

    The loss is the mean of exp(η) − yη, shifted so that a perfect fit has loss 0. This is half the
    mean Poisson deviance.
    """

    _link = "log"

    def _response(self, y: Data) -> Tensor:
        counts = super()._response(y)
        self._require(counts, counts >= 0, "counts cannot be negative")
        if self.intercept and not self._mean(counts.detach(), self.weights.detach()) > 0:
            raise InputError("y is zero in every row, so no finite intercept fits it")
        return counts

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.exp() - y + y * (torch.where(y > 0, y, 1.0).log() - eta)

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.exp() - y

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.exp()


class PanelCount(LinearModel):
    """Regression for panel count data: recurrent events that are counted at a series of visits.

    The loss is the mean of totals·exp(−η). Its gradient is Sun and Wei's estimating equation. That
    equation needs centred covariates, so η is computed from centred columns of X. The model has no
    intercept.

    Args:
        X: the covariates, with one row for each subject.
        totals: for each subject, the sum of the cumulative counts over all visits.
        options: the arguments of every linear model, such as `weights` and `standardize`.
    """

    _link = "log"
    _dispersion = 2.0
    _centred = True

    def __init__(self, X: Data, totals: Data, **options: Any) -> None:
        if options.pop("intercept", False):
            raise InputError("intercept must be False: the panel count model has none")
        super().__init__(X, totals, intercept=False, **options)

    def _response(self, y: Data) -> Tensor:
        totals = inputs.per_row("totals", y, len(self.weights), self.weights.device)
        self._require(totals, totals >= 0, "counts cannot be negative", "totals")
        if not self._mean(totals.detach(), self.weights.detach()) > 0:
            raise InputError("totals are all zero: there are no events to model")
        return totals

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return y * (-eta).exp()

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return -self._value(eta, y)

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return self._value(eta, y)
