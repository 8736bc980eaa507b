"""Turn a torch loss, or a function of (prediction, target), into one value for each row."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..runtime.state import snapshot
from .derivatives import differentiating

_PER_ROW = "make it return one value per row, as torch's losses do with reduction='none'"


@dataclass(frozen=True)
class RowCriterion:
    """A user's criterion, and how to call it."""

    function: Callable[..., Tensor]
    keywords: dict[str, str]
    averages: bool
    """Whether a row's loss is the mean of its entries' losses, and not their sum."""
    reduces: bool = False
    """Whether the function returns a scalar, even with its reduction turned off."""

    def __call__(self, predictions: Tensor, targets: Tensor) -> Tensor:
        if self.reduces:
            # On a batch of one row, a mean and a sum agree.
            return torch.func.vmap(self.function)(predictions[:, None], targets[:, None])
        values = self.function(predictions, targets, **self.keywords)
        if values.ndim == 1:
            return values
        return values.flatten(1).mean(1) if self.averages else values.flatten(1).sum(1)


def row_criterion(
    criterion: Callable[[Tensor, Tensor], Tensor], predictions: Tensor, targets: Tensor
) -> RowCriterion:
    """A copy of `criterion` with its reduction turned off, checked on the given rows."""
    reduction = getattr(criterion, "reduction", None)
    keywords = {}
    if isinstance(criterion, nn.Module):
        criterion = snapshot(criterion, targets.device)
        if reduction is not None:
            vars(criterion)["reduction"] = "none"
    elif inspect.isfunction(getattr(criterion, "func", criterion)):
        parameter = inspect.signature(criterion).parameters.get("reduction")
        if parameter is not None:
            reduction = parameter.default
            keywords = {"reduction": "none"}

    try:
        result = criterion(predictions, targets, **keywords)
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise InputError(
            f"criterion fails on predictions of shape {tuple(predictions.shape)} and targets of "
            f"shape {tuple(targets.shape)}: {error}"
        ) from error
    shapes = (), predictions.shape[:1], predictions.shape, targets.shape
    if not isinstance(result, Tensor) or result.shape not in shapes:
        raise InputError("criterion must return a tensor with one value per row, or a scalar")
    return RowCriterion(criterion, keywords, reduction == "mean", result.ndim == 0)


def require_row_by_row(criterion: RowCriterion, predictions: Tensor, targets: Tensor) -> None:
    """Refuse a criterion under which a row's loss depends on the other rows."""
    if criterion.reduces and len(targets):
        _require_sum_or_mean(criterion, predictions, targets)
    elif len(targets) > 3:
        half = slice(len(targets) // 2)
        together = criterion(predictions, targets)[half]
        if (criterion(predictions[half], targets[half]) - together).norm() > 1e-5 * together.norm():
            raise InputError(
                "a row's loss under criterion depends on the other rows of its batch; check "
                "that it does not broadcast the predictions against the targets"
            )


def _require_sum_or_mean(criterion: RowCriterion, predictions: Tensor, targets: Tensor) -> None:
    with differentiating("criterion"):
        whole = torch.func.grad(criterion.function)(predictions, targets, **criterion.keywords)
    try:
        alone = torch.func.grad(lambda some: criterion(some, targets).sum())(predictions)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"criterion fails on a single row ({error}); {_PER_ROW}") from error
    gaps = torch.stack([(alone - c * whole).abs().max() for c in (1, len(targets))])
    if gaps.min() > 1e-5 * alone.abs().max():
        raise InputError(
            "criterion is not a plain sum or mean over the rows, as when it divides by class "
            f"weights; {_PER_ROW}"
        )
