"""Orthogonal matching pursuit, which finds a sparse signal in exact data that the lasso misses."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..objectives.linear import LinearObjective
from ..solvers.problem import Problem
from .rows import Rows
from .teacher import Teacher

_MAX_FLOPS = 4e9
"""The most entries of X, over all its passes, that a pursuit may read."""
_EXACT = 1e-20
"""A fit that leaves under this share of the loss is exact."""
_DEPENDENT = 1e-14
"""A column that keeps under this share of its variance is a combination of those before it."""


class Pursuit(NamedTuple):
    """The coordinates in the order that they entered, and the best of the fits as a teacher."""

    order: Tensor
    teacher: Teacher
    terms: int
    """How many of the coordinates the teacher has."""


def matching_pursuit(lasso: Problem, rows: Rows, most: int) -> Pursuit | None:
    """Up to `most` steps for least squares with one output. None if they would cost too much.

    `lasso` says which column is steepest. A fit's risk charges for each term as if the best of
    all the columns had been picked from noise, so only a fit to nearly exact data looks good.
    """
    objective = rows.objective
    assert isinstance(objective, LinearObjective)
    design = objective.design
    most = min(most, objective.rows - 3)
    if most < 1 or objective.rows * design.count * most > _MAX_FLOPS or objective.shards:
        return None

    root = rows.fit.weights.sqrt()
    basis = root.new_zeros(0, len(root))
    residual = rows.slopes(root.new_zeros(len(root), 1))[:, 0] / root
    free = (lasso.penalty.unpenalised & lasso.allowed).nonzero()[:, 0]
    for column in design.columns(free) * root:
        basis, residual = _project_out(column, basis, residual)

    null = float(residual.square().sum())
    candidates = lasso.allowed & ~lasso.penalty.unpenalised
    order: list[int] = []
    best = None
    terms = 0
    while True:
        gradient = design.rmatvec(residual * root)
        squares = float(residual.square().sum())
        risk = squares / 2 * _optimism(len(basis), design.count, objective.rows)
        if best is None or risk < best.risk:
            best = Teacher(gradient, risk)
            terms = len(order)
        if len(order) == most or squares <= _EXACT * null or not candidates.any():
            return Pursuit(free.new_tensor(order), best, terms)
        steepest = lasso.separable.entry_lambda(gradient).where(candidates, -math.inf).argmax()
        candidates[steepest] = False
        order.append(int(steepest))
        basis, residual = _project_out(design.columns(steepest[None])[0] * root, basis, residual)


def _project_out(column: Tensor, basis: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Add a column to an orthonormal basis (vectors, rows), and take it out of the residual."""
    new = column
    for _ in range(2):  # A second round of Gram–Schmidt mends the rounding of the first.
        new = new - (basis @ new) @ basis
    length = new.square().sum()
    if length <= _DEPENDENT * column.square().sum():
        return basis, residual
    new = new / length.sqrt()
    return torch.cat([basis, new[None]]), residual - (new @ residual) * new


def _optimism(terms: int, columns: int, rows: int) -> float:
    """The ratio of new rows' error to the fitted rows', for the best of all sets of `terms`."""
    spare = max(1, rows - terms - 1)
    choices = math.lgamma(columns + 1) - math.lgamma(terms + 1) - math.lgamma(columns - terms + 1)
    return (rows / spare) ** 2 * math.exp(min(2 * choices / spare, 100.0))
