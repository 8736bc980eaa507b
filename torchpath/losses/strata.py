"""The labels by which a loss's rows are stratified in folds and subsamples."""

from __future__ import annotations

from torch import Tensor

from .base import Loss
from .linear_model import LinearModel, traits_of
from .module import ModuleLoss, rows_of


def strata_of(loss: Loss) -> Tensor | None:
    """A code for each row, such as its class or whether it is an event. None if there is none."""
    if isinstance(loss, LinearModel):
        return traits_of(loss).strata
    return rows_of(loss).strata if isinstance(loss, ModuleLoss) else None
