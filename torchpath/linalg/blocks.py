"""A few standardized features of a design, held ready for repeated products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from . import sparse
from .products import combinations, correlations, symmetric_product

CHUNK = 2**22
"""Entries in a temporary dense piece of a matrix that is too large to hold."""


class Block(Protocol):
    """A matrix X of shape (rows, features)."""

    entries: int

    def combine(self, coef: Tensor) -> Tensor:
        """X @ coef."""

    def correlate(self, residual: Tensor) -> Tensor:
        """Xᵀ @ residual."""

    def columns(self, index: Tensor) -> Tensor:
        """X[:, index]ᵀ, dense."""

    def row(self, i: int) -> Tensor:
        """X[i]."""

    def rows(self, part: Tensor | slice) -> Tensor:
        """X[part]ᵀ, dense."""

    def squares(self, weights: Tensor) -> Tensor:
        """(X∘X)ᵀ @ weights."""

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        """Rows `index` of XᵀDX, where `weigh(V)` is VD for a symmetric D."""


class DenseBlock:
    def __init__(self, features: Tensor) -> None:
        self.features, self.matrix = features, features.T
        self.entries = features.numel()

    def combine(self, coef: Tensor) -> Tensor:
        return combinations(self.features, coef)

    def correlate(self, residual: Tensor) -> Tensor:
        return correlations(self.features, residual)

    def columns(self, index: Tensor) -> Tensor:
        return self.features.index_select(0, index)

    def row(self, i: int) -> Tensor:
        return self.matrix[i]

    def rows(self, part: Tensor | slice) -> Tensor:
        return take_columns(self.features, part)

    def squares(self, weights: Tensor) -> Tensor:
        return torch.cat([correlations(part.square(), weights) for part in self.features.split(64)])

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        if index is not None:
            return weigh(self.columns(index)) @ self.matrix
        return symmetric_product(weigh, self.features)


class SparseBlock:
    """X = S + 1·shiftᵀ for a sparse S, so that centring fills in nothing."""

    def __init__(
        self, feature: Tensor, row: Tensor, values: Tensor, shift: Tensor, rows: int
    ) -> None:
        self.shift, self.length = shift, rows
        self.entries = 4 * len(values) + 4 * rows
        self._entries = feature, row, values
        order = row.argsort(stable=True)
        self.features = sparse.csr(feature, row, values, (len(shift), rows))
        self.matrix = sparse.csr(row[order], feature[order], values[order], (rows, len(shift)))

    def combine(self, coef: Tensor) -> Tensor:
        return self.matrix @ coef + self.shift @ coef

    def correlate(self, residual: Tensor) -> Tensor:
        return self.features @ residual + outer(self.shift, residual.sum(0))

    def columns(self, index: Tensor) -> Tensor:
        position, row, values = sparse.take_rows(self.features, index)
        shifted = self.shift[index, None].repeat(1, self.length)
        return shifted.index_put_((position, row), values, accumulate=True)

    def row(self, i: int) -> Tensor:
        index = torch.tensor([i], device=self.shift.device)
        _, feature, values = sparse.take_rows(self.matrix, index)
        return self.shift.index_add(0, feature, values)

    def rows(self, part: Tensor | slice) -> Tensor:
        index = torch.arange(self.length, device=self.shift.device)[part]
        position, feature, values = sparse.take_rows(self.matrix, index)
        shifted = self.shift[:, None].repeat(1, len(index))
        return shifted.index_put_((feature, position), values, accumulate=True)

    def squares(self, weights: Tensor) -> Tensor:
        feature, row, values = self._entries
        excess = values * (values + 2 * self.shift[feature])
        total = outer(self.shift.square(), weights.sum(0))
        return total.index_add(0, feature, scale_rows(weights[row], excess))

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        if index is None:
            index = torch.arange(len(self.shift), device=self.shift.device)
        parts = index.split(max(1, CHUNK // max(1, self.length)))
        return torch.cat([self.correlate(weigh(self.columns(part)).T).T for part in parts])


def take_columns(matrix: Tensor, part: Tensor | slice) -> Tensor:
    if isinstance(part, slice):
        return matrix[:, part]
    return matrix.gather(1, part.expand(len(matrix), -1))  # Unlike index_select, on every thread.


def outer(left: Tensor, right: Tensor) -> Tensor:
    """The outer product of a vector with a vector or a scalar."""
    return torch.outer(left, right) if right.ndim else left * right


def scale_rows(values: Tensor, factor: Tensor) -> Tensor:
    """diag(factor) @ values, for a vector or a matrix."""
    return values * (factor if values.ndim == 1 else factor[:, None])
