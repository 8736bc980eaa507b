"""Find the network inside DDP's or Fabric's wrapper, and the ranks that train it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from ..errors import InputError
from ..linalg.shards import Shards
from .fingerprints import digest
from .head import USE_MODULE
from .layers import find_layer, is_a
from .runner import Runner, in_training_mode

_FABRIC = "_FabricModule"


@dataclass(eq=False, kw_only=True)
class _FabricRunner(Runner):
    """Applies the input conversion and the precision that Fabric's wrapper normally applies."""

    precision: Any

    def prepared(self, batch: Any) -> Any:
        return self.precision.convert_input(batch)

    def autocast(self) -> AbstractContextManager[Any]:
        return self.precision.forward_context()


def runner_of(
    model: nn.Module, layer: str, optimizer: Any, bar: Callable[[Iterable[Any]], Iterable[Any]]
) -> tuple[Runner, str]:
    """A runner of the bare network, and the layer's name in it.

    The wrappers are not called, since they would wait for the other ranks at every batch.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be an nn.Module, not a {type(model).__name__}")
    optimizers = _optimizers(optimizer)
    *wrappers, network = _nest(model)
    _refuse_master_weights([*wrappers, network, *optimizers])

    name = _name_in(network, model, layer)
    parallel = next((w for w in wrappers if isinstance(w, DistributedDataParallel)), None)
    # Assume that a network in evaluation mode was just loaded or validated, and will train whole.
    every_part = frozenset(name for name, _ in network.named_modules())
    fields: dict[str, Any] = {
        "model": network,
        "shards": _shards(parallel),
        "optimizers": optimizers,
        "training": in_training_mode(network) if network.training else every_part,
        "shares_buffers": parallel is None or parallel.broadcast_buffers,
        "bar": bar,
    }
    strategy = next((vars(w)["_strategy"] for w in wrappers if is_a(w, _FABRIC)), None)
    runner = _FabricRunner(precision=strategy.precision, **fields) if strategy else Runner(**fields)
    _require_same_weights(runner, find_layer(network, name))
    return runner, name


def bare_loader(batches: Any) -> Any:
    """The DataLoader inside Fabric's or Accelerate's wrapper, which exposes each row's index."""
    if is_a(batches, "_FabricDataLoader"):
        return vars(batches)["_dataloader"]
    return batches.base_dataloader if is_a(batches, "DataLoaderAdapter") else batches


def _optimizers(given: Any) -> list[Any]:
    if given is None:
        return []
    optimizers = list(given) if isinstance(given, list | tuple) else [given]
    for optimizer in optimizers:
        if not hasattr(optimizer, "param_groups"):
            raise InputError(
                "optimizer must be a torch optimizer, such as torch.optim.SGD(…), not "
                f"{optimizer!r}"
            )
    return optimizers


def _nest(model: nn.Module) -> list[nn.Module]:
    """The wrappers from the outside in, and then the network."""
    children = vars(model)["_modules"]
    if isinstance(model, DistributedDataParallel | DataParallel):
        return [model, *_nest(children["module"])]
    if is_a(model, _FABRIC):
        return [model, *_nest(children["_forward_module"])]
    if is_a(model, "OptimizedModule"):
        return [model, *_nest(children["_orig_mod"])]
    return [model]


def _refuse_master_weights(parts: list[Any]) -> None:
    for part in parts:
        if type(part).__name__.startswith("DeepSpeed"):
            raise InputError(
                f"DeepSpeed's master weights would overwrite the sparse layer; {USE_MODULE}"
            )
        if is_a(part, "FullyShardedDataParallel"):
            raise InputError(f"a layer that FSDP shards cannot be written; {USE_MODULE}")


def _name_in(network: nn.Module, wrapped: nn.Module, name: str) -> str:
    """The name in `network` of a layer that was named with or without the wrappers' prefixes."""
    try:
        find_layer(network, name)
    except InputError:
        layer = find_layer(wrapped, name)
        return next(own for own, part in network.named_modules() if part is layer)
    return name


def _shards(parallel: DistributedDataParallel | None) -> Shards:
    """DDP's ranks, or else all ranks, since a network may be pruned before it is wrapped."""
    if not (dist.is_available() and dist.is_initialized()):
        return Shards()
    group = dist.group.WORLD if parallel is None else parallel.process_group
    return Shards(group if dist.get_world_size(group) > 1 else None)


def _require_same_weights(runner: Runner, layer: nn.Module) -> None:
    if not runner.shards:
        return
    replaced = set(layer.parameters(recurse=False))
    weights = (p for p in runner.model.parameters() if p not in replaced)
    whole = (p for p in weights if type(p) is nn.Parameter)  # Shards differ by design.
    if len(set(runner.shards.gather(digest(whole, runner.device)))) > 1:
        raise InputError(
            "the ranks hold different weights, so their features cannot be pooled; wrap the "
            "model in DistributedDataParallel first, or build it from the same seed on every rank"
        )
