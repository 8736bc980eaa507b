"""The cross-entropy of a softmax, as a function of the linear predictor."""

from __future__ import annotations

from torch import Tensor

from .fits import Curvature, Fit


def _softmax(eta: Tensor) -> Tensor:
    # Along a short last axis, torch's softmax does not vectorize.
    return eta.T.contiguous().softmax(0).T


class CrossEntropy(Fit):
    def __init__(self, y: Tensor, weights: Tensor) -> None:
        y = y.T.contiguous().T  # Class by class in memory, as η is.
        self.weights, self.target, self.others = weights, y * weights, (1 - y) * weights
        self.y = y

    def value(self, eta: Tensor) -> Tensor:
        return -(eta.T.contiguous().log_softmax(0).T * self.target).sum()

    def gradient(self, eta: Tensor) -> Tensor:
        # Summing the wrong classes avoids 1 − p, which cancels when the classes separate.
        wrong = _softmax(eta) * self.others
        return wrong - self.y * wrong.sum(1, keepdim=True)

    def curvature(self, eta: Tensor) -> Curvature:
        return _Covariance(_softmax(eta), self.weights)


class _Covariance(Curvature):
    """weight·(diag(p) − ppᵀ) in each row."""

    def __init__(self, p: Tensor, weights: Tensor) -> None:
        self.p, self.weighted = p, p * weights

    def times(self, v: Tensor) -> Tensor:
        product = self.weighted * v
        return product.addcmul(self.p, product.sum(1, keepdim=True), value=-1)

    def diagonal(self) -> Tensor:
        others = 1 - self.p.new_ones(self.p.shape[1]).diag()
        return self.weighted * (others @ self.p.T).T

    def coupling(self, a: int, b: int) -> Tensor:
        if a == b:
            return self.weighted[:, a] * (self.p[:, :a].sum(1) + self.p[:, a + 1 :].sum(1))
        return -self.weighted[:, a] * self.p[:, b]
