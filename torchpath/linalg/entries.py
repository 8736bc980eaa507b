"""Products with a table of coefficients that is zero but for a few entries."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from .patterns import SparseRows
from .sparse import csr


class Entries:
    """Some entries of an (outputs, columns) table.

    Its products take Xᵀ or a tile of it as `features`, and work in that precision.
    """

    def __init__(self, column: Tensor, output: Tensor, shape: tuple[int, int]) -> None:
        self.order = (output * shape[1] + column).argsort()
        self.back = self.order.argsort()
        self.places = SparseRows(output[self.order], column[self.order], shape)

    @cached_property
    def _patterns(self) -> dict[torch.dtype, Tensor]:
        places = self.places
        zeros = torch.zeros_like(places.column, dtype=torch.float64)
        pattern = csr(places.row, places.column, zeros, places.shape)
        return {dtype: pattern.to(dtype) for dtype in (torch.float32, torch.float64)}

    def multiplier(self, values: Tensor) -> Callable[[Tensor], Tensor]:
        """Xᵀ ↦ table @ Xᵀ, for the table with these values."""
        places = self.places
        values = values.index_select(0, self.order)
        if not values.is_cpu:
            return partial(places.times, values)
        on = values.nonzero()[:, 0]
        table = csr(places.row[on], places.column[on], values[on], places.shape)
        # With a reduction named, torch takes its own kernel, which beats MKL's and embedding_bag.
        return lambda features: torch.sparse.mm(table, features, "sum")

    def rmatvec(self, features: Tensor, residual: Tensor) -> Tensor:
        """The entries of residual @ X, for a residual of shape (outputs, rows)."""
        table = residual.contiguous().to(features.dtype)
        if features.is_cpu:
            pattern = self._patterns[features.dtype]
            products = torch.sparse.sampled_addmm(pattern, table, features.T, beta=0).values()
        else:
            products = self.places.sampled(table, features)
        return products.index_select(0, self.back)
