"""Prepare stacked problems for the batched solver, and convert its solutions to the units of X."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.sparse import design_of
from ..losses.linear_model import row_loss, traits_of
from ..objectives.parametrization import LinearParametrization
from ..penalties.base import Penalty, flattened
from ..penalties.lasso import ElasticNet, Lasso
from ..solvers.batched.active_set import Penalties
from ..solvers.batched.columns import Columns
from ..solvers.batched.solver import Batched, Data
from .batch import StackedProblems


def vectorizes(penalty: Penalty) -> bool:
    return type(penalty) in (Lasso, ElasticNet)


def columns_of(table: StackedProblems) -> Columns:
    return Columns(design_of(table.features, table.weights.device), table.model.intercept)


class Vectorized:
    """The solver for stacked problems. `model` predicts from coefficients in the units of X."""

    def __init__(self, table: StackedProblems, columns: Columns, penalty: Penalty) -> None:
        loss = table.model
        features = len(table.features)
        rows = row_loss(table.model)
        assert rows is not None
        self.columns = columns
        ones = torch.ones_like(columns.factor)
        shape = features, loss.names, 1, loss.intercept
        self.model = LinearParametrization(
            *shape,
            ones * 0,
            ones,
            ones.new_zeros(1),
            traits_of(loss).link,
            loss.classes,
            has_offset=loss.offset is not None,
        )
        # Negative or all-zero weights become NaN, so that only their own problem fails.
        weights = table.weights.where(table.weights >= 0, math.nan)
        weights = weights / weights.sum(1, keepdim=True)
        count = max(len(table.y), len(weights))
        self.baseline = weights.new_zeros(1, 1)
        if loss.intercept:
            with torch.no_grad():
                guess = torch.func.vmap(rows.baseline)(
                    table.y.expand(count, -1), weights.expand(count, -1)
                )
                self.baseline = guess[:, None] - (table.offset * weights).sum(1, keepdim=True)
                # With a constant target, the solver would only fit rounding errors.
                counted = weights > 0
                high = table.y.where(counted, -math.inf)
                low = table.y.where(counted, math.inf)
                self.baseline[high.amax(1) == low.amin(1)] = math.nan
        y = table.y
        offset = table.offset + self.baseline
        # Shift y once, so that a large mean adds no rounding error to the residuals.
        if rows.quadratic:
            y = y - offset
            offset = offset.new_zeros(1, 1)
        data = Data(columns, rows, y, weights, offset, self._penalties(table, weights, penalty))
        with torch.no_grad():
            self.solver = Batched(data)

    def _penalties(self, table: StackedProblems, weights: Tensor, penalty: Penalty) -> Penalties:
        loss = table.model
        columns = self.columns
        features = len(table.features)
        flat, terms = flattened(penalty, self.model, weights.device)
        factor = columns.factor.where(columns.factor > 0, 1.0)
        extra = (0, int(loss.intercept))
        unit = factor[None]
        allowed = ((columns.factor > 0) & terms.weights[:features].isfinite())[None]
        if loss.standardize:
            variance = columns.variances(weights.nan_to_num())[:, :features]
            unit = variance.where(variance > 0, factor.square()).sqrt()
            allowed = allowed & ((variance > 0) | (not loss.intercept))
        l2 = getattr(flat, "ridge", None)
        unbounded = torch.full_like(flat.weights, math.inf)
        self.bounds = [
            getattr(flat, name, sign * unbounded)[:features]
            for name, sign in (("lower", -1), ("upper", 1))
        ]
        lower, upper = ((bound / factor).where(allowed, 0.0) for bound in self.bounds)
        # An uncentred column's KKT error includes the intercept's error times the column's mean.
        mean = (columns.center.abs() * factor / unit.detach()).max().clamp(1, 1e4)
        return Penalties(
            pad(flat.weights[:features] * unit, extra),
            pad(unit.square() * (0.0 if l2 is None else l2[:features]), extra),
            pad(2 * loss.ridge * unit.square(), extra),
            pad(lower, extra, value=-math.inf),
            pad(upper, extra, value=math.inf),
            pad(unit.detach(), extra, value=1 / float(mean)),
        )

    def coefficients(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Convert the solver's x to `coef` (problems, features) and `intercept` (problems,)."""
        columns = self.columns
        (lower, upper) = self.bounds
        coef = x[:, : len(columns.factor)] * columns.factor
        if lower.isfinite().any() or upper.isfinite().any():
            coef = coef + (coef.clamp(lower, upper) - coef).detach()  # Rounding can cross a bound.
        if not columns.intercept:
            return coef, coef.new_zeros(len(coef))
        return coef, x[:, -1] + self.baseline[:, 0] - coef @ columns.center
