"""Which layers can be written, and how a written layer keeps its zeros through training."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize, prune

from ..errors import InputError
from ..modules import KernelLayer
from ..runtime.state import full_precision

Head = nn.Linear | KernelLayer
_UNMASKED = {"bias", "centres", "log_bandwidth"}
"""The parameters that a head may have beside its weight."""


def writable(model: nn.Module, layer: nn.Module) -> Head:
    """`layer`, if writing its parameters changes what it computes, and nothing else."""
    held = dict(layer.named_parameters(recurse=False))
    plain = {"weight_orig" if hasattr(layer, "weight_mask") else "weight"}
    forwards = (nn.Linear.forward, KernelLayer.forward)
    owners = (m for m in model.modules() if m is not layer)
    elsewhere = {id(p) for m in owners for p in m.parameters(recurse=False)}
    if not isinstance(layer, Head) or type(layer).forward not in forwards:
        fault = f"is a {type(layer).__name__}"
    elif parametrize.is_parametrized(layer) or set(held) - _UNMASKED != plain:
        fault = "computes its weight from other parameters"
    elif layer.weight.ndim != 2 or any(
        type(p) is not nn.Parameter or not p.is_floating_point() for p in held.values()
    ):
        fault = "has sharded, quantized or unbuilt weights"
    elif any(id(p) in elsewhere for p in held.values()):
        fault = "shares a parameter with another layer"
    else:
        return layer
    raise InputError(
        f"write=True needs a plain nn.Linear or KernelLayer, but the layer {fault}; drop "
        "write=True, and use callback.solution.module() as the head"
    )


@full_precision()
def mask(layer: Head, kept: Tensor) -> None:
    """Prune `layer` to the entries `kept`. Its state dict stays that of a plain layer."""
    if kept.shape != layer.weight.shape:
        raise InputError("the checkpoint's mask is that of a layer of another shape")
    if not hasattr(layer, "weight_mask"):
        if bool(kept.all()):
            return
        prune.identity(layer, "weight")
        _bias_last(layer)
        layer.register_forward_hook(_detach)
        layer.register_state_dict_post_hook(_to_plain)
        layer.register_load_state_dict_pre_hook(_from_plain)
        layer.register_load_state_dict_post_hook(_recompute)
    layer.get_buffer("weight_mask").copy_(kept)
    _recompute(layer)


@full_precision()
def release(layer: nn.Module) -> None:
    """Undo `mask`: the layer keeps its zeros, and is a plain layer again."""
    if _detach not in vars(layer)["_forward_hooks"].values():
        return
    if hasattr(layer, "weight_mask"):  # Lightning's ModelPruning takes the masks off every layer.
        prune.remove(layer, "weight")
    _bias_last(layer)
    # A copy of the layer has the hooks too, and no handles to remove them by.
    for hooks in (v for name, v in vars(layer).items() if name.endswith("_hooks")):
        for key, hook in list(hooks.items()):
            if getattr(hook, "hook", hook) in (_detach, _to_plain, _from_plain, _recompute):
                del hooks[key]


def _bias_last(layer: nn.Module) -> None:
    """Undo pruning's change to the order of the parameters, by which an optimizer's state goes."""
    bias = layer.get_parameter("bias") if layer.bias is not None else None
    del layer.bias
    layer.register_parameter("bias", bias)


def _recompute(layer: nn.Module, *_: Any) -> None:
    if not hasattr(layer, "weight_mask"):
        return
    weight = layer.get_parameter("weight_orig").detach() * layer.get_buffer("weight_mask")
    vars(layer)["weight"] = weight


def _detach(layer: nn.Module, *_: Any) -> None:
    """Pruning leaves a weight that is inside a graph, and no module with one can be copied."""
    if "weight" in vars(layer):
        vars(layer)["weight"] = vars(layer)["weight"].detach()


def _to_plain(layer: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if prefix + "weight_orig" in state:
        weight = state.pop(prefix + "weight_orig") * state.pop(prefix + "weight_mask")
        state[prefix + "weight"] = weight


def _from_plain(layer: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if hasattr(layer, "weight_mask") and prefix + "weight" in state:
        weight = state.pop(prefix + "weight")
        state[prefix + "weight_orig"], state[prefix + "weight_mask"] = weight, weight != 0
