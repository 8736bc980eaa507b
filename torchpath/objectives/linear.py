"""The working form of fit(Xβ + offset) + βᵀRβ."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.blocks import Block
from ..linalg.columns import Columns, DenseColumns, SparseColumns
from ..linalg.computed import ComputedColumns
from ..linalg.design import LARGE, Design
from ..linalg.shards import Shards
from .base import Expansion, Objective, Restriction, Sample
from .fits import Fit, SplineFit
from .parametrization import KernelParametrization, LinearParametrization, Parametrization
from .working_set import LinearExpansion, LinearRestriction, TableRestriction

_HUGE_MEAN = 1e3
"""A mean of this many times a column's range costs an uncentred product three of its digits."""


class LinearObjective(Objective):
    """R is `ridge` times the matrix `coupling`, or times the identity if there is none."""

    parametrization: LinearParametrization

    def __init__(
        self,
        parametrization: LinearParametrization,
        columns: Columns,
        fit: Fit,
        offset: Tensor | None,
        ridge: Tensor | None,
        coupling: Columns | None,
        sample: Sample,
        shards: Shards,
    ) -> None:
        self.parametrization, self.fit, self.offset, self.sample = (
            parametrization,
            fit,
            offset,
            sample,
        )
        self.ridge, self.coupling, self.shards = ridge, coupling, shards
        self.design = Design(
            columns, parametrization.center, parametrization.factor, parametrization.intercept
        )
        self.device = columns.device
        self.closed_form = fit.closed_form
        self.summands = parametrization.outputs if parametrization.is_softmax else 1
        # Ranks must take the same decisions, so costs never depend on the local number of rows.
        self.rows = sum(shards.gather(columns.rows))
        self.smoothness = fit.smoothness

    @property
    def rank(self) -> int:
        return super().rank if self.ridge is not None else self.rows * self.parametrization.outputs

    def excluded(self) -> Tensor:
        parametrization = self.parametrization
        excluded = parametrization.spread("factor", parametrization.factor == 0)
        if parametrization.intercept and parametrization.is_softmax:
            excluded[-1] = True  # A common shift changes nothing, so one intercept is pinned.
        return excluded

    def adopt(self, stored: Parametrization) -> None:
        if isinstance(stored, LinearParametrization) and self.parametrization.intercept:
            self.parametrization = replace(self.parametrization, center=stored.center)
            self.design = Design(self.design.columns, stored.center, self.design.factor, True)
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
        return isinstance(self.parametrization, KernelParametrization)

    def spare(self, active: int) -> int:
        # Drawing a new working set costs about as much as carrying this many more entries.
        return max(4, min(48, LARGE // self.rows)) * min(2, self.parametrization.outputs)

    @cached_property
    def _tileable(self) -> bool:
        """Whether products with the raw columns are accurate, as their means are not huge."""
        design = self.design
        if not isinstance(design.columns, DenseColumns | SparseColumns):
            return False
        width = self.shards.max(design.columns.extremes).sum(0)
        return not (design.center.abs() * (design.factor > 0) > _HUGE_MEAN * width).any()

    def restrict(
        self, index: Tensor, exact: bool = False, previous: Restriction | None = None
    ) -> LinearRestriction:
        kind = LinearRestriction if self.parametrization.outputs == 1 else TableRestriction
        assert isinstance(previous, LinearRestriction | None)
        return kind(self, index, exact or torch.is_grad_enabled(), previous)

    def block(self, features: Tensor, exact: bool, previous: Block | None) -> tuple[Block, bool]:
        """Some features, and whether they are tiled, as far as any rank's can be."""
        tiled = not exact and self.rows * len(features) >= LARGE and self._tileable
        last = self.design.intercept and len(features) > 0
        constant = last and int(features[-1]) == self.parametrization.features
        return self.design.block(features, constant, tiled, previous), tiled

    def gradients(self, restriction: Restriction, points: Tensor) -> Tensor:
        assert isinstance(restriction, LinearRestriction)
        count, outputs = len(points), self.parametrization.outputs
        coef = torch.stack([restriction.table(x) for x in points], 1)
        etas = restriction.block.combine(coef.flatten(1)).T.unflatten(0, (count, outputs))
        etas = etas.mT.squeeze(2) if self.offset is None else etas.mT.squeeze(2) + self.offset
        residuals = torch.stack([self.fit.gradient(eta).t() for eta in etas]).flatten(0, -2)
        total = self._pull_back(restriction, residuals.T.squeeze(1), coef.flatten(1))
        return total.unflatten(1, (count, outputs)).transpose(0, 1).flatten(1)

    def certified(self, point: Expansion) -> tuple[Expansion, Tensor]:
        assert isinstance(point, LinearExpansion)
        loss = point.loss
        point = loss.at(point.x) if loss.inexact else point
        coef = loss.table(point.x).view(loss.count, -1)
        gradient = self._pull_back(loss, point.residual, coef).flatten()
        if loss.inexact:
            point.gradient = gradient[loss.index]
        return point, gradient

    def _pull_back(self, loss: LinearRestriction, residuals: Tensor, coef: Tensor) -> Tensor:
        """Xᵀ·residuals + 2R·coef for every feature, never too small: (features, columns)."""
        total, error = self.design.correlate(residuals)
        total = self.shards.sum(total).reshape(self.design.count, -1)
        if self.ridge is not None:
            slopes = coef[: len(loss.penalised)] * (2 * self.ridge)
            if self.coupling is None:
                total.index_add_(0, loss.penalised, slopes)
            else:
                total[: self.parametrization.features] += loss.coupled.combine(slopes)
        return total if error is None else total.addcmul_(total.sign(), error.reshape_as(total))

    @property
    def costly(self) -> bool:
        return self.design.columns.costly

    def expect_many_passes(self) -> None:
        for columns in (self.design.columns, self.coupling):
            if isinstance(columns, ComputedColumns):
                columns.keep()

    def shortlisted(self, scores: Tensor) -> tuple[Objective, Tensor]:
        design, twin = self.design, copy.copy(self)
        assert isinstance(design.columns, ComputedColumns)
        columns = design.columns.shortlist(scores.view(design.count, -1).amax(1))
        twin.design = Design(columns, design.center, design.factor, design.intercept)
        listed = torch.ones(design.count, dtype=torch.bool, device=self.device)
        listed[: columns.count] = False
        listed[columns.index] = True
        return twin, listed.repeat_interleave(self.parametrization.outputs)
