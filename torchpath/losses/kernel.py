"""Support vector pursuit (Yuan and Zou 2009, section 3.2)."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .. import kernels
from ..inputs import Data
from ..objectives.fits import Fit
from ..objectives.softmax import CrossEntropy
from .binary import Logistic
from .linear_model import KernelLike, RowIndex


class KernelLogistic(Logistic):
    """Kernel logistic regression, with one coefficient for each training row.

    The loss is the mean logistic loss of η = Kβ + intercept, plus ridge·βᵀKβ, where K is the kernel
    matrix. The rows with nonzero coefficients are the support vectors. It is equivalent to
    `Logistic` with `kernel=`, or to `Multinomial` for more than two classes.

    Args:
        X: the inputs, of shape (n, p).
        y: the class labels.
        kernel: the kernel. The default is an RBF kernel whose bandwidth is set from the data.
        options: the arguments of every linear model, such as `ridge` and `centres`.
    """

    def __init__(
        self, X: Data, y: Data, *, kernel: KernelLike | None = None, **options: Any
    ) -> None:
        super().__init__(X, y, kernel=kernels.RBF() if kernel is None else kernel, **options)
        self._link = "logit" if self.outputs == 1 else "softmax"

    def _outputs(self, classes: int) -> int:
        return 1 if classes == 2 else classes

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        if self.outputs == 1:
            return super()._fit(y, weights, rows)
        return CrossEntropy(y, weights)
