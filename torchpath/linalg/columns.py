"""A raw data matrix, dense in any floating type or sparse. Whatever it returns is float64."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from . import sparse
from .blocks import Block, DenseBlock, SparseBlock, take_columns
from .products import combinations, correlations

TILE = 2**19
"""Entries that are converted to float64 at a time, which stay in a CPU's cache until used."""
_DEVICE_TILE = 2**24
"""The same on an accelerator, where launches cost more than memory traffic."""


class Columns(ABC):
    """A raw matrix X with `count` features and `rows` rows."""

    count: int
    rows: int
    device: torch.device
    is_sparse = False
    costly = False
    """Whether a pass over X costs so much that it is made seldom, and only as an `estimate`."""

    @abstractmethod
    def take(self, index: Tensor) -> Tensor:
        """A fresh dense X[:, index]ᵀ."""

    @abstractmethod
    def correlate(self, residual: Tensor) -> Tensor:
        """Xᵀ @ residual."""

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        """Xᵀ @ residual, and a bound on the error of each entry unless they are exact."""
        return self.correlate(residual), None

    def block(self, index: Tensor, center: Tensor, factor: Tensor, constant: bool) -> Block:
        """The features (X[:, index] − center)·factor, and then a column of ones if `constant`."""
        # Taking one feature twice makes room for the ones without a second copy.
        features = self.take(torch.cat([index, index.new_zeros(int(constant))]))
        features[: len(index)].sub_(center[:, None]).mul_(factor[:, None])
        features[len(index) :] = 1.0
        return DenseBlock(features)


def _extremes(features: Tensor) -> Tensor:
    return torch.stack([features.amax(1), -features.amin(1)]).double()


class DenseColumns(Columns):
    def __init__(self, features: Tensor) -> None:
        self.features, self.device = features, features.device
        self.count, self.rows = features.shape
        self.tile = TILE if features.is_cpu else _DEVICE_TILE

    def take(self, index: Tensor) -> Tensor:
        return self.features.index_select(0, index).double()

    def _tiles(self, index: Tensor | None) -> Iterator[tuple[slice, slice, Tensor]]:
        """X[:, index]ᵀ in float64, with the features and the rows that each tile covers."""
        count = self.count if index is None else len(index)
        width = max(1, min(count, self.tile // min(256, max(1, self.rows))))
        height = self.tile // width
        for i in range(0, self.rows, height):
            rows = slice(i, i + height)
            for j in range(0, count, width):
                some, band = slice(j, j + width), self.features[:, rows]
                yield (
                    some,
                    rows,
                    (band[some] if index is None else band.index_select(0, index[some])).double(),
                )

    def correlate(self, residual: Tensor, index: Tensor | None = None) -> Tensor:
        """X[:, index]ᵀ @ residual."""
        index = None if index is None or len(index) == self.count else index
        if index is None and (
            self.features.dtype == torch.float64 or self.features.numel() <= TILE
        ):
            return correlations(self.features.double(), residual)
        result = residual.new_zeros(
            self.count if index is None else len(index), *residual.shape[1:]
        )
        for some, rows, tile in self._tiles(index):
            result[some] += correlations(tile, residual[rows])
        return result

    def combine(self, index: Tensor, coef: Tensor) -> Tensor:
        """X[:, index] @ coef."""
        if len(index) * self.rows <= self.tile:
            return combinations(self.take(index), coef)
        result = coef.new_zeros(*coef.shape[1:], self.rows)
        for some, rows, tile in self._tiles(index):
            result[..., rows] += coef[some].t() @ tile
        return result.t()

    def spread(self, mean: Tensor, weights: Tensor) -> Tensor:
        """Σᵢ weightᵢ·(X_ij − mean_j)² for each feature."""
        result = torch.zeros_like(mean)
        for some, rows, tile in self._tiles(None):
            result[some] += (tile - mean[some, None]).square() @ weights[rows]
        return result

    @cached_property
    def extremes(self) -> Tensor:
        """(high, −low) for two values of each feature, which differ if any do: (2, features)."""
        if not self.rows:
            return torch.full((2, self.count), -torch.inf, dtype=torch.float64, device=self.device)
        # Most features vary within a few rows, which saves two passes over all of them.
        features = self.features.detach()
        extremes = _extremes(features[:, :64])
        for part in (extremes.sum(0) == 0).nonzero()[:, 0].split(max(1, self.tile // self.rows)):
            extremes[:, part] = _extremes(features.index_select(0, part))
        return extremes


class SparseColumns(Columns):
    is_sparse = True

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

    @cached_property
    def extremes(self) -> Tensor:
        start = self.values.new_zeros(self.count).masked_fill(~self._has_zeros(), -torch.inf)
        both = (self.values, -self.values)
        return torch.stack(
            [start.scatter_reduce(0, self.feature, v.detach(), "amax") for v in both]
        )

    def block(self, index: Tensor, center: Tensor, factor: Tensor, constant: bool) -> Block:
        position, row, values = sparse.take_rows(self.features, index)
        # A column that is mostly filled can have a mean far above its spread, which a shift would
        # cancel against. It is centred outright, which at most doubles its entries.
        filled = 2 * self.features.crow_indices().diff()[index] > self.rows
        if len(full := filled.nonzero()[:, 0]):
            rest, every = ~filled[position], torch.arange(self.rows, device=self.device)
            centred = self.take(index[full]) - center[full, None]
            position = torch.cat([position[rest], full.repeat_interleave(self.rows)])
            position, order = position.sort(stable=True)
            row = torch.cat([row[rest], every.repeat(len(full))])[order]
            values, center = torch.cat([values[rest], centred.flatten()])[order], center * ~filled
        shift = torch.cat([-center * factor, center.new_ones(int(constant))])
        return SparseBlock(position, row, values * factor[position], shift, self.rows)


def stored(features: Tensor, rows: Tensor | None = None) -> DenseColumns | SparseColumns:
    """The columns of a (features, rows) tensor, kept to `rows` if they are given."""
    if features.is_sparse:
        features = features if rows is None else features.index_select(1, rows)
        return SparseColumns(features.double().coalesce())
    return DenseColumns(features if rows is None else take_columns(features, rows))
