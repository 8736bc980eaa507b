"""fit(Xβ + offset) + βᵀRβ on a working set, and its expansion at a point.

A plan may make it inexact in two ways, neither of which reaches a solution. Changes of η and of the
gradient may be computed in float32, so that their rounding shrinks with the step. And the Hessian
for Newton's method may come from a sample of the rows.
"""

from __future__ import annotations

from functools import cached_property, partial

import torch
from torch import Tensor

from ..linalg.cache import Cache, Cached
from ..linalg.dense import Dense
from ..linalg.designs import Design, chunk_length
from ..linalg.entries import Entries
from ..linalg.products import scale_rows
from .base import Expansion, Restriction
from .curvatures import ByOutput, Curvature
from .linear_parts import LinearParts
from .plan import LARGE, Plan, Storage, prefers_entries
from .sampling import sample_by_output, sample_rows
from .table import Blocks, Table


class LinearRestriction(Restriction):
    """A restriction of a `LinearParts` with one output, whose coordinates are its features."""

    def __init__(
        self, objective: LinearParts, features: Tensor, plan: Plan, previous: Restriction | None
    ) -> None:
        self.objective = objective
        self.plan = plan
        self.index = features
        self.features = features
        self.fit = objective.fit
        self.offset = objective.offset
        self.sum = objective.shards.sum
        old = previous if isinstance(previous, LinearRestriction) else None
        self.caches: tuple[Cache, Cache] = old.caches if old else (Cache(), Cache())
        """For the features, and for their columns of R."""
        self.sample_growth: int = old.sample_growth if old else 1
        self.near_duplicates = old is not None and old.near_duplicates
        self.cached: Cached | None = None
        self.design: Design
        if plan.storage is Storage.FORMED or objective.design.is_sparse:
            self.design = objective.design.formed(features)
        elif plan.storage is Storage.CACHED:
            self.design = self.cached = self.caches[0].select(objective.design, features)
        else:
            self.design = objective.design.select(features)
        self.ridge: Tensor | None = None
        if objective.ridge is not None:
            self._hold_ridge(objective.ridge, objective.coupling)

    def _hold_ridge(self, strength: Tensor, coupling: Design | None) -> None:
        self.penalised = some = self.features[self.features < self.objective.design.raw.count]
        pad: tuple[int, ...] = (0, len(self.features) - len(some))
        if coupling is None:
            unit = strength.new_ones(len(some))
        else:
            large = len(some) * coupling.rows >= LARGE and not torch.is_grad_enabled()
            take = partial(self.caches[1].select, coupling)
            self.coupled: Design = take(some) if large else Dense(coupling.columns(some))
            unit = self.coupled.tile(some)
            pad = pad * 2
        self.ridge = torch.nn.functional.pad(2 * strength * unit, pad)

    @cached_property
    def fast(self) -> Design:
        """The features in the precision of the steps."""
        if self.inexact and not self.design.is_sparse:
            self.cached = self.caches[0].select(self.objective.design, self.features, torch.float32)
        return self.cached or self.design

    def enlarge_sample(self) -> None:
        self.sample_growth *= 2

    def table(self, x: Tensor) -> Tensor:
        """The coefficients, of shape (features,) or (features, outputs)."""
        return x

    def flat(self, table: Tensor) -> Tensor:
        """The inverse of `table`."""
        return table

    def matvec(self, design: Design, x: Tensor) -> Tensor:
        return design.matvec(self.table(x))

    def rmatvec(self, design: Design, residual: Tensor) -> Tensor:
        return self.flat(design.rmatvec(residual))

    def predictor(self, x: Tensor) -> Tensor:
        eta = self.matvec(self.design, x)
        return eta if self.offset is None else eta.add_(self.offset)

    def ridge_gradient(self, x: Tensor) -> Tensor:
        assert self.ridge is not None
        table = self.table(x)
        ridge = self.ridge
        return self.flat(scale_rows(table, ridge) if ridge.ndim == 1 else ridge @ table)

    def with_ridge(self, local: Tensor, x: Tensor) -> Tensor:
        """This rank's part of a gradient, summed over the ranks, plus 2Rx."""
        total = self.sum(local)
        return total if self.ridge is None else total + self.ridge_gradient(x)

    def ridge_value(self, x: Tensor) -> Tensor | float:
        return 0.0 if self.ridge is None else x @ self.ridge_gradient(x) / 2

    def ridge_hessian(self, local: Tensor, rows: Tensor | None) -> Tensor:
        """This rank's part of some rows of a Hessian, summed over the ranks, plus 2R."""
        if self.ridge is None:
            return self.sum(local)
        return self.sum(local).add_(self.ridge_matrix()[slice(None) if rows is None else rows])

    def ridge_diagonal(self) -> Tensor:
        """The diagonal of 2R, in the shape of the table."""
        ones = self.table(torch.ones_like(self.index, dtype=torch.float64))
        if self.ridge is None:
            return ones * 0
        return scale_rows(ones, self.ridge if self.ridge.ndim == 1 else self.ridge.diagonal())

    def feature_ridge(self) -> Tensor:
        """2R, between the features."""
        assert self.ridge is not None
        return self.ridge.diag() if self.ridge.ndim == 1 else self.ridge

    def ridge_matrix(self) -> Tensor:
        """2R, between the coordinates."""
        return self.feature_ridge()

    def height(self, width: int) -> int:
        """The rows of a tile that is to be copied at this width."""
        copies = 4 if self.plan.storage is Storage.IN_PLACE else 1
        return chunk_length(copies * width, least=256)

    def gram(self, design: Design, curvature: Curvature, some: Tensor | None) -> Tensor:
        """The rows `some` of XᵀDX between the coordinates."""
        return self.feature_gram(design, curvature, some)

    def feature_gram(self, design: Design, curvature: Curvature, some: Tensor | None) -> Tensor:
        whole = design is self.cached or design.is_sparse or not curvature.by_row
        if whole or self.plan.storage is not Storage.IN_PLACE:
            return design.gram(curvature.times, some).double()
        tiles = design.tiles(self.height(design.count))
        grams = (Dense(tile).gram(curvature.take(rows).times, some) for rows, tile in tiles)
        return sum(grams, next(grams)).double()

    def blocks(self, curvature: Curvature) -> Blocks:
        raise NotImplementedError

    def at(self, x: Tensor) -> Expansion:
        return LinearExpansion(self, x, self.predictor(x))

    def embedded(self, point: Expansion, x: Tensor, gradient: Tensor | None = None) -> Expansion:
        if not isinstance(point, LinearExpansion):
            return self.at(x)
        twin = LinearExpansion(self, x, point.eta)
        shared = ("residual", "curvature", "sample")
        vars(twin).update({name: vars(point)[name] for name in shared if name in vars(point)})
        if gradient is not None and self.inexact:
            twin.gradient = gradient
        return twin

    def metric(self, x: Tensor) -> Expansion:
        expansion = LinearExpansion(self, x, self.predictor(x))
        expansion.curvature = self.fit.metric(expansion.eta)
        return expansion

    def gradients(self, points: Tensor) -> Tensor:
        count = len(points)
        outputs = self.objective.parametrization.outputs
        coef = torch.stack([self.table(x) for x in points], 1)
        etas = self.design.matvec(coef.flatten(1)).T.unflatten(0, (count, outputs))
        etas = etas.mT.squeeze(2) if self.offset is None else etas.mT.squeeze(2) + self.offset
        residuals = torch.stack([self.fit.gradient(eta).t() for eta in etas]).flatten(0, -2)
        total = self.whole(*self.objective.design.estimate(residuals.T.squeeze(1)), coef.flatten(1))
        return total.unflatten(1, (count, outputs)).transpose(0, 1).flatten(1)

    def whole(self, products: Tensor, error: Tensor | None, coef: Tensor) -> Tensor:
        """Xᵀ·residuals + 2R·coef for every feature, never too small: (features, columns)."""
        objective = self.objective
        total = self.sum(products).reshape(objective.design.count, -1)
        if objective.ridge is not None:
            slopes = coef[: len(self.penalised)] * (2 * objective.ridge)
            if objective.coupling is None:
                total.index_add_(0, self.penalised, slopes)
            else:
                total[: objective.coupling.rows] += self.coupled.matvec(slopes)
        return total if error is None else total.addcmul_(total.sign(), error.reshape_as(total))


