"""Run-length coding of the long, regular vectors in a saved model.

A model has weights, term numbers and scales for every candidate, and a kernel's candidates are its
training rows. Nearly all of these are alike, so their runs are few.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

_SHORT = 64
"""A vector of up to this many entries takes less room than the two tensors of its runs."""


def packed(value: Any, lag: int) -> Any:
    """The runs of a vector if they are shorter, and otherwise `value` itself.

    Integers count up, so they are coded by their difference from the entry `lag` places before.
    """
    if not isinstance(value, Tensor) or value.ndim != 1 or len(value) <= _SHORT:
        return value
    lag = 0 if value.is_floating_point() else lag
    steps = value.detach()
    if lag:
        steps = torch.cat([steps[:lag], steps[lag:] - steps[:-lag]])
    levels, counts = steps.unique_consecutive(return_counts=True)
    if 2 * len(levels) >= len(value):
        return value
    return {"levels": levels.clone(), "counts": counts.clone(), "lag": lag}


def unpacked(value: Any) -> Any:
    """The inverse of `packed`."""
    if not (isinstance(value, dict) and "counts" in value and "lag" in value):
        return value
    steps = value["levels"].repeat_interleave(value["counts"])
    return steps.view(-1, value["lag"]).cumsum(0).view(-1) if value["lag"] else steps
