"""The upper triangle of a symmetric matrix, numbered row by row, without a table of its entries."""

from __future__ import annotations

import torch
from torch import Tensor

from .squares import zeros


def numbers(row: Tensor, column: Tensor, size: int) -> Tensor:
    """The number of each entry (row, column), which may lie in either triangle."""
    upper = torch.minimum(row, column)
    return _offsets(upper, size) + torch.maximum(row, column)


def diagonal(size: int, device: torch.device) -> Tensor:
    """The numbers of the diagonal's entries."""
    row = torch.arange(size, device=device)
    return _offsets(row, size) + row


def pairs(index: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The row and the column of each numbered entry."""
    row = torch.searchsorted(diagonal(size, index.device), index.contiguous(), right=True) - 1
    return row, index - _offsets(row, size)


def packed(matrix: Tensor) -> Tensor:
    """A copy of the triangle, as a vector."""
    return torch.cat([row[i:] for i, row in enumerate(matrix.unbind())])


def unpacked(index: Tensor, values: Tensor, size: int) -> Tensor:
    """The symmetric matrix with `values` at the numbered entries, and zeros elsewhere."""
    row, column = pairs(index, size)
    matrix = zeros((size, size), values)
    return matrix.index_put_((row, column), values).index_put_((column, row), values)


def _offsets(row: Tensor, size: int) -> Tensor:
    """What the number of an entry in each row exceeds its column by."""
    return row * (2 * size - 1 - row) // 2
