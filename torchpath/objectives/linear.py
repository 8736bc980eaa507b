"""The working form of fit(Xβ + offset) + βᵀRβ."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.blocks import Block, scale_rows
from ..linalg.design import Columns, Design
from ..linalg.shards import Shards
from .base import Expansion, Objective, Restriction, Sample
from .fits import Curvature, Fit, SplineFit
from .parametrization import LinearParametrization, Parametrization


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
        self.summands = parametrization.outputs if parametrization.link == "softmax" else 1
        # Ranks must take the same decisions, so costs never depend on the local number of rows.
        self.rows = sum(shards.gather(columns.rows))
        self.smoothness = fit.smoothness

    @property
    def rank(self) -> int:
        return super().rank if self.ridge is not None else self.rows * self.parametrization.outputs

    def excluded(self) -> Tensor:
        parametrization = self.parametrization
        excluded = parametrization.spread("factor", parametrization.factor == 0)
        if parametrization.intercept and parametrization.link == "softmax":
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

    def restrict(self, index: Tensor) -> LinearRestriction:
        return (LinearRestriction if self.parametrization.outputs == 1 else _Table)(self, index)

    def gradients(self, restriction: Restriction, points: Tensor) -> Tensor:
        assert isinstance(restriction, LinearRestriction)
        count, outputs = len(points), self.parametrization.outputs
        coef = torch.stack([restriction.table(x) for x in points], 1)
        etas = restriction.block.combine(coef.flatten(1)).T.unflatten(0, (count, outputs))
        etas = etas.mT.squeeze(2) if self.offset is None else etas.mT.squeeze(2) + self.offset
        residuals = torch.stack([self.fit.gradient(eta).t() for eta in etas]).flatten(0, -2)
        total = self.shards.sum(self.design.correlate(residuals.T.squeeze(1)))
        total = total.reshape(self.design.count, count * outputs)
        if self.ridge is not None:
            slopes = coef[: len(restriction.penalised)].flatten(1) * (2 * self.ridge)
            if self.coupling is None:
                total.index_add_(0, restriction.penalised, slopes)
            else:
                total[: self.parametrization.features] += restriction.coupled.T @ slopes
        return total.unflatten(1, (count, outputs)).transpose(0, 1).flatten(1)


class LinearRestriction(Restriction):
    """A restriction with one output, whose coordinates are its features."""

    def __init__(self, objective: LinearObjective, features: Tensor) -> None:
        self.fit, self.offset, self.sum = objective.fit, objective.offset, objective.shards.sum
        self.block = objective.design.block(features)
        self.count = len(features)
        self.ridge: Tensor | None = None
        if objective.ridge is not None:
            self.penalised = features[features < objective.parametrization.features]
            pad: tuple[int, ...] = (0, self.count - len(self.penalised))
            if objective.coupling is None:
                unit = objective.ridge.new_ones(len(self.penalised))
            else:
                self.coupled = objective.coupling.take(self.penalised)
                unit, pad = self.coupled.index_select(1, self.penalised), pad * 2
            self.ridge = torch.nn.functional.pad(2 * objective.ridge * unit, pad)
        self.entries = objective.rows * self.count if objective.shards else self.block.entries
        self.cost = self._cost(self.count, 1)
        if self.entries < objective.rows * self.count:
            self.cost *= 4  # Its Hessian goes through dense columns; its gradient does not.

    def _cost(self, size: int, outputs: int) -> float:
        # In flops of a matrix product. An evaluation reads the block twice, and has overheads.
        evaluation = 6e6 + self.entries * (16 + 4 * outputs)
        return 1.5 + (1.5 * self.entries / max(1, self.count) * size**2 + size**3) / evaluation

    def table(self, x: Tensor) -> Tensor:
        """The coefficients, of shape (features,) or (features, outputs)."""
        return x

    def flat(self, table: Tensor) -> Tensor:
        """The inverse of `table`."""
        return table

    def predictor(self, x: Tensor) -> Tensor:
        eta = self.block.combine(self.table(x))
        return eta if self.offset is None else eta.add_(self.offset)

    def ridge_gradient(self, x: Tensor) -> Tensor:
        assert self.ridge is not None
        table = self.table(x)
        return self.flat(
            scale_rows(table, self.ridge) if self.ridge.ndim == 1 else self.ridge @ table
        )

    def pull_back(self, residual: Tensor, x: Tensor, single: Block | None = None) -> Tensor:
        """Xᵀ·residual + 2Rx."""
        if single is None:
            total = self.sum(self.flat(self.block.correlate(residual)))
        else:
            total = self.sum(self.flat(single.correlate(residual.float())).double())
        return total if self.ridge is None else total + self.ridge_gradient(x)

    def ridge_matrix(self) -> Tensor:
        assert self.ridge is not None
        return self.ridge.diag() if self.ridge.ndim == 1 else self.ridge

    def gram(self, curvature: Curvature, rows: Tensor | None) -> Tensor:
        return self.block.gram(curvature.times, rows)

    def at(self, x: Tensor) -> LinearExpansion:
        return LinearExpansion(self, x)

    def metric(self, x: Tensor) -> Expansion:
        expansion = self.at(x)
        expansion.curvature = self.fit.metric(expansion.eta)
        return expansion


class _Table(LinearRestriction):
    """A restriction with several outputs: any entries of a (features, outputs) table."""

    def __init__(self, objective: LinearObjective, index: Tensor) -> None:
        self.outputs = outputs = objective.parametrization.outputs
        features, self.feature = (index // outputs).unique_consecutive(return_inverse=True)
        self.output = index % outputs
        self.entry = self.feature * outputs + self.output
        super().__init__(objective, features)
        self.cost = self._cost(len(index), outputs) + outputs**2 / 4

    def table(self, x: Tensor) -> Tensor:
        table = x.new_zeros(self.count * self.outputs).index_copy(0, self.entry, x)
        return table.view(self.count, self.outputs)

    def flat(self, table: Tensor) -> Tensor:
        return table.reshape(-1).index_select(0, self.entry)

    def ridge_matrix(self) -> Tensor:
        same = self.output[:, None] == self.output
        return super().ridge_matrix()[self.feature][:, self.feature] * same

    def gram(self, curvature: Curvature, rows: Tensor | None) -> Tensor:
        def by_output(feature: Tensor, output: Tensor) -> list[tuple[Tensor, Tensor]]:
            places = [(output == a).nonzero()[:, 0] for a in range(self.outputs)]
            return [(place, self.block.columns(feature[place])) for place in places]

        right = by_output(self.feature, self.output)
        left = right if rows is None else by_output(self.feature[rows], self.output[rows])
        gram = right[0][1].new_zeros(len(self.entry if rows is None else rows), len(self.entry))
        for a, (i, first) in enumerate(left):
            for b, (j, second) in enumerate(right):
                if rows is None and b < a:
                    gram[i[:, None], j] = gram[j[:, None], i].T
                elif (weights := curvature.coupling(a, b)) is not None:
                    gram[i[:, None], j] = (first * weights.contiguous()) @ second.T
        return gram


class LinearExpansion(Expansion):
    def __init__(self, loss: LinearRestriction, x: Tensor) -> None:
        self.loss, self.x, self.eta = loss, x, loss.predictor(x)
        self.gradient = loss.pull_back(loss.fit.gradient(self.eta), x)

    @cached_property
    def curvature(self) -> Curvature:
        return self.loss.fit.curvature(self.eta)

    def unpenalised(self) -> Tensor:
        return self.loss.sum(self.loss.fit.value(self.eta))

    def value(self) -> Tensor:
        if self.loss.ridge is None:
            return self.unpenalised()
        return self.unpenalised() + self.x @ self.loss.ridge_gradient(self.x) / 2

    def magnitude(self) -> Tensor:
        spread = self.loss.sum((self.curvature.diagonal().abs() * self.eta.square()).sum())
        return super().magnitude() + spread.sqrt()

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        gram = self.loss.sum(self.loss.gram(self.curvature, rows))
        if self.loss.ridge is None:
            return gram
        ridge = self.loss.ridge_matrix()
        return gram.add_(ridge if rows is None else ridge[rows])

    def product(self, v: Tensor) -> Tensor:
        loss = self.loss
        return loss.pull_back(self.curvature.times(loss.block.combine(loss.table(v))), v)

    def single_product(self, v: Tensor) -> Tensor:
        loss, single = self.loss, self.loss.block.single
        if single is None:
            return self.product(v)
        return loss.pull_back(
            self.curvature.times(single.combine(loss.table(v).float()).double()), v, single
        )

    def diagonal(self) -> Tensor:
        loss = self.loss
        squares = loss.sum(loss.block.squares(self.curvature.diagonal()))
        if loss.ridge is not None:
            ridge = loss.ridge if loss.ridge.ndim == 1 else loss.ridge.diagonal()
            squares = squares + scale_rows(torch.ones_like(squares), ridge)
        return loss.flat(squares)
