"""Warnings that point at the caller's own code, however deep in the library they arise."""

from __future__ import annotations

import inspect
import warnings

_LIBRARIES = {"torchpath", "torch", "lightning", "pytorch_lightning", "contextlib", "functools"}
"""The packages whose frames can lie between a user's call and a warning."""


def warn(message: str) -> None:
    """Issue a UserWarning from the nearest line that is not in torchpath, torch or Lightning.

    Many programs silence the warnings of Lightning's files, from which the callback is called.
    """
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
