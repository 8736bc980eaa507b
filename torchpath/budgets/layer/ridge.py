"""Cross-validate a ridge regression with many outputs, by one Cholesky factor for each fit."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.standardized import Standardized
from ...losses.linear_model import LinearModel
from ...objectives.linear import LinearObjective
from ..linear.held_out import HeldOutColumns
from ..linear.ridge import RidgeFit
from ..rows import Rows
from ..tuning.early_stopping import EarlyStopping
from ..tuning.folds import Fold
from ..tuning.settings import TUNING
from .squares import squares_of


def best_ridge_by_factors(
    loss: LinearModel,
    objective: LinearObjective,
    poll: Callable[[], None],
    design: Standardized,
    folds: list[Fold],
) -> RidgeFit | None:
    """What `RidgeValidation.best` finds by iteration."""
    rows = Rows(objective)
    counted = loss.weights > 0
    trains = [fold.train[counted] / rows.sum(fold.train.sum()) for fold in folds]
    parts = [squares_of(design, rows, weights, poll) for weights in trains]
    held_out = [HeldOutColumns(loss, fold, objective, design) for fold in folds]
    weight = sum(fold.weight for fold in folds)
    penalised = torch.arange(design.count, device=design.device) < design.raw.count

    def prior(ridge: float) -> Tensor:
        return 2 * ridge * penalised.double()

    nat = rows.null_scale.dispersion / sum(fold.rows for fold in folds)
    stopping = EarlyStopping(TUNING.ridge_patience, nat)
    ridge = TUNING.first_ridge * float(parts[0].gram.diagonal()[penalised].mean())
    best = None
    for _ in range(TUNING.ridges):
        poll()
        tables = [part.minimum(prior(ridge)) for part in parts]
        etas = [test.predictions_of(table) for test, table in zip(held_out, tables, strict=True)]
        total = sum(test.loss_of(eta) for test, eta in zip(held_out, etas, strict=True))
        if stopping.improves(total / weight):
            best = ridge, etas
        if stopping.should_stop:
            break
        ridge *= TUNING.ridge_step
    if best is None:
        return None

    ridge, etas = best
    del parts
    table = squares_of(design, rows, objective.fit.weights, poll).minimum(prior(ridge))
    return RidgeFit(ridge, stopping.least, etas, table, -prior(ridge)[:, None] * table)
