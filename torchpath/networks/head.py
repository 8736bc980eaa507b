"""Write a solution into an nn.Linear, and keep its zeros through further training."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune

from ..errors import InputError
from ..inputs.state import full_precision
from ..objectives.parametrization import LinearParametrization
from ..results.solution import Solution, state_of

_NEVER = -1e4
"""The logit of a class that no row has. It fits in float16, and its probability is zero."""


def writable(model: nn.Module, layer: nn.Module) -> nn.Linear:
    """`layer`, if writing its weight and bias changes what it computes, and nothing else."""
    held = dict(layer.named_parameters(recurse=False))
    plain = {"weight_orig" if hasattr(layer, "weight_mask") else "weight"}
    owners = (m for m in model.modules() if m is not layer)
    elsewhere = {id(p) for m in owners for p in m.parameters(recurse=False)}
    if not isinstance(layer, nn.Linear) or type(layer).forward is not nn.Linear.forward:
        fault = f"is a {type(layer).__name__}"
    elif parametrize.is_parametrized(layer) or set(held) - {"bias"} != plain:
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
        f"write=True needs a plain nn.Linear, but the layer {fault}; drop write=True, and use "
        "callback.solution.module() as the head"
    )


@full_precision()
def write(layer: nn.Linear, solution: Solution) -> Tensor:
    """Make `layer` compute the solution's linear predictor, and return its mask."""
    parametrization = state_of(solution).parametrization
    if type(parametrization) is not LinearParametrization:
        raise InputError("write=True needs a linear model, not a kernel or graphical one")
    coef, bias = solution.coef.view(parametrization.outputs, -1), solution.intercept.view(-1)
    classes, outputs = parametrization.classes or [], layer.out_features
    if classes and len(coef) == 1 < outputs:
        coef, bias = torch.cat([-coef, coef]) / 2, torch.cat([-bias, bias]) / 2
    if (
        0 < len(classes) < outputs
        and set(classes) <= set(range(outputs))
        and layer.bias is not None
    ):
        rows = torch.tensor(classes, device=coef.device).long()
        coef = coef.new_zeros(outputs, coef.shape[1]).index_copy(0, rows, coef)
        bias = bias.new_full((outputs,), _NEVER).index_copy(0, rows, bias)
    if coef.shape != layer.weight.shape:
        raise InputError(
            f"the solution has shape {tuple(coef.shape)}, but the layer's weight has "
            f"{tuple(layer.weight.shape)}; is a class missing from the rows gathered?"
        )
    if layer.bias is None and parametrization.intercept:
        raise InputError("the layer has no bias; pass loss_args={'intercept': False}")
    coef, bias = (t.to(layer.weight.dtype) for t in (coef, bias))
    if not (coef.isfinite().all() and bias.isfinite().all()):
        raise InputError(f"the solution is too large for the layer's {layer.weight.dtype}")
    getattr(layer, "weight_orig", layer.weight).copy_(coef)
    if layer.bias is not None:
        layer.bias.copy_(bias)
    mask(layer, coef != 0)
    return (coef != 0).cpu()


@full_precision()
def mask(layer: nn.Linear, kept: Tensor) -> None:
    """Prune `layer` to the entries `kept`. Its state dict stays that of a plain nn.Linear."""
    if kept.shape != layer.weight.shape:
        raise InputError("the checkpoint's mask is that of a layer of another shape")
    if not hasattr(layer, "weight_mask"):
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
    """Undo `mask`: the layer keeps its zeros, and is a plain nn.Linear again."""
    if _detach not in vars(layer)["_forward_hooks"].values():
        return
    prune.remove(layer, "weight")
    _bias_last(layer)
    # A copy of the layer has the hooks too, and no handles to remove them by.
    for hooks in (v for name, v in vars(layer).items() if name.endswith("_hooks")):
        for key, hook in list(hooks.items()):
            if getattr(hook, "hook", hook) in (_detach, _to_plain, _from_plain, _recompute):
                del hooks[key]


def _bias_last(layer: nn.Module) -> None:
    """An optimizer's saved state goes by the order of the parameters, which pruning changes."""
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
