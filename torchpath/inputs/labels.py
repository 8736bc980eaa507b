"""Class, group and stratum labels of any type, as integer codes."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .arrays import Data, require_rows


def read(name: str, labels: Data, rows: int | None = None) -> list[Any]:
    """One plain Python value per row."""
    if isinstance(labels, Tensor):
        labels = np.array(labels.tolist())
    typed = isinstance(labels, np.ndarray) and labels.dtype.kind in "biufU"
    array = labels if typed else np.array(labels, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    require_rows(name, array.shape, array.size if rows is None else rows)
    values = array.tolist()
    if not typed:
        values = [v.item() if isinstance(v, np.generic) else v for v in values]
    for value in set(values):
        if not isinstance(value, str | int | float) or value in (np.inf, -np.inf) or value != value:
            row = next(i for i, v in enumerate(values) if v is value)
            raise InputError(
                f"{name} is {value!r} at row {row}: a label must be a finite number or a string"
            )
    return values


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
