"""Limited-memory BFGS for the rough, unconstrained fits that a budget needs by the dozen.

Unlike `torch.optim.LBFGS`, it takes a preconditioner, and waits for the device once per trial.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.cg import Operator
from ..linalg.two_loop import two_loop

_ARMIJO = 1e-4
"""Share of the decrease that a step's slope promises, which the step must deliver."""
_MAX_TRIALS = 25
"""Shortened steps after which a direction is given up, and the search ends."""
_LEAST_SHARE = 0.1
"""The least share of a failed step at which the next trial lies."""
_MOST_SHARE = 0.5
"""The largest share of a failed step at which the next trial lies."""
_LEAST_CURVATURE = 1e-6
"""A step whose slope rises by under this share of itself says nothing of the curvature."""


class Trial(NamedTuple):
    """A point, with the function's value and gradient there."""

    x: Tensor
    value: float
    gradient: Tensor


class Stopping(NamedTuple):
    """Stop after `steps`, or once `patience` steps in a row have each gained under `tolerance`."""

    steps: int
    tolerance: float = 0.0
    patience: int = 1


Function = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps a vector to a value and its gradient. Outside the domain either is not finite."""


def minimise(
    function: Function,
    start: Tensor,
    stopping: Stopping,
    precondition: Operator = lambda gradient: gradient,
    memory: int = 10,
) -> Trial:
    """The lowest point found. `precondition` applies an estimate of the inverse Hessian."""
    value, gradient = function(start)
    now = Trial(start, float(value), gradient)
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory)
    small_gains = 0
    for _ in range(stopping.steps):
        direction = -_inverse_hessian_times(now.gradient, pairs, precondition)
        found = _line_search(function, now, direction)
        if found is None:
            break
        new, curved = found
        if curved:
            pairs.append((new.x - now.x, new.gradient - now.gradient))
        small_gains = small_gains + 1 if now.value - new.value <= stopping.tolerance else 0
        now = new
        if small_gains >= stopping.patience:
            break
    return now


def _inverse_hessian_times(
    gradient: Tensor, pairs: deque[tuple[Tensor, Tensor]], precondition: Operator
) -> Tensor:
    """The L-BFGS estimate, from the preconditioner scaled by the last pair."""
    if not pairs:
        return precondition(gradient)
    steps = torch.stack([step for step, _ in pairs])
    changes = torch.stack([change for _, change in pairs])
    scale = steps[-1] @ changes[-1] / (changes[-1] @ precondition(changes[-1]))
    return two_loop(gradient, steps, changes, lambda v: scale * precondition(v))


def _line_search(function: Function, now: Trial, direction: Tensor) -> tuple[Trial, bool] | None:
    """Backtrack to a lower point, and say whether the slope rose on the way. None if it fails."""
    slope = now.gradient @ direction
    length = 1.0
    for _ in range(_MAX_TRIALS):
        x = torch.add(now.x, direction, alpha=length)
        value, gradient = function(x)
        scalars = [value.double(), slope.double(), (gradient @ direction).double()]
        height, before, after = torch.stack(scalars).tolist()
        if not before < 0:
            return None
        promised = length * before
        if not math.isfinite(height + after):
            length *= _LEAST_SHARE
        elif height <= now.value + _ARMIJO * promised:
            return Trial(x, height, gradient), after - before > -_LEAST_CURVATURE * before
        else:
            lowest_of_parabola = -promised / (2 * (height - now.value - promised))
            length *= min(max(lowest_of_parabola, _LEAST_SHARE), _MOST_SHARE)
    return None
