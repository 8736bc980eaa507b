"""Warn where the units of a few variables, and not their dependence, would decide a graph."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.notices import warn

_LOUD = 3.0
"""A variable is loud if its standard deviation is so many times the median."""
_TAKEN = 0.3
"""The loud variables decide the graph if their units win them this share of the first edges."""


def warn_if_loud(variances: Tensor, covariance: Callable[[], Tensor]) -> None:
    """Compare the edges that enter first with those that would on the correlation scale."""
    varying = variances > 0
    if int(varying.sum()) < 3:
        return
    loud = variances > _LOUD**2 * variances[varying].median()
    if not loud.any():
        return
    strength = covariance().detach().abs().triu(1)
    scale = variances.rsqrt().where(varying, 0.0)

    def share(strength: Tensor) -> float:
        """Of as many first edges as there are variables, those that touch a loud one."""
        first = strength.view(-1).topk(len(strength)).indices
        return float((loud[first // len(loud)] | loud[first % len(loud)]).double().mean())

    taken = share(strength)
    if taken - share(strength * torch.outer(scale, scale)) > _TAKEN:
        warn(
            f"{taken:.0%} of a path's first edges touch the {int(loud.sum())} variables of largest "
            "variance, which their units decide; pass standardize=True (to the callback, in "
            "loss_args)"
        )
