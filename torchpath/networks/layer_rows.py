"""Turn one batch's tensor at a layer into rows of features, each with its target."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .batches import UNPACK

AXES = ("auto", "rows", "mean", "first", "last", "flatten")


class LayerRows(NamedTuple):
    features: Tensor
    targets: Tensor | None
    examples: Tensor
    """The index of the example that each row comes from."""

    def take(self, which: Tensor | slice) -> LayerRows:
        targets = None if self.targets is None else self.targets[which]
        return LayerRows(self.features[which], targets, self.examples[which])

    def to(self, device: torch.device | str) -> LayerRows:
        targets = None if self.targets is None else self.targets.to(device)
        return LayerRows(self.features.to(device), targets, self.examples.to(device))


def flat_rows(x: Tensor, y: Tensor | None) -> LayerRows:
    """One row for each example, with all its positions flattened into features."""
    if y is not None and y.shape[:1] != x.shape[:1]:
        raise InputError(
            f"the targets have shape {tuple(y.shape)}, but the layer's tensor has "
            f"{tuple(x.shape)}; {UNPACK}"
        )
    return LayerRows(x.reshape(len(x), -1), y, torch.arange(len(x), device=x.device))


def by_position(x: Tensor, y: Tensor | None) -> bool:
    """Whether there is a target for each position of x (examples, positions…, channels)."""
    return y is not None and y.shape[: x.ndim - 1] == x.shape[:-1]


def position_rows(x: Tensor, y: Tensor | None, real: Tensor | None, causal: bool) -> LayerRows:
    """One row for each real position. If an example has a single target, it is repeated."""
    positions = x.shape[1:-1].numel()
    examples = flat_rows(x[:, :1], y).examples.repeat_interleave(positions)
    if y is not None and by_position(x, y):
        if causal:
            real = torch.ones_like(y, dtype=torch.bool) if real is None else real
            y = y.roll(-1, 1)
            real = real & real.roll(-1, 1)
            real[:, -1] = False
        y = y.flatten(0, x.ndim - 2)
    elif y is not None:
        y = y[examples]
    rows = LayerRows(x.flatten(0, -2), y, examples)
    return rows if real is None else rows.take(real.flatten())


def pooled_rows(x: Tensor, y: Tensor | None, real: Tensor | None, how: str) -> LayerRows:
    """One row for each example: its "mean", "first" or "last" real position."""
    x = x.flatten(1, -2)
    wide = torch.promote_types(x.dtype, torch.float32)
    own = x.dtype if x.is_floating_point() else wide
    if real is None and how == "mean":
        return flat_rows(x.mean(1, dtype=wide).to(own), y)
    if real is None:
        return flat_rows(x[:, -1 if how == "last" else 0].clone(), y)
    if how == "mean":
        pooled = x.where(real[..., None], 0).sum(1, dtype=wide) / real.sum(1, keepdim=True)
        pooled = pooled.to(own)
    else:
        counts = real.cumsum(1)
        place = (counts > 0).int().argmax(1) if how == "first" else counts.argmax(1)
        pooled = x[torch.arange(len(x), device=x.device), place]
    return flat_rows(pooled, y).take(real.any(1))
