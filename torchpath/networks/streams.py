"""Save and restore the random number generators that a loader or a network uses."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from ..linalg import draws

_KINDS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_PARTS = ("sampler", "batch_sampler", "dataset", "_sampler")
"""Where a loader keeps its parts. The last is in Lightning's distributed wrapper of a sampler."""


@contextmanager
def random_streams_kept(*holders: Any, replay: bool = False) -> Iterator[None]:
    """Restore the global generators, and those of the holders, their samplers and data sets.

    With `replay`, the host's generators give the same draws every time that the context is entered.
    """
    streams = [torch.default_generator, random, np.random, *_owned(holders)]
    with ExitStack() as stack:
        for stream in streams:
            stack.callback(_restorer(stream))
        if replay:
            seeds = draws.generator().integers(2**32, size=len(streams)).tolist()
            for stream, seed in zip(streams, seeds, strict=True):
                _seed(stream, seed)
        if (accelerator := _accelerator()) is not None:
            stack.callback(_restore_if_changed, accelerator, accelerator.get_rng_state())
        yield


def _accelerator() -> Any:
    """torch.cuda, torch.mps or a similar module, if this process uses one."""
    if torch.cuda.is_initialized():
        return torch.cuda
    device = torch.accelerator.current_accelerator(check_available=True)
    module = None if device is None else torch.get_device_module(device)
    in_use = hasattr(module, "get_rng_state") and getattr(module, "is_initialized", lambda: True)()
    return module if in_use else None


def _restore_if_changed(accelerator: Any, state: torch.Tensor) -> None:
    # Setting CUDA's state reseeds cuDNN's dropout, even to the value that it has.
    if not torch.equal(accelerator.get_rng_state(), state):
        accelerator.set_rng_state(state)


def _owned(holders: tuple[Any, ...]) -> Iterator[Any]:
    for holder in holders:
        for value in getattr(holder, "__dict__", {}).values():
            # SystemRandom has no state to restore.
            if isinstance(value, _KINDS) and not isinstance(value, random.SystemRandom):
                yield value
        parts = (getattr(holder, name, None) for name in _PARTS)
        yield from _owned(tuple(p for p in parts if p is not None and p is not holder))


def _restorer(stream: Any) -> Callable[[], Any]:
    if isinstance(stream, np.random.Generator):
        return partial(setattr, stream.bit_generator, "state", stream.bit_generator.state)
    if hasattr(stream, "getstate"):
        return partial(stream.setstate, stream.getstate())
    return partial(stream.set_state, stream.get_state())


def _seed(stream: Any, seed: int) -> None:
    if isinstance(stream, np.random.Generator):
        stream.bit_generator.state = type(stream.bit_generator)(seed).state
    elif isinstance(stream, torch.Generator):
        stream.manual_seed(seed)
    else:
        stream.seed(seed)
