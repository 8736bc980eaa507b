"""Any row-wise torch criterion as the loss of a linear model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..objectives.autograd import NUDGE, without_nudge
from ..runtime.state import full_precision
from .linear_model import LinearModel
from .row_criterion import RowCriterion, require_row_by_row, row_criterion


class Criterion(LinearModel):
    """A linear model with a custom loss: the mean over rows of criterion(η, y).

    The derivatives are computed row by row with torch.func. Information criteria such as AIC treat
    the criterion as a negative log-likelihood.

    The linear predictor η has shape (n,). It has shape (n, outputs) if y has several columns, if
    `outputs` is above 1, or if the criterion is cross-entropy. In that case a one-dimensional y
    must contain class indices.

    Args:
        X: the features, of shape (n, p).
        y: the targets.
        criterion: a torch loss, or a function of (prediction, target). It must be convex and twice
            differentiable in the prediction. It may return one value per row, or their sum or mean.
        outputs: the number of columns of η. By default it is inferred from y.
        options: the arguments of every linear model, such as `weights` and `standardize`.
    """

    def __init__(
        self,
        X: Data,
        y: Data,
        criterion: Callable[[Tensor, Tensor], Tensor],
        *,
        outputs: int | None = None,
        **options: Any,
    ) -> None:
        if not callable(criterion):
            raise InputError(f"criterion must be callable, not {criterion!r}")
        self._asked = None if outputs is None else inputs.count("outputs", outputs, 1)
        self._classifies = (
            isinstance(criterion, nn.CrossEntropyLoss)
            or getattr(criterion, "func", criterion) is nn.functional.cross_entropy
        )
        super().__init__(X, y, **options)
        with self._shards.together():
            found = self._probe(criterion)
            self.criterion = found.function
            self._keywords = found.keywords
            self._averages = found.averages
            self._reduces = found.reduces
            self._require_derivatives("criterion")

    def _response(self, y: Data) -> Tensor:
        values = inputs.per_row("y", y, len(self.weights), self.weights.device, wide=True)
        self.outputs = self._asked or (values.shape[1] if values.ndim == 2 else 1)
        if values.ndim == 2 or (self.outputs == 1 and not self._classifies):
            return values
        largest = self._shards.max(torch.cat([values, values.new_ones(1)]).max())
        self.outputs = self._asked or int(largest) + 1
        valid = (values == values.round()) & (values >= 0) & (values < self.outputs)
        self._require(values, valid, f"classes are numbered from 0 to {self.outputs - 1}")
        return values.long()

    def _probe(self, criterion: Callable[[Tensor, Tensor], Tensor]) -> RowCriterion:
        shape = (len(self.y), self.outputs)
        y = self.y.detach()
        steps = torch.arange(math.prod(shape), dtype=torch.float64, device=y.device)
        eta = (steps.sin() / 10).view(shape).squeeze(1)
        found = row_criterion(criterion, self.weights.new_zeros(eta.shape), y)
        if found.reduces:
            with full_precision():
                require_row_by_row(found, eta.clone(), y)
        return found

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return without_nudge(super()._derivative(eta + NUDGE, y))

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        return weights.new_zeros(())

    def _strata(self) -> Tensor | None:
        return None if self.y.is_floating_point() else self.y

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        return RowCriterion(self.criterion, self._keywords, self._averages, self._reduces)(eta, y)
