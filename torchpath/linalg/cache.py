"""Columns that are too large to copy afresh whenever the working set changes."""

from __future__ import annotations

import torch
from torch import Tensor

from .dense import Dense
from .designs import Design, Part, Weigh, chunk_length
from .products import combinations, correlations, take_columns


class Cache:
    """A buffer with a column of one design in each slot. Only new columns are copied in."""

    def __init__(self) -> None:
        self.buffer = torch.empty(0, 0, dtype=torch.bool, device="cpu")
        self.tiles: list[Tensor] = []
        """In place of the buffer: every column, in tiles of rows."""
        self.sample: tuple[Tensor, Tensor, Tensor | None] | None = None
        """The rows last drawn for each output, their weights, and the intercepts' Hessian."""

    def select(self, design: Design, index: Tensor, dtype: torch.dtype = torch.float64) -> Cached:
        """X[:, index] in `dtype`. It is valid until the next call."""
        if self.buffer.dtype != dtype:
            self.buffer = torch.empty(0, design.rows, dtype=dtype, device=index.device)
            self.keys, self.leverage = index[:0], self.buffer.new_zeros(design.rows)
        new = index[~torch.isin(index, self.keys)]
        slots = self._vacate(torch.isin(self.keys, index), len(new))
        self.keys = torch.cat([self.keys, new[: max(0, len(index) - len(self.keys))]])
        self.keys[slots] = new
        batch = 2 * chunk_length(design.rows)
        for start in range(0, len(new), batch):
            features = design.columns(new[start : start + batch]).to(dtype)
            self.buffer.index_copy_(0, slots[start : start + batch], features)
            squares = features.square_()
            self.leverage = self.leverage + (1 / (squares.sum(1) + 1e-30)) @ squares
        ordered, order = self.keys.sort()
        slots = order[torch.searchsorted(ordered, index)]
        return Cached(self.buffer[: len(self.keys)], slots, self.leverage)

    def _vacate(self, wanted: Tensor, count: int) -> Tensor:
        """`count` slots for new columns: first those of columns that have left, then new ones."""
        stale = (~wanted).nonzero()[:, 0]
        size = len(wanted) - len(stale) + count
        if size > len(self.buffer) or len(wanted) > 1.25 * size + 16:
            # Room that is never written takes no memory on a CPU, and little beside X elsewhere.
            room = (4 if self.buffer.is_cpu else 1.5) * size + 64
            buffer = self.buffer.new_empty(int(room), self.buffer.shape[1])
            kept = wanted.nonzero()[:, 0]
            torch.index_select(self.buffer, 0, kept, out=buffer[: len(kept)])
            self.buffer, self.keys, stale = buffer, self.keys[kept], stale[:0]
        fresh = torch.arange(len(self.keys), max(size, len(self.keys)), device=stale.device)
        return torch.cat([stale[:count], fresh])


class Cached(Design):
    """The columns in some `slots` of a cache. Products are computed in the cache's precision."""

    def __init__(self, features: Tensor, slots: Tensor, leverage: Tensor) -> None:
        self.features = features
        self.slots = slots
        self.dtype = features.dtype
        self.rows = features.shape[1]
        self.count = len(slots)
        self.device = features.device
        self.leverage = leverage
        """Each row's share of the columns' squared lengths, over all that were ever cached."""

    def matvec(self, coef: Tensor) -> Tensor:
        table = self.features.new_zeros(len(self.features), *coef.shape[1:])
        table.index_copy_(0, self.slots, coef.to(self.dtype))
        return combinations(self.features, table).double()

    def rmatvec(self, residual: Tensor) -> Tensor:
        products = correlations(self.features, residual.to(self.dtype))
        return products.index_select(0, self.slots).double()

    def columns(self, index: Tensor) -> Tensor:
        return self.features.index_select(0, self.slots[index]).double()

    def tile(self, rows: Part, dtype: torch.dtype | None = None) -> Tensor:
        return take_columns(self.features, rows).index_select(0, self.slots).to(dtype or self.dtype)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return self.features[self.slots[column], row]

    def select(self, index: Tensor) -> Cached:
        return Cached(self.features, self.slots[index], self.leverage)

    def squares(self, weights: Tensor, center: Tensor | None = None) -> Tensor:
        if center is not None:
            return super().squares(weights, center)
        weights = weights.to(self.dtype)
        parts = self.features.split(64)
        return torch.cat([correlations(p.square(), weights) for p in parts])[self.slots].double()

    def gram(self, weigh: Weigh, index: Tensor | None) -> Tensor:
        some = None if index is None else self.slots[index]
        gram = Dense(self.features).gram(lambda v: weigh(v).to(self.dtype), some)
        return (gram[self.slots] if index is None else gram)[:, self.slots].double()
