"""Which weights a trace belongs to, when other callbacks average them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from .steps import callbacks_of, is_a

_SAMPLES = 64
"""Entries of each tensor that tell whether it has changed. A step changes nearly all."""


def averagers(trainer: Trainer) -> list[Any]:
    return callbacks_of(trainer, "WeightAveraging", "StochasticWeightAveraging")


def follow_averagers(trainer: Trainer, callback: Any) -> None:
    """Have the Trainer call `callback` after they have put their weights into the module."""
    order = list(vars(trainer)["callbacks"])  # A new list, since the Trainer is reading the old.
    last = max(map(order.index, averagers(trainer)), default=0)
    if order.index(callback) < last:
        order.insert(last, order.pop(order.index(callback)))
        vars(trainer)["callbacks"] = order


@contextmanager
def averaged(trainer: Trainer, module: LightningModule, swap: bool) -> Iterator[None]:
    """If `swap`, put in the moving average, which is what gets validated and saved."""
    with ExitStack() as stack:
        for callback in averagers(trainer) if swap else ():
            if is_a(callback, "WeightAveraging"):
                callback.on_validation_epoch_start(trainer, module)
                stack.callback(callback.on_validation_epoch_end, trainer, module)
        yield


def fingerprint(module: LightningModule) -> str:
    """A digest of a sample of the weights, which is the same on every device, pruned or not."""
    samples = []
    for name, tensor in chain(module.named_parameters(), module.named_buffers()):
        local = getattr(tensor, "to_local", tensor.detach)().detach()
        plain = type(local) is torch.Tensor and local.layout == torch.strided and not local.is_meta
        if plain and local.is_floating_point() and not name.endswith("weight_mask"):
            entries = local.flatten()[:: max(1, local.numel() // _SAMPLES) | 1]
            samples.append(entries.to(module.device, torch.float32))
    data = torch.cat(samples).cpu().numpy().tobytes() if samples else b""
    return hashlib.sha256(data).hexdigest()
