"""Warn if a graph's edges would be determined by the scale of a few variables."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.notices import warn

_MAX_SCALE_RATIO = 3.0
"""A variable is badly scaled if its standard deviation exceeds this multiple of the median."""
_MAX_EDGE_SHARE = 0.3
"""Warn if scale alone gives the badly scaled variables this fraction of the first edges."""


def warn_if_badly_scaled(variances: Tensor, covariance: Callable[[], Tensor]) -> None:
    """Compare the edges that enter first with those that would on the correlation scale."""
    varying = variances > 0
    if int(varying.sum()) < 3:
        return
    badly_scaled = variances > _MAX_SCALE_RATIO**2 * variances[varying].median()
    if not badly_scaled.any():
        return
    strength = covariance().detach().abs().triu(1)
    scale = variances.rsqrt().where(varying, 0.0)

    def share(strength: Tensor) -> float:
        """The fraction of the p strongest edges that touch a badly scaled variable."""
        first = strength.view(-1).topk(len(strength)).indices
        return float(
            (badly_scaled[first // len(badly_scaled)] | badly_scaled[first % len(badly_scaled)])
            .double()
            .mean()
        )

    taken = share(strength)
    if taken - share(strength * torch.outer(scale, scale)) > _MAX_EDGE_SHARE:
        warn(
            f"{taken:.0%} of a path's first edges touch the {int(badly_scaled.sum())} variables of "
            "largest variance, because of the units of these variables; pass standardize=True "
            "(to the callback, in loss_args)"
        )
