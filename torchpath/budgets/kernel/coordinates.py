"""The coordinates in which centres move, and the way back to the caller's."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

_HELD_ENTRIES = 2**26
"""The most entries (256 MB in float32) of a converted copy of X. More is converted by batch."""
_BAND_ENTRIES = 2**20
"""A band of X with so many entries stays in the cache while it is converted."""


class Coordinates:
    """u = (x − origin)·scale, or that times `axes`, which has a column for each coordinate.

    `features` is X as (columns, rows), and x is in the caller's units.
    """

    def __init__(
        self,
        features: Tensor,
        origin: Tensor,
        scale: Tensor,
        dtype: torch.dtype,
        axes: Tensor | None = None,
    ) -> None:
        self.features = features
        self.origin = origin
        self.scale = scale
        self.dtype = dtype
        self.axes = axes
        self.width = len(scale) if axes is None else axes.shape[1]

    def of(self, points: Tensor) -> Tensor:
        """The coordinates of some (points, columns)."""
        scaled = (points - self.origin).mul_(self.scale).to(self.dtype)
        return scaled if self.axes is None else scaled @ self.axes.to(self.dtype)

    @cached_property
    def _held(self) -> Tensor | None:
        columns, rows = self.features.shape
        if rows * self.width > _HELD_ENTRIES:
            return None
        held = self.origin.new_empty(rows, self.width, dtype=self.dtype)
        height = max(1, _BAND_ENTRIES // columns)
        for start in range(0, rows, height):
            band = slice(start, start + height)
            held[band] = self.of(self.features[:, band].T)
        return held

    def rows(self, numbers: Tensor) -> Tensor:
        """The coordinates of some rows of X."""
        if self._held is None:
            return self.of(self.features.T[numbers])
        return self._held.index_select(0, numbers)

    def moved(self, points: Tensor, change: Tensor) -> Tensor:
        """`points` after their coordinates have changed by `change`."""
        change = change.double()
        if self.axes is not None:
            change = change @ torch.linalg.pinv(self.axes)
        return points + (change / self.scale).where(self.scale > 0, 0.0)
