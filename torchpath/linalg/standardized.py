"""A design whose columns are centred and scaled as they are used."""

from __future__ import annotations

import torch
from torch import Tensor

from .dense import Dense
from .designs import Design, Part
from .products import outer, scale_rows
from .sparse import Sparse


def standardized_copy(
    design: Design, index: Tensor, center: Tensor, factor: Tensor, ones: bool
) -> Design:
    """A copy of (X[:, index] − center)·factor, and then a column of ones if asked for."""
    if isinstance(design, Sparse):
        return design.standardize(index, center, factor, ones)
    # Taking one column twice makes room for the ones without a second copy.
    features = design.columns(torch.cat([index, index.new_zeros(int(ones))]))
    features[: len(index)].sub_(center[:, None]).mul_(factor[:, None])
    features[len(index) :] = 1.0
    return Dense(features)


class Standardized(Design):
    """(X − center)·factor, and then a column of ones if `ones`. X is read where it lies."""

    def __init__(self, raw: Design, center: Tensor, factor: Tensor, ones: bool) -> None:
        self.raw = raw
        self.center = center
        self.factor = factor
        self.ones = ones
        self.rows = raw.rows
        self.count = raw.count + ones
        self.device = raw.device
        self.is_sparse = raw.is_sparse
        self.costly = raw.costly

    def matvec(self, coef: Tensor) -> Tensor:
        scaled = scale_rows(coef[: self.raw.count], self.factor)
        return self.raw.matvec(scaled).add_((coef[-1] if self.ones else 0) - self.center @ scaled)

    def _finish(self, products: Tensor, total: Tensor) -> Tensor:
        products = scale_rows(products - outer(self.center, total), self.factor)
        return torch.cat([products, total[None]]) if self.ones else products

    def rmatvec(self, residual: Tensor) -> Tensor:
        return self._finish(self.raw.rmatvec(residual), residual.sum(0))

    def estimate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        total = residual.sum(0)
        (products, error) = self.raw.estimate(residual)
        error = None if error is None else self._finish(error, torch.zeros_like(total))
        return self._finish(products, total), error

    def columns(self, index: Tensor) -> Tensor:
        constant = index == self.raw.count
        index = index.masked_fill(constant, 0)
        factor = self.factor[index].masked_fill_(constant, 0.0)[:, None]
        features = self.raw.columns(index).sub_(self.center[index, None]).mul_(factor)
        return features.add_(constant[:, None]) if self.ones else features

    def tile(self, rows: Part, dtype: torch.dtype | None = None) -> Tensor:
        raw = self.raw.tile(rows)
        dtype = dtype or torch.float64
        features = raw.new_empty(self.count, raw.shape[1], dtype=dtype)
        center = self.center.to(dtype)[:, None]
        factor = self.factor.to(dtype)[:, None]
        features[: len(raw)].copy_(raw).sub_(center).mul_(factor)
        features[len(raw) :] = 1.0
        return features

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        if not self.raw.count:
            return torch.ones_like(row + column, dtype=torch.float64)
        inner = column.clamp_max(self.raw.count - 1)
        values = self.raw.entries(row, inner)
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        values.sub_(self.center[inner].to(values.dtype)).mul_(self.factor[inner].to(values.dtype))
        return values.masked_fill_(column == self.raw.count, 1.0)

    def take(self, rows: Tensor) -> Standardized:
        return Standardized(self.raw.take(rows), self.center, self.factor, self.ones)

    def _parts(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
        ones = self.ones and len(index) > 0 and int(index[-1]) == self.raw.count
        some = index[: len(index) - ones]
        return some, self.center[some], self.factor[some], ones

    def select(self, index: Tensor) -> Standardized:
        some, center, factor, ones = self._parts(index)
        return Standardized(self.raw.select(some), center, factor, ones)

    def formed(self, index: Tensor) -> Design:
        """A copy of some columns. Centred outright, they lose no digits to a large mean."""
        return standardized_copy(self.raw, *self._parts(index))

    def stored(self, index: Tensor) -> int:
        return self.raw.stored(index.clamp_max(self.raw.count - 1))

    def kept(self) -> Standardized:
        return Standardized(self.raw.kept(), self.center, self.factor, self.ones)

    def shortlist(self, scores: Tensor) -> tuple[Standardized, Tensor]:
        raw, index = self.raw.shortlist(scores[: self.raw.count])
        index = torch.cat([index, index.new_full((int(self.ones),), raw.count)])
        return Standardized(raw, self.center, self.factor, self.ones), index
