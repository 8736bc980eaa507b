"""Check that torch.func can differentiate a user's function, and that the result is its slope."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..errors import InputError

Function = Callable[[Tensor], Tensor]

_DISTANCES = (1e-1, 1e-5, 1e-9)
"""How far from the start the slope is tested: at the first of these where the value is finite."""
_STEPS = (1e-2, 1e-4, 1e-6)
"""Difference steps, as shares of that distance. A long one may cross a kink, and a short one drown
in rounding, so one that agrees is enough."""
_AGREEMENT = 1e-3
"""The share of the slope by which a difference quotient may miss it."""
_ROUNDING = 1e-13
"""The error of a value, as a share of its size."""


@contextmanager
def differentiating(name: str) -> Iterator[None]:
    """Blame the user's function `name` for what torch.func raises in this block."""
    try:
        yield
    except (InputError, torch.OutOfMemoryError):
        raise
    except (RuntimeError, TypeError) as error:
        advice = "write it in torch operations, with no NumPy, .item() or branch on a value"
        if "autograd.Function" in str(error):
            advice = "give its autograd.Function a setup_context and generate_vmap_rule = True"
        raise InputError(
            f"torch.func cannot differentiate {name} twice; {advice}. Torch says: {error}"
        ) from error


@torch.no_grad()
def require_slope(name: str, value: Function, gradient: Function, start: Tensor) -> None:
    """Refuse a `gradient` that is zero where `value` changes, and warn if it is not the slope.

    Where backward() would raise, torch.func returns zeros, and those look like a minimum.
    """
    direction = pattern(start)
    for distance in _DISTANCES:
        point = start + distance * direction
        if value(point).isfinite():
            break
    terms = gradient(point) * direction
    slope = float(terms.sum())
    allowed = _AGREEMENT * float(terms.norm())

    for share in _STEPS:
        step = share * distance
        above = float(value(point + step * direction))
        below = float(value(point - step * direction))
        error = abs((above - below) / (2 * step) - slope)
        if not error > allowed + _ROUNDING * (abs(above) + abs(below)) / step:
            return
    causes = "look for detach(), no_grad, NumPy or a new tensor made from a value"
    if not terms.any():
        raise InputError(f"{name} changes with its input, but its gradient is zero; {causes}")
    warnings.warn(
        f"the gradient of {name} is not the slope of its value, so the solution and its kkt are "
        f"not those of {name}; {causes}, or for a gradient() that differs from forward()",
        stacklevel=2,
    )


def pattern(like: Tensor) -> Tensor:
    """Fixed numbers between −1 and 1 that follow no regularity of the data."""
    steps = torch.arange(like.numel(), dtype=torch.float64, device=like.device)
    return (2.4 * steps + 1).sin().view(like.shape)
