"""The ways in which a call can fail and a path can end."""

from __future__ import annotations

from enum import Enum
from typing import Any


class InputError(ValueError):
    """An argument cannot be used. The message names it, the place and the remedy."""


class PathError(RuntimeError):
    """A numerical failure. `path` holds the valid part, or None if there is none."""

    def __init__(self, message: str, path: Any = None) -> None:
        super().__init__(message)
        self.path = path


class NoGradientError(InputError, RuntimeError):
    """A gradient is asked of a function that has none. Torch raises RuntimeError for that too."""


class Stop(Enum):
    """Why a path ends where it does. The value says so in words."""

    COMPLETE = "the path reached λ = 0"
    LAMBDA_MIN = "the path reached the smallest λ asked for"
    MAX_ACTIVE = "going on would exceed max_active"
    MAX_KNOTS = "the path has max_knots knots"
    REQUESTED = "the stop function ended the path"
    SEPARATED = "the classes separate, so the coefficients grow without bound; add a ridge"
    SINGULAR = "the active Hessian is singular, so no solution continues the path; add a ridge"
    PRECISION = "λ is so small that rounding hides the optimality conditions"
    DOMAIN = "a fitted mean reached the edge of its domain; try another link"
    NOT_CONVEX = "the loss is not convex here: its Hessian is indefinite"
    UNBOUNDED = "S is indefinite, and no smaller λ has a solution"
    INTERRUPTED = "the trace was interrupted"
    FAILED = "the trace failed"

    @property
    def resumable(self) -> bool:
        """Whether the path goes on beyond this end."""
        ends = ("COMPLETE", "SINGULAR", "PRECISION", "DOMAIN", "NOT_CONVEX", "UNBOUNDED")
        return self.name not in ends


class Halt(Exception):
    """Inside a tracker: the mathematics allows no further step, for this reason."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop)
        self.stop = stop

    def __str__(self) -> str:
        return self.stop.value
