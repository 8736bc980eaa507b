"""A kernel's Gram matrix as the design matrix of a linear model."""

from __future__ import annotations

import math
import numbers
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from .. import inputs, kernels
from ..errors import InputError
from ..inputs import Data
from ..linalg.columns import Columns
from ..linalg.computed import ComputedColumns, Part
from ..linalg.design import LARGE

_SYMMETRY_SAMPLE = 32
"""A kernel that is not symmetric shows it on nearly any pair of points."""
_MEAN_SAMPLE = 128
"""Rows enough to place a centre within a tenth of a standard deviation of the mean."""
_EXPANDABLE_IN_SINGLE = 300.0
"""Up to this gamma·‖a‖², float32 leaves a relative error of under 1e-4 in an RBF's values."""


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
    if "bool" in str(getattr(first := next(iter(given)), "dtype", type(first))):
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
        if isinstance(columns, ComputedColumns) and columns.costly and not exact:
            rows = (
                torch.arange(columns.count, device=columns.device)
                if columns.some is None
                else columns.some
            )
            sample = rows[:: 1 + len(rows) // _MEAN_SAMPLE]
            columns = ComputedColumns(columns.matrix, sample, columns.centres)
            parts = [columns.compute(part).mean(1) for part in columns.centres.split(2**13)]
            mean = columns.scattered(columns.centres, torch.cat(parts))
        else:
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
        self.kernel, self.features, self.centres = kernel, features, centres
        self.center, self.factor = center, factor
        self.size, self.device = features.shape[1], features.device
        if not kernels.is_built_in(kernel):
            with torch.no_grad():
                some = torch.arange(
                    0, self.size, 1 + self.size // _SYMMETRY_SAMPLE, device=self.device
                )
                values = self.block(some[1:], some)[:, 1:]
            if len(values) and (values - values.T).abs().max() > 1e-5 * values.abs().max():
                raise InputError(
                    "kernel(a, b) differs from kernel(b, a), but a kernel is symmetric"
                )

    def columns(self, rows: Tensor | None) -> Columns:
        """Every column, on some rows or all."""
        return ComputedColumns(self, rows, self.centres)

    def _standardized(self, part: Part) -> Tensor:
        return (self.features[:, part].T.contiguous().double() - self.center) * self.factor

    @cached_property
    def _points(self) -> Tensor:
        return self._standardized(slice(None))

    @cached_property
    @torch.no_grad()
    def _lifted(self) -> Tensor | None:
        """For an RBF, rows (z, −‖z‖²/2, 1), whose products are the kernel's logarithm to base 2."""
        kernel = self.kernel
        if type(kernel) is not kernels.RBF or kernel.gamma is None or self.size**2 <= LARGE:
            return None
        origin = self._standardized(slice(None, None, 1 + self.size // _MEAN_SAMPLE)).mean(0)
        lifted = origin.new_ones(self.size, len(origin) + 2)
        for start in range(0, self.size, 1024):
            part = slice(start, start + 1024)
            z = (
                self._standardized(part)
                .sub_(origin)
                .mul_((2 * math.log2(math.e) * kernel.gamma).sqrt())
            )
            lifted[part, :-2], lifted[part, -2] = z, z.square().sum(1) / -2
        return lifted if -lifted[:, -2].min() <= kernels.EXPANDABLE else None

    @cached_property
    def probes(self) -> Tensor | None:
        if self._lifted is None:
            return None
        lengths, farthest = (-self._lifted[:, -2]).topk(min(4, self.size))
        return farthest if lengths[0] <= _EXPANDABLE_IN_SINGLE else None

    @cached_property
    def _lifted_single(self) -> Tensor | None:
        return self._lifted if self._lifted is None or self.probes is None else self._lifted.float()

    def block(self, left: Part, right: Part, single: bool = False) -> Tensor:
        if torch.is_grad_enabled():
            a, b = self._standardized(left), self._standardized(right)
        elif (lifted := self._lifted_single if single else self._lifted) is None:
            a, b = self._points[left], self._points[right]
        else:
            a = lifted[left]
            return (torch.cat([a[:, :-2], a[:, -2:].flip(1)], 1) @ lifted[right].T).exp2_()
        values = self.kernel(a, b)
        if values.shape != (len(a), len(b)):
            raise InputError(
                f"kernel returned shape {tuple(values.shape)} for {len(a)} and {len(b)} "
                "points; it must map (m, d) and (n, d) to (m, n)"
            )
        return values.double()
