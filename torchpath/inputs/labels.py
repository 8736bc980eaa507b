"""Class, group and stratum labels of any type, as integer codes."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .arrays import Data, require_rows, require_unmasked

_PLAIN = (bool, str, int, float)
_MAX_UNCHECKED_CLASSES = 10
"""Up to this many classes are always accepted, since a toy example may have one row for each."""


def read(name: str, labels: Data, rows: int | None = None, entry: str = "row") -> list[Any]:
    """The labels as plain Python values. `entry` names what they label, for error messages."""
    require_unmasked(name, labels)
    if isinstance(labels, Tensor):
        labels = np.array(labels.tolist())
    elif isinstance(labels, list | tuple):
        labels = [v.tolist() if isinstance(v, Tensor) else v for v in labels]
    typed = isinstance(labels, np.ndarray) and labels.dtype.kind in "biufU"
    array = labels if typed else np.array(labels, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if rows is not None:
        require_rows(name, array.shape, rows)
    elif array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}, but needs one label for each {entry}")
    values = array.tolist()
    if not typed:
        values = [v if type(v) in _PLAIN else plain(v) for v in values]
    for value in set(values) if set(map(type, values)) <= set(_PLAIN) else values:
        if type(value) not in _PLAIN or value in (np.inf, -np.inf) or value != value:
            row = next(i for i, v in enumerate(values) if v is value)
            raise InputError(
                f"{name} is {value!r} at {entry} {row}: a label must be a finite number or a string"
            )
    return values


def read_groups(name: str, labels: Data, rows: int) -> list[Any]:
    """Read labels that only identify groups of rows. Dates and periods are accepted too."""
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "mMO" and not isinstance(
        labels, Tensor
    ):
        require_unmasked(name, labels)
        if (
            hasattr(labels, "__iter__")
            and not isinstance(labels, str)
            and getattr(labels, "ndim", 1) == 1
        ):
            labels = [str(v) if _is_time(v) and v == v else v for v in labels]
    return read(name, labels, rows)


def _is_time(label: Any) -> bool:
    times = date | timedelta | np.datetime64 | np.timedelta64
    return isinstance(label, times) or hasattr(label, "freqstr")


def plain(label: Any) -> Any:
    """A label as a built-in type, which any file can hold."""
    label = label.value if isinstance(label, Enum) else label
    label = label.item() if isinstance(label, np.generic) else label
    label = float(label) if isinstance(label, Decimal) else label
    if isinstance(label, str):
        return str.__str__(label)
    return next((kind(label) for kind in _PLAIN if isinstance(label, kind)), label)


def require_classes(name: str, classes: list[Any], rows: int) -> None:
    """Refuse continuous values as class labels, and warn if most rows have their own class."""
    if len(classes) <= max(_MAX_UNCHECKED_CLASSES, rows / 2):
        return
    fault = f"{name} has {len(classes)} different values in {rows} rows"
    if any(isinstance(label, float) and not label.is_integer() for label in classes):
        raise InputError(
            f"{fault}, so it is continuous and not a label; use LeastSquares, or Binomial for "
            "probabilities"
        )
    warnings.warn(f"{fault}; check that it holds classes, and not row numbers", stacklevel=4)


def distinct(name: str, values: Iterable[Any]) -> list[Any]:
    """The labels that occur, in sorted order."""
    try:
        return sorted(set(values))
    except TypeError as error:
        raise InputError(f"{name} mixes strings and numbers; use one kind of label") from error


def encode(values: list[Any], levels: list[Any], device: torch.device) -> Tensor:
    """Each value's position in `levels`; 0 for a value that is not there."""
    code = {level: i for i, level in enumerate(levels)}
    codes = np.fromiter(map(code.get, values, repeat(0)), np.int64, len(values))
    return torch.from_numpy(codes).to(device)


def decode(codes: Tensor, levels: list[Any]) -> Tensor | np.ndarray:
    """The labels at `codes`: a tensor, or an array if they are strings."""
    table = np.array(levels)
    if table.dtype.kind == "U":
        return table[codes.cpu().numpy()]
    return torch.from_numpy(table).to(codes.device)[codes]


def shown(name: str, width: int = 60) -> str:
    """A name on one line, and cut in the middle if it is long."""
    name = " ".join(name.split())
    half = (width - 1) // 2
    return name if len(name) <= width else f"{name[:half]}…{name[-half:]}"
