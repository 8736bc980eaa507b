"""A linear model with so many outputs that its linear predictor is never held.

A pass reads X in tiles of rows, and forms the linear predictor, the loss and the gradient of one
tile while that is in the cache. Its products touch the working set's entries alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.designs import CHUNK, Design
from ..linalg.entries import Entries
from .base import Expansion
from .fits import Fit
from .plan import Storage, tile_height
from .restrictions import TableRestriction
from .sampling import sample_by_output
from .table import Blocks

_FEW = 3
"""A working set's features are picked out of a tile if they are under one in so many."""
_SAMPLED = 2**25
"""The rows for the outputs' blocks are drawn from tiles with about so many linear predictors."""
_COUPLED_OUTPUTS = 256
"""Beyond this many outputs, the Hessian between the intercepts comes from some of the tiles."""


class _StreamedTile(NamedTuple):
    features: Tensor
    """(features, rows): those of the working set, or all."""
    fit: Fit
    eta: Tensor


class StreamedRestriction(TableRestriction):
    def _kept(self, dtype: torch.dtype) -> bool:
        return dtype == torch.float32 and self.plan.keeps_tiles

    def parts(self, dtype: torch.dtype) -> list[slice]:
        design = self.objective.design
        kept = self._kept(dtype)
        width = design.count if self.plan.keeps_tiles else self.design.count
        height = tile_height(width, self.layout.outputs, design.device, kept)
        return [slice(start, start + height) for start in range(0, max(1, design.rows), height)]

    def _features(self, dtype: torch.dtype, every: bool, stride: int) -> Iterator[Tensor]:
        """Tiles of the working set's features, or of `every` one. Kept tiles have every one."""
        whole = self.objective.design
        kept = self.caches[0].tiles
        if self._kept(dtype):
            if not kept:
                kept.extend([whole.tile(rows, dtype) for rows in self.parts(dtype)])
            return iter(kept[::stride])
        most = self.plan.storage is Storage.IN_PLACE and _FEW * self.design.count > whole.count
        design: Design = whole if every or most else self.design
        return (design.tile(rows, dtype) for rows in self.parts(dtype)[::stride])

    @cached_property
    def _patterns(self) -> dict[int, Entries]:
        """The working set's entries, in a tile of its own features and in one of all."""
        layout = self.layout
        count = self.objective.design.count
        columns = {layout.count: layout.feature, count: self.features[layout.feature]}
        return {n: Entries(j, layout.output, (layout.outputs, n)) for n, j in columns.items()}

    def own(self, features: Tensor) -> Tensor:
        narrow = len(features) == self.layout.count
        return features if narrow else features.index_select(0, self.features)

    def multiplier(self, x: Tensor, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        """Maps a tile to its product with the coefficients x: (rows, outputs)."""
        if self.by_entries(dtype):
            product = cache(lambda count: self._patterns[count].multiplier(x.to(dtype)))
            return lambda features: product(len(features))(features).T
        table = self.table(x).T.to(dtype)
        return lambda features: (table @ self.own(features)).T

    def pulled_back(self, features: Tensor, residual: Tensor) -> Tensor:
        """The working set's entries of Xᵀ @ residual, for one tile."""
        if self.by_entries(features.dtype):
            return self._patterns[len(features)].rmatvec(features, residual.T)
        return self.flat(self.own(features) @ residual)

    def tiles(
        self, x: Tensor, dtype: torch.dtype, every: bool = False, stride: int = 1
    ) -> Iterator[_StreamedTile]:
        multiply = self.multiplier(x, dtype)
        offset = self.offset
        parts = self.parts(dtype)[::stride]
        for rows, features in zip(parts, self._features(dtype, every, stride), strict=True):
            eta = multiply(features)
            if offset is not None:
                eta.add_((offset if offset.ndim == 1 else offset[rows]).to(dtype))
            yield _StreamedTile(features, self.fit.take(rows, dtype), eta)

    def at(self, x: Tensor) -> Expansion:
        return StreamedExpansion(self, x, torch.float64)

    def metric(self, x: Tensor) -> Expansion:
        return self.at(x)

    def embedded(self, point: Expansion, x: Tensor, gradient: Tensor | None = None) -> Expansion:
        twin = StreamedExpansion(self, x, self.plan.precision)
        twin.inherits = True
        if gradient is not None and not self.objective.costly:
            twin.gradient = gradient
        return twin

    def whole_gradient(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        design = self.objective.design
        coef = self.table(x)
        if self.plan.storage is not Storage.IN_PLACE:
            # A kernel's pass costs the same for any number of residuals, so it is made once.
            residual = torch.cat([tile.fit.gradient(tile.eta) for tile in self.tiles(x, dtype)])
            return self.whole(*design.estimate(residual), coef).flatten()
        total = x.new_zeros(design.count, self.layout.outputs, dtype=dtype)
        for features, fit, eta in self.tiles(x, dtype, every=True):
            total.addmm_(features, fit.gradient(eta))
        return self.whole(total.double(), None, coef).flatten()

    def gradients(self, points: Tensor) -> Tensor:
        if self.objective.costly:
            return super().gradients(points)
        return torch.stack([self.whole_gradient(x, torch.float64) for x in points])


class StreamedExpansion(Expansion):
    """Everything is computed when it is asked for, by a pass in `dtype`."""

    loss: StreamedRestriction
    inherits = False

    def __init__(self, loss: StreamedRestriction, x: Tensor, dtype: torch.dtype) -> None:
        self.loss = loss
        self.x = x
        self.dtype = dtype

    def _sum(self, term: Callable[..., Tensor], dtype: torch.dtype = torch.float64) -> Tensor:
        """The sum of `term` over this rank's tiles."""
        terms = (term(*tile).double() for tile in self.loss.tiles(self.x, dtype))
        return sum(terms, next(terms))

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        loss = self.loss
        local = self._sum(lambda X, fit, eta: loss.pulled_back(X, fit.gradient(eta)), self.dtype)
        return loss.with_ridge(local, self.x)

    def moved(self, x: Tensor) -> Expansion:
        return StreamedExpansion(self.loss, x, self.loss.plan.precision)

    def certified(self, exact: bool = True) -> tuple[Expansion, Tensor]:
        loss = self.loss
        point = StreamedExpansion(loss, self.x, torch.float64 if exact else loss.plan.precision)
        gradient = loss.whole_gradient(self.x, point.dtype)
        if loss.plan.storage is not Storage.IN_PLACE:
            return self, gradient
        point.gradient = gradient[loss.index]
        return point, gradient

    @cached_property
    def _fit_value(self) -> Tensor:
        return self.loss.sum(self._sum(lambda _, fit, eta: fit.value(eta), self.dtype))

    def unpenalised(self) -> Tensor:
        return self._fit_value

    def value(self) -> Tensor:
        return self._fit_value + self.loss.ridge_value(self.x)

    def magnitude(self) -> Tensor:
        spread = self._sum(lambda _, fit, eta: (fit.curvature(eta).diagonal() * eta.square()).sum())
        return super().magnitude() + self.loss.sum(spread).abs().sqrt()

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        loss = self.loss
        gram = self._sum(lambda X, fit, eta: loss.tile_gram(loss.own(X), fit.curvature(eta), rows))
        return loss.ridge_hessian(gram, rows)

    def _hvp(self, v: Tensor, dtype: torch.dtype) -> Tensor:
        loss = self.loss
        multiply = self.loss.multiplier(v, dtype)

        def term(features: Tensor, fit: Fit, eta: Tensor) -> Tensor:
            return loss.pulled_back(features, fit.curvature(eta).times(multiply(features)))

        return loss.with_ridge(self._sum(term, dtype), v)

    def hvp(self, v: Tensor) -> Tensor:
        return self._hvp(v, torch.float64)

    def approximate_hvp(self, v: Tensor) -> Tensor:
        return self._hvp(v, self.loss.plan.precision)

    def diagonal(self) -> Tensor:
        loss = self.loss

        def term(features: Tensor, fit: Fit, eta: Tensor) -> Tensor:
            return loss.pulled_back(features.square(), fit.curvature(eta).diagonal())

        return loss.sum(self._sum(term)) + loss.flat(loss.ridge_diagonal())

    def blocks(self) -> Blocks:
        loss = self.loss
        outputs = self.loss.layout.outputs
        stride = 1 + outputs // _COUPLED_OUTPUTS
        totals = list[Tensor]()
        thinning = 1 + loss.design.rows * outputs // _SAMPLED
        read = loss.parts(precision := loss.plan.precision)[::thinning]

        def bands() -> Iterator[Tensor]:
            parts: list[Tensor] = []
            for i, (_, fit, eta) in enumerate(loss.tiles(self.x, precision, stride=thinning)):
                parts.append((curvature := fit.curvature(eta)).diagonal().T)
                if loss.layout.intercepts and i % stride == 0:
                    totals[:] = [sum(totals, curvature.total() * (stride * thinning))]
                if len(parts) * eta.numel() >= CHUNK or i + 1 == len(read):
                    yield torch.cat(parts, 1).abs_()
                    parts = []

        # A new working set makes do with the last one's sample, but only once.
        cache = loss.caches[0]
        if self.inherits and cache.sample is not None:
            (rows, weights, between) = cache.sample
            cache.sample = None
        else:
            rows, weights = sample_by_output(bands(), loss.layout.draws)
            height = read[0].stop
            rows = rows + rows // height * (height * (thinning - 1))
            weights = weights * thinning
            between = loss.sum(totals[0]) if totals else None
            cache.sample = rows, weights, between
        return loss.sampled_blocks(loss.design, rows, weights)._replace(between=between)
