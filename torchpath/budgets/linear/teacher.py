"""A linear model's teacher: the mixture of a lasso and a ridge fit that predicts best."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...linalg.standardized import Standardized
from ...losses.linear_model import LinearModel
from ...objectives.base import Sample
from ...objectives.linear import LinearObjective
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from .. import lbfgs
from ..request import polling
from ..rows import RowLosses
from ..search import Search, Teacher
from ..settings import SEARCH
from ..tuning.folds import Fold
from ..tuning.information import dispersion_of
from ..tuning.lasso import FoldSolution, LassoChoice, LassoValidation, is_past_trial
from ..tuning.settings import TUNING
from .held_out import HeldOutRows
from .ridge import RidgeFit, RidgeValidation
from .settings import LINEAR
from .stack import Stack, Subset

_ROUNDING = 1e-12
"""A gain in the mean loss of under so many nats is rounding."""


class RidgeColumns(NamedTuple):
    """The columns of a ridge fit: the problem's `features`, each multiplied by its `scale`."""

    design: Standardized
    features: Tensor
    scale: Tensor


RidgeSolver = Callable[[Standardized, list[Fold]], RidgeFit | None]


def best_mixture(
    loss: LinearModel, search: Search, solver: RidgeSolver | None = None
) -> Teacher | None:
    """The teacher for a search, or None if no rows can be held out.

    `solver` cross-validates the ridge, if there is a faster way than L-BFGS.
    """
    problem = search.problem
    objective = cast(LinearObjective, problem.objective)
    dispersion = dispersion_of(search)
    held_out = partial(HeldOutRows, loss)
    path = search.grouped_path
    lassos = LassoValidation(loss, path, search.request, held_out, dispersion, search.reach)
    if not lassos.parts:
        return None

    columns = _ridge_columns(problem, search.spread)
    ridge = None
    if len(columns.features) and solver is not None:
        ridge = solver(columns.design, lassos.folds)
    elif len(columns.features):
        validation = RidgeValidation(loss, objective, columns.design, polling(problem))
        ridge = validation.best(lassos.folds)

    choice = lassos.best(partial(_gives_up, math.inf if ridge is None else ridge.loss))
    relaxation, share = _stacking(lassos, choice, ridge, objective)
    if share == 1 and choice.steps == SEARCH.lambda_steps:
        # No λ was small enough, so the targets have no noise.
        return Teacher(None)

    steps = lassos.steps_on_all_rows(choice)
    del lassos  # The folds hold copies of the rows.
    node = path.at(steps) if share else path.origin
    lasso = node.dense(len(path.null_gradient))
    node = replace(node, values=path.origin.on(node.index).lerp(node.values, relaxation))
    sparse = node.dense(len(lasso))
    if ridge is None or share == 1:
        node = Node.of(node.lam, _calibrated(objective, sparse))
        return Teacher(problem.gradient(node), problem.size(node), ((1.0, lasso),))

    dense = _in_coordinates(ridge, columns, objective)
    gradient = _gradient(objective, _calibrated(objective, torch.lerp(dense, sparse, share)))
    return Teacher(gradient, problem.size(node), ((share, lasso), (1 - share, dense)))


def _gives_up(ridge_loss: float, problem: Problem, node: Node, least: float) -> bool:
    too_large = problem.size(node) > TUNING.most_terms
    return too_large or (least > ridge_loss and is_past_trial(problem, node))


def _ridge_columns(problem: Problem, spread: Tensor | None) -> RidgeColumns:
    """The candidate features, standardized as in the search."""
    objective = cast(LinearObjective, problem.objective)
    outputs = objective.outputs
    used = problem.allowed.view(-1, outputs).any(1).nonzero()[:, 0]
    design = objective.design.select(used)
    features = used[: design.raw.count]

    free = (problem.terms.weights == 0).view(-1, outputs)[features].all(1)
    scale = torch.where(free, LINEAR.free_scale, 1.0).double()
    if spread is not None:
        scale *= spread[features * outputs].rsqrt().nan_to_num(posinf=0.0)
    scaled = Standardized(design.raw, design.center, design.factor * scale, design.ones)
    return RidgeColumns(scaled, features, scale)


