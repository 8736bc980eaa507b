"""Keep the caller's autograd, autocast and module state apart from the library's work."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Item = TypeVar("Item")
Module = TypeVar("Module", bound=nn.Module)


@contextmanager
def full_precision(grad: bool = False) -> Iterator[None]:
    """Turn off autocast and inference mode, and record gradients only if `grad`."""
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad))
        yield


def unrecorded(items: Iterator[Item], enabled: bool = True) -> Iterator[Item]:
    """Produce each item in inference mode, which makes small torch calls cheaper."""
    while True:
        with torch.inference_mode() if enabled else nullcontext():
            item = next(items, None)
        if item is None:
            return
        yield item


def snapshot(module: Module, device: torch.device | None = None) -> Module:
    """A float64 copy of `module` that later training cannot change.

    Unlike a deep copy it accepts tensors inside a graph, and keeps them there if gradients are on.
    """

    def clone(value: Any) -> Any:
        if isinstance(value, nn.Module):
            return snapshot(value, device)
        if not isinstance(value, Tensor):
            return value
        dtype = torch.float64 if value.is_floating_point() else value.dtype
        copied = value.to(device or value.device, dtype, copy=True)
        if isinstance(value, nn.Parameter) and not copied.requires_grad:
            return nn.Parameter(copied, requires_grad=False)
        return copied

    twin = copy.copy(module)
    vars(twin).update({name: clone(value) for name, value in vars(module).items()})
    for table in ("_parameters", "_buffers", "_modules"):
        vars(twin)[table] = {name: clone(value) for name, value in vars(module)[table].items()}
    return twin
