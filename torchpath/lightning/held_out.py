"""Score a path on the validation rows."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import losses
from ..errors import InputError
from ..fitting import scores
from ..losses.base import Loss, replaced, shards_of
from ..results.path import Path, curve_of

_LEARNS = (
    "select='validation' needs the loss function to treat the validation rows as it did the "
    "training rows, but it learns more from its rows than a scale and a shift of each column; "
    "move that step into the network, or select by a criterion"
)


def unwrapped(loss: Loss) -> Loss:
    return loss.loss if isinstance(loss, losses.Spline) else loss


def validate(path: Path, trained: Loss, both: Loss, held: Tensor) -> tuple[Tensor, Tensor | None]:
    """The held-out deviance at each λ, and the accuracy of a classifier.

    `both` is the loss of the training and the validation rows together; `held` marks the latter.
    """
    trained, both, curve = unwrapped(trained), unwrapped(both), curve_of(path)
    if not isinstance(both, scores.DataLoss):
        raise InputError("select='validation' needs a built-in loss; use a size or a criterion")
    classes, shards = getattr(both, "classes", None), shards_of(both)
    if classes != getattr(curve.parametrization, "classes", None):
        raise InputError("the validation rows hold a class that the training rows lack")
    if both.weights is None or len(both.weights) != len(held):
        raise InputError(_LEARNS)
    held = held.to(both.weights.device)
    scored, test = replaced(both, **_as_in_training(trained, both, held)), held.double()
    solutions = [curve.solution(node) for node in curve.points]

    def mean(score: str) -> Tensor:
        local = test.new_zeros(len(solutions))
        if test.any():
            local = scores.held_out(score, scored, 1 - test, test, solutions) * test.sum()
        return shards.sum(local) / shards.sum(test.sum())

    return mean("deviance"), None if classes is None else 1 - mean("error")


def _as_in_training(trained: Loss, both: Loss, held: Tensor) -> dict[str, Any]:
    """The data of `both`, on the scale that a loss function has learnt from the training rows."""
    changes = {}
    for name, axis in (("features", 1), ("data", 0), ("y", 0)):
        old, new = getattr(trained, name, None), getattr(both, name, None)
        if old is None or new is None or new.is_sparse:
            continue
        old, new = old.movedim(axis, 0), new.movedim(axis, 0)
        seen = new[~held]
        if seen.shape != old.shape:
            raise InputError(_LEARNS)
        if not torch.equal(seen, old):
            changes[name] = _rescaled(new.double(), seen.double(), old.double()).movedim(0, axis)
    return changes


def _rescaled(values: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """`values` under the map, affine in each column, that takes `source` to `target`."""
    spread, centred = source - source.mean(0), target - target.mean(0)
    variance = spread.square().sum(0)
    slope = torch.where(variance > 0, (spread * centred).sum(0) / variance, 0.0)
    # The margin admits a function that works in float32.
    if ((spread * slope - centred).abs() > 1e-4 * target.abs().amax(0)).any():
        raise InputError(_LEARNS)
    return (values - source.mean(0)) * slope + target.mean(0)
