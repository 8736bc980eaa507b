"""The library's exceptions, and the reasons why a path can end."""

from __future__ import annotations

from enum import Enum
from typing import Any


class InputError(ValueError):
    """An argument is invalid. The message names the argument, the faulty entry and a remedy."""


class PathError(RuntimeError):
    """A solver failed numerically or ran out of memory.

    Attributes:
        path: the valid part of the path that was computed before the failure, or None.
    """

    def __init__(self, message: str, path: Any = None) -> None:
        super().__init__(message)
        self.path = path


class NoGradientError(InputError, RuntimeError):
    """A gradient was requested through a function that is not differentiable.

    It is also a RuntimeError, because that is what torch raises in this case.
    """


class Stop(Enum):
    """The reason why a path ends. The value of each member is a short explanation."""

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
        """Whether the path can be continued to smaller λ with `trace(loss, start=path)`."""
        ends = ("COMPLETE", "SINGULAR", "PRECISION", "DOMAIN", "NOT_CONVEX", "UNBOUNDED")
        return self.name not in ends


class Halt(Exception):
    """Raised inside a tracker when the path cannot be continued. `stop` gives the reason."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop)
        self.stop = stop

    def __str__(self) -> str:
        return self.stop.value
