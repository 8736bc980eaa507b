"""Keep the pruned weights of a layer at zero while it trains.

The layer keeps its own parameters, so optimizers, DDP and state dicts are unaffected. The gradients
of the pruned weights are masked, so that they do not count in gradient clipping. Those weights are
also set to zero after every optimizer step, since momentum or a preconditioner can still move them.
"""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ..errors import InputError
from ..runtime.notices import warn
from .head import remove_torch_pruning


class Mask:
    """The pruned weights of one layer, with the hooks that keep them at zero."""

    def __init__(self, kept: Tensor) -> None:
        self.pruned = ~kept.bool()
        self.handles: list[RemovableHandle] = []
        self.hooked: weakref.ref[Tensor] | None = None

    def apply(self, layer: nn.Module) -> None:
        weight = layer.weight
        if type(weight) is not nn.Parameter or weight.shape != self.pruned.shape:
            raise InputError(
                "a pruned layer has been sharded, quantized or parametrized, so its pruned "
                "weights cannot be kept at zero; call remove() on the result of tp.prune first"
            )
        # Through .data, since another optimizer may step between this layer's forward and backward.
        weight.data.masked_fill_(self._on(weight.device), 0)

        # Moving a module to some devices replaces its parameters.
        if self.hooked is None or self.hooked() is not weight:
            self._mask_gradients(weight)

    def _on(self, device: torch.device) -> Tensor:
        self.pruned = self.pruned.to(device)
        return self.pruned

    def _mask_gradients(self, weight: Tensor) -> None:
        # A hook cannot be registered on a frozen weight, but the weight may be unfrozen later.
        trains = weight.requires_grad
        weight.requires_grad = True
        hook = unserializable_hook(lambda grad: grad.masked_fill(self._on(grad.device), 0))
        self.handles.append(weight.register_hook(hook))
        weight.requires_grad = trains
        self.hooked = weakref.ref(weight)


_MASKS: weakref.WeakKeyDictionary[nn.Module, Mask] = weakref.WeakKeyDictionary()
_STEP_HOOKS: list[RemovableHandle] = []
"""The global optimizer hook, which stays registered while any layer has a mask."""


def hold(layer: nn.Module, kept: Tensor) -> Mask:
    """Keep the weights of `layer` at zero outside `kept`, in place of any earlier mask."""
    remove_torch_pruning(layer)
    if kept.shape != layer.get_parameter("weight").shape:
        raise InputError(
            "the pruning mask in the checkpoint has another shape than the layer's weight; load a "
            "checkpoint of this network"
        )
    release(layer)

    mask = Mask(kept)
    mask.apply(layer)
    mask.handles.append(layer.register_load_state_dict_post_hook(_after_loading))
    _MASKS[layer] = mask
    if not _STEP_HOOKS:
        _STEP_HOOKS.append(register_optimizer_step_post_hook(_after_step))
    return mask


def mask_of(layer: nn.Module) -> Mask | None:
    return _MASKS.get(layer)


def release(layer: nn.Module) -> None:
    """Remove the layer's hooks. Its zeros stay until training moves them."""
    mask = _MASKS.pop(layer, None)
    if mask is not None:
        for handle in mask.handles:
            handle.remove()
    if _STEP_HOOKS and not _MASKS:
        _STEP_HOOKS.pop().remove()


def _after_step(*_: Any) -> None:
    for layer, mask in list(_MASKS.items()):
        mask.apply(layer)


def _after_loading(layer: nn.Module, _: Any) -> None:
    """Mask the zeros of the loaded weights instead, if the old mask would erase some of them."""
    mask = mask_of(layer)
    if mask is None:  # A copy of a masked layer has this hook too.
        return
    pruned = layer.get_parameter("weight").detach() == 0
    if not bool((mask.pruned.to(pruned.device) & ~pruned).any()):
        return

    before = int((~mask.pruned).sum())
    after = int((~pruned).sum())
    if after > before:
        warn(
            f"a state dict with {after} nonzero weights was loaded into a layer that was pruned "
            f"to {before}; prune it again to restore the budget"
        )
    mask.pruned = pruned
