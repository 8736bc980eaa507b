"""The base class of classification losses."""

from __future__ import annotations

from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..inputs import Data, labels
from ..objectives.base import Sample
from .linear_model import LinearModel


class Classifier(LinearModel):
    """A loss for labels of any type. In sorted order, two classes are ∓1 and more are 0, 1, …."""

    classes: list[Any]
    _link: str | None

    def _outputs(self, classes: int) -> int:
        if classes > 2:
            raise InputError(
                f"y has {classes} classes ({self.classes[:4]}…), but {type(self).__name__} "
                "takes two; use Multinomial, or Binomial for probabilities"
            )
        return 1

    def _response(self, y: Data) -> Tensor:
        values = labels.read("y", y, len(self.weights))
        seen = set(compress(values, self.weights.tolist()))
        self.classes = labels.distinct("y", set().union(*self._shards.gather(seen)))
        if len(self.classes) < 2:
            raise InputError(
                f"y has the single class {self.classes[0]!r}, so no finite fit exists; "
                "give rows of at least two classes"
            )
        labels.require_classes("y", self.classes, sum(self._shards.gather(len(values))))
        self.outputs = self._outputs(len(self.classes))
        codes = labels.encode(values, self.classes, self.weights.device)
        return 2 * codes.double() - 1 if self.outputs == 1 else codes

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        if self.outputs > 1:
            # Unlike index_add, these sums are deterministic on every device.
            label, order = y.sort(stable=True)
            ends = torch.searchsorted(label, torch.arange(self.outputs + 1, device=y.device))
            parts = weights[order].split(ends.diff().tolist())
            totals = self._shards.sum(torch.stack([part.sum() for part in parts]))
            return (totals / totals.sum()).log()
        if self._link is None:
            return weights.new_zeros(())
        return super()._baseline((y.double() + 1) / 2, weights)

    def _degenerate(self, baseline: Tensor) -> str:
        # With two classes, an intercept of +∞ means that the first class is missing.
        missing = baseline.argmin() if self.outputs > 1 else baseline[0] < 0
        return f"no row is of class {self.classes[int(missing)]!r}"

    def _strata(self) -> Tensor:
        return (self.y > 0).long() if self.outputs == 1 else self.y

    def _sample(self, total: float) -> Sample:
        separable = self._link is not None and not self.ridge.any()
        return Sample(total, total, responses=max(1, self.outputs - 1), separable=separable)
