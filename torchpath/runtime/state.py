"""Keep the caller's autograd, autocast and module state apart from the library's work."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .precision import without_tf32

Item = TypeVar("Item")
Module = TypeVar("Module", bound=nn.Module)
TABLES = ("_parameters", "_buffers", "_modules")
"""The dictionaries in which a module keeps its tensors and its submodules."""
_inference_mode = torch._C._InferenceMode
"""The guard behind torch.inference_mode, which restores all of autograd's modes.

It is used directly because Ctrl-C can interrupt the public wrapper and leave the guard open. An
open guard resets the modes at an arbitrary later time, when it is garbage collected.
"""


@contextmanager
def without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def full_precision(grad: bool = False) -> Iterator[None]:
    """Turn off autocast, TF32 and inference mode, and record gradients only if `grad`."""
    with without_autocast(), without_tf32(), _inference_mode(False):
        torch.set_grad_enabled(grad)
        yield


def unrecorded(items: Iterator[Item], enabled: bool = True) -> Iterator[Item]:
    """Produce each item in inference mode, which makes small torch calls cheaper."""
    while True:
        with _inference_mode(True) if enabled else nullcontext():
            item = next(items, None)
        if item is None:
            return
        yield item


def shallow_copy(module: Module) -> Module:
    """A module that shares this one's tensors and submodules, but has its own dictionaries."""
    # copy.copy goes through __getstate__, which a parametrized module refuses.
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    vars(twin).update({table: dict(vars(module)[table]) for table in TABLES})
    vars(twin).pop("_compiled_call_impl", None)  # It would call the original.
    return twin


def snapshot(
    module: Module, device: torch.device | None = None, dtype: torch.dtype = torch.float64
) -> Module:
    """An uncompiled copy of `module` in `dtype`, which later training cannot change.

    Unlike a deep copy it accepts tensors inside a graph, and keeps them there if gradients are on.
    """

    def clone(value: Any) -> Any:
        if isinstance(value, nn.Module):
            return snapshot(value, device, dtype)
        if not isinstance(value, Tensor):
            return _copied_data(value)
        # MPS has no float64, so moving and casting are two steps.
        moved = value.to(device or value.device)
        copied = moved.to(dtype if value.is_floating_point() else value.dtype, copy=True)
        if isinstance(value, nn.Parameter) and not copied.requires_grad:
            return nn.Parameter(copied, requires_grad=False)
        return copied

    twin = shallow_copy(vars(module)["_modules"].get("_orig_mod", module))
    attributes = vars(twin)
    for table in TABLES:
        attributes[table] = {name: clone(value) for name, value in attributes[table].items()}
    attributes.update({name: clone(v) for name, v in attributes.items() if name not in TABLES})
    return twin


def _copied_data(value: Any) -> Any:
    """Copy a tensor or an array, or a list, tuple or dictionary that may contain them."""
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, np.ndarray) and value.flags.writeable and not isinstance(value, np.memmap):
        return value.copy()
    if type(value) in (list, tuple) and value:
        return type(value)(map(_copied_data, value))
    if type(value) is dict and value:
        return {key: _copied_data(item) for key, item in value.items()}
    return value


def copied_callable(function: Any) -> Any:
    """Copy a callable object, so that later changes to it do not alter any result.

    A plain function has no state to copy. While gradients are recorded, they must reach the tensors
    of the original, so the copy is then shallow.
    """
    if inspect.isfunction(function) or inspect.isbuiltin(function):
        return function
    for make_copy in [copy.copy] if torch.is_grad_enabled() else [copy.deepcopy, copy.copy]:
        # An object that holds a lock, a file or a tensor inside a graph may raise anything.
        with suppress(Exception):
            return make_copy(function)
    return function
