"""The few sparse-matrix operations that a design needs."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor


def is_sparse(X: Any) -> bool:
    return X.layout != torch.strided if isinstance(X, Tensor) else hasattr(X, "tocoo")


def transposed_copy(X: Any, device: torch.device) -> Tensor:
    """A torch or SciPy sparse matrix, transposed, as a coalesced float64 COO tensor."""
    if isinstance(X, Tensor):
        entries = X.to_sparse_coo().coalesce()
        index, values = entries.indices().flip(0), entries.values()
    else:
        entries = X.tocoo(copy=True)
        entries.sum_duplicates()  # In the matrix's own type, as `toarray` adds them.
        index = torch.stack([torch.tensor(i, device=device) for i in (entries.col, entries.row)])
        values = torch.tensor(entries.data, device=device)
    values = values.to(device, torch.float64, copy=True)
    return coo(index.to(device, torch.long), values, (X.shape[1], X.shape[0]))


def coo(index: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse invariant checks")
        return torch.sparse_coo_tensor(
            index, values, shape, device=values.device, check_invariants=False
        ).coalesce()


def csr(row: Tensor, column: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A compressed matrix from entries that are sorted by row, then by column."""
    starts = torch.searchsorted(row, torch.arange(shape[0] + 1, device=row.device))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks)")
        # With 32-bit indices the products run without converting them on every call.
        return torch.sparse_csr_tensor(
            starts.int(), column.int(), values, shape, device=row.device, check_invariants=False
        )


def take_rows(matrix: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The entries (position in `index`, column, value) of some rows of a compressed matrix."""
    starts = matrix.crow_indices().long()
    first, lengths = starts[index], starts[index + 1] - starts[index]
    row = torch.repeat_interleave(lengths)
    entry = torch.arange(len(row), device=row.device) + (first - lengths.cumsum(0) + lengths)[row]
    return row, matrix.col_indices()[entry].long(), matrix.values()[entry]