def _stacking(
    lassos: LassoValidation, choice: LassoChoice, ridge: RidgeFit | None, objective: LinearObjective
) -> tuple[float, float]:
    """The factor on the lasso's coefficients, and its share in the mixture (Breiman 1996).

    Both come from the out-of-fold predictions. A λ that removes the noise also shrinks the strong
    terms, and a factor above 1 undoes that.
    """
    sample = cast(Sample, objective.sample)
    sparse = _predictions(lassos, choice.steps)
    relaxation = 1.0
    # A lasso that was given up is too small, which no factor can mend. Larger coefficients could
    # also leave a bounded domain.
    if choice.complete and not objective.bounded_domain:
        empty = _predictions(lassos, 0)
        relaxation = _likeliest(TUNING.relaxations, empty, sparse, lassos, sample)
        sparse = [start.lerp(end, relaxation) for start, end in zip(empty, sparse, strict=True)]
    if ridge is None:
        return relaxation, 1.0

    share = _likeliest(TUNING.shares, ridge.predictions, sparse, lassos, sample)
    # Rounding spares the fit of a model with a negligible share.
    return relaxation, round(share, 1)


def _predictions(lassos: LassoValidation, steps: int) -> list[Tensor]:
    """Each fold's η on its held-out rows, after a number of steps that every fold has taken."""
    return [
        cast(HeldOutRows, part.held_out).predictions(*cast(FoldSolution, part.step(steps)))
        for part in lassos.parts
    ]


def _likeliest(
    places: tuple[float, ...],
    starts: list[Tensor],
    ends: list[Tensor],
    lassos: LassoValidation,
    sample: Sample,
) -> float:
    """The place on the line from each fold's `starts` to its `ends` that predicts best.

    The `places` are averaged by their likelihood. The best alone would jump with a single row.
    """
    totals = torch.zeros(len(places), dtype=torch.float64, device="cpu")
    for part, start, end in zip(lassos.parts, starts, ends, strict=True):
        rows = cast(HeldOutRows, part.held_out)
        totals += totals.new_tensor([rows.loss_of(start.lerp(end, place)) for place in places])

    losses = totals.nan_to_num(math.inf) / sum(fold.weight for fold in lassos.folds)

    dispersion = lassos.dispersion
    if sample.dispersion:  # The noise may be far smaller than the empty model's residuals.
        noise = sample.dispersion * float(losses.min()) / sample.responses
        dispersion = min(dispersion, max(noise, math.ulp(dispersion)))
    likelihoods = (-losses * sum(fold.rows for fold in lassos.folds) / dispersion).softmax(0)
    return float(likelihoods @ totals.new_tensor(places))


def _in_coordinates(ridge: RidgeFit, columns: RidgeColumns, objective: LinearObjective) -> Tensor:
    """The ridge fit's coefficients, as a vector over the problem's coordinates."""
    _, features, scale = columns
    coef = ridge.coef.new_zeros(objective.design.count, objective.outputs)
    coef[features] = ridge.coef[: len(features)] * scale[:, None]
    if columns.design.ones:
        coef[-1] = ridge.coef[-1]
    return coef.view(-1)


def _calibrated(objective: LinearObjective, coef: Tensor) -> Tensor:
    """The coefficients of a single output, with the intercept that is optimal for them.

    Rescaling and mixing move the mean prediction. The sparse model's intercept is fitted to the
    data, so its targets would be shifted by that error. Counts could turn negative, and their loss
    then has no minimum.
    """
    if objective.outputs > 1 or not objective.design.ones:
        return coef
    rows = RowLosses(objective)
    eta = objective.design.matvec(coef)[:, None]

    def function(shift: Tensor) -> tuple[Tensor, Tensor]:
        totals = rows.sum(torch.stack([rows.value(eta + shift), rows.slopes(eta + shift).sum()]))
        return totals[0], totals[1:]

    curvature, dispersion, _ = rows.null_scale
    stopping = lbfgs.Stopping(LINEAR.ridge_steps, _ROUNDING * dispersion)
    found = lbfgs.minimise(function, coef.new_zeros(1), stopping, lambda slope: slope / curvature)
    return torch.cat([coef[:-1], coef[-1:] + found.x])


def _gradient(objective: LinearObjective, coef: Tensor) -> Tensor:
    """The loss's gradient at dense coefficients, less what its own ridge accounts for."""
    design = objective.design
    table = coef.view(design.count, objective.outputs)
    shift = coef.new_zeros(()) if objective.offset is None else objective.offset
    shift = shift.expand((design.rows, objective.outputs) if objective.outputs > 1 else design.rows)
    rows = Subset(torch.arange(design.rows, device=coef.device), objective.fit, shift)
    gradient = Stack(design, [rows], objective)(table.T[None])[1][0].T
    if objective.ridge is not None and objective.coupling is None:
        # If the loss's own ridge is the stronger one, the teacher must not undo it.
        remaining = gradient + 2 * objective.ridge * table
        gradient = remaining.where(remaining * gradient > 0, 0.0)
    return gradient.reshape(-1)
