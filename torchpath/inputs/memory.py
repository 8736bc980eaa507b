"""Refuse work that cannot fit on its device."""

from __future__ import annotations

import math
import os

import torch

from ..errors import InputError


def require_memory(
    what: str, shape: tuple[int, ...], bytes_per_entry: int, device: torch.device, remedy: str
) -> None:
    """Refuse work on an array of `shape` that, with all its copies, the device cannot hold."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    needed = bytes_per_entry * math.prod(shape)
    if needed > memory:
        sizes = "×".join(f"{size:,}" for size in shape)
        raise InputError(
            f"{what} can reach {sizes} and need {needed / 1e9:,.0f} GB, "
            f"but {device} has {memory / 1e9:,.0f} GB; {remedy}"
        )
