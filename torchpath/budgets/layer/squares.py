"""Least squares with many outputs, held as the covariance that all the outputs share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.designs import Design
from ...linalg.factors import cholesky
from ...linalg.products import symmetric_product
from ...objectives.plan import tile_height
from ..rows import RowLosses

_LEAST_NORM = 1e-9
"""A ridge of this share of each variance keeps dependent columns apart."""


class Squares(NamedTuple):
    """The loss `null` − tr(Bᵀ·cross) + tr(Bᵀ·gram·B)/2 of a table B (columns, outputs)."""

    gram: Tensor
    cross: Tensor
    null: float

    def on(self, columns: Tensor) -> Squares:
        return Squares(self.gram[columns][:, columns], self.cross[columns], self.null)

    def factor(self, ridge: Tensor) -> Tensor:
        """The Cholesky factor of the Hessian plus diag(`ridge`)."""
        hessian = self.gram.clone()
        hessian.diagonal().add_(ridge)
        return cholesky(hessian, _LEAST_NORM * self.gram.diagonal() + 1e-300)

    def minimum(self, ridge: Tensor) -> Tensor:
        return torch.cholesky_solve(self.cross, self.factor(ridge))

    def gradient(self, table: Tensor) -> Tensor:
        return self.gram @ table - self.cross

    def value(self, table: Tensor) -> float:
        return self.null + float((table * (self.gradient(table) - self.cross)).sum()) / 2


def squares_of(
    design: Design, rows: RowLosses, weights: Tensor, poll: Callable[[], None]
) -> Squares:
    """The loss of some columns, where the rows have these `weights` in place of their own."""
    objective = rows.objective
    gram = weights.new_zeros(design.count, design.count)
    cross = weights.new_zeros(design.count, objective.outputs)
    null = weights.new_zeros(())
    height = max(design.count, tile_height(design.count, objective.outputs, weights.device))
    for band in (weights > 0).nonzero()[:, 0].split(height):
        poll()
        columns = design.tile(band, torch.float64)
        part = rows.take(band)
        residuals = -part.slopes(part.null()) / (objective.curvature * part.fit.weights[:, None])
        curvatures = objective.curvature * weights[band]
        gram += symmetric_product(curvatures.mul, columns)
        cross.addmm_(columns, curvatures[:, None] * residuals)
        null += curvatures @ residuals.square().sum(1) / 2
    return Squares(rows.sum(gram), rows.sum(cross), float(rows.sum(null)))
