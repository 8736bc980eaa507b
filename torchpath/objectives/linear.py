"""The working form of fit(Xβ + offset) + βᵀRβ."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.designs import Design
from ..linalg.shards import Shards
from ..linalg.standardized import Standardized
from .base import Objective, Restriction, Sample
from .fits import Fit, SplineFit
from .linear_parts import LinearParts
from .parametrization import LinearParametrization, Parametrization
from .plan import LARGE, Plan, Shape, plan
from .restrictions import LinearRestriction, TableRestriction
from .streamed import StreamedRestriction

_HUGE_MEAN = 1e3
"""A mean of this many times a column's range costs an uncentred product three of its digits."""
_SINGLE_RANGE = 1e12
"""Beyond these units, the sums of squares of a column leave the range of float32."""


class LinearObjective(LinearParts):
    """A linear model's loss over all its coordinates, from which working sets are restricted."""

    def __init__(
        self,
        parametrization: LinearParametrization,
        columns: Design,
        fit: Fit,
        offset: Tensor | None,
        ridge: Tensor | None,
        coupling: Design | None,
        sample: Sample,
        shards: Shards,
    ) -> None:
        self.parametrization = parametrization
        self.fit = fit
        self.offset = offset
        self.sample = sample
        self.ridge = ridge
        self.coupling = coupling
        self.shards = shards
        center = parametrization.center
        factor = parametrization.factor
        self.design = Standardized(columns, center, factor, parametrization.intercept)
        self.device = columns.device
        self.closed_form = fit.closed_form
        self.outputs = parametrization.outputs
        self.summands = parametrization.outputs if parametrization.is_softmax else 1
        # Ranks must take the same decisions, so costs never depend on the local number of rows.
        self.rows = sum(shards.gather(columns.rows))
        self.smoothness = fit.smoothness

    @property
    def rank(self) -> int:
        return super().rank if self.ridge is not None else self.rows * self.outputs

    def excluded(self) -> Tensor:
        parametrization = self.parametrization
        excluded = parametrization.spread("factor", parametrization.factor == 0)
        if parametrization.intercept and parametrization.is_softmax:
            excluded[-1] = True  # A common shift changes nothing, so one intercept is pinned.
        return excluded

    @cached_property
    def curvature(self) -> float:
        """The curvature of a row's loss in η at the origin. For a classifier it is taken as 1."""
        if self.separable or self.parametrization.classes is not None:
            return 1.0
        eta = self.design.center.new_zeros(self.design.rows, self.outputs).squeeze(1)
        diagonal = self.fit.metric(eta if self.offset is None else eta + self.offset).diagonal()
        return float(self.shards.sum(diagonal.abs().sum())) / self.outputs or 1.0

    def information(self, index: Tensor) -> Tensor:
        features, place = (index // self.outputs).unique(return_inverse=True)
        squares = self.shards.sum(self.design.select(features).squares(self.fit.weights))
        return self.curvature * squares[place]

    def free_unit(self) -> float:
        # λ has the units of the columns, and the intercept's column is of ones.
        return 1.0 if self.collinear else min(1.0, float(self._widths.max())) or 1.0

    @cached_property
    def _widths(self) -> Tensor:
        """About the spread of each standardized column."""
        return self.shards.max(self.design.raw.extremes).sum(0) * self.design.factor.detach()

    def adopt(self, stored: Parametrization) -> None:
        if isinstance(stored, LinearParametrization) and self.parametrization.intercept:
            self.parametrization = replace(self.parametrization, center=stored.center)
            self.design = Standardized(self.design.raw, stored.center, self.design.factor, True)
            if self.original is not None:
                self.original.adopt(stored)

    def approximated(self, fit: SplineFit) -> LinearObjective:
        """This objective with a spline in place of its fit."""
        twin = copy.copy(self)
        twin.fit, twin.smoothness, twin.original = fit, fit.smoothness, self
        twin.closed_form = True
        return twin

    @cached_property
    def free_tolerance(self) -> float:
        # An intercept's error, times a column's mean, is part of that of the uncentred column.
        mean = (self.parametrization.center * self.parametrization.factor).detach().abs().max()
        return 1 / max(1.0, min(_HUGE_MEAN, float(mean)))

    @property
    def collinear(self) -> bool:
        return self.parametrization.is_kernel

    def spare(self, active: int) -> int:
        # Drawing a new working set costs about as much as carrying this many more entries.
        return max(4, min(48, LARGE // self.rows)) * min(2, self.outputs) + self.outputs // 2

    @cached_property
    def fits_float32(self) -> bool:
        """Whether products with the raw columns are accurate, in float32 too."""
        if self.collinear:
            return False
        design = self.design
        width = self._widths
        beyond = (width > 0) & ((width < 1 / _SINGLE_RANGE) | (width > _SINGLE_RANGE))
        return not (beyond | (design.center.abs() * design.factor > _HUGE_MEAN * width)).any()

    def shape(self, index: Tensor) -> Shape:
        outputs = self.outputs
        design = self.design
        sharded = bool(self.shards)
        features = index if outputs == 1 else (index // outputs).unique_consecutive()
        stored = design.stored(features) if design.is_sparse and not sharded else None
        in_place = self.rows * max(len(features), outputs) >= LARGE and self.fits_float32
        sizes = self.rows, len(features), outputs, stored
        size = len(index)
        total = self.parametrization.size
        return Shape(size, total, self.smoothness, *sizes, in_place, sharded, self.closed_form)

    def restrict(
        self, index: Tensor, chosen: Plan | None = None, previous: Restriction | None = None, /
    ) -> LinearRestriction:
        if torch.is_grad_enabled():
            chosen = Plan()  # Autograd cannot follow a buffer that is written in place.
        chosen = chosen or plan(self.shape(index))
        table = StreamedRestriction if chosen.streamed else TableRestriction
        return (LinearRestriction if self.outputs == 1 else table)(self, index, chosen, previous)

    @property
    def costly(self) -> bool:
        return self.design.costly

    def expect_many_passes(self) -> None:
        shared = self.coupling is self.design.raw
        self.design = self.design.kept()
        self.coupling = self.design.raw if shared else self.coupling and self.coupling.kept()

    def shortlisted(self, scores: Tensor) -> tuple[Objective, Tensor]:
        twin = copy.copy(self)
        count = self.design.count
        twin.design, index = self.design.shortlist(scores.view(count, -1).amax(1))
        listed = torch.zeros(count, dtype=torch.bool, device=self.device).index_fill_(0, index, 1)
        return twin, listed.repeat_interleave(self.outputs)
