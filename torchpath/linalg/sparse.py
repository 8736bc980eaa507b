"""A sparse design, and the few operations on compressed matrices that it needs."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .dense import Dense
from .designs import Design, Part, Weigh, chunk_length
from .products import outer, scale_rows

_OVERHEAD = 4
"""A stored entry costs a product as much as this many dense ones."""


def is_sparse(X: Any) -> bool:
    return X.layout != torch.strided if isinstance(X, Tensor) else hasattr(X, "tocoo")


def transposed_copy(X: Any, device: torch.device) -> Tensor:
    """A torch or SciPy sparse matrix, transposed, as a coalesced float64 COO tensor."""
    if isinstance(X, Tensor):
        entries = X.to_sparse_coo().coalesce()
        index = entries.indices().flip(0)
        values = entries.values()
    else:
        entries = X.tocoo(copy=True)
        entries.sum_duplicates()  # In the matrix's own type, as `toarray` adds them.
        index = torch.stack([torch.tensor(i, device=device) for i in (entries.col, entries.row)])
        values = torch.tensor(entries.data, device=device)
    values = values.to(device, torch.float64, copy=True)
    return coo(index.to(device, torch.long), values, (X.shape[1], X.shape[0]))


def coo(index: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_coo_tensor(
        index, values, shape, device=values.device, check_invariants=False
    ).coalesce()


def csr(row: Tensor, column: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A compressed matrix from entries that are sorted by row, then by column."""
    starts = torch.searchsorted(row, torch.arange(shape[0] + 1, device=row.device))
    # With 32-bit indices the products run without converting them on every call.
    return torch.sparse_csr_tensor(
        starts.int(), column.int(), values, shape, device=row.device, check_invariants=False
    )


def _use_up_notices() -> None:
    """Torch warns once in a process that its sparse matrices are in beta, and are not checked.

    Warning filters are shared by all threads, so they are touched only here, during the import.
    """
    none = torch.zeros(0, dtype=torch.long, device="cpu")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks)")
        coo(none.view(2, 0), none.double(), (1, 1))
        csr(none, none, none.double(), (1, 1))


_use_up_notices()


def take_rows(matrix: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The entries (position in `index`, column, value) of some rows of a compressed matrix."""
    starts = matrix.crow_indices().long()
    first = starts[index]
    lengths = starts[index + 1] - starts[index]
    row = torch.repeat_interleave(lengths)
    entry = torch.arange(len(row), device=row.device) + (first - lengths.cumsum(0) + lengths)[row]
    return row, matrix.col_indices()[entry].long(), matrix.values()[entry]


class Sparse(Design):
    """X = S + 1·shiftᵀ for a sparse S, so that centring fills in nothing.

    The entries of S are sorted by column, and then by row.
    """

    is_sparse = True

    def __init__(
        self, column: Tensor, row: Tensor, values: Tensor, shift: Tensor, rows: int
    ) -> None:
        self.column = column
        self.row = row
        self.values = values
        self.shift = shift
        self.rows = rows
        self.count = len(shift)
        self.device = shift.device
        self.features = csr(column, row, values, (self.count, rows))
        self.filled = self.features.crow_indices().diff()

    @classmethod
    def of(cls, features: Tensor) -> Sparse:
        """From Xᵀ as a COO tensor."""
        features = features.double().coalesce()
        (column, row) = features.indices()
        values = features.values()
        return cls(column, row, values, values.new_zeros(len(features)), features.shape[1])

    @cached_property
    def matrix(self) -> Tensor:
        order = self.row.argsort(stable=True)
        return csr(self.row[order], self.column[order], self.values[order], (self.rows, self.count))

    def matvec(self, coef: Tensor) -> Tensor:
        return self.matrix @ coef + self.shift @ coef

    def rmatvec(self, residual: Tensor) -> Tensor:
        residual = residual.double()
        return self.features @ residual + outer(self.shift, residual.sum(0))

    def columns(self, index: Tensor) -> Tensor:
        position, row, values = take_rows(self.features, index)
        shifted = self.shift[index, None].repeat(1, self.rows)
        return shifted.index_put_((position, row), values, accumulate=True)

    def tile(self, rows: Part, dtype: torch.dtype | None = None) -> Tensor:
        index = torch.arange(self.rows, device=self.device)[rows]
        position, column, values = take_rows(self.matrix, index)
        shifted = self.shift[:, None].repeat(1, len(index))
        shifted.index_put_((column, position), values, accumulate=True)
        return shifted.to(dtype or torch.float64)

    def take(self, rows: Tensor) -> Sparse:
        whole = coo(torch.stack([self.column, self.row]), self.values, (self.count, self.rows))
        part = whole.index_select(1, rows).coalesce()
        column, row = part.indices()
        return Sparse(column, row, part.values(), self.shift, len(rows))

    def select(self, index: Tensor) -> Sparse:
        return Sparse(*take_rows(self.features, index), self.shift[index], self.rows)

    def standardize(self, index: Tensor, center: Tensor, factor: Tensor, ones: bool) -> Sparse:
        position, row, values = take_rows(self.features, index)
        # A column that is mostly filled can have a mean far above its spread, which a shift would
        # cancel against. It is centred outright, which at most doubles its entries.
        filled = 2 * self.filled[index] > self.rows
        shift = self.shift[index] - center
        if len(full := filled.nonzero()[:, 0]):
            rest = ~filled[position]
            every = torch.arange(self.rows, device=self.device)
            centred = self.columns(index[full]) - center[full, None]
            position = torch.cat([position[rest], full.repeat_interleave(self.rows)])
            position, order = position.sort(stable=True)
            row = torch.cat([row[rest], every.repeat(len(full))])[order]
            values = torch.cat([values[rest], centred.flatten()])[order]
            shift = shift * ~filled
        shift = torch.cat([shift * factor, center.new_ones(int(ones))])
        return Sparse(position, row, values * factor[position], shift, self.rows)

    def stored(self, index: Tensor) -> int:
        return _OVERHEAD * (int(self.filled[index].sum()) + self.rows)

    def squares(self, weights: Tensor, center: Tensor | None = None) -> Tensor:
        shift = self.shift if center is None else self.shift - center
        here = weights[self.row]
        zeros = weights.new_zeros(self.count, *weights.shape[1:])
        # Summing the stored and the absent entries apart keeps a large shift from cancelling.
        stored = scale_rows(here, (self.values + shift[self.column]).square())
        absent = weights.sum(0) - zeros.index_add(0, self.column, here)
        absent = scale_rows(absent.clamp_min(0), shift.square() * (self.filled < self.rows))
        return absent.index_add(0, self.column, stored)

    def gram(self, weigh: Weigh, index: Tensor | None) -> Tensor:
        index = torch.arange(self.count, device=self.device) if index is None else index
        parts = index.split(chunk_length(self.rows))
        return torch.cat([self.rmatvec(weigh(self.columns(part)).T).T for part in parts])

    @cached_property
    def extremes(self) -> Tensor:
        start = self.shift.new_zeros(self.count).masked_fill(self.filled == self.rows, -torch.inf)
        signs = (1, -1)
        ends = [start.scatter_reduce(0, self.column, s * self.values, "amax") for s in signs]
        return (torch.stack(ends) + torch.stack([self.shift, -self.shift])).detach()


def design_of(features: Tensor, device: torch.device | None = None) -> Design:
    """The design whose transpose is this tensor. A dense one may lie apart from its `device`."""
    return Sparse.of(features) if features.is_sparse else Dense(features, device=device)
