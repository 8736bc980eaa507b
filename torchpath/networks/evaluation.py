"""Run a network in evaluation mode, and leave it exactly as it was."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .batches import leaves
from .streams import random_streams_kept

_OPERATORS = ("setitem", "iadd", "isub", "imul", "itruediv", "idiv", "ipow")
_WRITING_OPERATORS = {f"__{name}__" for name in _OPERATORS}
_FLAG_SETTERS = {"requires_grad_", "detach_", "share_memory_"}
"""These have the name of an in-place function, but change no values."""


@contextmanager
def undisturbed(model: nn.Module, *loaders: Any) -> Iterator[None]:
    """Disable training mode and gradients, and restore attributes, buffers and random states."""
    modules = list(model.modules())
    with ExitStack() as stack:
        stack.enter_context(random_streams_kept(*loaders, *modules))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if "torch._dynamo" in sys.modules:  # Compiled code would not run a new hook.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # Attention's fast path skips hooks, and hides how long its padded sequences were.
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        # Quantization observers update in any mode.
        stack.enter_context(values_kept(model.buffers()))
        for module in modules:
            stack.enter_context(_attributes_kept(module))
            if isinstance(module, torch.jit.ScriptModule):
                stack.callback(setattr, module, "training", module.training)
            # Avoid eval(): some layers override it to merge weights, which adds rounding error.
            module.training = False
        yield


@contextmanager
def _attributes_kept(module: nn.Module) -> Iterator[None]:
    table = vars(module)
    own = [v for k, v in table.items() if k == "_buffers" or not k.startswith("_")]
    saved = [(v, v.copy()) for v in (table, *own) if type(v) in (dict, list)]
    try:
        yield
    finally:
        for container, content in saved:
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(content)


@contextmanager
def values_kept(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Undo whatever is written into these tensors."""
    saved = [(t, t.detach().clone()) for t in tensors if _is_plain(t)]
    try:
        yield
    finally:
        for tensor, value in saved:
            if tensor.shape != value.shape:
                tensor.data = value
            elif not torch.equal(tensor, value):
                with torch.inference_mode(tensor.is_inference()):
                    tensor.data.copy_(value)


@contextmanager
def parameters_kept(parameters: list[nn.Parameter]) -> Iterator[None]:
    """Restore the values, gradients and `requires_grad` of parameters after a training step.

    A parameter is copied only just before it is modified, as in the update of a teacher network. A
    frozen backbone therefore takes no extra memory.
    """
    flags = [(parameter, parameter.requires_grad, parameter.grad) for parameter in parameters]
    values = [(parameter, parameter.data) for parameter in parameters if _is_plain(parameter)]
    writes = _CopyOnWrite([data for _, data in values])
    for parameter in parameters:
        parameter.grad = None
    try:
        with writes:
            yield
    finally:
        for data, original in writes.originals:
            data.copy_(original)
        for parameter, data in values:
            parameter.data = data
        for parameter, requires_grad, gradient in flags:
            parameter.requires_grad = requires_grad
            parameter.grad = gradient


class _CopyOnWrite(TorchFunctionMode):
    """Copies each of some tensors just before the first in-place function on its memory."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self.originals: list[tuple[Tensor, Tensor]] = []
        self.unwritten: dict[int, list[Tensor]] = defaultdict(list)
        for tensor in tensors:
            self.unwritten[tensor.untyped_storage().data_ptr()].append(tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        targets = [kwargs.get("out")]
        if _is_in_place(getattr(func, "__name__", "")):
            targets.append(args[0] if args else kwargs.get("tensor"))

        for target in filter(_is_plain, leaves(targets)):
            for tensor in self.unwritten.pop(target.untyped_storage().data_ptr(), ()):
                self.originals.append((tensor, tensor.clone()))
        return func(*args, **kwargs)


def _is_in_place(function: str) -> bool:
    if function.endswith("__"):
        return function in _WRITING_OPERATORS
    return function.endswith("_") and function not in _FLAG_SETTERS


def _is_plain(value: Any) -> bool:
    """Whether `value` is a dense tensor with memory of its own."""
    if type(value) not in (Tensor, nn.Parameter):
        return False
    return value.layout == torch.strided and not (value.is_meta or value.is_nested)
