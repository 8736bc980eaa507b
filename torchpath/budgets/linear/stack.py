"""The losses of several subsets of the rows, evaluated together in one pass over X."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import Dense
from ...linalg.designs import Design
from ...linalg.standardized import Standardized
from ...objectives.fits import Fit, RowFit
from ...objectives.linear import LinearObjective
from ...objectives.plan import LARGE, tile_height
from ..rows import classifies


class Subset(NamedTuple):
    """Some rows of a design, in increasing order, and their mean loss in η = Xβ + `shift`."""

    rows: Tensor
    fit: Fit
    shift: Tensor
    """Of the shape of η."""


class Stack:
    """The sum of the subsets' losses, where each subset has coefficients of its own.

    Coefficients are (subsets, outputs, columns). With several outputs or in float32, the rows are
    read in tiles, so that neither a table of rows by outputs nor a copy of X is held.
    """

    def __init__(
        self, design: Standardized, subsets: list[Subset], objective: LinearObjective
    ) -> None:
        self.design = design
        self.outputs = objective.outputs
        self.sum = objective.shards.sum
        self.shape = len(subsets), self.outputs, design.count
        self.dtype = torch.float32 if _suits_float32(design, objective) else torch.float64
        self.tiled = self.dtype == torch.float32 or (self.outputs > 1 and not design.is_sparse)

        height = max(1, design.rows)
        if self.tiled:
            height = tile_height(design.count, len(subsets) * self.outputs, design.device)
        starts = range(0, max(1, design.rows), height)
        self.bands = [slice(start, start + height) for start in starts]
        self.parts = [[self._part(subset, band) for subset in subsets] for band in self.bands]

    def _part(self, subset: Subset, band: slice) -> Subset:
        if not self.tiled:
            return subset
        ends = torch.searchsorted(subset.rows, subset.rows.new_tensor([band.start, band.stop]))
        own = slice(*ends.tolist())
        shift = subset.shift[own]
        shift = (shift[:1] if shift.stride(0) == 0 else shift).to(self.dtype)
        return Subset(subset.rows[own] - band.start, subset.fit.take(own, self.dtype), shift)

    def _tiles(self) -> Iterator[Design]:
        design = self.design
        if not self.tiled:
            yield design
            return
        for band in self.bands:
            tile = _Tile(design.raw.tile(band, self.dtype))
            yield Standardized(tile, design.center, design.factor, design.ones)

    def __call__(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the gradient in the shape of `coef`."""
        table = coef.reshape(-1, self.design.count).T
        total = coef.new_zeros(coef.numel() + 1)  # The gradient and the value are sent as one.
        for tile, parts in zip(self._tiles(), self.parts, strict=True):
            etas = tile.matvec(table).T.unflatten(0, self.shape[:2])
            slopes = etas.new_zeros(etas.shape)
            for eta, slope, (rows, fit, shift) in zip(etas, slopes, parts, strict=True):
                index = rows.expand(self.outputs, -1)
                own = eta.gather(1, index).T.squeeze(1) + shift
                total[-1] += fit.value(own)
                slope.scatter_(1, index, fit.gradient(own).reshape(len(rows), self.outputs).T)
            total[:-1].view_as(table.T).add_(tile.rmatvec(slopes.flatten(0, 1).T).T)
        total = self.sum(total)
        return total[-1], total[:-1].view_as(coef)


def _suits_float32(design: Design, objective: LinearObjective) -> bool:
    """Class probabilities survive single precision, but the residuals of a regression may not."""
    large = objective.rows * design.count * objective.outputs >= LARGE
    by_rows = objective.outputs > 1 or isinstance(objective.fit, RowFit)
    if design.is_sparse or not (large and by_rows):
        return False
    return classifies(objective) and objective.closed_form and objective.fits_float32


class _Tile(Dense):
    """A tile of X whose products are made in its own precision."""

    def matvec(self, coef: Tensor) -> Tensor:
        return (coef.T.to(self.features.dtype) @ self.features).T

    def rmatvec(self, residual: Tensor) -> Tensor:
        return (residual.T @ self.features.T).T
