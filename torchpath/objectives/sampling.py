"""Importance sampling of rows, with no random draws."""

from __future__ import annotations

from torch import Tensor


def sample_rows(importance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About `count` rows, and the weights with which they stand for all.

    Each row's chance is proportional to its `importance`, up to certainty. A row is taken wherever
    the running sum of the chances passes a whole number (systematic sampling), which covers sorted
    data evenly and leaves every random stream alone.
    """
    importance = importance.nan_to_num(0.0, 0.0) + 1e-300
    chance = (importance * (count / importance.sum())).clamp_max_(1.0)
    # What the certain rows could not use goes to the others.
    chance = chance.mul_(count / chance.sum()).clamp_max_(1.0)
    passed = chance.cumsum(0).add_(0.5).floor_()
    rows = passed.diff(prepend=passed.new_zeros(1)).nonzero()[:, 0]
    return rows, 1 / chance[rows]
