"""A kernel's Gram matrix as the design matrix of a linear model."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from .. import inputs, kernels
from ..errors import InputError
from ..inputs import Data
from ..linalg.computed import Kernel
from ..linalg.designs import Design, Part, chunk_length
from ..objectives.plan import LARGE

Pair = tuple[Tensor, Tensor]

_SYMMETRY_SAMPLE = 32
"""Points on which symmetry is checked. An asymmetric kernel fails on nearly any pair."""
_MEAN_SAMPLE = 128
"""Rows that estimate a mean to within a tenth of a standard deviation."""
_EXPANDABLE_IN_SINGLE = 300.0
"""Up to this gamma·‖a‖², float32 leaves a relative error of under 1e-4 in an RBF's values."""
_MAX_CACHED_ENTRIES = 2**25
"""Most entries (256 MB) in a cached copy of the points. No limit if every point is a centre."""


def centres(given: Data, weights: Tensor, columns: int) -> Tensor | None:
    """The candidate support vectors: points of shape (m, columns), or sorted row indices."""
    rows = len(weights)
    device = weights.device
    if given is None:
        return None
    if isinstance(given, numbers.Integral):
        counted = (weights > 0).nonzero()[:, 0]
        drawn = np.random.default_rng(0).permutation(len(counted))
        drawn = np.sort(drawn[: inputs.count("centres", given, 1)])
        return counted[torch.from_numpy(drawn).to(device)]
    values = inputs.dense("centres", given, device)
    if values.ndim == 2 and len(values) and values.shape[1] == columns:
        return values
    if values.ndim != 1 or not len(values):
        raise InputError(f"centres must be a count, row numbers, or points of shape (m, {columns})")
    values = values.detach()
    if "bool" in str(getattr(first := next(iter(given)), "dtype", type(first))):
        inputs.require_rows("centres", tuple(values.shape), rows)
        values = values.nonzero()[:, 0].double()
    valid = (values == values.round()) & (values >= 0) & (values < rows)
    inputs.require("centres", values, valid, f"rows are numbered from 0 to {rows - 1}")
    if not (weights[values.long()] > 0).any():
        raise InputError("centres holds no row of positive weight")
    return values.long().unique()


def precomputed(name: str, gram: Tensor, standardize: bool, ridge: bool) -> Tensor:
    """Check a precomputed Gram matrix against the other options, and return it."""
    if name != "precomputed":
        raise InputError(f"kernel is {name!r}; give 'precomputed' or, say, tp.kernels.RBF()")
    if len(gram) != gram.shape[1]:
        shape = tuple(gram.T.shape)
        raise InputError(f"X has shape {shape}, but a precomputed Gram matrix is square")
    if standardize:
        raise InputError(
            "standardize cannot be used with a precomputed Gram matrix; scale the inputs before "
            "you compute the kernel"
        )
    return inputs.semidefinite("X", gram.double()) if ridge else gram


