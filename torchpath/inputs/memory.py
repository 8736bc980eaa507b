"""Refuse work that cannot fit on its device."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from ..errors import InputError

_MAX_UNCHECKED_BYTES = 2**20
"""Allocations of up to this many bytes skip the check, which keeps small problems fast."""
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(
    what: str, shape: tuple[int, ...], bytes_per_entry: int, device: torch.device, remedy: str
) -> None:
    """Refuse work on an array of `shape` that, with all its copies, the device cannot hold."""
    needed = bytes_per_entry * math.prod(shape)
    if needed > _MAX_UNCHECKED_BYTES and needed > (memory := _capacity(device)):
        sizes = "×".join(f"{size:,}" for size in shape)
        raise InputError(
            f"{what} can reach {sizes} and need {needed / 1e9:,.1f} GB, "
            f"but this process has {memory / 1e9:,.1f} GB on {device}; {remedy}"
        ) from MemoryError()


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed, or `require_memory` saw that it would."""
    causes = error, error.__cause__
    return any(isinstance(cause, MemoryError | torch.OutOfMemoryError) for cause in causes)


def free_memory(device: torch.device) -> int:
    """The bytes that torch can still allocate on a CUDA device, those in its cache included."""
    free, _ = torch.cuda.mem_get_info(device)
    return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def _capacity(device: torch.device) -> float:
    """The least of the limits of the machine, the container and the process, in bytes."""
    if device.type == "cuda":
        return free_memory(device)
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource  # Windows has neither.

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in (*limits, *_container_limits()) if limit > 0)


@cache
def _container_limits() -> list[int]:
    limits = []
    for file in _container_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits


def _container_files() -> Iterator[Path]:
    """The memory limits of this process's control group and of those above it, in both versions."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, group = line.split(":", 2)
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                if not kinds:
                    yield _CGROUPS / folder / "memory.max"
                elif "memory" in kinds.split(","):
                    yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"
