"""Keep the caller's autograd, autocast and module state apart from the library's work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Item = TypeVar("Item")
Module = TypeVar("Module", bound=nn.Module)
_TABLES = ("_parameters", "_buffers", "_modules")
_inference_mode = torch._C._InferenceMode
"""The guard behind torch.inference_mode, which restores all of autograd's modes. Ctrl-C can land
inside that wrapper, and a guard that is then left open undoes them whenever it is collected."""
_BACKENDS: Any = torch.backends.mkldnn.matmul, torch.backends.cuda.matmul  # type: ignore[attr-defined]


@contextmanager
def without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Float32 products keep all their bits, which every estimate of rounding counts on."""
    lowered = [(b, b.fp32_precision) for b in _BACKENDS if b.fp32_precision in ("tf32", "bf16")]
    try:
        for backend, _ in lowered:
            backend.fp32_precision = "ieee"
        yield
    finally:
        for backend, before in lowered:
            backend.fp32_precision = before


@contextmanager
def full_precision(grad: bool = False) -> Iterator[None]:
    """Turn off autocast, TF32 and inference mode, and record gradients only if `grad`."""
    with without_autocast(), _without_tf32(), _inference_mode(False):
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
    """A module that shares this one's tensors and submodules, in tables of its own."""
    # copy.copy goes through __getstate__, which a parametrized module refuses.
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    vars(twin).update({table: dict(vars(module)[table]) for table in _TABLES})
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
            return value
        # MPS has no float64, so moving and casting are two steps.
        moved = value.to(device or value.device)
        copied = moved.to(dtype if value.is_floating_point() else value.dtype, copy=True)
        if isinstance(value, nn.Parameter) and not copied.requires_grad:
            return nn.Parameter(copied, requires_grad=False)
        return copied

    twin = shallow_copy(vars(module)["_modules"].get("_orig_mod", module))
    for table in (vars(twin), *(vars(twin)[name] for name in _TABLES)):
        table.update({name: clone(value) for name, value in table.items()})
    return twin
