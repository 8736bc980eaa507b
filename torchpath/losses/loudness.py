"""Warn if a graph's edges would be determined by the scale of a few variables."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.notices import warn

_LOUD = 3.0
"""A variable is badly scaled if its standard deviation exceeds this multiple of the median."""
_TAKEN = 0.3
"""Warn if scale alone gives the badly scaled variables this fraction of the first edges."""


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
        """The fraction of the p strongest edges that touch a badly scaled variable."""
        first = strength.view(-1).topk(len(strength)).indices
        return float((loud[first // len(loud)] | loud[first % len(loud)]).double().mean())

    taken = share(strength)
    if taken - share(strength * torch.outer(scale, scale)) > _TAKEN:
        warn(
            f"{taken:.0%} of a path's first edges touch the {int(loud.sum())} variables of "
            "largest variance, because of the units of these variables; pass standardize=True "
            "(to the callback, in loss_args)"
        )
