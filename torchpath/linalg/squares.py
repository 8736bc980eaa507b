"""Passes over a large square matrix that make no temporary of its size.

Fresh memory costs more than the arithmetic here: the system must clear and map each page of it.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

_TILE_ENTRIES = 2**17
"""Entries in a tile of rows, which a CPU's cache holds."""
_TILE = 256
"""The side of a tile that a CPU's cache holds together with its mirror image."""
_HUGE = 2**20
"""Entries from which a tensor is worth large pages of memory."""


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """`like.new_zeros(shape)`. NumPy asks the system for large pages, which fill much faster."""
    if like.is_cpu and like.dtype == torch.float64 and math.prod(shape) >= _HUGE:
        return torch.from_numpy(np.zeros(shape))
    return like.new_zeros(shape)


def row_tiles(matrix: Tensor) -> list[slice]:
    """The rows of a matrix in tiles that stay in the cache; all at once on another device."""
    height = max(1, _TILE_ENTRIES // matrix.shape[1] if matrix.is_cpu else len(matrix))
    return [slice(top, top + height) for top in range(0, len(matrix), height)]


def principal(matrix: Tensor, index: Tensor) -> Tensor:
    """The rows and columns `index` of a matrix."""
    result = zeros((len(index), len(index)), matrix)
    for rows in row_tiles(result):
        tile = matrix.index_select(0, index[rows])
        torch.gather(tile, 1, index.expand(len(tile), -1), out=result[rows])
    return result


def symmetrized(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(A + Aᵀ)/2 in float64, and the largest entry of |A − Aᵀ|, which is NaN unless A is finite."""
    if matrix.requires_grad or not matrix.is_cpu:
        matrix = matrix.double()
        return (matrix + matrix.T) / 2, (matrix - matrix.T).detach().abs().max()
    result = zeros(tuple(matrix.shape), matrix.new_zeros((), dtype=torch.float64))
    tiles = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    gaps = []
    for i, rows in enumerate(tiles):
        for columns in tiles[i:]:
            tile = result[rows, columns].copy_(matrix[columns, rows].T)
            gap = matrix[rows, columns] - tile
            if rows == columns:  # Both halves must round alike.
                tile.add_(matrix[rows, columns]).div_(2)
            else:
                result[columns, rows] = tile.add_(gap, alpha=0.5).T
            gaps.append(gap.abs_().max())
    return result, torch.stack(gaps).max()
