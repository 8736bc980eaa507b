"""Any row-wise torch criterion as the loss of a linear model."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..objectives.autograd import NUDGE, without_nudge
from ..runtime.state import full_precision, snapshot
from .derivatives import differentiating
from .linear_model import LinearModel

_PER_ROW = "make it return one value per row, as torch's losses do with reduction='none'"


class Criterion(LinearModel):
    """The mean over rows of criterion(η, y), differentiated row by row with torch.func.

    `criterion` is a torch loss or a function of (prediction, target), twice differentiable and
    convex in the prediction. It may return one value per row or reduce them. η is (n,), or
    (n, outputs) if y has columns, if `outputs` is given, or for cross-entropy; then a 1-D y holds
    class numbers. Information criteria read the criterion as a negative log-likelihood.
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
        reduction = getattr(criterion, "reduction", None)
        self._keywords = {}
        if isinstance(criterion, nn.Module):
            criterion = snapshot(criterion, self.y.device)
            if reduction is not None:
                vars(criterion)["reduction"] = "none"
        elif inspect.isfunction(getattr(criterion, "func", criterion)):
            parameter = inspect.signature(criterion).parameters.get("reduction")
            if parameter is not None:
                reduction = parameter.default
                self._keywords = {"reduction": "none"}
        self.criterion = criterion
        self._averages = reduction == "mean"
        with self._shards.together():
            self._reduces = self._probe()
            if self._reduces and len(self.y):
                self._require_row_by_row()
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

    def _probe(self) -> bool:
        """Whether the criterion returns a scalar."""
        eta = self.weights.new_zeros(len(self.y), self.outputs).squeeze(1)
        try:
            result = self.criterion(eta, self.y.detach(), **self._keywords)
        except (RuntimeError, ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"criterion fails on predictions of shape {tuple(eta.shape)} and targets of "
                f"shape {tuple(self.y.shape)}: {error}"
            ) from error
        if not isinstance(result, Tensor) or result.shape not in ((), eta.shape[:1], eta.shape):
            raise InputError("criterion must return a tensor with one value per row, or a scalar")
        return result.ndim == 0

    @full_precision()
    def _require_row_by_row(self) -> None:
        """Refuse a scalar that is not a sum or mean of what the criterion gives each row alone."""
        shape = (len(self.y), self.outputs)
        y = self.y.detach()
        steps = torch.arange(math.prod(shape), dtype=torch.float64, device=y.device)
        eta = (steps.sin() / 10).view(shape).squeeze(1)
        with differentiating("criterion"):
            whole = torch.func.grad(lambda eta: self.criterion(eta, y, **self._keywords))(eta)
        try:
            alone = self._derivative(eta, y)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"criterion fails on a single row ({error}); {_PER_ROW}") from error
        gaps = torch.stack([(alone - c * whole).abs().max() for c in (1, len(y))])
        if gaps.min() > 1e-5 * alone.abs().max():
            raise InputError(
                "criterion is not a plain sum or mean over the rows, as when it divides by class "
                f"weights; {_PER_ROW}"
            )

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return without_nudge(super()._derivative(eta + NUDGE, y))

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        return weights.new_zeros(())

    def _strata(self) -> Tensor | None:
        return None if self.y.is_floating_point() else self.y

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        if self._reduces:
            # On a batch of one row, a mean and a sum agree.
            return torch.func.vmap(self.criterion)(eta[:, None], y[:, None])
        values = self.criterion(eta, y, **self._keywords)
        if values.ndim == 1:
            return values
        return values.mean(1) if self._averages else values.sum(1)
