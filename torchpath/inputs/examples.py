"""The inputs of a user's module: a tensor, or a tuple or dictionary of them, with rows first."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .arrays import Data, require_finite, to_tensor

Examples = dict[int | str, Tensor]
"""A module's arguments. Those with a number for their key are positional."""


def arguments_of(value: Data) -> dict[int | str, Data]:
    """Split `value` into arguments. A list of arrays is several, and a nested list is one."""
    if isinstance(value, Mapping):
        return dict(value)
    is_list_of_arrays = isinstance(value, list) and all(getattr(v, "ndim", 0) for v in value)
    return dict(enumerate(value if isinstance(value, tuple) or is_list_of_arrays else [value]))


def read_tensor(name: str, value: Data, device: torch.device) -> Tensor:
    """A finite tensor with a row axis. Integers and booleans stay so, as they may be indices."""
    tensor = to_tensor(name, value, device)
    if not isinstance(value, Tensor) and np.asarray(value).dtype.kind in "iu":
        tensor = tensor.long()
    if not tensor.ndim:
        raise InputError(f"{name} is a single number, but needs rows on its first axis")
    require_finite(name, tensor)
    return tensor


def read(name: str, value: Data, device: torch.device) -> Examples:
    """The arguments in `value`, as tensors with the same number of rows."""
    given = arguments_of(value)
    if not given:
        raise InputError(f"{name} is empty; give a tensor, or a tuple or dictionary of tensors")

    examples = {
        key: read_tensor(name if len(given) == 1 else f"{name}[{key!r}]", part, device)
        for key, part in given.items()
    }
    lengths = {key: len(part) for key, part in examples.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the tensors of {name} must have the same number of rows, not {lengths}")
    return examples


def count(examples: Examples) -> int:
    return len(next(iter(examples.values())))


def take(examples: Examples, rows: Tensor | slice) -> Examples:
    return {key: part[rows] for key, part in examples.items()}


def cast(examples: Examples, dtype: torch.dtype) -> Examples:
    """Convert the floating-point tensors to `dtype`."""
    return {k: part.to(dtype) if part.is_floating_point() else part for k, part in examples.items()}


def arguments(examples: Examples) -> tuple[tuple[Tensor, ...], dict[str, Tensor]]:
    """The positional and the keyword arguments."""
    positional = tuple(part for key, part in examples.items() if isinstance(key, int))
    return positional, {key: part for key, part in examples.items() if isinstance(key, str)}
