"""Refuse work that cannot fit on its device."""

from __future__ import annotations

import os

import torch

from ..errors import InputError


def require_memory(what: str, size: int, matrices: int, device: torch.device, remedy: str) -> None:
    """Refuse work on several float64 matrices of `size`×`size` that the device cannot hold."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    needed = 8 * matrices * size**2
    if needed > memory:
        raise InputError(
            f"{what} can reach {size:,}×{size:,} and need {needed / 1e9:,.0f} GB, "
            f"but {device} has {memory / 1e9:,.0f} GB; {remedy}"
        )
