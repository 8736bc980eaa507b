"""A quadratic loss through its Gram matrix, so that a step never touches the rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..linalg.products import times
from .base import Expansion, Restriction
from .curvatures import Diagonal
from .working_set import LinearExpansion, TableRestriction


class Quadratic(Restriction):
    """value + gradientᵀx + ½·xᵀHx, from an expansion at zero and H as a `matrix`."""

    def __init__(self, origin: Expansion, matrix: Tensor) -> None:
        self.origin, self.matrix = origin, matrix

    def product(self, v: Tensor) -> Tensor:
        return times(self.matrix, v)

    def hessian(self, rows: Tensor | None) -> Tensor:
        return self.matrix if rows is None else self.matrix[rows]

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()

    def at(self, x: Tensor, gradient: Tensor | None = None) -> Expansion:
        """The expansion at x, where the caller may know the gradient already."""
        if gradient is None:
            gradient = self.product(x).add_(self.origin.gradient)
        return _Expansion(self, x, gradient)


class SharedQuadratic(Quadratic):
    """That of several outputs, where `matrix` is the Hessian that each has in the features."""

    def __init__(self, origin: Expansion) -> None:
        assert isinstance(origin, LinearExpansion) and isinstance(origin.loss, TableRestriction)
        self.layout = loss = origin.loss
        curvature = Diagonal(origin.curvature.diagonal()[:, 0].contiguous())
        gram = loss.sum(loss.feature_gram(loss.block, len(origin.eta), curvature, None))
        super().__init__(origin, gram if loss.ridge is None else gram + loss.feature_ridge())

    def product(self, v: Tensor) -> Tensor:
        return self.layout.flat(self.matrix @ self.layout.table(v))

    def hessian(self, rows: Tensor | None) -> Tensor:
        return self.layout.spread(self.matrix, rows)

    def diagonal(self) -> Tensor:
        return torch.index_select(self.matrix.diagonal(), 0, self.layout.feature)


class _Expansion(Expansion):
    loss: Quadratic

    def __init__(self, loss: Quadratic, x: Tensor, gradient: Tensor) -> None:
        self.loss, self.x, self.gradient = loss, x, gradient

    def value(self) -> Tensor:
        origin = self.loss.origin
        return origin.value() + self.x @ (self.gradient + origin.gradient) / 2

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        return self.loss.hessian(rows)

    def diagonal(self) -> Tensor:
        return self.loss.diagonal()

    def product(self, v: Tensor) -> Tensor:
        return self.loss.product(v)
