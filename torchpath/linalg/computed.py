"""The columns of a symmetric matrix that is too large to hold, and is computed in blocks."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .blocks import outer
from .columns import Columns
from .products import correlations

Part = Tensor | slice

CHEAP_ENTRIES = 2**23
"""Up to this size (2,900 rows) the whole matrix is computed at once, and a pass is cheap."""
KEPT_ENTRIES = 2**26
"""The most entries (512 MB) that are kept for a caller that needs a pass at every step."""
SHORTLIST, _SHORTLIST_BYTES = 1500, 2**29
"""Several times the usual working set, and small enough for a pass to cost less than a solve."""
_BLOCK = 1024
"""A block of this many rows and columns stays in the cache between its product and its use."""
_SAFETY, _RELATIVE_ERROR = 20, 1e-4
"""An estimate's error is taken as so many times the worst seen on the probes, plus this share."""


class Symmetric(Protocol):
    size: int
    device: torch.device

    @property
    def probes(self) -> Tensor | None:
        """The columns that single precision suits least, if it is accurate enough for all."""

    def block(self, left: Part, right: Part, single: bool = False) -> Tensor:
        """The entries [left, right], in float64 or, if `single` and there are probes, float32."""


class ComputedColumns(Columns):
    """`matrix` on some `rows` or all. If `centres` are given, the other columns are zero."""

    def __init__(self, matrix: Symmetric, rows: Tensor | None, centres: Tensor | None) -> None:
        self.matrix, self.some, self.device, self.count = matrix, rows, matrix.device, matrix.size
        self.rows = self.count if rows is None else len(rows)
        self.centres = torch.arange(self.count, device=self.device) if centres is None else centres
        self.slot = self.centres.new_full((self.count,), -1)
        self.slot[self.centres] = torch.arange(len(self.centres), device=self.device)
        self.cache: Tensor | None = None
        self.costly = True
        self.keep(CHEAP_ENTRIES)

    @torch.no_grad()
    def keep(self, entries: int = KEPT_ENTRIES) -> None:
        """Hold the whole matrix, if it has at most so many entries."""
        if self.cache is None and len(self.centres) * self.rows <= entries:
            self.cache, self.costly = self.compute(self.centres), False

    def compute(self, index: Tensor, single: bool = False) -> Tensor:
        height = max(256, _BLOCK**2 // max(1, len(index)))
        parts = [slice(i, i + height) for i in range(0, self.rows, height)]
        result = None
        for part in parts:
            block = self.matrix.block(index, part if self.some is None else self.some[part], single)
            result = block.new_empty(len(index), self.rows) if result is None else result
            result[:, part] = block
        assert result is not None
        return result

    def take(self, index: Tensor) -> Tensor:
        slot = self.slot[index]
        if torch.is_grad_enabled() or self.cache is None:
            features = self.compute(index)
        else:
            features = self.cache.index_select(0, slot.clamp_min(0))
        return features if len(self.centres) == self.count else features * (slot >= 0)[:, None]

    def scattered(self, index: Tensor, products: Tensor) -> Tensor:
        if len(index) == self.count:
            return products
        return products.new_zeros(self.count, *products.shape[1:]).index_copy(0, index, products)

    def correlate(self, residual: Tensor) -> Tensor:
        if self.cache is not None and not torch.is_grad_enabled():
            return self.scattered(self.centres, correlations(self.cache, residual))
        return self._pass(residual, False)

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.cache is not None or self.matrix.probes is None:
            return self.correlate(residual), None
        products = self._pass(residual, True)
        return products, self.error(products, residual)

    @cached_property
    def probes(self) -> tuple[Tensor, Tensor]:
        """A few columns in float64, against which an estimate's error is measured."""
        assert self.matrix.probes is not None
        index = torch.cat([self.matrix.probes, self.centres[:: 1 + len(self.centres) // 12]])
        index = index[self.slot[index] >= 0]
        return index, self.compute(index)

    def error(self, products: Tensor, residual: Tensor) -> Tensor:
        index, exact = self.probes
        seen = (products[index] - correlations(exact, residual)).abs().amax(0)
        return _SAFETY * seen + _RELATIVE_ERROR * products.abs()

    def _pass(self, residual: Tensor, single: bool) -> Tensor:
        table = residual.reshape(self.rows, -1).T
        if self.some is not None:
            table = table.new_zeros(len(table), self.count).index_copy(1, self.some, table)
        table = table.to(torch.float32 if single else torch.float64).contiguous()
        parts = [slice(i, i + _BLOCK) for i in range(0, self.count, _BLOCK)]
        result = residual.new_zeros(len(table), len(self.centres))
        whole = len(self.centres) == self.count
        for i, left in enumerate(parts[: 1 + (len(self.centres) - 1) // _BLOCK]):
            # Of the whole matrix, a block above the diagonal also serves as the one below.
            for right in parts[i if whole else 0 :]:
                block = self.matrix.block(left if whole else self.centres[left], right, single)
                result[:, left] += table[:, right] @ block.T
                if whole and right is not left:
                    result[:, right] += table[:, left] @ block
        return self.scattered(self.centres, result.T.reshape(-1, *residual.shape[1:]))

    def shortlist(self, scores: Tensor) -> Shortlist:
        """The columns with the highest scores, and all whose score is infinite."""
        scores = scores[self.centres]
        room = min(SHORTLIST, _SHORTLIST_BYTES // (4 * self.rows))
        if room < SHORTLIST and len(self.centres) <= 2 * SHORTLIST:
            return Shortlist(self, self.centres, False)  # It would save too little of a pass.
        count = min(len(scores), max(room, SHORTLIST // 3) + int(scores.isinf().sum()))
        index = self.centres[scores >= scores.topk(count).values[-1]]
        if self.matrix.probes is not None:
            index = torch.cat([index, self.probes[0]]).unique()
        return Shortlist(self, index, len(index) * self.rows * 4 <= 4 * _SHORTLIST_BYTES)


class Shortlist(Columns):
    """Some columns of `source`, held if `hold`. Estimates are zero for all the others."""

    def __init__(self, source: ComputedColumns, index: Tensor, hold: bool) -> None:
        self.source, self.index = source, index
        self.count, self.rows, self.device = source.count, source.rows, source.device
        self.held: Tensor | None = None
        if hold:
            self.held = source.compute(index, single=True)
            # Centred columns cancel less in a single-precision sum.
            mean = self.held.mean(1, keepdim=True)
            self.held, self.mean = self.held.sub_(mean), mean[:, 0].double()

    def take(self, index: Tensor) -> Tensor:
        return self.source.take(index)

    def correlate(self, residual: Tensor) -> Tensor:
        return self.source.correlate(residual)

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.held is None:
            return self.source.estimate(residual)
        products = correlations(self.held, residual.to(self.held.dtype)).double()
        products = self.source.scattered(self.index, products + outer(self.mean, residual.sum(0)))
        exact = self.held.dtype == torch.float64
        return products, None if exact else self.source.error(products, residual)
