"""Score a path on the validation rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..linalg.shards import Shards
from ..losses.base import Loss, replaced, shards_of, unwrapped
from ..networks.layer_rows import LayerRows
from ..networks.options import class_labels
from ..results.solution import Solution
from ..runtime.notices import warn
from ..validation import scores

_FITTED_PREPROCESSING = (
    "select='validation' needs the loss function to treat the validation rows as it did the "
    "training rows, but it learns more from its rows than a scale and a shift of each column; "
    "move that step into the network, or select by a criterion"
)


class SizeCurve(NamedTuple):
    """A curve of held-out score against model size, and the point of the selected model."""

    sizes: Tensor
    scores: Tensor
    name: str
    chosen: tuple[int, float]
    method: str
    """The name of the method that fitted the models of the curve."""
    per_output: bool


class Validation:
    """Scores models on the validation rows.

    `both` is the loss of the training and the validation rows, and `held` marks the latter. With
    `plain_accuracy`, row weights apply only to the deviance. `known_share` is the fraction of the
    validation rows that are in `both`. The others belong to classes that are missing from the
    training rows, so they count as errors in the accuracy.
    """

    def __init__(
        self, trained: Loss, both: Loss, held: Tensor, plain_accuracy: bool, known_share: float
    ) -> None:
        self.known_share = known_share
        trained = unwrapped(trained)
        both = unwrapped(both)
        if not isinstance(both, scores.DataLoss):
            raise InputError("select='validation' needs a built-in loss; use a size or a criterion")
        self.classes = getattr(both, "classes", None)
        self.shards = shards_of(both)
        if self.classes != getattr(trained, "classes", None):
            raise InputError("the validation rows hold a class that the training rows lack")
        if both.weights is None or len(both.weights) != len(held):
            raise InputError(_FITTED_PREPROCESSING)
        held = held.to(both.weights.device)
        self.loss = replaced(both, **_as_in_training(trained, both, held))
        self.train = both.weights * ~held
        self.test = both.weights * held
        self.counted = (self.test > 0).to(self.test) if plain_accuracy else self.test

    def scores(self, solutions: list[Solution]) -> dict[str, Tensor]:
        """The deviance of each solution, and the accuracy of a classifier."""
        found = {"deviance": self._mean("deviance", self.test, solutions)}
        if self.classes:
            errors = self._mean("error", self.counted, solutions)
            found["accuracy"] = self.known_share * (1 - errors)
        return found

    def _mean(self, score: str, weights: Tensor, solutions: list[Solution]) -> Tensor:
        total = weights.sum()
        local = weights.new_zeros(len(solutions))
        if total > 0:
            local = scores.held_out(score, self.loss, self.train, weights, solutions) * total
        return self.shards.sum(local) / self.shards.sum(total)


def of_known_classes(
    loss: Loss, train: LayerRows, validation: LayerRows, shards: Shards
) -> tuple[LayerRows, float]:
    """The validation rows whose class the model can predict, and their fraction of all rows."""
    classes = getattr(unwrapped(loss), "classes", None)
    if not classes or train.targets is None or validation.targets is None:
        return validation, 1.0
    seen = class_labels(train.targets).unique().tolist()
    # A user's loss function has relabelled the rows.
    if set().union(*shards.gather(seen)) != set(classes):
        return validation, 1.0

    labels = class_labels(validation.targets).double()
    known = torch.isin(labels, labels.new_tensor(classes))
    kept = sum(shards.gather(int(known.sum())))
    total = sum(shards.gather(len(known)))
    if kept in (0, total):
        return validation, 1.0
    warn(
        f"{total - kept} of the {total} validation rows are of classes that the training rows "
        "lack; they count as errors in the accuracy, and are left out of the deviance"
    )
    return validation.take(known), kept / total


def _as_in_training(trained: Loss, both: Loss, held: Tensor) -> dict[str, Any]:
    """The data of `both`, on the scale that a loss function has learnt from the training rows."""
    changes = {}
    for name, axis in (("features", 1), ("data", 0), ("y", 0)):
        old = getattr(trained, name, None)
        new = getattr(both, name, None)
        if old is None or new is None or new.is_sparse:
            continue
        old = old.movedim(axis, 0)
        new = new.movedim(axis, 0)
        seen = new[~held]
        if seen.shape != old.shape:
            raise InputError(_FITTED_PREPROCESSING)
        if not torch.equal(seen, old):
            changes[name] = _rescaled(new.double(), seen.double(), old.double()).movedim(0, axis)
    return changes


def _rescaled(values: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """`values` under the map, affine in each column, that takes `source` to `target`."""
    spread = source - source.mean(0)
    centred = target - target.mean(0)
    variance = spread.square().sum(0)
    slope = torch.where(variance > 0, (spread * centred).sum(0) / variance, 0.0)
    # The tolerance accepts a function that computes in float32.
    if ((spread * slope - centred).abs() > 1e-4 * target.abs().amax(0)).any():
        raise InputError(_FITTED_PREPROCESSING)
    return (values - source.mean(0)) * slope + target.mean(0)
