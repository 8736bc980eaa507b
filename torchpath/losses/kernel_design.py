"""A kernel's Gram matrix as the design matrix of a linear model."""

from __future__ import annotations

import numbers
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..linalg.design import Columns, ComputedColumns

_SYMMETRY_SAMPLE = 32
"""A kernel that is not symmetric shows it on nearly any pair of points."""


def centres(given: Data, weights: Tensor) -> Tensor | None:
    """The rows that may be support vectors, in order, from their numbers or their count."""
    rows, device = len(weights), weights.device
    if given is None:
        return None
    if isinstance(given, numbers.Integral):
        counted = (weights > 0).nonzero()[:, 0]
        drawn = np.random.default_rng(0).permutation(len(counted))
        drawn = np.sort(drawn[: inputs.count("centres", given, 1)])
        return counted[torch.from_numpy(drawn).to(device)]
    values = inputs.dense("centres", given, device).detach()
    if values.ndim != 1 or not len(values):
        raise InputError("centres must be a count, or a sequence of row numbers")
    if "bool" in str(getattr(given, "dtype", type(next(iter(given))))):
        inputs.require_rows("centres", tuple(values.shape), rows)
        values = values.nonzero()[:, 0].double()
    valid = (values == values.round()) & (values >= 0) & (values < rows)
    inputs.require("centres", values, valid, f"rows are numbered from 0 to {rows - 1}")
    if not (weights[values.long()] > 0).any():
        raise InputError("centres holds no row of positive weight")
    return values.long().unique()


def precomputed(name: str, gram: Tensor, standardize: bool, ridge: bool) -> Tensor:
    """A Gram matrix that the caller made, once it is known to suit the other options."""
    if name != "precomputed":
        raise InputError(f"kernel is {name!r}; give 'precomputed' or, say, tp.kernels.RBF()")
    if len(gram) != gram.shape[1]:
        shape = tuple(gram.T.shape)
        raise InputError(f"X has shape {shape}, but a precomputed Gram matrix is square")
    if standardize:
        raise InputError("standardize scales a kernel's inputs, which a Gram matrix has lost")
    return inputs.semidefinite("X", gram.double()) if ridge else gram


def means(columns: Columns, weights: Tensor, exact: bool) -> Tensor:
    """Each column's mean. Unless the model needs it `exact`, it only changes the coordinates."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and exact):
        mean = columns.correlate(weights)
    inputs.require("the kernel", mean, mean.isfinite(), "its values must be finite")
    return mean


class Gram:
    """The kernel between the training rows, which are the columns of `features`, standardized."""

    def __init__(
        self,
        kernel: nn.Module,
        features: Tensor,
        center: Tensor,
        factor: Tensor,
        centres: Tensor | None,
    ) -> None:
        self.kernel, self.centres = kernel, centres
        self.points = (features.T.double().contiguous() - center) * factor
        some = self.points[:: 1 + len(self.points) // _SYMMETRY_SAMPLE].detach()
        with torch.no_grad():
            values = self._between(some[1:], some, slice(None))[:, 1:]
        if len(values) and (values - values.T).abs().max() > 1e-5 * values.abs().max():
            raise InputError("kernel(a, b) differs from kernel(b, a), but a kernel is symmetric")

    def _between(self, centres: Tensor, points: Tensor, index: Tensor | slice) -> Tensor:
        centres = centres[index]
        values = self.kernel(centres, points)
        if values.shape != (len(centres), len(points)):
            raise InputError(
                f"kernel returned shape {tuple(values.shape)} for {len(centres)} and {len(points)} "
                "points; it must map (m, d) and (n, d) to (m, n)"
            )
        return values.double()

    def columns(self, rows: Tensor | None) -> Columns:
        """Every column, on some rows or all."""
        points = self.points if rows is None else self.points[rows]
        compute = partial(self._between, self.points, points)
        return ComputedColumns(compute, len(self.points), len(points), points.device)
