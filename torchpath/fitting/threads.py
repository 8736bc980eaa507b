"""Choose how many threads a verb uses, from the size of its loss."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from ..losses import GaussianGraphical, Spline
from ..losses.linear_model import LinearModel
from ..objectives.plan import wants_one_thread
from ..runtime.threads import one_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SPARSE_COST = 4
"""A stored entry of a sparse matrix costs about as much as so many dense ones."""
_GRAPH_PASSES = 32
"""A graph's step costs about as much as so many passes over its covariance."""


def threads_to_suit(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function whose first argument is a loss run on one thread, if that loss is small."""

    @wraps(verb)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with one_thread(_is_small(args[0] if args else kwargs.get("loss"))):
            return verb(*args, **kwargs)

    return run


def _is_small(loss: Any) -> bool:
    """False for a user's own loss, whose size says nothing of its work."""
    loss = loss.loss if isinstance(loss, Spline) else loss
    if isinstance(loss, GaussianGraphical):
        return wants_one_thread(_GRAPH_PASSES * loss.size**2, 1)
    if not isinstance(loss, LinearModel):
        return False
    if loss.features.layout != torch.strided:
        return wants_one_thread(_SPARSE_COST * loss.features.values().numel(), loss.outputs)
    columns = max(loss.size, len(loss.features))
    return wants_one_thread(len(loss.weights) * columns, loss.outputs)
