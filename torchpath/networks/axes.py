"""Find out which axis of a layer's tensor holds the channels, and which the examples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..runtime.notices import warn
from .batches import first_tensor

_CHANNELS_SECOND = (
    "conv",
    "batchnorm",
    "instancenorm",
    "pooling",
    "flatten",
    "upsampling",
    "pixelshuffle",
)
"""The submodules of torch.nn whose layers have their channels on the second axis."""
_CHANNELS_LAST = (
    nn.Linear,
    nn.LayerNorm,
    nn.RMSNorm,
    nn.Embedding,
    nn.RNNBase,
    nn.MultiheadAttention,
)


def _channel_axis(module: nn.Module) -> int | None:
    files = (kind.__module__.removeprefix("torch.nn.modules.") for kind in type(module).__mro__)
    if isinstance(module, nn.GroupNorm) or any(file in _CHANNELS_SECOND for file in files):
        return 1
    # Libraries subclass LayerNorm to normalise the second axis.
    subclassed = isinstance(module, nn.LayerNorm) and type(module) is not nn.LayerNorm
    return -1 if isinstance(module, _CHANNELS_LAST) and not subclassed else None


class _Layout(NamedTuple):
    """A tensor that went into or came out of a layer whose channel axis is known."""

    axis: int
    shape: tuple[int, ...]


class Channels:
    """Records one forward pass, to infer a tensor's layout from the neighbouring layers."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.calls: list[_Layout] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module in self.model.modules():
                if _channel_axis(module) is not None:
                    stack.enter_context(module.register_forward_pre_hook(self._record))
                    stack.enter_context(module.register_forward_hook(self._record))
            yield

    def _record(self, module: nn.Module, *tensors: Any) -> None:
        x = first_tensor(tensors[-1])
        axis = _channel_axis(module)
        if isinstance(x, Tensor) and not x.is_nested and x.ndim > 2 and axis is not None:
            self.calls.append(_Layout(axis, tuple(x.shape)))

    def axis(self, layer: nn.Module, shape: torch.Size, moment: int) -> int:
        """The channel axis of a tensor of `layer`, which was seen after `moment` calls."""
        if (own := _channel_axis(layer)) is not None:
            return own
        before = self.calls[:moment][::-1]
        after = self.calls[moment:]
        for call in [*before[:1], *after[:1]]:
            if call.shape == shape:
                return call.axis
        for call in [*before[:1], *after[:1], *before[1:], *after[1:]]:
            matches = [axis for axis in (1, -1) if shape[axis] == call.shape[call.axis]]
            if matches:
                return matches[0] if len(matches) == 1 else call.axis
        if len(shape) > 3:
            warn(
                "no layer nearby shows which axis holds the channels, so the second axis is "
                "assumed; name a convolution or a linear layer, or pass axes='flatten'"
            )
        return 1 if len(shape) > 3 else -1


def declared_time_first(modules: list[nn.Module]) -> bool | None:
    """Whether the first recurrent or attention layer in `modules` has time first, if any."""
    for module in modules:
        if isinstance(module, nn.TransformerEncoder | nn.TransformerDecoder):
            module = module.layers[0]
        if isinstance(module, nn.TransformerEncoderLayer | nn.TransformerDecoderLayer):
            module = module.self_attn
        if isinstance(module, nn.RNNBase | nn.MultiheadAttention):
            return not module.batch_first
    return None
