"""Importance sampling of rows, with no random draws."""

from __future__ import annotations

from collections.abc import Iterable

import torch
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


def sample_by_output(bands: Iterable[Tensor], draws: int) -> tuple[Tensor, Tensor]:
    """`draws` rows for each output in proportion to its weights, and theirs: (outputs, draws).

    The weights come in `bands` of shape (outputs, rows), and only one band is held: each is pooled
    with the sample so far, and the pool is sampled systematically. Fewer rows are all taken.
    """
    rows = None
    weights = None
    start = 0
    for number, band in enumerate(bands):
        new = torch.arange(start, start + band.shape[1], device=band.device).expand(len(band), -1)
        start += band.shape[1]
        if rows is not None and weights is not None:
            new = torch.cat([rows, new], 1)
            band = torch.cat([weights.to(band.dtype), band], 1)
        rows = new
        weights = band
        if start > draws:
            running = band.cumsum(1)
            # An offset that moves by the golden ratio favours no row from band to band.
            levels = torch.arange(draws, device=band.device) + (0.5 + number * 0.618034) % 1
            share = running[:, -1:] / draws
            picks = torch.searchsorted(running, levels * share).clamp_max_(band.shape[1] - 1)
            rows = new.gather(1, picks)
            weights = share.expand(-1, draws)
    assert rows is not None and weights is not None
    return rows, weights.double()
