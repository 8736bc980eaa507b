"""Warn where the units of the columns, and not what they tell, have decided a budget's terms.

The search itself standardizes the columns of a dense matrix. It cannot do so for a sparse matrix,
or for the inputs of a kernel whose bandwidth is given.
"""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from ...linalg.sparse import design_of
from ...losses.base import Loss
from ...losses.linear_model import LinearModel, traits_of
from ...objectives.linear import LinearObjective
from ...objectives.parametrization import KernelParametrization
from ...results.solution import Solution, state_of
from ...runtime.notices import warn
from ...solvers.problem import Problem
from ..rows import RowLosses

_FAR_SMALLER = 30.0
"""A column is drowned out by one whose range is so many times its own."""


def warn_if_units_decide(loss: Loss, problem: Problem, solution: Solution) -> None:
    """Warn if the column that is most correlated with the targets is lost for being small."""
    if not isinstance(loss, LinearModel) or loss.standardize or loss.precomputed:
        return
    objective = cast(LinearObjective, problem.objective)
    if loss.kernel is None and not objective.design.is_sparse:
        return
    _, model, *_ = state = state_of(solution)
    if isinstance(model, KernelParametrization) and not _has_one_bandwidth(model.kernel):
        return

    slopes, deviations, ranges = _columns(loss, objective)
    largest = int((slopes if loss.kernel is None else deviations).argmax())
    best = int((slopes / deviations).nan_to_num(0.0, 0.0).argmax())
    used = loss.kernel is None and bool((state.node.support() // objective.outputs == best).any())
    if not used and ranges[largest] > _FAR_SMALLER * ranges[best] > 0:
        warn(
            f"column {best} of X is the most correlated with y, but column {largest} is "
            f"{float(ranges[largest] / ranges[best]):.0f} times as large and crowds it out; "
            "pass standardize=True",
        )


def _has_one_bandwidth(kernel: object) -> bool:
    gamma = getattr(kernel, "gamma", None)
    projects = getattr(kernel, "projection", None) is not None
    return isinstance(gamma, Tensor) and gamma.numel() == 1 and not projects


def _columns(loss: LinearModel, objective: LinearObjective) -> tuple[Tensor, Tensor, Tensor]:
    """Of each column of X: the empty model's steepest slope, its standard deviation, its range."""
    rows = RowLosses(objective)
    columns = design_of(loss.features, objective.device)
    if isinstance(counted := traits_of(loss).counted, Tensor):
        columns = columns.take(counted)
    weights = rows.fit.weights
    # The first output stands for all.
    errors = torch.cat([band.slopes(band.null())[:, 0].clone() for band in rows.tiles()])
    mean = rows.sum(columns.rmatvec(weights))
    slopes = rows.sum(columns.rmatvec(errors)) - mean * rows.sum(errors.sum())
    deviations = rows.sum(columns.squares(weights, mean)).sqrt()
    return slopes.abs(), deviations, objective.shards.max(columns.extremes).sum(0)
