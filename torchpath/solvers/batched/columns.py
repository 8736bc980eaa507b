"""The X that the problems of a batch share."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ...linalg.dense import Dense
from ...linalg.designs import CHUNK, Design
from ...linalg.standardized import Standardized
from ...objectives.plan import KEPT_TILES

_CONSTANT = 1e-12
"""A variance below this fraction of the mean square is treated as rounding error."""


class Columns:
    """X with columns scaled to unit mean square. An `intercept` centres them and appends ones."""

    def __init__(self, raw: Design, intercept: bool) -> None:
        uniform = torch.full((raw.rows,), 1 / raw.rows, dtype=torch.float64, device=raw.device)
        with torch.no_grad():
            self.center = raw.rmatvec(uniform) if intercept else uniform.new_zeros(raw.count)
            squares = raw.squares(uniform, self.center) * (
                (raw.extremes.sum(0) > 0) | (not intercept)
            )
        self.factor = squares.rsqrt().nan_to_num(0, 0)
        self.intercept = intercept
        self.design: Design = Standardized(raw, self.center, self.factor, intercept)
        self.lazy = self.design
        self.count = self.design.count
        self.rows = raw.rows
        entries = self.design.count * raw.rows
        self._kept = entries <= KEPT_TILES and not raw.is_sparse
        if entries <= 4 * CHUNK and self._kept:
            with torch.no_grad():
                self.design = Dense(self.design.tile(slice(None)))

    @cached_property
    def _single(self) -> Tensor:
        return self.design.tile(slice(None), torch.float32)

    def correlations(self, residuals: Tensor) -> Tensor:
        """residuals @ X, to float32's accuracy: (problems, columns)."""
        return (
            residuals.float() @ self._single.T
            if self._kept
            else self.design.rmatvec(residuals.T).T.float()
        )

    def take(self, index: Tensor) -> Tensor:
        """The columns that `index` lists for each problem, of shape (problems, width, rows)."""
        design = self.lazy if torch.is_grad_enabled() else self.design
        return design.columns(index.flatten()).view(*index.shape, -1)

    def variances(self, weights: Tensor) -> Tensor:
        """Column variances under each row of `weights`: (problems, columns). Constants get zero."""
        design = self.lazy if torch.is_grad_enabled() else self.design
        squares = design.squares(weights.T).T
        spread = squares - design.rmatvec(weights.T).T.square()
        return spread * (spread > _CONSTANT * squares)
