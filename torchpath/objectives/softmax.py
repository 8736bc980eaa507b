"""The cross-entropy of a softmax, as a function of the linear predictor.

Arrays of shape (rows, classes) lie class by class in memory: along a short last axis, torch's
softmax does not vectorize.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.products import symmetric_product, take_columns
from .curvatures import ByOutput, Curvature, cast
from .fits import Fit

_LOG2_E = math.log2(math.e)
_MANY = 2**15
"""From this many entries on, a few whole-array steps beat torch's softmax down a column."""


def _softmax(eta: Tensor, scale: Tensor | float) -> Tensor:
    """The probabilities (classes, rows), with each row's multiplied by its `scale`."""
    eta = eta.T.contiguous()
    if torch.is_grad_enabled() or eta.numel() < _MANY or not eta.is_cpu:
        return eta.softmax(0) * scale
    p = torch.add(eta.amax(0) * -_LOG2_E, eta, alpha=_LOG2_E).exp2_()  # It is faster than exp.
    return p.mul_(scale / p.sum(0))


class CrossEntropy(Fit):
    """For the number of each row's class."""

    def __init__(self, label: Tensor, weights: Tensor) -> None:
        self.label = label[None]
        self.weights = weights

    def take(self, rows: Tensor | slice, dtype: torch.dtype) -> Fit:
        return CrossEntropy(self.label[0, rows], self.weights[rows].to(dtype))

    def value(self, eta: Tensor) -> Tensor:
        return -eta.T.contiguous().log_softmax(0).gather(0, self.label)[0] @ self.weights

    def gradient(self, eta: Tensor) -> Tensor:
        if eta.dtype == torch.float32:
            return _softmax(eta, self.weights).scatter_add_(0, self.label, -self.weights[None]).T
        # Summing the wrong classes avoids 1 − p, which cancels when the classes separate.
        wrong = _softmax(eta, self.weights).scatter_(0, self.label, 0.0)
        return wrong.scatter_(0, self.label, -wrong.sum(0, keepdim=True)).T

    def curvature(self, eta: Tensor) -> Curvature:
        return _Covariance(_softmax(eta, 1.0), self.weights)


class _Covariance(Curvature):
    """weight·(diag(p) − ppᵀ) in each row, for p of shape (classes, rows)."""

    def __init__(self, p: Tensor, weights: Tensor) -> None:
        self.p = p
        self.weights = weights

    def times(self, v: Tensor) -> Tensor:
        product = self.p * v.T
        return product.addcmul(self.p, product.sum(0), value=-1).mul_(self.weights).T

    @cached_property
    def _variances(self) -> Tensor:
        # 1 − p cancels only for a class that is nearly certain, whose rivals are summed instead.
        certain = torch.threshold(self.p, 0.75, 0.0)
        others = self.p - certain
        rivals = others.sum(0)
        variances = others.addcmul_(others, others, value=-1).addcmul_(certain, rivals)
        return variances.mul_(self.weights)

    def diagonal(self) -> Tensor:
        return self._variances.T

    def take(self, rows: Tensor | slice, scale: Tensor | None = None) -> _Covariance:
        weights = self.weights[rows] if scale is None else self.weights[rows] * scale
        return _Covariance(take_columns(self.p, rows), weights)

    def coupling(self, a: int) -> Tensor:
        entries = self.p * (self.p[a] * -self.weights)
        entries[a] = self._variances[a]
        return entries.T

    def total(self) -> Tensor:
        rivals = ((self.p * self.weights) @ self.p.T).fill_diagonal_(0.0).double()
        return rivals.sum(1).diag() - rivals

    def gram(self, left: ByOutput, right: ByOutput) -> Tensor:
        root = cast(self.p * self.weights.sqrt(), left.features.dtype)
        u = root.index_select(0, right.output).mul_(right.features)
        if left is right:
            gram = symmetric_product(lambda band: band, u)
        else:
            gram = root.index_select(0, left.output).mul_(left.features) @ u.T
        return self.fill_diagonal_blocks(gram.neg_(), left, right)
