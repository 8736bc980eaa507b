"""Softmax regression."""

from __future__ import annotations

from torch import Tensor

from ..objectives.fits import Fit
from ..objectives.softmax import CrossEntropy
from .classifier import Classifier
from .linear_model import RowIndex


class Multinomial(Classifier):
    """Softmax (multinomial logistic) regression.

    The loss is the mean cross-entropy of softmax(η). `coef` has one row for each class, in sorted
    order. The arguments are those of every linear model.

    Adding the same value to the scores of all classes does not change the loss. The intercepts are
    therefore reported with sum zero, and the penalty determines the common shift of each feature.
    """

    _link = "softmax"

    def _outputs(self, classes: int) -> int:
        return classes

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        return CrossEntropy(y, weights)
