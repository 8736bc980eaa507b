"""Cross-validate a ridge regression. The folds share X, so they are fitted together."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.dense import Dense
from ...linalg.standardized import Standardized
from ...losses.linear_model import LinearModel
from ...objectives.fits import Fit, KinkFit
from ...objectives.linear import LinearObjective
from ...objectives.smoothed import SmoothedKinks
from ...validation import scores
from .. import lbfgs
from ..request import Request, polling
from ..rows import RowLosses, classifies
from ..tuning.early_stopping import EarlyStopping
from ..tuning.folds import Fold, folds_of
from ..tuning.settings import TUNING
from .components import Components, components_of
from .held_out import HeldOutColumns, null_predictions, places_of
from .settings import LINEAR
from .stack import Stack, Subset


class RidgeFit(NamedTuple):
    """The best ridge, and the fit with it on all the rows. `coef` is (columns, outputs)."""

    ridge: float
    loss: float
    """The mean held-out loss."""
    predictions: list[Tensor]
    """For each fold, η on the rows that its `HeldOutRows` scores."""
    coef: Tensor


class FoldFits(NamedTuple):
    """The folds' coefficients under one ridge, and the mean of their training losses."""

    tables: list[Tensor]
    loss: float


def search_ridges(
    fits: Callable[[float], FoldFits],
    curvature: float,
    folds: list[Fold],
    held_out: list[HeldOutColumns],
    rows: RowLosses,
) -> RidgeFit | None:
    """Lower the ridge until the held-out loss stops falling. The result has the folds' mean fit.

    `curvature` is the mean eigenvalue of the loss's Hessian.
    """
    weight = sum(fold.weight for fold in folds)
    nat = rows.null_scale.dispersion / sum(fold.rows for fold in folds)
    stopping = EarlyStopping(TUNING.ridge_patience, nat)
    ridge = TUNING.first_ridge * curvature
    best = None
    for _ in range(TUNING.ridges):
        tables, training_loss = fits(ridge)
        etas = [test.predictions_of(table) for test, table in zip(held_out, tables, strict=True)]
        loss = sum(test.loss_of(eta) for test, eta in zip(held_out, etas, strict=True)) / weight
        if stopping.improves(loss + TUNING.gap_share * (loss - training_loss)):
            best = RidgeFit(ridge, loss, etas, torch.stack(tables).mean(0))
        separated = classifies(rows.objective) and training_loss < TUNING.separated * nat
        if stopping.should_stop or separated:
            break
        ridge *= TUNING.ridge_step
    return best


def best_ridge(
    loss: LinearModel, objective: LinearObjective, features: Tensor, request: Request
) -> RidgeFit | None:
    """The ridge regression on some centred features (features, rows), tuned on all the folds.

    The rows are those of `objective`, which is that of `loss`. None if no fit can be scored.
    """
    ones = features.new_ones(len(features), dtype=torch.float64)
    design = Standardized(Dense(features), 0 * ones, ones, objective.parametrization.intercept)
    folds = folds_of(loss, request.splitting)
    if not (folds and len(features)):
        return None
    return RidgeValidation(loss, objective, design, polling(request)).best(folds)


