"""Tell cheaply whether a network's weights have changed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

import torch
from torch import Tensor

_SAMPLES = 64
"""Entries sampled from each tensor. A training step changes nearly all, so a few are enough."""


def digest(tensors: Iterable[Tensor], device: torch.device | None) -> str:
    """A digest of a sample of each tensor, which is the same on every device."""
    samples = []
    for tensor in tensors:
        local = getattr(tensor, "to_local", tensor.detach)().detach()
        plain = type(local) is Tensor and local.layout == torch.strided and not local.is_meta
        if plain and local.is_floating_point():
            entries = local.flatten()[:: max(1, local.numel() // _SAMPLES) | 1]
            samples.append(entries.to(device, torch.float32))
    data = torch.cat(samples).cpu().numpy().tobytes() if samples else b""
    return hashlib.sha256(data).hexdigest()
