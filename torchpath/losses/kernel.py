"""Support vector pursuit (Yuan and Zou 2009, section 3.2)."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .. import kernels
from ..inputs import Data
from ..objectives.fits import Fit
from ..objectives.softmax import CrossEntropy
from .binary import Logistic
from .linear_model import Kernel, Rows


class KernelLogistic(Logistic):
    """Logistic regression on η = Kβ + intercept, plus ridge·βᵀKβ, with one β per training row.

    It is `Logistic` with `kernel=`, or `Multinomial` for more than two classes. The default kernel
    is an RBF with a bandwidth from the data.
    """

    def __init__(self, X: Data, y: Data, *, kernel: Kernel | None = None, **options: Any) -> None:
        super().__init__(X, y, kernel=kernels.RBF() if kernel is None else kernel, **options)
        self._link = "logit" if self.outputs == 1 else "softmax"

    def _outputs(self, classes: int) -> int:
        return 1 if classes == 2 else classes

    def _fit(self, y: Tensor, weights: Tensor, rows: Rows) -> Fit:
        if self.outputs == 1:
            return super()._fit(y, weights, rows)
        return CrossEntropy(y, weights)
