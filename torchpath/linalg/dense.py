"""A design that is a dense tensor of any real type and layout, a memory map included."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .designs import Design, Part
from .products import combinations, correlations, take_columns

TILE = 2**19
"""Entries that are converted to float64 at a time, which stay in a CPU's cache until used."""
_DEVICE_TILE = 2**24
"""Entries that are converted at a time on an accelerator, where launches cost the most."""
_COPIED = 2**24
"""Some rows are copied up to this many entries, since a copy's products are faster."""


class Dense(Design):
    """The columns `index`, or all, of the X whose transpose is `features`. It is never written.

    The products are made on `device`. If X lies elsewhere, each piece is sent there when needed.
    """

    def __init__(
        self, features: Tensor, index: Tensor | None = None, device: torch.device | None = None
    ) -> None:
        self.features = features
        self.device = device or features.device
        self.rows = features.shape[1]
        self.index = None if index is None or len(index) == len(features) else index
        self.count = len(features) if index is None else len(index)
        self.room = TILE if self.device.type == "cpu" else _DEVICE_TILE
        self.exact = features.dtype == torch.float64
        self.remote = self.device != features.device
        whole = self.index is None and not self.remote
        self.direct = whole and (self.exact or features.numel() <= TILE)

    def _source(self, index: Tensor) -> Tensor:
        return index if self.index is None else self.index[index]

    def _fetched(self, piece: Tensor) -> Tensor:
        return piece.to(self.device) if self.remote else piece

    def _pieces(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """Xᵀ in float64, with the columns and the rows that each piece covers."""
        width = max(1, min(self.count, self.room // min(256, max(1, self.rows))))
        height = self.room // width
        for i in range(0, self.rows, height):
            rows = slice(i, i + height)
            for j in range(0, self.count, width):
                some = slice(j, j + width)
                band = self.features[:, rows]
                piece = band[some] if self.index is None else _select(band, self.index[some])
                yield some, rows, self._fetched(piece).double()

    def matvec(self, coef: Tensor) -> Tensor:
        if self.direct:
            return combinations(self.features if self.exact else self.features.double(), coef)
        used = (coef if coef.ndim == 1 else coef.any(1)).nonzero()[:, 0]
        if len(used) * self.rows <= self.room:
            return combinations(self.columns(used), coef[used])
        result = coef.new_zeros(*coef.shape[1:], self.rows)
        coef = coef[used]
        for some, rows, piece in self.select(used)._pieces():
            result[..., rows] += coef[some].t() @ piece
        return result.t()

    def rmatvec(self, residual: Tensor) -> Tensor:
        if self.direct:
            return correlations(self.features if self.exact else self.features.double(), residual)
        result = residual.new_zeros(self.count, *residual.shape[1:])
        for some, rows, piece in self._pieces():
            result[some] += correlations(piece, residual[rows])
        return result

    def columns(self, index: Tensor) -> Tensor:
        return self._fetched(_select(self.features, self._source(index))).double()

    def tile(self, rows: Part, dtype: torch.dtype | None = None) -> Tensor:
        if self.remote and isinstance(rows, Tensor):
            rows = rows.to(self.features.device)
        features = take_columns(self.features, rows)
        features = self._fetched(features if self.index is None else _select(features, self.index))
        return features if dtype is None else features.to(dtype)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        home = self.features.device
        return self._fetched(self.features[self._source(column).to(home), row.to(home)])

    def take(self, rows: Tensor) -> Design:
        return Dense(self.tile(rows)) if self.count * len(rows) <= _COPIED else super().take(rows)

    def select(self, index: Tensor) -> Dense:
        return Dense(self.features, self._source(index), self.device)


def _select(features: Tensor, index: Tensor) -> Tensor:
    """features[index]. Where X lies row by row, it is read in that order."""
    index = index.to(features.device)
    if features.stride(0) == 1 < features.stride(1):
        return take_columns(features.T, index).T.contiguous()
    return features.index_select(0, index)
