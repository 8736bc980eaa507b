"""A quadratic loss through its Gram matrix, so that a step never touches the rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..linalg.products import times
from .base import Expansion, Restriction
from .curvatures import Diagonal
from .restrictions import TableRestriction
from .table import Blocks


class Quadratic(Restriction):
    """value + gradientᵀx + ½·xᵀHx, from an expansion at zero and H as a `matrix`."""

    def __init__(self, origin: Expansion, matrix: Tensor) -> None:
        self.origin = origin
        self.matrix = matrix

    @property
    def source(self) -> Restriction:
        return self.origin.loss

    def gradients(self, points: Tensor) -> Tensor:
        return self.origin.loss.gradients(points)

    def blocks(self) -> Blocks:
        raise NotImplementedError

    def hvp(self, v: Tensor) -> Tensor:
        return times(self.matrix, v)

    def hessian(self, rows: Tensor | None) -> Tensor:
        return self.matrix if rows is None else self.matrix[rows]

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()

    def at(self, x: Tensor) -> Expansion:
        return _QuadraticExpansion(self, x, self.hvp(x).add_(self.origin.gradient))

    def extrapolated(self, x: Tensor, gradient: Tensor) -> Expansion:
        return _QuadraticExpansion(self, x, gradient)


class SharedQuadratic(Quadratic):
    """A quadratic in several outputs, which all have the Hessian `matrix` in the features."""

    def __init__(self, origin: Expansion) -> None:
        loss = origin.loss
        assert isinstance(loss, TableRestriction)
        self.layout = loss.layout
        rows = origin.x.new_zeros(loss.design.rows)
        curvature = Diagonal(loss.fit.curvature(rows).diagonal())
        gram = loss.sum(loss.feature_gram(loss.design, curvature, None))
        super().__init__(origin, gram if loss.ridge is None else gram + loss.feature_ridge())

    def blocks(self) -> Blocks:
        return Blocks(self.layout, self.layout.within(self.matrix))

    def hvp(self, v: Tensor) -> Tensor:
        return self.layout.flat(self.matrix @ self.layout.table(v))

    def hessian(self, rows: Tensor | None) -> Tensor:
        return self.layout.spread(self.matrix, rows)

    def diagonal(self) -> Tensor:
        return torch.index_select(self.matrix.diagonal(), 0, self.layout.feature)


class _QuadraticExpansion(Expansion):
    loss: Quadratic

    def __init__(self, loss: Quadratic, x: Tensor, gradient: Tensor) -> None:
        self.loss = loss
        self.x = x
        self.gradient = gradient

    def value(self) -> Tensor:
        origin = self.loss.origin
        return origin.value() + self.x @ (self.gradient + origin.gradient) / 2

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        return self.loss.hessian(rows)

    def blocks(self) -> Blocks:
        return self.loss.blocks()

    def diagonal(self) -> Tensor:
        return self.loss.diagonal()

    def hvp(self, v: Tensor) -> Tensor:
        return self.loss.hvp(v)
