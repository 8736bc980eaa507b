"""A design matrix: it knows how to multiply by X, and nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from .products import symmetric_product, take_columns

Part = Tensor | slice
Weigh = Callable[[Tensor], Tensor]
"""V ↦ VD, for a symmetric D with a row and a column for each row of X."""

CHUNK = 2**22
"""Entries in a temporary dense piece of a matrix that is too large to hold."""


def chunk_length(entries: int, least: int = 1) -> int:
    """How many rows or columns, of `entries` entries each, make one temporary piece.

    A caller that holds several arrays of that shape at once counts the entries of them all.
    """
    return max(least, CHUNK // max(1, entries))


class Design(ABC):
    """An immutable X of shape (`rows`, `count`). Its products are float64.

    Dense pieces of it are transposed, (columns, rows), so that a column is contiguous.
    """

    rows: int
    count: int
    device: torch.device
    is_sparse = False
    costly = False
    """Whether a pass over X costs so much that it is made seldom, and only as an `estimate`."""

    @abstractmethod
    def matvec(self, coef: Tensor) -> Tensor:
        """X @ coef, for a vector or a matrix."""

    @abstractmethod
    def rmatvec(self, residual: Tensor) -> Tensor:
        """Xᵀ @ residual, for a vector or a matrix."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """A fresh float64 X[:, index]ᵀ."""

    def tile(self, rows: Part, dtype: torch.dtype | None = None) -> Tensor:
        """X[rows]ᵀ, by default in the type that it is stored in. It may be a view of X."""
        features = self.columns(torch.arange(self.count, device=self.device))
        return take_columns(features, rows).to(dtype or torch.float64)

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, max(1, self.rows), height):
            yield (rows := slice(start, start + height)), self.tile(rows)

    def take(self, rows: Tensor) -> Design:
        """X[rows], for distinct rows."""
        return RowSubset(self, rows)

    @abstractmethod
    def select(self, index: Tensor) -> Design:
        """X[:, index], for an increasing index."""

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """X[row, column], for indices that broadcast, in about the precision of X."""
        return self.tile(slice(None))[column, row]

    def stored(self, index: Tensor) -> int:
        """The entries that a product with these columns reads."""
        return len(index) * self.rows

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        """Xᵀ @ residual, and a bound on the error of each entry unless they are exact."""
        return self.rmatvec(residual), None

    def kept(self) -> Design:
        """The same X, for a caller that will spend memory to make its many passes cheap."""
        return self

    def shortlist(self, scores: Tensor) -> tuple[Design, Tensor]:
        """A design whose estimates are cheap, and right for the columns that it lists."""
        return self, torch.arange(self.count, device=self.device)

    def squares(self, weights: Tensor, center: Tensor | None = None) -> Tensor:
        """Σᵢ weightᵢ·(X_ij − center_j)² for each column j, and each column of any `weights`."""
        total = weights.new_zeros(self.count, *weights.shape[1:])
        for rows, tile in self.tiles(chunk_length(8 * self.count, least=16)):
            tile = tile.double() if center is None else tile - center[:, None]
            total = total + tile.square() @ weights[rows]
        return total

    def gram(self, weigh: Weigh, index: Tensor | None) -> Tensor:
        """Rows `index` of XᵀDX, or all."""
        features = self.tile(slice(None))
        features = features if features.is_floating_point() else features.double()
        if index is None:
            return symmetric_product(weigh, features)
        return weigh(features.index_select(0, index)) @ features.T

    @cached_property
    def extremes(self) -> Tensor:
        """(high, −low) for two values of each column, which differ if any do: (2, columns)."""
        if not self.rows:
            return torch.full((2, self.count), -torch.inf, dtype=torch.float64, device=self.device)

        def of(features: Tensor) -> Tensor:
            return torch.stack([features.amax(1).double(), -features.amin(1).double()]).detach()

        # Most columns vary within a few rows, which saves two passes over all of them.
        extremes = of(self.tile(slice(64)))
        for part in (extremes.sum(0) == 0).nonzero()[:, 0].split(chunk_length(self.rows)):
            extremes[:, part] = of(self.columns(part))
        return extremes


class RowSubset(Design):
    """Some rows of a design, which are not copied."""

    def __init__(self, source: Design, index: Tensor) -> None:
        self.source = source
        self.index = index
        self.rows = len(index)
        self.count = source.count
        self.device = source.device

    def matvec(self, coef: Tensor) -> Tensor:
        return self.source.matvec(coef)[self.index]

    def rmatvec(self, residual: Tensor) -> Tensor:
        whole = residual.new_zeros(self.source.rows, *residual.shape[1:])
        return self.source.rmatvec(whole.index_copy(0, self.index, residual))

    def columns(self, index: Tensor) -> Tensor:
        return take_columns(self.source.columns(index), self.index)

    def tile(self, rows: Part, dtype: torch.dtype | None = None) -> Tensor:
        return self.source.tile(self.index[rows], dtype)

    def select(self, index: Tensor) -> Design:
        return RowSubset(self.source.select(index), self.index)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return self.source.entries(self.index[row], column)
