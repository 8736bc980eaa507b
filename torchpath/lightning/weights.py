"""Which weights a trace belongs to, when other callbacks average them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from ..modules import KernelLayer
from ..networks.fingerprints import digest
from ..networks.layers import is_a
from .module_steps import callbacks_of


def averagers(trainer: Trainer) -> list[Any]:
    return callbacks_of(trainer, "WeightAveraging", "StochasticWeightAveraging")


def follow_averagers(trainer: Trainer, callback: Any) -> None:
    """Move `callback` after the weight averagers, so that it sees the averaged weights."""
    # A new list, since the Trainer is iterating over the old one.
    order = list(vars(trainer)["callbacks"])
    last = max(map(order.index, averagers(trainer)), default=0)
    if order.index(callback) < last:
        order.insert(last, order.pop(order.index(callback)))
        vars(trainer)["callbacks"] = order


@contextmanager
def averaged(trainer: Trainer, module: LightningModule, swap: bool) -> Iterator[None]:
    """If `swap`, temporarily load the moving average, which is what gets validated and saved."""
    with ExitStack() as stack:
        for callback in averagers(trainer) if swap else ():
            if is_a(callback, "WeightAveraging"):
                callback.on_validation_epoch_start(trainer, module)
                stack.callback(callback.on_validation_epoch_end, trainer, module)
        yield


def fingerprint(module: LightningModule) -> str:
    """A digest of a sample of the weights, which is the same on every device, pruned or not."""
    named = chain(module.named_parameters(), module.named_buffers())
    return digest((t for name, t in named if not name.endswith("weight_mask")), module.device)


def has_old_kernel_layer(state: dict[str, Any], module: LightningModule) -> bool:
    """Whether `state` holds a `KernelLayer` from a release in which it had a batch norm."""
    names = (name for name, layer in module.named_modules() if isinstance(layer, KernelLayer))
    return any(f"{name}.norm.running_var" in state for name in names)
