"""A few standardized features of a design, held ready for repeated products."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from . import sparse
from .products import correlations, times

CHUNK = 2**22
"""Entries in a temporary dense piece of a matrix that is too large to hold."""


class Block(Protocol):
    """A matrix X of shape (rows, features)."""

    entries: int

    def combine(self, coef: Tensor) -> Tensor:
        """X @ coef."""

    def correlate(self, residual: Tensor) -> Tensor:
        """Xᵀ @ residual."""

    @property
    def single(self) -> Block | None:
        """X in float32, if that makes its products faster."""

    def columns(self, index: Tensor) -> Tensor:
        """X[:, index]ᵀ, dense."""

    def row(self, i: int) -> Tensor:
        """X[i]."""

    def squares(self, weights: Tensor) -> Tensor:
        """(X∘X)ᵀ @ weights."""

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        """Rows `index` of XᵀDX, where `weigh(V)` is VD for a symmetric D."""


class DenseBlock:
    def __init__(self, features: Tensor) -> None:
        self.features, self.matrix = features, features.T
        self.entries = features.numel()

    def combine(self, coef: Tensor) -> Tensor:
        return times(self.matrix, coef) if coef.ndim == 1 else (coef.T @ self.features).T

    def correlate(self, residual: Tensor) -> Tensor:
        return correlations(self.features, residual)

    @cached_property
    def single(self) -> Block:
        return _Single(self.features.float())

    def columns(self, index: Tensor) -> Tensor:
        return self.features.index_select(0, index)

    def row(self, i: int) -> Tensor:
        return self.matrix[i]

    def squares(self, weights: Tensor) -> Tensor:
        return torch.cat([correlations(part.square(), weights) for part in self.features.split(64)])

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        if index is not None:
            return weigh(self.columns(index)) @ self.matrix
        size, band = len(self.features), 96
        if size <= band:
            return weigh(self.features) @ self.matrix
        # Torch has no symmetric product; bands of the upper triangle save nearly half the work.
        gram = self.features.new_empty(size, size)
        for start in range(0, size, band):
            upper = weigh(self.features[start : start + band]) @ self.matrix[:, start:]
            gram[start : start + band, start:] = upper
            gram[start:, start : start + band] = upper.T
        return gram


class _Single(DenseBlock):
    """A float32 copy. Products with a few columns are fastest with a layout for each direction."""

    @cached_property
    def _by_row(self) -> Tensor:
        return self.matrix.contiguous()

    def correlate(self, residual: Tensor) -> Tensor:
        if residual.ndim == 1:
            return super().correlate(residual)
        return (residual.T.contiguous() @ self._by_row).T


class SparseBlock:
    """X = S + 1·shiftᵀ for a sparse S, so that centring fills in nothing."""

    single = None

    def __init__(
        self, feature: Tensor, row: Tensor, values: Tensor, shift: Tensor, rows: int
    ) -> None:
        self.shift, self.rows = shift, rows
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
        shifted = self.shift[index, None].repeat(1, self.rows)
        return shifted.index_put_((position, row), values, accumulate=True)

    def row(self, i: int) -> Tensor:
        index = torch.tensor([i], device=self.shift.device)
        _, feature, values = sparse.take_rows(self.matrix, index)
        return self.shift.index_add(0, feature, values)

    def squares(self, weights: Tensor) -> Tensor:
        feature, row, values = self._entries
        excess = values * (values + 2 * self.shift[feature])
        total = outer(self.shift.square(), weights.sum(0))
        return total.index_add(0, feature, scale_rows(weights[row], excess))

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        if index is None:
            index = torch.arange(len(self.shift), device=self.shift.device)
        parts = index.split(max(1, CHUNK // max(1, self.rows)))
        return torch.cat([self.correlate(weigh(self.columns(part)).T).T for part in parts])


def outer(left: Tensor, right: Tensor) -> Tensor:
    """The outer product of a vector with a vector or a scalar."""
    return torch.outer(left, right) if right.ndim else left * right


def scale_rows(values: Tensor, factor: Tensor) -> Tensor:
    """diag(factor) @ values, for a vector or a matrix."""
    return values * (factor if values.ndim == 1 else factor[:, None])
