"""What a size counts when a model has several outputs and the caller names no penalty."""

from __future__ import annotations

from enum import Enum, auto

from ..errors import InputError
from ..losses.base import Loss, unwrapped
from ..penalties.base import Penalty
from ..penalties.group import GroupLasso
from ..penalties.lasso import Lasso


class Shared(Enum):
    """The terms that a call counts once for all the outputs. Any other weight counts singly."""

    NOTHING = auto()
    """As in `solve`, and wherever a criterion chooses the size."""
    SUPPORT_VECTORS = auto()
    """As in `sparsify`, and in the kernel estimator."""
    FEATURES = auto()
    """Features and support vectors alike, as in the callback with a given size."""


def default_penalty(loss: Loss, shared: Shared, per_output: bool = False) -> Penalty:
    """The group lasso if the outputs of `loss` are to share their terms, and else the lasso."""
    model = unwrapped(loss)
    if per_output or getattr(model, "outputs", 1) == 1 or shared is Shared.NOTHING:
        return Lasso()
    has_kernel = getattr(model, "kernel", None) is not None or getattr(model, "precomputed", False)
    return GroupLasso() if has_kernel or shared is Shared.FEATURES else Lasso()


def require_sparsify(sparsify: bool, per_output: bool) -> None:
    """Refuse a budget for each output where the model is a point of the path."""
    if per_output and not sparsify:
        raise InputError(
            "per_output needs sparsify=True: a point of the path has no fixed size in each output"
        )
