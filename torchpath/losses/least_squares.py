"""Squared error."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import inputs
from ..objectives.base import Smoothness
from ..objectives.linear import LinearObjective
from .linear_model import LinearModel


class LeastSquares(LinearModel):
    """Linear regression with squared error.

    The loss is the mean over rows of ½‖y − η‖², where η is the linear predictor. y has shape (n,)
    or (n, outputs). The arguments are those of every linear model.
    """

    _dispersion = 2.0
    _residual = True
    _quadratic = True

    def _response(self, y: inputs.Data) -> Tensor:
        values = inputs.per_row("y", y, len(self.weights), self.weights.device, wide=True)
        self.outputs = 1 if values.ndim == 1 else values.shape[1]
        return values

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - y).square() / 2

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta - y

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(eta)

    def _objective(self) -> LinearObjective:
        objective = super()._objective()
        objective.smoothness = Smoothness.QUADRATIC
        return objective