class TableRestriction(LinearRestriction):
    """A restriction with several outputs."""

    def __init__(
        self, objective: LinearParts, index: Tensor, plan: Plan, previous: Restriction | None
    ) -> None:
        self.layout = Table(index, objective.parametrization)
        super().__init__(objective, self.layout.features, plan, previous)
        self.index = index

    def table(self, x: Tensor) -> Tensor:
        return self.layout.table(x)

    def flat(self, table: Tensor) -> Tensor:
        return self.layout.flat(table)

    def by_entries(self, dtype: torch.dtype) -> bool:
        """Whether products in this precision go entry by entry, and not by the whole table."""
        layout = self.layout
        share = layout.size / max(1, layout.count * layout.outputs)
        return prefers_entries(share, dtype, layout.entry.device)

    @cached_property
    def _entries(self) -> Entries:
        assert self.cached is not None
        layout = self.layout
        slot = self.cached.slots[self.layout.feature]
        return Entries(slot, layout.output, (layout.outputs, len(self.cached.features)))

    def matvec(self, design: Design, x: Tensor) -> Tensor:
        if self.cached is not None and design is self.cached and self.by_entries(self.cached.dtype):
            multiply = self._entries.multiplier(x.to(self.cached.dtype))
            return multiply(self.cached.features).T.double()
        return super().matvec(design, x)

    def rmatvec(self, design: Design, residual: Tensor) -> Tensor:
        if self.cached is not None and design is self.cached and self.by_entries(self.cached.dtype):
            return self._entries.rmatvec(self.cached.features, residual.T).double()
        return super().rmatvec(design, residual)

    def ridge_matrix(self) -> Tensor:
        return self.layout.spread(self.feature_ridge())

    def tile_gram(self, features: Tensor, curvature: Curvature, some: Tensor | None) -> Tensor:
        across = self.layout.ordered
        down = across if some is None else self.layout.by_output(some)
        right = ByOutput(features.index_select(0, across[0]), *across[1:3])
        left = right if some is None else ByOutput(features[down[0]], *down[1:3])
        gram = curvature.gram(left, right).index_select(0, down[3])
        return gram.gather(1, across[3].expand(len(gram), -1))

    def gram(self, design: Design, curvature: Curvature, some: Tensor | None) -> Tensor:
        tiles = design.tiles(self.height(len(self.index) // 4))
        grams = (self.tile_gram(tile, curvature.take(rows), some) for rows, tile in tiles)
        return sum(grams, next(grams)).double()

    def blocks(self, curvature: Curvature) -> Blocks:
        sample = sample_by_output([curvature.diagonal().abs().T], self.layout.draws)
        return self.sampled_blocks(self.fast, *sample)

    def sampled_blocks(self, design: Design, rows: Tensor, weights: Tensor) -> Blocks:
        local = self.layout.sampled(design, rows, weights, self.near_duplicates)
        hessians = [self.sum(part) for part in local]
        if self.ridge is not None:
            ridges = self.layout.within(self.feature_ridge())
            hessians = [a + b for a, b in zip(hessians, ridges, strict=True)]
        return Blocks(self.layout, hessians)


class LinearExpansion(Expansion):
    loss: LinearRestriction

    def __init__(self, loss: LinearRestriction, x: Tensor, eta: Tensor) -> None:
        self.loss = loss
        self.x = x
        self.eta = eta

    @cached_property
    def residual(self) -> Tensor:
        """The gradient in η."""
        return self.loss.fit.gradient(self.eta)

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        return self.loss.with_ridge(self.loss.rmatvec(self.loss.design, self.residual), self.x)

    @cached_property
    def curvature(self) -> Curvature:
        return self.loss.fit.curvature(self.eta)

    def moved(self, x: Tensor) -> Expansion:
        loss = self.loss
        step = x - self.x
        if not loss.inexact:
            return loss.at(x)
        new = LinearExpansion(loss, x, loss.matvec(loss.fast, step).add_(self.eta))
        change = loss.rmatvec(loss.fast, new.residual - self.residual)
        new.gradient = self.gradient + loss.with_ridge(change, step)
        return new

    def certified(self, exact: bool = True) -> tuple[Expansion, Tensor]:
        loss = self.loss
        point = LinearExpansion(loss, self.x, loss.predictor(self.x)) if loss.inexact else self
        coef = loss.table(self.x).view(len(loss.features), -1)
        gradient = loss.whole(*loss.objective.design.estimate(point.residual), coef).flatten()
        if loss.inexact:
            point.gradient = gradient[loss.index]
        return point, gradient

    def unpenalised(self) -> Tensor:
        return self.loss.sum(self.loss.fit.value(self.eta))

    def value(self) -> Tensor:
        return self.unpenalised() + self.loss.ridge_value(self.x)

    def magnitude(self) -> Tensor:
        spread = self.loss.sum((self.curvature.diagonal().abs() * self.eta.square()).sum())
        return super().magnitude() + spread.sqrt()

    def _hessian(self, design: Design, curvature: Curvature, rows: Tensor | None) -> Tensor:
        return self.loss.ridge_hessian(self.loss.gram(design, curvature, rows), rows)

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        return self._hessian(self.loss.design, self.curvature, rows)

    @cached_property
    def sample(self) -> tuple[Tensor, Curvature] | None:
        """Some rows, and their curvature weighted to stand for all; None if all are to be used."""
        loss = self.loss
        curvature = self.curvature
        design = self.loss.fast
        count = (loss.plan.sample or 0) * loss.sample_growth * design.rows // loss.objective.rows
        if count >= design.rows or not curvature.by_row or loss.cached is None:
            return None
        weight = curvature.diagonal().abs()
        importance = (weight if weight.ndim == 1 else weight.sum(1)) * loss.cached.leverage
        rows, scale = sample_rows(importance, count)
        return rows, curvature.take(rows, scale)

    def approximate_hessian(self, rows: Tensor | None = None) -> Tensor:
        if self.loss.plan.sample is None:
            return self.hessian(rows)
        if self.sample is None:
            return self._hessian(self.loss.fast, self.curvature, rows)
        return self._hessian(Dense(self.loss.fast.tile(self.sample[0])), self.sample[1], rows)

    def blocks(self) -> Blocks:
        return self.loss.blocks(self.curvature)

    def _hvp(self, design: Design, v: Tensor) -> Tensor:
        loss = self.loss
        weighted = self.curvature.times(self.loss.matvec(design, v))
        return loss.with_ridge(loss.rmatvec(design, weighted), v)

    def hvp(self, v: Tensor) -> Tensor:
        return self._hvp(self.loss.design, v)

    def approximate_hvp(self, v: Tensor) -> Tensor:
        return self._hvp(self.loss.fast, v)

    def diagonal(self) -> Tensor:
        loss = self.loss
        squares = loss.sum(loss.fast.squares(self.curvature.diagonal()))
        return loss.flat(squares + loss.ridge_diagonal())
