"""A smooth approximation to a piecewise linear loss, for methods that need a Hessian."""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import softplus

from .curvatures import Curvature, Diagonal
from .fits import Fit, KinkFit


class SmoothedKinks(Fit):
    """A `KinkFit` in which each max(r, 0) is width·softplus(r / width).

    This is the loss convolved with a logistic density.
    """

    def __init__(self, kinks: KinkFit, weights: Tensor, width: float) -> None:
        """`weights` are the rows' shares of the mean."""
        self.y = kinks.y
        self.below = kinks.below
        self.jump = kinks.above - kinks.below
        self.weights = weights
        self.width = width

    def _scaled(self, eta: Tensor) -> Tensor:
        return (self.y - eta) / self.width

    def value(self, eta: Tensor) -> Tensor:
        scaled = self._scaled(eta)
        return self.width * (self.below @ scaled + self.jump @ softplus(scaled, threshold=40))

    def gradient(self, eta: Tensor) -> Tensor:
        return -self.below - self.jump * self._scaled(eta).sigmoid()

    def curvature(self, eta: Tensor) -> Curvature:
        scaled = self._scaled(eta)
        return Diagonal(self.jump * scaled.sigmoid() * (-scaled).sigmoid() / self.width)

    def metric(self, eta: Tensor) -> Curvature:
        return Diagonal(self.jump / (4 * self.width))
