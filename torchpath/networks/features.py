"""Gather the inputs of a layer over a loader, and leave the network exactly as it was."""

from __future__ import annotations

import difflib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from .streams import random_streams_kept

Unpack = Callable[[Any], tuple[Any, Tensor | None]]
_TARGET_KEYS = ("y", "target", "targets", "label", "labels")


def find_layer(model: nn.Module, name: str) -> nn.Module:
    """The submodule called `name`, looking through torch.compile's wrappers."""
    layers = {
        ".".join(part for part in path.split(".") if part != "_orig_mod"): module
        for path, module in model.named_modules(remove_duplicate=False)
    }
    if name not in layers:
        near = difflib.get_close_matches(str(name), layers, 5, 0.4) or [n for n in layers if n][:10]
        raise InputError(f"layer {name!r} is not in the model; the nearest names are {near}")
    return layers[name]


def unpack_batch(batch: Any) -> tuple[Any, Tensor | None]:
    """(inputs, targets) from a tensor, an (inputs…, targets) sequence or a dictionary."""
    if isinstance(batch, Mapping):
        key = next((key for key in _TARGET_KEYS if key in batch), None)
        rest = {name: value for name, value in batch.items() if name != key}
        return (next(iter(rest.values())) if len(rest) == 1 else rest), batch.get(key)
    if isinstance(batch, tuple | list):
        return (tuple(batch), None) if len(batch) == 1 else (tuple(batch[:-1]), batch[-1])
    return batch, None


def gather_features(
    model: nn.Module,
    layer: str,
    batches: Iterable[Any],
    *,
    max_rows: int | None = None,
    axes: str = "auto",
    unpack: Unpack = unpack_batch,
) -> tuple[Tensor, Tensor | None]:
    """The first input of `layer` (rows, features) and the targets, in evaluation mode.

    The modes of the modules and every random stream are restored afterwards.

    Args:
        max_rows: stop after this many rows.
        axes: what to do with sequence or spatial axes. "rows" makes each position a row, "mean"
            averages over them and "flatten" makes them features. "auto" is "rows" if there is a
            target per position or none at all, else "mean". Channels come second for a convolution,
            batch norm or pooling layer, and last otherwise. Rows with the target −100 are dropped.
        unpack: maps a batch to (inputs, targets). A tuple of inputs is passed by position, and a
            dictionary by keyword.
    """
    inputs.choice("axes", axes, ("auto", "rows", "mean", "flatten"))
    limit = None if max_rows is None else inputs.count("max_rows", max_rows, 1)
    module, seen, rows = find_layer(model, layer), [], 0
    features, targets = [], []
    device = next((t.device for t in chain(model.parameters(), model.buffers())), None)

    def record(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        given = next((v for v in chain(args, kwargs.values()) if isinstance(v, Tensor)), None)
        # A copy, since the layer may work in place.
        seen.append(None if given is None else given.detach().clone())

    with undisturbed(model, batches), module.register_forward_pre_hook(record, with_kwargs=True):
        for batch in batches:
            given, target = _to(unpack(batch), device)
            seen.clear()
            if isinstance(given, Mapping):
                model(**given)
            else:
                model(*given) if isinstance(given, tuple) else model(given)
            if len(seen) != 1 or seen[0] is None:
                raise InputError(
                    f"layer {layer!r} must get one tensor per batch, but ran {len(seen)} times"
                )
            x, y = _as_rows(seen[0], target, _channels_first(module), axes)
            features.append(x)
            targets.append(y)
            rows += len(x)
            if limit is not None and rows >= limit:
                break
    if not features:
        raise InputError("the loader gave no batches; a one-shot iterator may be used up")
    labelled = [y for y in targets if y is not None]
    return torch.cat(features)[:limit], torch.cat(labelled)[:limit] if labelled else None


def _to(value: Any, device: torch.device | None) -> Any:
    if isinstance(value, Mapping):
        return {key: _to(item, device) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(_to(item, device) for item in value)
    return value.to(device) if isinstance(value, Tensor) else value


def _channels_first(module: nn.Module) -> bool:
    first = next(m for m in module.modules() if not isinstance(m, nn.Sequential))
    families = ("conv", "batchnorm", "instancenorm", "pooling", "flatten")
    kinds = (kind.__module__ for kind in type(first).__mro__)
    return any(kind.removeprefix("torch.nn.modules.") in families for kind in kinds)


def _as_rows(x: Tensor, y: Any, channels_first: bool, axes: str) -> tuple[Tensor, Tensor | None]:
    if y is not None and (not isinstance(y, Tensor) or y.shape[:1] != x.shape[:1]):
        raise InputError(
            f"the targets must be a tensor with {len(x)} rows, like the layer's input; "
            "pass unpack= to say where they are in a batch"
        )
    if x.ndim < 3 or axes == "flatten":
        x = x.reshape(len(x), -1)
    else:
        x = x.movedim(1, -1) if channels_first else x
        positions = x.shape[:-1]
        per_position = y is not None and y.shape[: len(positions)] == positions
        if axes == "mean" or (axes == "auto" and y is not None and not per_position):
            x = x.flatten(1, -2).mean(1, dtype=torch.promote_types(x.dtype, torch.float32))
        else:
            if y is not None:
                each = positions[1:].numel()
                y = y.flatten(0, x.ndim - 2) if per_position else y.repeat_interleave(each, 0)
            x = x.flatten(0, -2)
    if y is not None and y.ndim == 1 and y.dtype == torch.long:
        x, y = x[y != -100], y[y != -100]
    return x, y


@contextmanager
def undisturbed(model: nn.Module, *loaders: Any) -> Iterator[None]:
    """Evaluation mode, no gradients, and no compiled code, which would not run a new hook."""
    modes = [(module, module.training) for module in model.modules()]
    with ExitStack() as stack:
        stack.enter_context(random_streams_kept(*loaders, *model.modules()))
        stack.enter_context(torch.no_grad())
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            model.eval()
            yield
        finally:
            for module, training in modes:
                module.training = training
