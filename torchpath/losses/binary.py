"""Smooth losses of the margin yη, for two classes."""

from __future__ import annotations

import math

from torch import Tensor
from torch.nn.functional import softplus
from torch.special import erfcx, log_ndtr

from .classifier import Classifier


class Logistic(Classifier):
    """Logistic regression for two classes.

    The loss is the mean of log(1 + exp(−yη)), where η is the linear predictor. The label that sorts
    last is coded as y = +1, and the other as y = −1. The arguments are those of every linear model.
    """

    _link = "logit"

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        # Past 40 the linear branch is exact in float64; the default of 20 is not.
        return softplus(-y * eta, threshold=40)

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        # Unlike sigmoid(η) − y, this keeps its relative accuracy when the classes separate.
        wrong = -y
        return (wrong * eta).sigmoid_() * wrong

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.sigmoid() * (-eta).sigmoid_()


class Exponential(Classifier):
    """AdaBoost's exponential loss for two classes: the mean of exp(−yη), with y = ±1."""

    _link = "half-logit"

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return (-y * eta).exp()

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return -y * self._value(eta, y)

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return self._value(eta, y)


class Probit(Classifier):
    """Probit regression for two classes.

    The loss is the mean of −log Φ(yη), where Φ is the standard normal distribution function and y =
    ±1.
    """

    _link = "probit"

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return -log_ndtr(y * eta)

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        # φ/Φ through the scaled error function, which does not underflow in the left tail.
        return -y * math.sqrt(2 / math.pi) / erfcx((-y * eta / math.sqrt(2)).clamp_min(-26))

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        slope = self._derivative(eta, y)
        return slope * (slope - eta)