class RidgeValidation:
    """Minimises the mean loss + ridge·‖coef‖², for ever smaller ridges.

    Args:
        loss: gives the targets and the offset.
        objective: that of `loss`.
        design: centred columns on the objective's rows. Their column of ones, if any, has no ridge.
        poll: called at every step.
    """

    def __init__(
        self,
        loss: LinearModel,
        objective: LinearObjective,
        design: Standardized,
        poll: Callable[[], None],
    ) -> None:
        self.loss = loss
        self.objective = objective
        self.poll = poll
        self.rows = RowLosses(objective)

        columns = Standardized(design.raw, design.center, design.factor, ones=False)
        self.components = components_of(columns, objective)
        self.design = design
        if self.components.complete:
            # The scores give the same fits. A wide table has far fewer of them than columns.
            scores = Dense(columns.matvec(self.components.axes).T.contiguous())
            ones = torch.ones_like(self.components.variances)
            self.design = Standardized(scores, 0 * ones, ones, design.ones)

    def best(self, folds: list[Fold]) -> RidgeFit | None:
        """The fit with the least held-out loss. None if no fit has a finite one."""
        if not len(self.components.variances):
            return None
        paths = self._paths(folds)
        held_out = [HeldOutColumns(self.loss, fold, self.objective, self.design) for fold in folds]

        def fits(ridge: float) -> FoldFits:
            coef = torch.cat([path.lower(ridge) for path in paths])
            loss = sum(float(path.value) for path in paths) / len(folds)
            return FoldFits(list(coef.mT), loss)

        first = self.rows.null_scale.curvature * self._mean_variance()
        best = search_ridges(fits, first, folds, held_out, self.rows)
        if best is None:
            return None

        weights = self.loss.weights.detach().double()
        whole = self._path([weights], paths[0].curvature, best.coef.T[None].contiguous())
        return best._replace(coef=self._table(whole.lower(best.ridge)))

    def _mean_variance(self) -> float:
        """The mean eigenvalue of the covariance, over the directions that the rows can span."""
        axes, variances, rest, _ = self.components
        others = len(axes) - len(variances) if rest else 0
        rank = min(len(variances) + others, self.objective.rows)
        return (float(variances.sum()) + rest * others) / rank

    def _paths(self, folds: list[Fold]) -> list[_RidgePath]:
        together = LINEAR.stacked_coefficients // (self.design.count * self.objective.outputs)
        together = max(1, together)
        weights = [fold.train for fold in folds]
        starts = range(0, len(folds), together)
        return [
            self._path(weights[i : i + together], self.rows.null_scale.curvature) for i in starts
        ]

    def _path(
        self, weights: list[Tensor], curvature: float, start: Tensor | None = None
    ) -> _RidgePath:
        stack = Stack(self.design, [self._subset(each) for each in weights], self.objective)
        start = self.design.center.new_zeros(stack.shape) if start is None else start
        return _RidgePath(stack, self.components, curvature, start, self.poll)

    def _subset(self, weights: Tensor) -> Subset:
        total = self.objective.shards.sum(weights.sum())
        rows, fit = scores.fit_of(self.loss, weights, total)
        fit = self._smooth(fit, weights[rows] / total)
        shift = null_predictions(self.loss, self.objective, rows)
        return Subset(places_of(self.loss, rows), fit, shift)

    def _smooth(self, fit: Fit, weights: Tensor) -> Fit:
        """A piecewise linear loss is smoothed as it is in the objective."""
        whole = self.objective.fit
        if isinstance(fit, KinkFit) and isinstance(whole, SmoothedKinks):
            return SmoothedKinks(fit, weights, whole.width)
        return fit

    def _table(self, values: Tensor) -> Tensor:
        """One fit's coefficients, for the columns that were given."""
        table = values[0].T
        if not self.components.complete:
            return table
        axes = self.components.axes
        return torch.cat([axes @ table[: axes.shape[1]], table[axes.shape[1] :]])


class _RidgePath:
    """The fits of a stack at falling ridges, by L-BFGS from the fits before."""

    def __init__(
        self,
        stack: Stack,
        components: Components,
        curvature: float,
        start: Tensor,
        poll: Callable[[], None],
    ) -> None:
        self.stack = stack
        self.components = components
        self.curvature = curvature
        """The Hessian is taken to be this times the covariance."""
        self.poll = poll
        self.coef = start
        self.value, self.gradient = stack(start)
        """The loss without the ridge, and its gradient."""
        self.penalised = stack.design.raw.count

    def lower(self, ridge: float) -> Tensor:
        """The coefficients (subsets, outputs, columns) under the next ridge."""
        shape = self.coef.shape
        start = self.coef.view(-1)
        prior = start.new_full((self.penalised,), 2 * ridge)
        prior = pad(prior, (0, shape[-1] - self.penalised))

        def function(x: Tensor) -> tuple[Tensor, Tensor]:
            self.poll()
            coef = x.view(shape)
            value, gradient = (self.value, self.gradient) if x is start else self.stack(coef)
            pull = (prior * coef).view(-1)
            return value + pull @ x / 2, gradient.view(-1) + pull

        def precondition(v: Tensor) -> Tensor:
            return self._apply(
                v.view(shape), lambda s: 1 / (self.curvature * s + 2 * ridge), 1 / self.curvature
            )

        # From the empty model, the first step's promise stands in for the ridge's term.
        term = (prior * self.coef).view(-1) @ start / 2
        if not term > 0:
            term = self.gradient.view(-1) @ precondition(self.gradient.view(-1)) / 2
        stopping = lbfgs.Stopping(LINEAR.ridge_steps, LINEAR.ridge_tolerance * float(term), 2)
        found = lbfgs.minimise(function, start, stopping, precondition)

        coef = found.x.view(shape)
        gradient = found.gradient.view(shape) - prior * coef
        self._measure_curvature(coef - self.coef, gradient - self.gradient)
        self.value = start.new_tensor(found.value) - (prior * coef).view(-1) @ found.x / 2
        self.coef = coef
        self.gradient = gradient
        return coef

    def _measure_curvature(self, step: Tensor, change: Tensor) -> None:
        """Match the Hessian to the secant between the last two fits."""
        secant = float(
            (step * change).sum() / (step.view(-1) @ self._apply(step, lambda s: s, 1.0))
        )
        if secant > 0:
            self.curvature = secant

    def _apply(self, v: Tensor, function: Callable[[Tensor], Tensor], intercept: float) -> Tensor:
        """A function of the covariance times v, as a flat vector. The `intercept` has a factor."""
        axes, variances, rest, complete = self.components
        columns = v[..., : self.penalised]
        if complete:
            columns = columns * function(variances)
        else:
            other = function(variances.new_tensor(rest or float(variances[0])))
            columns = other * columns + (columns @ axes * (function(variances) - other)) @ axes.T
        ones = v[..., self.penalised :] * intercept
        return torch.cat([columns, ones], -1).view(-1)
