"""Softmax regression."""

from __future__ import annotations

from torch import Tensor

from ..objectives.fits import Fit
from ..objectives.softmax import CrossEntropy
from .classifier import Classifier
from .linear_model import Rows


class Multinomial(Classifier):
    """The mean cross-entropy of softmax(η), with one row of `coef` per class in sorted order.

    A shift common to all classes changes nothing. The intercepts are reported with sum zero, and
    the penalty settles the shift of each feature.
    """

    _link = "softmax"

    def _outputs(self, classes: int) -> int:
        return classes

    def _fit(self, y: Tensor, weights: Tensor, rows: Rows) -> Fit:
        return CrossEntropy(y, weights)
