"""Symmetric matrices with a fixed pattern of entries, and their products with dense ones."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .cg import Operator
from .designs import chunk_length
from .sparse import csr

_PANEL = 2**18
"""Entries in a panel of a dense matrix's columns, which a CPU's cache holds."""
_LEAST_WIDTH = 64
"""Columns of a panel, under which a product is bound by reading the sparse matrix."""


class SparseRows:
    """The places of a sparse matrix's entries, sorted by row and then by column."""

    def __init__(self, row: Tensor, column: Tensor, shape: tuple[int, int]) -> None:
        self.row = row
        self.column = column
        self.shape = shape

    @cached_property
    def _starts(self) -> Tensor:
        return torch.searchsorted(self.row, torch.arange(self.shape[0], device=self.row.device))

    @cached_property
    def _compressed(self) -> Tensor:
        return csr(self.row, self.column, torch.zeros_like(self.row).float(), self.shape)

    def times(self, values: Tensor, dense: Tensor) -> Tensor:
        """The matrix with these `values`, times a dense one."""
        if dense.is_cpu and dense.dtype == torch.float64:  # The bags are slow in that precision.
            return csr(self.row, self.column, values, self.shape) @ dense
        return embedding_bag(
            self.column, dense, self._starts, mode="sum", per_sample_weights=values
        )

    def sampled(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left @ rightᵀ at these places."""
        if left.is_cpu:
            places = self._compressed.to(left.dtype)
            return torch.sparse.sampled_addmm(places, left, right.T, beta=0).values()
        count = chunk_length(left.shape[1])
        parts = zip(self.row.split(count), self.column.split(count), strict=True)
        return torch.cat([torch.linalg.vecdot(left[i], right[j]) for i, j in parts])


class Pattern:
    """Symmetric matrices of this `size` that are zero outside some (row, column) pairs.

    Such a matrix is given as a vector, with one entry for each pair and its mirror image.
    """

    def __init__(self, row: Tensor, column: Tensor, size: int) -> None:
        self.row = row
        self.column = column
        self.size = size
        self._places = row * size + column
        self._mirrored = column * size + row

    def matrix(self, v: Tensor) -> Tensor:
        flat = v.new_zeros(self.size**2).index_copy_(0, self._places, v)
        return flat.index_copy_(0, self._mirrored, v).view(self.size, self.size)

    def entries(self, matrix: Tensor) -> Tensor:
        return matrix.take(self._places)

    def sandwich(self, outer: Tensor) -> Operator:
        """v ↦ the entries of A·V·A, for a symmetric `outer` A."""
        return lambda v: self.entries(outer @ self.matrix(v) @ outer)


class SparsePattern(Pattern):
    """A pattern whose products read one row of the dense matrix for each of its entries."""

    @cached_property
    def _whole(self) -> tuple[SparseRows, Tensor]:
        """Both triangles, and the pair that each of their entries belongs to."""
        pair = torch.arange(len(self.row), device=self.row.device)
        off = pair[self.row != self.column]
        places, order = torch.cat([self._places, self._mirrored[off]]).sort()
        rows = SparseRows(places // self.size, places % self.size, (self.size, self.size))
        return rows, torch.cat([pair, off])[order]

    @cached_property
    def _width(self) -> int:
        """The columns in each panel of a dense matrix."""
        if not self.row.is_cpu:
            return self.size
        return _LEAST_WIDTH * max(1, _PANEL // (self.size * _LEAST_WIDTH))

    @cached_property
    def _bands(self) -> tuple[list[SparseRows], Tensor]:
        """The pairs in each band of rows that is as tall as a panel is wide, and their ranks."""
        order = self._places.argsort()
        row = self.row[order]
        tops = range(0, self.size, self._width)
        counts = torch.bincount(row // self._width, minlength=len(tops)).tolist()
        parts = zip(tops, row.split(counts), self.column[order].split(counts), strict=True)
        bands = [
            SparseRows(rows - top, columns, (min(self._width, self.size - top), self.size))
            for top, rows, columns in parts
        ]
        rank = torch.empty_like(order)
        rank[order] = torch.arange(len(order), device=order.device)
        return bands, rank

    def sandwich(self, outer: Tensor) -> Operator:
        rows, pair = self._whole
        bands, rank = self._bands
        outer = outer.contiguous()
        panels = [panel.contiguous() for panel in outer.split(self._width, 1)]

        def product(v: Tensor) -> Tensor:
            values = v.index_select(0, pair)
            # V times a panel of A is the transpose of a band of A·V.
            parts = [
                band.sampled(transposed(rows.times(values, panel)), outer)
                for band, panel in zip(bands, panels, strict=True)
            ]
            return torch.cat(parts).index_select(0, rank)

        return product


def transposed(matrix: Tensor) -> Tensor:
    """A contiguous copy of matrixᵀ."""
    if not (matrix.is_cpu and matrix.dtype == torch.float32):
        return matrix.T.contiguous()
    # Shuffling the channels of one pixel is a vectorized transpose, four times as fast as a copy.
    pixel = matrix.reshape(1, 1, 1, -1).permute(0, 3, 1, 2)
    return torch.channel_shuffle(pixel, len(matrix)).reshape(-1, len(matrix))
