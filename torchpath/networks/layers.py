"""Find a layer by its name."""

from __future__ import annotations

import difflib
from typing import Any

from torch import nn

from ..errors import InputError

_WRAPPERS = ("_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")
"""What torch.compile, FSDP and activation checkpointing put into the names of submodules."""


def _plain(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def _by_name(model: nn.Module) -> dict[str, nn.Module]:
    return {_plain(path): module for path, module in model.named_modules(remove_duplicate=False)}


def find_layer(model: nn.Module, name: str) -> nn.Module:
    """The submodule called `name`, with or without the parts that wrappers add to a name."""
    layers = _by_name(model)
    if _plain(str(name)) not in layers:
        near = difflib.get_close_matches(str(name), layers, 5, 0.4) or [n for n in layers if n][:10]
        raise InputError(f"layer {name!r} is not in the model; the nearest names are {near}")
    return layers[_plain(str(name))]


def enclosing(model: nn.Module, name: str) -> list[nn.Module]:
    """The layer called `name`, and then the modules that hold it, from the inside out."""
    layers = _by_name(model)
    parts = _plain(name).split(".")
    return [layers[".".join(parts[:depth])] for depth in range(len(parts), -1, -1)]


def is_a(instance: Any, *names: str) -> bool:
    """`isinstance` by class name, for packages that are optional or are published twice."""
    return any(kind.__name__ in names for kind in type(instance).__mro__)
