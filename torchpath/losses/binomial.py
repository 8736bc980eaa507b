"""Logistic regression for counts out of trials, soft labels and multilabel targets."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..linalg.shards import Shards
from ..objectives.base import Sample
from .linear_model import LinearModel


class Binomial(LinearModel):
    """Logistic regression for counts out of trials, soft labels or multilabel targets.

    The loss is the mean over all trials of log(1 + exp(η)) − pη, where p is the row's proportion of
    successes. `predict` returns the probability of a success. If y has k columns, the k losses are
    summed, and `coef` has shape (k, features).

    Args:
        X: the features, of shape (n, features).
        y: of shape (n,) or (n, k). The number of successes if `trials` is given, and otherwise
            proportions between 0 and 1.
        trials: the number of trials: one number, or one for each row. A row is equivalent to that
            many rows with binary outcomes.
        options: the arguments of every linear model, such as `weights` and `standardize`.
    """

    _link = "logit"

    def __init__(self, X: Data, y: Data, trials: Data = None, **options: Any) -> None:
        weights = options.pop("weights", None)
        offset = options.pop("offset", None)
        with Shards(options.get("process_group")).together():
            index, given = inputs.by_rows(X, y=y, trials=trials, weights=weights, offset=offset)
            y, trials, weights, offset = given
            if trials is not None:
                copy = options.get("copy", True)
                device = inputs.devices(X, copy, y=y, trials=trials, weights=weights)[1]
                y, trials = _shares(
                    y, trials, X.shape[0] if hasattr(X, "shape") else len(X), device
                )
                weights = trials * inputs.sample_weights(weights, len(trials), device)
        super().__init__(X, y, weights=weights, offset=offset, **options)
        self.index = index

    def _response(self, y: Data) -> Tensor:
        shares = inputs.per_row("y", y, len(self.weights), self.weights.device, wide=True)
        rule = "it must be a proportion from 0 to 1; for counts, pass trials="
        inputs.require("y", shares, (shares >= 0) & (shares <= 1), rule)
        self.outputs = 1 if shares.ndim == 1 else shares.shape[1]
        means = (self._mean(v.detach(), self.weights.detach()) for v in (shares, 1 - shares))
        if self.intercept and (constant := torch.minimum(*means).view(-1) <= 0).any():
            column = f"column {int(constant.nonzero()[0])} of " if self.outputs > 1 else ""
            raise InputError(f"{column}y has no successes or no failures, so no finite fit exists")
        return shares

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return y * softplus(-eta, threshold=40) + (1 - y) * softplus(eta, threshold=40)

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        # Unlike sigmoid(η) − y, this keeps its relative accuracy when the classes separate.
        return (1 - y) * eta.sigmoid() - y * (-eta).sigmoid()

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.sigmoid() * (-eta).sigmoid()

    def _strata(self) -> Tensor | None:
        """Stratify by each row's rarest outcome, so that every fold contains every outcome."""
        shares = self.y.detach().reshape(len(self.y), -1)
        outcomes = torch.cat([shares < 1, shares > 0], 1)
        counts = (outcomes & (self.weights > 0)[:, None]).sum(0)
        return counts.where(outcomes, len(shares) + 1).argmin(1)

    def _sample(self, total: float) -> Sample:
        return Sample(total, total, responses=self.outputs, separable=not self.ridge.any())


def _shares(y: Data, trials: Data, rows: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each row's proportion of successes, and its number of trials."""
    successes = inputs.per_row("y", y, rows, device, wide=True)
    counts = inputs.dense("trials", trials, device)
    counts = inputs.per_row("trials", counts if counts.ndim else counts.expand(rows), rows, device)
    inputs.require("trials", counts, counts >= 0, "it cannot be negative")
    most = counts if successes.ndim == 1 else counts[:, None]
    valid = (successes >= 0) & (successes <= most)
    inputs.require(
        "y", successes, valid, "the number of successes must be between 0 and the row's trials"
    )
    return successes / most.where(most > 0, 1.0), counts
