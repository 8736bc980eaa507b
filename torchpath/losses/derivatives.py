"""Check that torch.func can differentiate a user's function, and that the gradient is right."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..errors import InputError

TensorFunction = Callable[[Tensor], Tensor]

_DISTANCES = (1e-1, 1e-5, 1e-9)
"""Distances from the start at which to test the gradient. The first with a finite value is used."""
_STEPS = (1e-2, 1e-4, 1e-6)
"""Finite-difference steps, as fractions of that distance.

A long step may cross a kink and a short one may be dominated by rounding, so one match is enough.
"""
_AGREEMENT = 1e-3
"""Relative tolerance between a difference quotient and the gradient."""
_ROUNDING = 1e-13
"""Relative rounding error of a function value."""


@contextmanager
def differentiating(name: str) -> Iterator[None]:
    """Report an error of torch.func in this block as a fault in the user's function `name`."""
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
def require_slope(
    name: str, value: TensorFunction, gradient: TensorFunction, start: Tensor
) -> None:
    """Check `gradient` against finite differences of `value`.

    A mismatch gives a warning, or an error if the gradient is zero. Where backward() would raise,
    torch.func returns zeros, which a solver would mistake for a minimum.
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
        (
            f"the gradient of {name} does not match the slope found by finite differences, so the "
            f"solution and its kkt may be wrong; {causes}, or for a gradient() that differs from "
            "forward()"
        ),
        stacklevel=2,
    )


def pattern(like: Tensor) -> Tensor:
    """Deterministic numbers between −1 and 1, unlikely to align with any structure in the data."""
    steps = torch.arange(like.numel(), dtype=torch.float64, device=like.device)
    return (2.4 * steps + 1).sin().view(like.shape)
