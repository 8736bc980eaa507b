"""Run a network in evaluation mode, and leave it exactly as it was."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .streams import random_streams_kept


@contextmanager
def undisturbed(model: nn.Module, *loaders: Any) -> Iterator[None]:
    """No training mode and no gradients. Attributes, buffers and random streams are put back."""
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
        stack.enter_context(values_kept(model.buffers()))  # Observers learn in any mode.
        for module in modules:
            stack.enter_context(_attributes_kept(module))
            if isinstance(module, torch.jit.ScriptModule):
                stack.callback(setattr, module, "training", module.training)
            # Not eval(), which some layers override to merge weights, at a cost in rounding.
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
    plain = (t for t in tensors if type(t) in (Tensor, nn.Parameter) and t.layout == torch.strided)
    saved = [(t, t.detach().clone()) for t in plain if not (t.is_meta or t.is_nested)]
    try:
        yield
    finally:
        for tensor, value in saved:
            if tensor.shape != value.shape:
                tensor.data = value
            elif not torch.equal(tensor, value):
                with torch.inference_mode(tensor.is_inference()):
                    tensor.data.copy_(value)
