"""Which device the callback's rows and results are on. Training has first claim on its memory."""

from __future__ import annotations

import math

import torch

_COPIES = 8
"""A trace with validation data can need so many times the memory of its features."""


def room_for_features(device: torch.device) -> float:
    """The bytes of features that can be traced in the memory that training has left free."""
    if device.type != "cuda":
        return math.inf
    free, _ = torch.cuda.mem_get_info(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (free + cached) / _COPIES
