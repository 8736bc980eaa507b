"""Blocks that are too large to build afresh whenever the working set changes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from . import sparse
from .blocks import CHUNK, DenseBlock, outer, scale_rows, take_columns
from .columns import TILE, DenseColumns

Make = Callable[[Tensor], Tensor]
"""Returns some standardized features, of shape (features, rows)."""


class CachedBlock:
    """The features `index`, in the slots of a buffer that it takes over from `previous`.

    Only new features are made. Arguments and results are float64, whatever the `dtype` of the
    buffer and so of the products.
    """

    def __init__(
        self, make: Make, index: Tensor, rows: int, dtype: torch.dtype, previous: CachedBlock | None
    ) -> None:
        self.dtype, self.entries = dtype, len(index) * rows
        self.buffer = torch.empty(0, rows, dtype=dtype, device=index.device)
        self.keys = index[:0]
        """The feature in each slot."""
        self.leverage = self.buffer.new_zeros(rows)
        """Each row's share of the features' squared lengths, over all that were ever held."""
        if previous is not None and previous.dtype == dtype:
            self.buffer, self.keys, self.leverage = (
                previous.buffer,
                previous.keys,
                previous.leverage,
            )
        new = index[~torch.isin(index, self.keys)]
        slots = self._vacate(torch.isin(self.keys, index), len(new))
        self.keys = torch.cat([self.keys, new[: max(0, len(index) - len(self.keys))]])
        self.keys[slots] = new
        batch = max(1, 2 * CHUNK // max(1, rows))
        for part, place in (
            zip(new.split(batch), slots.split(batch), strict=True) if len(new) else ()
        ):
            features = make(part).to(dtype)
            self.buffer.index_copy_(0, place, features)
            squares = features.square_()
            self.leverage = self.leverage + (1 / (squares.sum(1) + 1e-30)) @ squares
        ordered, order = self.keys.sort()
        self.slots = order[torch.searchsorted(ordered, index)]
        self.held = DenseBlock(self.buffer[: len(self.keys)])

    def _vacate(self, wanted: Tensor, count: int) -> Tensor:
        """`count` slots for new features: first those of features that have left, then new ones."""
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

    def combine(self, coef: Tensor) -> Tensor:
        table = self.buffer.new_zeros(len(self.keys), *coef.shape[1:])
        return self.held.combine(table.index_copy_(0, self.slots, coef.to(self.dtype))).double()

    def correlate(self, residual: Tensor) -> Tensor:
        return self.held.correlate(residual.to(self.dtype)).index_select(0, self.slots).double()

    def columns(self, index: Tensor) -> Tensor:
        return self.held.columns(self.slots[index]).double()

    def row(self, i: int) -> Tensor:
        return self.held.row(i)[self.slots].double()

    def rows(self, part: Tensor | slice) -> Tensor:
        """X[part]ᵀ, in the buffer's own precision."""
        return take_columns(self.held.features, part).index_select(0, self.slots)

    def squares(self, weights: Tensor) -> Tensor:
        return self.held.squares(weights.to(self.dtype)).index_select(0, self.slots).double()

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        gram = self.held.gram(
            lambda v: weigh(v).to(self.dtype), None if index is None else self.slots[index]
        )
        return (gram[self.slots] if index is None else gram)[:, self.slots].double()


class Entries:
    """Products of a block with a table of coefficients that is zero but for a few entries."""

    def __init__(self, block: CachedBlock, feature: Tensor, output: Tensor, outputs: int) -> None:
        self.features, slot = block.held.features, block.slots[feature]
        self.order = (output * len(self.features) + slot).argsort()
        self.back, self.slot = self.order.argsort(), slot[self.order]
        zeros, shape = self.features.new_zeros(len(slot)), (outputs, len(self.features))
        self.pattern = sparse.csr(output[self.order], self.slot, zeros, shape)
        self.starts = self.pattern.crow_indices()[:-1].long()

    def combine(self, values: Tensor) -> Tensor:
        """X @ table."""
        weights = values[self.order].to(self.features.dtype)
        sums = embedding_bag(
            self.slot, self.features, self.starts, mode="sum", per_sample_weights=weights
        )
        return sums.T.double()

    def correlate(self, residual: Tensor) -> Tensor:
        """The entries of Xᵀ @ residual."""
        table = residual.T.contiguous().to(self.features.dtype)
        products = torch.sparse.sampled_addmm(self.pattern, table, self.features.T, beta=0)
        return products.values()[self.back].double()


class TiledBlock:
    """Standardized features that are never held in float64: exact products read X tile by tile.

    `single` holds them in float32, for the products that need no more.
    """

    def __init__(
        self,
        source: DenseColumns,
        index: Tensor,
        center: Tensor,
        factor: Tensor,
        constant: bool,
        single: Callable[[], CachedBlock],
    ) -> None:
        self.source, self.index, self.center, self.factor = source, index, center, factor
        self.constant, self._single = constant, single
        self.entries = (len(index) + constant) * source.rows

    @cached_property
    def single(self) -> CachedBlock:
        single = self._single()
        del self._single  # It holds the block before this one.
        return single

    @cached_property
    def _dense(self) -> DenseBlock:
        return DenseBlock(self.rows(slice(None)))

    def combine(self, coef: Tensor) -> Tensor:
        scaled = scale_rows(coef[: len(self.index)], self.factor)
        shift = (coef[-1] if self.constant else 0) - self.center @ scaled
        used = (scaled if scaled.ndim == 1 else scaled.any(1)).nonzero()[:, 0]
        return self.source.combine(self.index[used], scaled[used]).add_(shift)

    def correlate(self, residual: Tensor) -> Tensor:
        total = residual.sum(0)
        centred = self.source.correlate(residual, self.index) - outer(self.center, total)
        products = scale_rows(centred, self.factor)
        return torch.cat([products, total[None]]) if self.constant else products

    def rows(self, part: Tensor | slice) -> Tensor:
        raw = take_columns(self.source.features, part)
        raw = raw if len(self.index) == len(raw) else raw.index_select(0, self.index)
        features = self.center.new_empty(len(raw) + self.constant, raw.shape[1])
        features[: len(raw)].copy_(raw).sub_(self.center[:, None]).mul_(self.factor[:, None])
        features[len(raw) :] = 1.0
        return features

    def columns(self, index: Tensor) -> Tensor:
        return self._dense.columns(index)

    def row(self, i: int) -> Tensor:
        return self.rows(slice(i, i + 1))[:, 0]

    def squares(self, weights: Tensor) -> Tensor:
        return self.single.squares(weights)

    def gram(self, weigh: Callable[[Tensor], Tensor], index: Tensor | None) -> Tensor:
        return self._dense.gram(weigh, index)


def single_difference(new: Tensor, old: Tensor) -> Tensor:
    """new − old, rounded to float32 afterwards. A large temporary would cost more than the sums."""
    if new.ndim == 1 or not new.is_cpu:
        return (new - old).float()
    result, band = torch.empty_like(new, dtype=torch.float32), max(1, TILE // 4 // max(1, len(new)))
    for room, a, b in zip(*(part.split(band, 1) for part in (result, new, old)), strict=True):
        room.copy_(a - b)
    return result
