"""One interface to a whole design matrix, be it dense, sparse or computed on demand."""

from __future__ import annotations

import torch
from torch import Tensor

from .blocks import Block, outer, scale_rows
from .columns import Columns, DenseColumns
from .large_blocks import CachedBlock, TiledBlock

LARGE = 2**18
"""From this many entries on, a block's products are bound by memory and no longer by calls."""


class Design:
    """(X − center)·factor, followed by a column of ones if there is an intercept.

    Only the features of a block are ever formed.
    """

    def __init__(self, columns: Columns, center: Tensor, factor: Tensor, intercept: bool) -> None:
        self.columns, self.center, self.factor, self.intercept = columns, center, factor, intercept
        self.count = columns.count + intercept

    def correlate(self, residual: Tensor) -> tuple[Tensor, Tensor | None]:
        """Xᵀ @ residual, and a bound on the error of each entry unless they are exact."""
        total, (products, error) = residual.sum(0), self.columns.estimate(residual)
        products = scale_rows(products - outer(self.center, total), self.factor)
        error = None if error is None else scale_rows(error, self.factor)
        if not self.intercept:
            return products, error
        error = None if error is None else torch.cat([error, torch.zeros_like(error[:1])])
        return torch.cat([products, total[None]]), error

    def _features(self, index: Tensor) -> Tensor:
        """The standardized features at `index`, of shape (features, rows)."""
        constant = index == self.columns.count
        index = index.masked_fill(constant, 0)
        factor = self.factor[index].masked_fill_(constant, 0.0)[:, None]
        features = self.columns.take(index).sub_(self.center[index, None]).mul_(factor)
        return features.add_(constant[:, None]) if self.intercept else features

    def block(self, index: Tensor, constant: bool, tiled: bool, previous: Block | None) -> Block:
        """The features at `index`, which is increasing, and ends with the ones if `constant`.

        A large block takes over the memory of `previous`, which must not be used again.
        """
        columns, some = self.columns, index[: len(index) - constant]
        parts = some, self.center[some], self.factor[some], constant
        if isinstance(previous, TiledBlock):
            previous = vars(previous).get("single")
        cached = previous if isinstance(previous, CachedBlock) else None

        def held(dtype: torch.dtype) -> CachedBlock:
            return CachedBlock(self._features, index, columns.rows, dtype, cached)

        if tiled and isinstance(columns, DenseColumns):
            return TiledBlock(columns, *parts, lambda: held(torch.float32))
        small = len(index) * columns.rows < LARGE
        if small or columns.is_sparse or torch.is_grad_enabled():
            return columns.block(*parts)
        return held(torch.float64)
