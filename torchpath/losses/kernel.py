"""Support vector pursuit (Yuan and Zou 2009, section 3.2)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs, kernels
from ..errors import InputError
from ..inputs import Data
from ..linalg.design import Columns, ComputedColumns, stored
from ..objectives.fits import Fit, RowFit
from ..readouts import KernelReadout
from ..shards import Shards
from ..state import snapshot
from .binary import Logistic
from .linear_model import Classifier, Rows
from .multinomial import Multinomial


class KernelLogistic(Multinomial):
    """Logistic regression on η = Kβ + intercept, plus ridge·βᵀKβ, with one β per training row.

    `kernel` is an nn.Module or function from (m, d) and (n, d) points to (m, n), by default an RBF
    with a bandwidth from the data. With "precomputed", X is the (n, n) Gram matrix, and new rows
    are given as their kernel values against the training rows. `standardize` scales the kernel's
    inputs. More than two classes get a softmax. Under a `process_group` the rows are gathered.
    """

    def __init__(
        self,
        X: Data,
        y: Data,
        *,
        kernel: Callable[[Tensor, Tensor], Tensor] | str | None = None,
        weights: Data = None,
        offset: Data = None,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        names, shards = inputs.column_names(X), Shards(process_group)
        with shards.together():
            X, y, weights, offset = map(shards.concatenate, (X, y, weights, offset))
        super().__init__(X, y, weights=weights, offset=offset, **options)
        self.features, self.size, self.names = self.features.to_dense(), len(self.y), names
        self._link = "logit" if self.outputs == 1 else "softmax"
        self.kernel: nn.Module | None = None
        if isinstance(kernel, str):
            self._check_precomputed(kernel)
        elif kernel is None or isinstance(kernel, nn.Module):
            self.kernel = kernels.RBF() if kernel is None else kernel
        elif callable(kernel) and not isinstance(kernel, type):
            self.kernel = _Function(kernel)
        else:
            raise InputError(f"kernel must be like tp.kernels.RBF(), not {kernel!r}")

    def _check_precomputed(self, kernel: str) -> None:
        if kernel != "precomputed":
            raise InputError(f"kernel is {kernel!r}; give 'precomputed' or, say, tp.kernels.RBF()")
        if len(self.features) != self.size:
            shape = tuple(self.features.T.shape)
            raise InputError(f"X has shape {shape}, but a precomputed Gram matrix is square")
        if self.standardize:
            raise InputError("standardize scales a kernel's inputs, which a Gram matrix has lost")
        if self.ridge > 0:
            self.features = inputs.semidefinite("X", self.features)

    def _outputs(self, classes: int) -> int:
        return 1 if classes == 2 else classes

    def _ridge(self, ridge: Data) -> Tensor:
        inputs.number("ridge", ridge)
        return super()._ridge(ridge)

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        return (Classifier if self.outputs == 1 else Multinomial)._baseline(self, y, weights)

    def _fit(self, y: Tensor, weights: Tensor, rows: Rows) -> Fit:
        if self.outputs > 1:
            return super()._fit(y, weights, rows)
        return RowFit(Logistic._rows, Logistic._slope, Logistic._bend, y, weights)

    def _design(self, rows: Rows, weights: Tensor) -> tuple[Columns, Columns | None, KernelReadout]:
        features, device = self.features.double(), self.features.device
        some = None if isinstance(rows, slice) else rows
        kernel, points, center, factor = None, None, weights.new_zeros(0), weights.new_zeros(0)
        coupling: Columns | None
        if self.kernel is None:
            columns, coupling = stored(features, some), stored(features)
        else:
            center, variance = self._moments(stored(features, some), weights, spread=True)
            scaled = self.standardize & (variance > 0)
            factor = torch.where(scaled, variance, 1.0).rsqrt()
            center = weights @ features.T[rows] * self.standardize
            kernel, points = snapshot(self.kernel, device), features.T.contiguous()
            for part in kernel.modules():
                if isinstance(part, kernels._Scaled):
                    part._calibrate(variance * factor.square())
            standardized = (points - center) * factor
            columns = coupling = _gram(kernel, standardized, standardized[rows])
            if some is not None and (self.ridge.requires_grad or self.ridge > 0):
                coupling = _gram(kernel, standardized, standardized)
            elif some is not None:
                coupling = None
        with torch.no_grad():
            mean = columns.correlate(weights)
            inputs.require("the kernel", mean, mean.isfinite(), "its values must be finite")
        linear = self._readout(mean * self.intercept, (self.weights > 0).double(), rows, weights)
        readout = KernelReadout(
            **vars(linear),
            kernel=kernel,
            rows=torch.arange(self.size, device=device),
            points=points,
            input_center=center,
            input_factor=factor,
        )
        return columns, coupling, readout


def _gram(kernel: nn.Module, centres: Tensor, points: Tensor) -> Columns:
    compute = partial(_evaluate, kernel, centres, points)
    return ComputedColumns(compute, len(centres), len(points), points.device)


def _evaluate(kernel: nn.Module, centres: Tensor, points: Tensor, index: Tensor) -> Tensor:
    values = kernel(centres[index], points)
    if values.shape != (len(index), len(points)):
        raise InputError(
            f"kernel returned shape {tuple(values.shape)} for {len(index)} and {len(points)} "
            "points; it must map (m, d) and (n, d) to (m, n)"
        )
    return values.double()


class _Function(nn.Module):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.function(a, b)
