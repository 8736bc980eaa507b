"""A linear model's loss in the original units of X, for `forward` and its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.designs import Design
from ..objectives.curvatures import Diagonal
from ..objectives.fits import Fit


@dataclass
class Unscaled:
    """fit(Xβ + intercept + offset) + (β/factor)ᵀR(β/factor), for β of shape (p,) or (outputs, p).

    R is `ridge` times `coupling`, or times the identity. `sum` adds a value over the ranks.
    """

    X: Design
    fit: Fit
    offset: Tensor | float
    factor: Tensor
    ridge: Tensor
    coupling: Design | None
    sum: Callable[[Tensor], Tensor]

    def _predictor(self, coef: Tensor, intercept: Tensor | float) -> Tensor:
        return self.X.matvec(coef.double().t()) + intercept + self.offset

    def _ridge_gradient(self, coef: Tensor) -> Tensor:
        scaled = coef.double() / self.factor
        coupled = scaled if self.coupling is None else self.coupling.rmatvec(scaled.t()).t()
        return 2 * self.ridge * coupled / self.factor

    def value(self, coef: Tensor, intercept: Tensor | float) -> Tensor:
        fit = self.sum(self.fit.value(self._predictor(coef, intercept)))
        return fit + (coef * self._ridge_gradient(coef)).sum() / 2

    def gradient(self, coef: Tensor) -> Tensor:
        residual = self.fit.gradient(self._predictor(coef, 0.0))
        return self.sum(self.X.rmatvec(residual)).t() + self._ridge_gradient(coef)

    def hessian(self, coef: Tensor) -> Tensor:
        curvature = self.fit.curvature(self._predictor(coef, 0.0))
        ridge = self._ridge_gradient(torch.ones_like(self.factor).diag())
        if coef.ndim == 1:
            return self.sum(self.X.gram(curvature.times, None)) + ridge
        hessian = ridge.new_zeros(*coef.shape, *coef.shape)
        for a in range(len(coef)):
            for b, weights in enumerate(curvature.coupling(a).T):
                gram = self.sum(self.X.gram(Diagonal(weights).times, None))
                hessian[a, :, b] = gram + ridge * (a == b)
        return hessian
