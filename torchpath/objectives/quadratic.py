"""A quadratic loss through its Gram matrix, so that a step never touches the rows."""

from __future__ import annotations

from torch import Tensor

from ..linalg.products import times
from .base import Expansion, Restriction


class Quadratic(Restriction):
    """value + gradientᵀx + ½·xᵀ·matrix·x, from an expansion at zero."""

    def __init__(self, origin: Expansion, matrix: Tensor) -> None:
        self.origin, self.matrix = origin, matrix

    def at(self, x: Tensor, gradient: Tensor | None = None) -> Expansion:
        """The expansion at x, where the caller may know the gradient already."""
        if gradient is None:
            gradient = times(self.matrix, x).add_(self.origin.gradient)
        return _Expansion(self, x, gradient)


class _Expansion(Expansion):
    def __init__(self, loss: Quadratic, x: Tensor, gradient: Tensor) -> None:
        self.origin, self.matrix, self.x = loss.origin, loss.matrix, x
        self.gradient = gradient

    def value(self) -> Tensor:
        return self.origin.value() + self.x @ (self.gradient + self.origin.gradient) / 2

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        return self.matrix if rows is None else self.matrix[rows]

    def product(self, v: Tensor) -> Tensor:
        return times(self.matrix, v)
