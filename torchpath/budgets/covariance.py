"""A budget of features for least squares with many outputs, from one covariance matrix.

Every output has the same Hessian, so one pass of backward elimination ranks the groups for every
size, and each fit is one triangular solve. This is how a network's layer is narrowed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..linalg.factors import cholesky
from ..linalg.products import symmetric_product
from ..objectives.linear import LinearObjective
from ..objectives.plan import Smoothness, tile_height
from ..penalties.box import Box
from ..results.solution import Solution
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .elimination import elimination_order, members_of
from .request import Request, solution_of
from .rows import Rows
from .tuning import polling

_MANY_WEIGHTS = 500
"""A smaller model is left to the general search, whose teacher is better on few noisy rows."""
_MAX_FEATURES = 8192
"""The covariance and its inverse take 1 GB for so many."""
_LEAST_NORM = 1e-9
"""A ridge of this share of each variance keeps dependent columns apart."""
_EXACT = 1e-6
"""Targets are a linear function of the columns if it leaves under this share of the loss."""
_LEAST_PULL = 1e-4
_PULL = 0.1
"""The ridge toward an exact fit is the first share, and the second for each feature per row."""
_EVIDENCE_STEPS = 4


def shares_one_hessian(problem: Problem, size: int) -> bool:
    """Whether `by_covariance` suits a problem, for models of up to `size` groups."""
    objective = problem.objective
    if not isinstance(objective, LinearObjective) or objective.coupling is not None:
        return False
    squares = objective.smoothness is Smoothness.QUADRATIC and objective.outputs > 1
    grouped = problem.terms.labels is not None and not isinstance(problem.penalty, Box)
    if not (squares and grouped and objective.design.count <= _MAX_FEATURES):
        return False
    term = problem.terms.term.view(-1, objective.outputs)
    return size * objective.outputs > _MANY_WEIGHTS and bool((term == term[:, :1]).all())


class _Squares(NamedTuple):
    """The loss `null` − tr(Bᵀ·cross) + tr(Bᵀ·gram·B)/2 of a table B (features, outputs)."""

    gram: Tensor
    cross: Tensor
    null: float
    rows: float
    variances: Tensor
    """The diagonal of the loss's Hessian, or 0 for a feature that takes no ridge."""

    def on(self, features: Tensor) -> _Squares:
        gram = self.gram[features][:, features]
        return _Squares(gram, self.cross[features], self.null, self.rows, self.variances[features])

    def factor(self, ridge: Tensor) -> Tensor:
        """The Cholesky factor of the Hessian plus diag(`ridge`)."""
        return cholesky(self.gram + ridge.diag(), _LEAST_NORM * self.variances)

    def residual(self, table: Tensor, ridge: Tensor) -> float:
        """The loss at the `table` that is the minimum under this ridge."""
        explained = (table * self.cross).sum() + ridge @ table.square().sum(1)
        return max(0.0, self.null - float(explained) / 2)

    def best_ridge(self) -> float:
        """The share of each variance that has the largest evidence as a ridge (MacKay 1992)."""
        share = len(self.gram) / self.rows
        for _ in range(_EVIDENCE_STEPS):
            ridge = share * self.variances
            inverse = torch.cholesky_inverse(self.factor(ridge))
            table = inverse @ self.cross
            freedom = len(inverse) - float(ridge @ inverse.diagonal())
            noise = 2 * self.residual(table, ridge) / max(1.0, self.rows - freedom)
            signal = float(self.variances @ table.square().sum(1))
            share = min(noise * freedom / signal, 1e3) if signal else share
        return share


def by_covariance(problem: Problem, request: Request) -> Iterator[Solution]:
    """A model for each of the request's sizes."""
    objective = cast(LinearObjective, problem.objective)
    outputs = objective.outputs
    features = problem.allowed[::outputs].nonzero()[:, 0]
    group = problem.terms.term[::outputs][features]
    squares = _squares(problem, features, group >= 0)
    unit = float(squares.cross[group >= 0].abs().max()) or 1.0

    # `share` and `units` make the ridge. It pulls toward zero, or toward an exact fit if any.
    exact = _exact_fit(squares) if request.ridge is None else None
    units = squares.variances
    if request.ridge is not None:
        units = (group >= 0) * torch.full_like(units, objective.curvature)
        share = 2 * request.ridge / objective.curvature
    elif exact is not None:
        # New rows will stir directions that these hardly do, and more so if these are few.
        share = _LEAST_PULL + _PULL * len(features) / squares.rows
        squares = squares._replace(cross=squares.cross + share * units[:, None] * exact)
    else:
        share = squares.best_ridge()

    forced = problem.terms.weights[::outputs][features] == 0
    members = members_of(group.masked_fill(forced, -1))
    always = len(group[forced & (group >= 0)].unique())
    inverse = torch.cholesky_inverse(squares.factor(share * units))
    table = inverse @ squares.cross if exact is None else exact
    order = elimination_order(inverse, table, members, request.sizes[0] - always, polling(problem))
    del inverse
    for size in request.sizes:
        chosen = members[order[: size - always]].view(-1)
        kept = (forced | (group < 0)).index_fill(0, chosen[chosen >= 0], True).nonzero()[:, 0]
        part = squares.on(kept)
        if request.ridge is None and exact is None:
            share = part.best_ridge()
        node = _minimum(part, share * units[kept], features[kept], unit)
        yield solution_of(problem, node, share * objective.curvature / 2)


def _squares(problem: Problem, features: Tensor, penalised: Tensor) -> _Squares:
    objective = cast(LinearObjective, problem.objective)
    rows = Rows(objective)
    design = objective.design.select(features)
    outputs = objective.outputs
    gram = rows.fit.weights.new_zeros(len(features), len(features))
    cross = gram.new_zeros(len(features), outputs)
    null = gram.new_zeros(())
    poll = polling(problem)
    height = max(len(features), tile_height(len(features), outputs, gram.device))
    for band, tile in design.tiles(height):
        poll()
        columns = tile.double()
        part = rows.take(band)
        gram += symmetric_product((objective.curvature * part.fit.weights).mul, columns)
        slopes = part.slopes(part.null())
        cross.addmm_(columns, slopes, alpha=-1)
        null += (slopes.square().sum(1) / part.fit.weights).sum() / (2 * objective.curvature)

    gram = rows.sum(gram)
    variances = gram.diagonal() * penalised
    if objective.ridge is not None:
        gram.diagonal().add_(2 * objective.ridge * penalised)
    return _Squares(gram, rows.sum(cross), float(rows.sum(null)), rows.count, variances)


def _exact_fit(squares: _Squares) -> Tensor | None:
    """The table that gives the targets exactly, if there are rows enough to tell."""
    if squares.rows <= len(squares.gram) + 1:
        return None
    none = torch.zeros_like(squares.variances)
    table = torch.cholesky_solve(squares.cross, squares.factor(none))
    return table if squares.residual(table, none) <= _EXACT * squares.null else None


def _minimum(squares: _Squares, ridge: Tensor, features: Tensor, unit: float) -> Node:
    """The fit on all the `features` of `squares`, with its largest slope over `unit`."""
    table = torch.cholesky_solve(squares.cross, squares.factor(ridge))
    slopes = squares.gram @ table + ridge[:, None] * table - squares.cross
    outputs = table.shape[1]
    index = (outputs * features[:, None] + torch.arange(outputs, device=table.device)).view(-1)
    values = table.reshape(-1)
    kkt = float(slopes.abs().max()) / unit if len(index) else 0.0
    return Node(0.0, index, values, values.sign(), kkt=kkt)
