"""Which layers a model can be written into."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..errors import InputError
from ..modules import KernelLayer
from .batches import leaves

Head = nn.Linear | KernelLayer
USE_MODULE = "fit the model without writing it, and use solution.module().float() as the head"
_PARAMETERS = {"weight", "bias", "centres", "log_bandwidth"}


def writable(model: nn.Module, layer: nn.Module) -> Head:
    """Return `layer`, after checking that a solution can be written into it with no side effect."""
    held = dict(layer.named_parameters(recurse=False))
    if hasattr(layer, "weight_mask") and "weight_orig" in held:
        held["weight"] = held.pop("weight_orig")
    forwards = (nn.Linear.forward, KernelLayer.forward)
    owners = (m for m in model.modules() if m is not layer)
    elsewhere = {id(p) for m in owners for p in m.parameters(recurse=False)}
    if not isinstance(layer, Head) or type(layer).forward not in forwards:
        fault = f"is a {type(layer).__name__}"
    elif parametrize.is_parametrized(layer) or "weight" not in held or set(held) - _PARAMETERS:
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
        f"pruning or write=True needs a plain nn.Linear or KernelLayer, but the layer {fault}; "
        f"{USE_MODULE}"
    )


def remove_torch_pruning(layer: nn.Module) -> None:
    """Take off any mask of `torch.nn.utils.prune`, which would hide the new weights."""
    if hasattr(layer, "weight_mask"):
        prune.remove(layer, "weight")


def require_last(model: nn.Module, name: str, layer: Head, run: Callable[[], Any]) -> None:
    """Refuse a hidden layer: one whose outputs reach another layer's weights during `run`."""
    flow = _Dataflow(model, layer.out_features)
    try:
        with layer.register_forward_hook(flow.start), flow:
            run()
    finally:
        if flow.reached is not None:
            raise InputError(
                f"layer {name!r} is a hidden layer: its outputs feed the weights "
                f"{flow.reached!r}. The sparse model predicts the targets, so it would destroy "
                "the features that those weights expect; name the network's last layer"
            )


class _Dataflow(TorchFunctionMode):
    """Tracks a layer's outputs through torch's functions, until one also uses a weight matrix."""

    def __init__(self, model: nn.Module, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.reached: str | None = None
        self.downstream = WeakIdKeyDictionary()
        # Each parameter's name, which its transposes, casts and the like inherit.
        self.weights = WeakIdKeyDictionary()
        for name, parameter in model.named_parameters():
            self.weights[parameter] = name

    def start(self, _: nn.Module, __: Any, output: Tensor) -> None:
        self.downstream[output] = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})

        name = getattr(func, "__name__", "")
        operands = _operands(name, _tensors((args, kwargs)))
        results = _tensors(args[0] if name == "__setitem__" else result)
        outputs = [tensor for tensor in operands if tensor in self.downstream]
        weights = [tensor for tensor in operands if tensor in self.weights]
        if outputs:
            self.downstream.update((tensor, True) for tensor in results)
            for weight in weights:
                if self.reached is None and self._mixes(weight, outputs[0], results):
                    self.reached = self.weights[weight]
        elif weights and len(weights) == len(operands):
            self.weights.update((tensor, self.weights[weights[0]]) for tensor in results)
        return result

    def _mixes(self, weight: Tensor, output: Tensor, results: list[Tensor]) -> bool:
        """Whether `weight` is more than a temperature or an offset for each output."""
        if weight.ndim < 2:
            return False
        return weight.numel() > self.outputs or any(r.shape != output.shape for r in results)


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(value) if isinstance(leaf, Tensor)]


def _operands(function: str, tensors: list[Tensor]) -> list[Tensor]:
    """The arguments whose values a function reads, and not only their shape, dtype or device."""
    if function.startswith("new_") or function.endswith("_like"):
        return []
    return tensors[:1] if function == "to" or function.endswith("_as") else tensors
