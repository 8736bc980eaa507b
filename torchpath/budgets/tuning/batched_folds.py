"""The folds' lasso paths on a small table, solved as one batch.

On few rows the time goes to the number of torch calls, and the folds can share those.
"""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...losses.base import shards_of
from ...losses.linear_model import LinearModel, row_loss
from ...objectives.fits import RowFit, RowLoss
from ...objectives.linear import LinearObjective
from ...penalties.l1 import L1
from ...solvers.batched.active_set import Penalties
from ...solvers.batched.columns import Columns
from ...solvers.batched.solver import Batched, Data
from ...solvers.nodes import Node
from ...validation.scores import DataLoss
from ..lasso import LassoPath
from ..request import polling
from ..settings import SEARCH
from .folds import Fold
from .settings import TUNING


def batched_folds(loss: DataLoss, whole: LassoPath, folds: list[Fold]) -> BatchedFolds | None:
    """The batch of a loss's folds. None if the batch solver does not suit the problem."""
    if not (isinstance(loss, LinearModel) and isinstance(whole.problem.penalty, L1) and folds):
        return None
    objective = cast(LinearObjective, whole.problem.objective)
    rows = row_loss(loss)
    small = objective.rows <= TUNING.batched_rows and not objective.design.is_sparse
    if rows is None or not small or shards_of(loss):
        return None
    weights = torch.stack([fold.train for fold in folds])[:, loss.weights > 0]
    return BatchedFolds(whole, rows, weights / weights.sum(1, keepdim=True))


class BatchedFolds:
    """The folds' solutions at the λ of the `whole` path, in the coordinates of its problem.

    `weights` is (folds, rows), over the rows of the whole problem. Each fold's sum to 1.
    """

    def __init__(self, whole: LassoPath, rows: RowLoss, weights: Tensor) -> None:
        self.whole = whole
        self.objective = objective = cast(LinearObjective, whole.problem.objective)
        self.columns = Columns(objective.design.raw, objective.design.ones)
        self.scale = (self.columns.factor / objective.design.factor).nan_to_num(0, 0)
        """The problem's coefficient for a batch coefficient of 1."""

        y = cast(RowFit, objective.fit).y[None]
        offset = y.new_zeros(1, 1) if objective.offset is None else objective.offset.reshape(1, -1)
        data = Data(self.columns, rows, y, weights, offset, self._penalties(weights))
        accuracy = SEARCH.accuracy if rows.quadratic else SEARCH.fold_accuracy
        self.solver = Batched(data, accuracy)
        self.known = [self._nodes(whole.origin.lam)]

    def step(self, fold: int, number: int) -> Node | None:
        """A fold's solution after so many steps in λ. None if the batch has not found it."""
        while len(self.known) <= min(number, SEARCH.lambda_steps):
            polling(self.whole.problem)()
            lam = self.whole.origin.lam * SEARCH.lambda_step ** len(self.known)
            self.solver.solve(torch.full_like(self.solver.lam, lam))
            self.known.append(self._nodes(lam))
        return self.known[number][fold] if number < len(self.known) else None

    def _penalties(self, weights: Tensor) -> Penalties:
        """The whole problem's penalty, with each column in units of its spread within the fold."""
        problem = self.whole.problem
        penalty = cast(L1, problem.penalty)
        features = len(self.scale)

        weights = torch.cat([self.objective.fit.weights[None], weights])
        if self.columns.intercept:
            spread = self.columns.variances(weights)[:, :features]
        else:
            spread = self.columns.design.squares(weights.T).T
        allowed = problem.allowed[:features] & (spread[1:] > 0)
        unit = (self.scale * (spread[1:] / spread[0]).sqrt()).where(allowed, 0.0)

        upper, lower = (
            (limit[:features] / self.scale).where(allowed, 0.0) for limit in penalty.limits()
        )
        ridge = 0.0 if self.objective.ridge is None else 2 * self.objective.ridge
        intercept = 0, int(self.columns.intercept)
        zeros = unit.new_zeros(1, self.columns.count)
        return Penalties(
            l1=pad(penalty.weights[:features] * unit, intercept),
            l2=zeros,
            ridge=pad(ridge * self.scale[None].square(), intercept),
            lower=pad(lower, intercept, value=-torch.inf),
            upper=pad(upper, intercept, value=torch.inf),
            unit=zeros + 1,
        )

    def _nodes(self, lam: float) -> list[Node | None]:
        """The solver's present solutions. A fold for which it has failed has none."""
        x = self.solver.x
        features = len(self.scale)
        coef = x[:, :features] * self.columns.factor
        shift = coef @ (self.objective.design.center - self.columns.center)
        x = torch.cat([x[:, :features] * self.scale, x[:, features:] + shift[:, None]], 1)
        failed = self.solver.failed.tolist()
        return [None if bad else Node.of(lam, row) for row, bad in zip(x, failed, strict=True)]
