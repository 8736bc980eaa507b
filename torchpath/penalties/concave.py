"""Folded concave penalties, solved as repeated weighted lassos (local linear approximation)."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .. import inputs
from .flat import SeparablePenalty
from .l1 import L1
from .lasso import Coordinatewise


class _Concave(Coordinatewise):
    def _derivative(self, size: Tensor) -> Tensor:
        """The penalty's slope over λ, at |β|/λ."""
        raise NotImplementedError

    def _flat(self, weights: Tensor, free: Tensor) -> L1:
        return _Folded(weights, self._derivative)


class SCAD(_Concave):
    """The slope is λ up to |β| = λ, then falls linearly to 0 at gamma·λ; each times its weight.

    The path is on a grid, and its points are stationary, not global minima.
    """

    def __init__(self, gamma: float = 3.7, weights: inputs.Data = None) -> None:
        super().__init__(weights)
        self.gamma = inputs.number("gamma", gamma, 2, ends="()")

    def _derivative(self, size: Tensor) -> Tensor:
        return ((self.gamma - size) / (self.gamma - 1)).clamp(0, 1)


class MCP(_Concave):
    """The slope falls linearly from λ at β = 0 to 0 at |β| = gamma·λ; each times its weight.

    The path is on a grid, and its points are stationary, not global minima.
    """

    def __init__(self, gamma: float = 3.0, weights: inputs.Data = None) -> None:
        super().__init__(weights)
        self.gamma = inputs.number("gamma", gamma, 1, ends="()")

    def _derivative(self, size: Tensor) -> Tensor:
        return (1 - size / self.gamma).clamp_min(0)


class _Folded(L1):
    convex = False

    def __init__(self, weights: Tensor, derivative: Callable[[Tensor], Tensor]) -> None:
        super().__init__(weights, weights == 0)
        self.derivative = derivative

    def restrict(self, index: Tensor) -> _Folded:
        return _Folded(self.weights[index], self.derivative)

    def majorant(self, x: Tensor, lam: float) -> SeparablePenalty:
        weights = self.weights * self.derivative(x.abs() / max(lam, 1e-300))
        return L1(weights, weights == 0)

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        return self.majorant(x, lam).violation(x, g, lam)
