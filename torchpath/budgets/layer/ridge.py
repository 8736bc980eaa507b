"""Cross-validate a ridge regression with many outputs, by one Cholesky factor for each fit."""

from __future__ import annotations

from collections.abc import Callable

import torch

from ...linalg.standardized import Standardized
from ...losses.linear_model import LinearModel
from ...objectives.linear import LinearObjective
from ..linear.held_out import HeldOutColumns
from ..linear.ridge import FoldFits, RidgeFit, search_ridges
from ..rows import RowLosses
from ..tuning.folds import Fold
from .squares import squares_of


def best_ridge_by_factors(
    loss: LinearModel,
    objective: LinearObjective,
    poll: Callable[[], None],
    design: Standardized,
    folds: list[Fold],
) -> RidgeFit | None:
    """What `RidgeValidation.best` finds by iteration."""
    rows = RowLosses(objective)
    counted = loss.weights > 0
    trains = [fold.train[counted] / rows.sum(fold.train.sum()) for fold in folds]
    parts = [squares_of(design, rows, weights, poll) for weights in trains]
    held_out = [HeldOutColumns(loss, fold, objective, design) for fold in folds]
    penalised = torch.arange(design.count, device=design.device) < design.raw.count

    def fits(ridge: float) -> FoldFits:
        poll()
        tables = [part.minimum(2 * ridge * penalised.double()) for part in parts]
        losses = [part.value(table) for part, table in zip(parts, tables, strict=True)]
        return FoldFits(tables, sum(losses) / len(losses))

    curvature = float(parts[0].gram.diagonal()[penalised].mean())
    best = search_ridges(fits, curvature, folds, held_out, rows)
    if best is None:
        return None

    parts.clear()
    whole = squares_of(design, rows, objective.fit.weights, poll)
    return best._replace(coef=whole.minimum(2 * best.ridge * penalised.double()))
