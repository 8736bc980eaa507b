"""Check single numbers and named choices."""

from __future__ import annotations

import math
import numbers
from typing import Any

from torch import Tensor

from ..errors import InputError


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "[)"
) -> float:
    """`value` as a float in the interval from `low` to `high`, closed or open as `ends` shows."""
    try:
        x = math.nan if isinstance(value, str) else float(detached(value))
    except (TypeError, ValueError, RuntimeError):
        x = math.nan
    above = x >= low if ends[0] == "[" else x > low
    below = x <= high if ends[1] == "]" else x < high
    if not (above and below):
        interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
        raise InputError(f"{name} must be a number in {interval}, not {value!r}")
    return x


def count(name: str, value: Any, least: int) -> int:
    value = value.item() if isinstance(value, Tensor) and value.ndim == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Any) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value
