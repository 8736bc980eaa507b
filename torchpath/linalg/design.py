"""One interface to a whole design matrix, be it dense, sparse or computed on demand."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from . import sparse
from .blocks import CHUNK, Block, DenseBlock, SparseBlock, outer, scale_rows
from .products import correlations


class Columns(ABC):
    """A raw matrix X with `count` features and `rows` rows."""

    count: int
    rows: int
    device: torch.device

    @abstractmethod
    def take(self, index: Tensor) -> Tensor:
        """A fresh dense X[:, index]ᵀ."""

    def pieces(self) -> Iterator[Tensor]:
        """Xᵀ, a few features at a time."""
        index = torch.arange(self.count, device=self.device)
        return (self.take(part) for part in index.split(self._piece()))

    def _piece(self) -> int:
        return max(1, CHUNK // 16 // max(1, self.rows))

    def correlate(self, residual: Tensor) -> Tensor:
        """Xᵀ @ residual."""
        # Small results kept alive between large temporaries would fragment the heap.
        result = residual.new_empty(self.count, *residual.shape[1:])
        for start, piece in zip(range(0, self.count, self._piece()), self.pieces(), strict=True):
            result[start : start + len(piece)] = correlations(piece, residual)
        return result

    def spread(self, mean: Tensor, weights: Tensor) -> Tensor:
        """Σᵢ weightᵢ·(X_ij − mean_j)² for each feature."""
        parts = zip(self.pieces(), mean.split(self._piece()), strict=True)
        return torch.cat([(piece - m[:, None]).square() @ weights for piece, m in parts])

    def extremes(self) -> Tensor:
        """(high, −low) for two values of each feature, which differ if any do: (2, features)."""
        if not self.rows:
            return torch.full((2, self.count), -torch.inf, dtype=torch.float64, device=self.device)
        return torch.cat([_extremes(piece) for piece in self.pieces()], 1)

    def block(self, index: Tensor, center: Tensor, factor: Tensor, constant: bool) -> Block:
        """The features (X[:, index] − center)·factor, and then a column of ones if `constant`."""
        # Taking one feature twice makes room for the ones without a second copy.
        features = self.take(torch.cat([index, index.new_zeros(int(constant))]))
        features[: len(index)].sub_(center[:, None]).mul_(factor[:, None])
        features[len(index) :] = 1.0
        return DenseBlock(features)


def _extremes(features: Tensor) -> Tensor:
    return torch.stack([features.amax(1), -features.amin(1)])


class DenseColumns(Columns):
    def __init__(self, features: Tensor) -> None:
        self.features, self.device = features, features.device
        self.count, self.rows = features.shape

    def take(self, index: Tensor) -> Tensor:
        return self.features.index_select(0, index)

    def pieces(self) -> Iterator[Tensor]:
        return iter(self.features.split(self._piece()))

    def correlate(self, residual: Tensor) -> Tensor:
        return correlations(self.features, residual)

    def extremes(self) -> Tensor:
        # Most data vary within a few rows, which saves two passes over all of them.
        if self.rows and ((few := _extremes(self.features[:, :32])).sum(0) > 0).all():
            return few
        return super().extremes()


class SparseColumns(Columns):
    def __init__(self, features: Tensor) -> None:
        self.device = features.device
        self.count, self.rows = features.shape
        self.feature, self.row = features.indices()
        self.values = features.values()
        self.features = sparse.csr(self.feature, self.row, self.values, features.shape)

    def take(self, index: Tensor) -> Tensor:
        position, row, values = sparse.take_rows(self.features, index)
        return values.new_zeros(len(index), self.rows).index_put_((position, row), values)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.features @ residual

    def spread(self, mean: Tensor, weights: Tensor) -> Tensor:
        def total(terms: Tensor) -> Tensor:
            return torch.zeros_like(mean).index_add(0, self.feature, terms)

        stored = total(weights[self.row] * (self.values - mean[self.feature]).square())
        absent = (weights.sum() - total(weights[self.row])).clamp_min(0) * self._has_zeros()
        return stored + absent * mean.square()

    def _has_zeros(self) -> Tensor:
        return self.features.crow_indices().diff() < self.rows

    def extremes(self) -> Tensor:
        start = self.values.new_zeros(self.count).masked_fill(~self._has_zeros(), -torch.inf)
        both = (self.values, -self.values)
        return torch.stack([start.scatter_reduce(0, self.feature, v, "amax") for v in both])

    def block(self, index: Tensor, center: Tensor, factor: Tensor, constant: bool) -> Block:
        position, row, values = sparse.take_rows(self.features, index)
        shift = torch.cat([-center * factor, center.new_ones(int(constant))])
        return SparseBlock(position, row, values * factor[position], shift, self.rows)


class ComputedColumns(Columns):
    """A matrix whose features `compute(index)` makes when they are needed."""

    CACHE = 2**26
    """The most entries (512 MB) for which the whole matrix is kept."""

    def __init__(
        self, compute: Callable[[Tensor], Tensor], count: int, rows: int, device: torch.device
    ) -> None:
        self.compute, self.count, self.rows, self.device = compute, count, rows, device
        self.cache: Tensor | None = None
        if count * rows <= self.CACHE:
            with torch.no_grad():
                self.cache = self.take(torch.arange(count, device=device))

    def take(self, index: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return self.compute(index).clone()  # The caller may overwrite what autograd has saved.
        if self.cache is not None:
            return self.cache.index_select(0, index)
        if len(index) <= self._piece():
            return self.compute(index)
        features = torch.empty(len(index), self.rows, dtype=torch.float64, device=self.device)
        for room, part in zip(
            features.split(self._piece()), index.split(self._piece()), strict=True
        ):
            room.copy_(self.compute(part))
        return features

    def correlate(self, residual: Tensor) -> Tensor:
        if self.cache is None:
            return super().correlate(residual)
        return correlations(self.cache, residual)


def stored(features: Tensor, rows: Tensor | None = None) -> Columns:
    """The columns of a (features, rows) tensor, kept to `rows` if they are given."""
    if rows is not None:
        features = features.index_select(1, rows)
    return SparseColumns(features.coalesce()) if features.is_sparse else DenseColumns(features)


class Design:
    """(X − center)·factor, followed by a column of ones if there is an intercept.

    Only the features of a block are ever formed.
    """

    def __init__(self, columns: Columns, center: Tensor, factor: Tensor, intercept: bool) -> None:
        self.columns, self.center, self.factor, self.intercept = columns, center, factor, intercept
        self.count = columns.count + intercept

    def correlate(self, residual: Tensor) -> Tensor:
        """Xᵀ @ residual."""
        total = residual.sum(0)
        centred = self.columns.correlate(residual) - outer(self.center, total)
        products = scale_rows(centred, self.factor)
        return torch.cat([products, total[None]]) if self.intercept else products

    def block(self, index: Tensor) -> Block:
        """The features at `index`, which is increasing."""
        constant = self.intercept and len(index) > 0 and int(index[-1]) == self.columns.count
        index = index[: len(index) - constant]
        return self.columns.block(index, self.center[index], self.factor[index], constant)