def means(design: Design, weights: Tensor, exact: bool) -> Tensor:
    """Each column's mean. Unless `exact`, it only shifts the coordinates and may be estimated."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and exact):
        if design.costly and not exact:
            rows = torch.arange(
                0, design.rows, 1 + design.rows // _MEAN_SAMPLE, device=design.device
            )
            design = (design.transient() if isinstance(design, Kernel) else design).take(rows)
            weights = weights.new_full(rows.shape, 1 / len(rows))
        mean = design.rmatvec(weights)
    inputs.require("the kernel", mean, mean.isfinite(), "its values must be finite")
    return mean


class Gram:
    """The kernel between the columns of `centres` and those of `points`, both standardized."""

    prepares = True
    """Whether it may keep a float64 copy of the points, which makes later blocks cheaper."""

    def __init__(
        self, kernel: nn.Module, points: Tensor, centres: Tensor, center: Tensor, factor: Tensor
    ) -> None:
        self.kernel = kernel
        self.center = center
        self.factor = factor
        self.sides = (centres, points)
        self.symmetric = centres is points
        self.count = centres.shape[1]
        self.rows = points.shape[1]
        self.device = points.device
        if not kernels.is_built_in(kernel):
            with torch.no_grad():
                some = self._standardized(points, slice(0, None, 1 + self.rows // _SYMMETRY_SAMPLE))
                values = self._values(some[1:], some)[:, 1:]
            if len(values) and (values - values.T).abs().max() > 1e-5 * values.abs().max():
                raise InputError(
                    "kernel(a, b) differs from kernel(b, a), but a kernel must be symmetric"
                )

    def design(self, rows: Tensor | None = None, candidates: Tensor | None = None) -> Design:
        return Kernel(self, rows, candidates)

    def transient(self) -> Gram:
        twin = copy.copy(self)
        twin.prepares = False
        return twin

    def _may_cache(self, width: int) -> bool:
        return self.prepares and (self.symmetric or self.rows * width <= _MAX_CACHED_ENTRIES)

    def _standardized(self, side: Tensor, part: Part) -> Tensor:
        return (side[:, part].T.contiguous().double() - self.center) * self.factor

    def _both(self, convert: Callable[[Tensor], Tensor], sides: Pair) -> Pair:
        centres = convert(sides[0])
        return centres, centres if self.symmetric else convert(sides[1])

    @cached_property
    def _points(self) -> Pair:
        return self._both(lambda side: self._standardized(side, slice(None)), self.sides)

    @cached_property
    @torch.no_grad()
    def _lifted(self) -> Pair | None:
        """For an RBF, rows (z, −‖z‖²/2, 1), whose products are the kernel's logarithm to base 2."""
        kernel = self.kernel
        stride = 1 + self.rows // _MEAN_SAMPLE
        small = self.rows * self.count <= LARGE
        if type(kernel) is not kernels.RBF or kernel.gamma is None or small:
            return None
        projection = kernel.projection
        width = len(self.sides[1]) if projection is None else projection.shape[1]
        if not self._may_cache(width):
            return None
        origin = self._standardized(self.sides[1], slice(None, None, stride)).mean(0)
        scale = (2 * math.log2(math.e) * kernel.gamma).sqrt()

        def lift(side: Tensor) -> Tensor:
            lifted = origin.new_ones(side.shape[1], width + 2)
            for start in range(0, len(lifted), 1024):
                z = self._standardized(side, part := slice(start, start + 1024))
                z = z.sub_(origin).mul_(scale)
                z = z if projection is None else z @ projection
                lifted[part, :-2] = z
                lifted[part, -2] = z.square().sum(1) / -2
            return lifted

        both = self._both(lift, self.sides)
        return both if _max_half_square(both) <= kernels.EXPANDABLE else None

    @cached_property
    def probes(self) -> Tensor | None:
        if self._lifted is None or _max_half_square(self._lifted) > _EXPANDABLE_IN_SINGLE:
            return None
        return self._lifted[0][:, -2].topk(min(4, self.count), largest=False).indices

    @cached_property
    def _lifted_single(self) -> Pair | None:
        exact = self._lifted
        return exact if exact is None or self.probes is None else self._both(Tensor.float, exact)

    def block(self, left: Part, right: Part, single: bool = False) -> Tensor:
        if torch.is_grad_enabled():
            return self._values(*map(self._standardized, self.sides, (left, right)))
        if self._is_lone_column(left):
            return self._in_tiles(left, right)
        if self.prepares and (lifted := self._lifted_single if single else self._lifted):
            a = lifted[0][left]
            return (torch.cat([a[:, :-2], a[:, -2:].flip(1)], 1) @ lifted[1][right].T).exp2_()
        if self._may_cache(len(self.sides[1])):
            return self._values(self._points[0][left], self._points[1][right])
        return self._in_tiles(left, right)

    def _is_lone_column(self, left: Part) -> bool:
        """Whether a single column is requested, as at the start of every problem, of large data.

        One column does not justify a large cached copy of the points.
        """
        large = self.sides[1].numel() > _MAX_CACHED_ENTRIES
        return large and "_lifted" not in vars(self) and isinstance(left, Tensor) and len(left) == 1

    def _in_tiles(self, left: Part, right: Part) -> Tensor:
        """Compute a block in tiles, converting one tile of each side to float64 at a time."""
        height = chunk_length(4 * len(self.sides[1]))
        centres, points = self.sides
        left = torch.arange(self.count, device=self.device)[left]
        right = torch.arange(self.rows, device=self.device)[right]
        block = left.new_empty(len(left), len(right), dtype=torch.float64)
        for some, rows in zip(left.split(height), block.split(height), strict=True):
            a = self._standardized(centres, some)
            for others, part in zip(right.split(height), rows.split(height, 1), strict=True):
                part.copy_(self._values(a, self._standardized(points, others)))
        return block

    def _values(self, a: Tensor, b: Tensor) -> Tensor:
        values = self.kernel(a, b)
        if values.shape != (len(a), len(b)):
            raise InputError(
                f"kernel returned shape {tuple(values.shape)} for {len(a)} and {len(b)} "
                "points; it must map (m, d) and (n, d) to (m, n)"
            )
        return values.double()


def _max_half_square(lifted: Pair) -> float:
    """The largest ‖z‖²/2."""
    return max(float(-side[:, -2].min()) for side in lifted)
