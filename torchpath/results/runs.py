"""Run-length coding of the long, regular vectors in a saved model.

A model stores a penalty weight, a term number and a scale for every candidate term. For a kernel
model, every training row is a candidate. Most of these values repeat, so they compress well.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

_SHORT = 64
"""Vectors up to this length are not encoded, since the two encoded tensors would be larger."""


def packed(value: Any, lag: int) -> Any:
    """The run-length encoding of a vector if that is shorter, and otherwise `value` itself.

    Integer vectors usually increase steadily, so their differences at distance `lag` are encoded.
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
