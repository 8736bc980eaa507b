"""A design of kernel values, which is too large to hold and is computed in blocks."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .dense import Dense
from .designs import Design, Part, chunk_length
from .products import correlations, outer

CHEAP_ENTRIES = 2**23
"""Up to this size (2,900 rows) the whole matrix is computed at once, and a pass is cheap."""
KEPT_ENTRIES = 2**26
"""The most entries (512 MB) that are kept for a caller that needs a pass at every step."""
SHORTLIST = 1500
"""Columns in a shortlist, which is several times the usual working set."""
_SHORTLIST_BYTES = 2**29
"""The most memory of a shortlist, so that a pass over it costs less than a solve."""
_BLOCK = 1024
"""A block of this many rows and columns stays in the cache between its product and its use."""
_SAFETY = 20
"""An estimate's error is taken as so many times the worst seen on the probes."""
_RELATIVE_ERROR = 1e-4
"""The share of an estimate that is added to the bound on its error."""


class Matrix(Protocol):
    """A kernel between `count` centres and `rows` points, which are the same if `symmetric`."""

    count: int
    rows: int
    symmetric: bool
    device: torch.device

    @property
    def probes(self) -> Tensor | None:
        """The columns that single precision suits least, if it is accurate enough for all."""

    def transient(self) -> Matrix:
        """This matrix for a single use, which prepares no copy of the points."""

    def block(self, left: Part, right: Part, single: bool = False) -> Tensor:
        """Centres `left` by points `right`, in float32 if `single` and there are probes."""


class _Computed(Design):
    def select(self, index: Tensor) -> Design:
        return Dense(self.columns(index))

    def matvec(self, coef: Tensor) -> Tensor:
        used = (coef if coef.ndim == 1 else coef.any(1)).nonzero()[:, 0]
        products = (self.columns(j).T @ coef[j] for j in used.split(chunk_length(self.rows)))
        return sum(products, coef.new_zeros(self.rows, *coef.shape[1:]))


class Kernel(_Computed):
    """`matrix` on some `rows` or all. Beside any `candidates`, the other columns are zero."""

    def __init__(self, matrix: Matrix, rows: Tensor | None, candidates: Tensor | None) -> None:
        self.matrix = matrix
        self.some = rows
        self.device = matrix.device
        self.count = matrix.count
        self.rows = matrix.rows if rows is None else len(rows)
        every = torch.arange(self.count, device=self.device)
        self.centres = every if candidates is None else candidates
        self.slot = every.new_full((self.count,), -1)
        self.slot[self.centres] = every[: len(self.centres)]
        self.cache = self._held(CHEAP_ENTRIES)
        self.costly = self.cache is None

    @torch.no_grad()
    def _held(self, entries: int) -> Tensor | None:
        return self.compute(self.centres) if len(self.centres) * self.rows <= entries else None

    def kept(self) -> Kernel:
        twin = copy.copy(self)
        twin.cache = self._held(KEPT_ENTRIES) if self.costly else self.cache
        twin.costly = twin.cache is None
        return twin

    def transient(self) -> Kernel:
        """This design for a single use, which prepares no copy of the points."""
        twin = copy.copy(self)
        twin.matrix = self.matrix.transient()
        return twin

    def band(self, rows: Part) -> Tensor:
        """The candidates' columns on some of the rows: (candidates, rows)."""
        if self.cache is not None:
            return self.cache[:, rows]
        return self.matrix.block(self.centres, rows if self.some is None else self.some[rows])

    def take(self, rows: Tensor) -> Kernel:
        return Kernel(self.matrix, rows if self.some is None else self.some[rows], self.centres)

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

    def columns(self, index: Tensor) -> Tensor:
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

    def rmatvec(self, residual: Tensor) -> Tensor:
        if self.cache is not None and not torch.is_grad_enabled():
            return self.scattered(self.centres, correlations(self.cache, residual))
        if self.rows <= _BLOCK:
            parts = [self.compute(part) @ residual for part in self.centres.split(8 * _BLOCK)]
            return self.scattered(self.centres, torch.cat(parts))
        return self._pass(residual, False)

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.cache is not None or self.matrix.probes is None:
            return self.rmatvec(residual), None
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
            table = table.new_zeros(len(table), self.matrix.rows).index_copy(1, self.some, table)
        table = table.to(torch.float32 if single else torch.float64).contiguous()
        longest = max(self.count, self.matrix.rows)
        parts = [slice(i, i + _BLOCK) for i in range(0, longest, _BLOCK)]
        result = residual.new_zeros(len(table), len(self.centres))
        whole = self.matrix.symmetric and len(self.centres) == self.count
        for i, left in enumerate(parts[: 1 + (len(self.centres) - 1) // _BLOCK]):
            # Of the whole matrix, a block above the diagonal also serves as the one below.
            for right in parts[i if whole else 0 : 1 + (self.matrix.rows - 1) // _BLOCK]:
                block = self.matrix.block(left if whole else self.centres[left], right, single)
                block = block.to(table.dtype)  # A kernel may return more precision than was asked.
                result[:, left] += table[:, right] @ block.T
                if whole and right is not left:
                    result[:, right] += table[:, left] @ block
        return self.scattered(self.centres, result.T.reshape(-1, *residual.shape[1:]))

    def shortlist(self, scores: Tensor) -> tuple[Design, Tensor]:
        """The columns with the highest scores, and all whose score is infinite."""
        scores = scores[self.centres]
        room = min(SHORTLIST, _SHORTLIST_BYTES // (4 * self.rows))
        if room < SHORTLIST and len(self.centres) <= 2 * SHORTLIST:
            return self, self.centres  # It would save too little of a pass.
        count = min(len(scores), max(room, SHORTLIST // 3) + int(scores.isinf().sum()))
        index = self.centres[scores >= scores.topk(count).values[-1]]
        if self.matrix.probes is not None:
            index = torch.cat([index, self.probes[0]]).unique()
        fits = len(index) * self.rows * 4 <= 4 * _SHORTLIST_BYTES
        return Shortlist(self, index, fits), index


class Shortlist(_Computed):
    """Some columns of `source`, held if `hold`. Estimates are zero for all the others."""

    def __init__(self, source: Kernel, index: Tensor, hold: bool) -> None:
        self.source = source
        self.index = index
        self.count = source.count
        self.rows = source.rows
        self.device = source.device
        self.held: Tensor | None = None
        if hold:
            self.held = source.compute(index, single=True)
            # Centred columns cancel less in a single-precision sum.
            mean = self.held.mean(1, keepdim=True)
            self.held = self.held.sub_(mean)
            self.mean = mean[:, 0].double()

    def columns(self, index: Tensor) -> Tensor:
        return self.source.columns(index)

    def rmatvec(self, residual: Tensor) -> Tensor:
        return self.source.rmatvec(residual)

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.held is None:
            return self.source.estimate(residual)
        products = correlations(self.held, residual.to(self.held.dtype)).double()
        products = self.source.scattered(self.index, products + outer(self.mean, residual.sum(0)))
        exact = self.held.dtype == torch.float64
        return products, None if exact else self.source.error(products, residual)
