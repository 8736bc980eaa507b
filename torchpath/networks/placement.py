"""Choose the device for a fit. Training has priority for the accelerator's memory."""

from __future__ import annotations

import gc
import math
from collections.abc import Callable
from typing import TypeVar

import torch

from ..inputs.arrays import common_device
from ..inputs.memory import free_memory, is_out_of_memory
from ..linalg.shards import Shards
from ..runtime.notices import warn
from .layer_rows import LayerRows

Result = TypeVar("Result")

_COPIES = 8
"""A linear fit with validation data needs up to this multiple of its features' size in float32.

Graphs and kernels can need more. They are refitted on the host if the device runs out of memory.
"""


def room_for_features(device: torch.device | None) -> float:
    """The bytes of features that can be fitted in the memory that training has left free."""
    if device is None or device.type != "cuda":
        return math.inf
    return free_memory(device) / _COPIES


def fit_on_device_or_host(
    fit: Callable[[list[LayerRows]], Result],
    parts: list[LayerRows],
    device: torch.device | None,
    shards: Shards,
) -> Result:
    """Run `fit(parts)` on the network's `device` if it has enough memory, and else on the host.

    All ranks make the same choice, because they need identical rounding to take the same steps.
    """
    if device is None or common_device(network=torch.empty(0, device=device)).type == "cpu":
        return fit([part.to("cpu") for part in parts])

    if not any(shards.gather(any(part.features.is_cpu for part in parts))):
        try:
            with shards.together():
                return fit(parts)
        except Exception as error:
            if not any(shards.gather(is_out_of_memory(error))):
                raise
        gc.collect()  # The failed solver holds its tensors in reference cycles.

    warn(
        "the device has too little free memory to fit the sparse model, so it is fitted on the "
        "CPU, which is slower; lower max_rows to keep it on the device"
    )
    return fit([part.to("cpu") for part in parts])
