"""Validate `loss=` and its arguments early, and choose a default loss from the targets."""

from __future__ import annotations

import difflib
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .. import losses
from ..errors import InputError
from ..linalg.shards import Shards
from ..losses.base import Loss


def resolve(loss: str | Callable[..., Any]) -> Callable[..., Any]:
    """A loss from its name in torchpath.losses or its import path."""
    try:
        if isinstance(loss, str):
            loss = pkgutil.resolve_name(loss) if "." in loss else getattr(losses, loss)
    except (AttributeError, ImportError, ValueError) as error:
        raise InputError(f"loss {loss!r} is neither importable nor in {losses.__all__}") from error
    criterion = (
        isinstance(loss, nn.Module) or getattr(loss, "__module__", "") == "torch.nn.functional"
    )
    if criterion or not callable(loss):
        raise InputError(
            "loss must be a class such as tp.losses.LeastSquares, its name, or a function from "
            "(features, targets) to a tp.Loss, and not an instance or one of torch's criteria"
        )
    return loss


def class_labels(y: Tensor) -> Tensor:
    """One label for each row, from a vector, a column or one-hot rows."""
    return y.reshape(len(y)) if y.shape[1:].numel() == 1 else y.argmax(1)


def keywords(function: Callable[..., Any]) -> set[str] | None:
    """The argument names of a function or a loss class, or None if it accepts any keyword."""
    chain = [function]
    if isinstance(function, type):
        chain = [vars(kind)["__init__"] for kind in function.__mro__ if "__init__" in vars(kind)]
    names: set[str] = set()
    for link in chain:
        parameters = inspect.signature(link).parameters.values()
        names |= {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            return names - {"self"}
    return None


def check_keywords(option: str, given: dict[str, Any], known: set[str] | None) -> None:
    for name in given:
        if known is not None and name not in known:
            near = difflib.get_close_matches(str(name), known, 3) or sorted(known)
            raise InputError(f"{option} has the unknown key {name!r}; the nearest are {near}")


def default_loss(y: Tensor, shards: Shards) -> tuple[type[Loss], Tensor]:
    """The classifier that suits some targets, and the targets in the form that it takes."""
    table = y.unsqueeze(-1).flatten(1).float()
    tests = table == table.round(), (table >= 0) & (table <= 1), table.sum(1) == 1
    flags = [bool(test.all()) for test in tests]
    whole, share, one_each = map(all, zip(*shards.gather(flags), strict=True))
    if not whole or (table.shape[1] > 1 and not share):
        raise InputError(
            "the targets are not labels; pass loss='LeastSquares', or loss='Binomial' if they are "
            "probabilities"
        )
    if table.shape[1] > 1 and not one_each:
        return losses.Binomial, y
    y = table.argmax(1) if table.shape[1] > 1 else y
    classes = set().union(*shards.gather(y.unique().tolist()))
    return losses.Multinomial if len(classes) > 2 else losses.Logistic, y
