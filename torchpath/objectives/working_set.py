"""fit(Xβ + offset) + βᵀRβ on a working set, and its expansion at a point.

A large working set is inexact in two ways, neither of which reaches a solution. Changes of η and of
the gradient are computed in float32, so that their rounding shrinks with the step. And the Hessian
for Newton's method comes from a sample of the rows.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..linalg.blocks import CHUNK, Block, DenseBlock, SparseBlock, scale_rows
from ..linalg.design import Design
from ..linalg.large_blocks import CachedBlock, Entries, TiledBlock, single_difference
from .base import Expansion, Restriction
from .curvatures import ByOutput, Curvature, RowCurvature
from .sampling import sample_rows

MIN_SAMPLE = 4000
"""Rows that give the Hessian of a few hundred features to within about a half."""
_SPARSE_TABLE = 4
"""On a CPU, a product entry by entry costs about this many times a dense one's per entry."""
_SINGLE_FLOOR, _DOUBLE_FLOOR = 2e-6, 1e-14
"""The share of a Gram matrix's diagonal that its rounding can reach, in each precision."""


class LinearRestriction(Restriction):
    """A restriction of a `LinearObjective` with one output, whose coordinates are its features."""

    outputs = 1

    def __init__(
        self, objective: Any, index: Tensor, exact: bool, previous: LinearRestriction | None
    ) -> None:
        self.fit, self.offset, self.sum = objective.fit, objective.offset, objective.shards.sum
        self.index, features = index, self._features(index)
        self.count, self.rows = len(features), objective.rows
        self.block: Block
        self.block, tiled = objective.block(
            features, exact, None if previous is None else previous.block
        )
        self.inexact = tiled and (bool(objective.shards) or isinstance(self.block, TiledBlock))
        self.ridge: Tensor | None = None
        if objective.ridge is not None:
            self._hold_ridge(objective, features, previous)
        self.entries = self.rows * self.count if objective.shards else self.block.entries
        self.sparse = self.entries < self.rows * self.count
        self.sample_growth: int = previous.sample_growth if previous else 1
        held = isinstance(self.block, CachedBlock) and not objective.shards
        if self.inexact and not self.sparse:
            self.hessian_floor = _SINGLE_FLOOR
        elif held and not exact:
            self.hessian_floor = _DOUBLE_FLOOR

    def _features(self, index: Tensor) -> Tensor:
        return index

    def _hold_ridge(
        self, objective: Any, features: Tensor, previous: LinearRestriction | None
    ) -> None:
        self.penalised = features[features < objective.parametrization.features]
        pad: tuple[int, ...] = (0, self.count - len(self.penalised))
        if objective.coupling is None:
            unit = objective.ridge.new_ones(len(self.penalised))
        else:
            zeros = objective.ridge.new_zeros(objective.coupling.count)
            design = Design(objective.coupling, zeros, zeros + 1, False)
            self.coupled: Block = design.block(
                self.penalised, False, False, None if previous is None else previous.coupled
            )
            unit, pad = self.coupled.rows(self.penalised), pad * 2
        self.ridge = torch.nn.functional.pad(2 * objective.ridge * unit, pad)

    @property
    def fast(self) -> Block:
        """The features in single precision, if the restriction is inexact."""
        return self.block.single if isinstance(self.block, TiledBlock) else self.block

    @property
    def _evaluation(self) -> float:
        """A gradient, in flops of a matrix product. It reads the block twice, and has overheads."""
        fit = self.rows * self.outputs * (400 if self.inexact else 200)
        return 6e6 + self.entries * (16 + 4 * self.outputs) + fit

    @property
    def sample_size(self) -> int:
        """The rows for an approximate Hessian: as many as two gradients pay for, or as it needs."""
        size = len(self.index)
        needed = max(MIN_SAMPLE, 10 * min(self.count, 2 * size // self.outputs))
        count = self.sample_growth * max(
            needed, int(2 * self._evaluation / (1.5 * size**2 + 100 * size))
        )
        return count if self.hessian_floor is not None and 1.5 * count < self.rows else self.rows

    def enlarge_sample(self) -> None:
        self.sample_growth *= 2 if self.sample_size < self.rows else 1

    @property
    def cost(self) -> float:  # type: ignore[override]
        size, rows = (
            len(self.index),
            self.entries / max(1, self.count) * self.sample_size / self.rows,
        )
        factoring = size**3 * (2 if self.inexact else 1) + 3e5 * (self.outputs - 1)
        cost = 1.5 + (1.5 * rows * size**2 + factoring) / self._evaluation
        return cost * (4 if self.sparse else 1)  # A sparse Hessian goes through dense columns.

    def table(self, x: Tensor) -> Tensor:
        """The coefficients, of shape (features,) or (features, outputs)."""
        return x

    def flat(self, table: Tensor) -> Tensor:
        """The inverse of `table`."""
        return table

    def combine(self, block: Block, x: Tensor) -> Tensor:
        return block.combine(self.table(x))

    def correlate(self, block: Block, residual: Tensor) -> Tensor:
        return self.flat(block.correlate(residual))

    def predictor(self, x: Tensor) -> Tensor:
        eta = self.combine(self.block, x)
        return eta if self.offset is None else eta.add_(self.offset)

    def ridge_gradient(self, x: Tensor) -> Tensor:
        assert self.ridge is not None
        table = self.table(x)
        return self.flat(
            scale_rows(table, self.ridge) if self.ridge.ndim == 1 else self.ridge @ table
        )

    def pull_back(self, block: Block, residual: Tensor, x: Tensor) -> Tensor:
        """Xᵀ·residual + 2Rx."""
        total = self.sum(self.correlate(block, residual))
        return total if self.ridge is None else total + self.ridge_gradient(x)

    def feature_ridge(self) -> Tensor:
        """2R, between the features."""
        assert self.ridge is not None
        return self.ridge.diag() if self.ridge.ndim == 1 else self.ridge

    def ridge_matrix(self) -> Tensor:
        """2R, between the coordinates."""
        return self.feature_ridge()

    def bands(self, rows: int, width: int) -> list[slice]:
        height = max(256, CHUNK // (4 if self.inexact else 1) // max(1, width))
        return [slice(start, start + height) for start in range(0, max(1, rows), height)]

    def gram(self, block: Block, rows: int, curvature: Curvature, some: Tensor | None) -> Tensor:
        """The rows `some` of XᵀDX, for a block of so many `rows`."""
        return self.feature_gram(block, rows, curvature, some)

    def feature_gram(
        self, block: Block, rows: int, curvature: Curvature, some: Tensor | None
    ) -> Tensor:
        if not (isinstance(block, TiledBlock) and isinstance(curvature, RowCurvature)):
            return block.gram(curvature.times, some).double()
        bands = self.bands(rows, self.count)
        grams = (DenseBlock(block.rows(b)).gram(curvature.take(b).times, some) for b in bands)
        return sum(grams, next(grams))

    def at(self, x: Tensor) -> LinearExpansion:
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
        expansion = self.at(x)
        expansion.curvature = self.fit.metric(expansion.eta)
        return expansion


class TableRestriction(LinearRestriction):
    """A restriction with several outputs: any entries of a (features, outputs) table."""

    def __init__(
        self, objective: Any, index: Tensor, exact: bool, previous: LinearRestriction | None
    ) -> None:
        self.outputs = objective.parametrization.outputs
        self.shift_invariant = objective.parametrization.is_softmax and objective.ridge is None
        """Whether adding one number to a whole row of the table leaves the loss as it is."""
        super().__init__(objective, index, exact, previous)

    def _features(self, index: Tensor) -> Tensor:
        features, self.feature = (index // self.outputs).unique_consecutive(return_inverse=True)
        self.output = index % self.outputs
        self.entry = self.feature * self.outputs + self.output
        return features

    def table(self, x: Tensor) -> Tensor:
        if len(x) < self.count * self.outputs:
            x = x.new_zeros(self.count * self.outputs).index_copy(0, self.entry, x)
        return x.view(self.count, self.outputs)

    def flat(self, table: Tensor) -> Tensor:
        flat = table.reshape(-1)
        return flat if len(flat) == len(self.entry) else flat.index_select(0, self.entry)

    @cached_property
    def _entries(self) -> Entries | None:
        """For the fast block, if few entries of the table are in the working set."""
        block, few = self.fast, _SPARSE_TABLE * len(self.entry) <= self.count * self.outputs
        if few and isinstance(block, CachedBlock) and self.entry.is_cpu:
            return Entries(block, self.feature, self.output, self.outputs)
        return None

    def combine(self, block: Block, x: Tensor) -> Tensor:
        entries = self._entries if isinstance(block, CachedBlock) else None
        return super().combine(block, x) if entries is None else entries.combine(x)

    def correlate(self, block: Block, residual: Tensor) -> Tensor:
        entries = self._entries if isinstance(block, CachedBlock) else None
        return (
            super().correlate(block, residual) if entries is None else entries.correlate(residual)
        )

    def spread(self, matrix: Tensor, some: Tensor | None = None) -> Tensor:
        """A matrix between the features, as the rows `some` of one between the coordinates."""
        part = slice(None) if some is None else some
        return matrix[self.feature[part]][:, self.feature] * (
            self.output[part, None] == self.output
        )

    def ridge_matrix(self) -> Tensor:
        return self.spread(self.feature_ridge())

    def _by_output(self, some: Tensor | slice) -> tuple[Tensor, Tensor, list[int], Tensor]:
        """Some coordinates' features and outputs, sorted by output; the counts; the way back."""
        output, order = self.output[some].sort(stable=True)
        ends = torch.searchsorted(output, torch.arange(self.outputs + 1, device=output.device))
        return self.feature[some][order], output, ends.diff().tolist(), order.argsort()

    @cached_property
    def _sorted(self) -> tuple[Tensor, Tensor, list[int], Tensor]:
        return self._by_output(slice(None))

    def gram(self, block: Block, rows: int, curvature: Curvature, some: Tensor | None) -> Tensor:
        assert isinstance(curvature, RowCurvature)
        across = self._sorted
        down = across if some is None else self._by_output(some)

        def part(band: slice) -> Tensor:
            features = block.rows(band)
            right = ByOutput(features.index_select(0, across[0]), *across[1:3])
            left = right if some is None else ByOutput(features[down[0]], *down[1:3])
            return curvature.take(band).gram(left, right)

        grams = map(part, self.bands(rows, len(self.index) // 4))
        gram = sum(grams, next(grams)).index_select(0, down[3])
        return gram.gather(1, across[3].expand(len(gram), -1)).double()


class LinearExpansion(Expansion):
    loss: LinearRestriction

    def __init__(self, loss: LinearRestriction, x: Tensor, eta: Tensor) -> None:
        self.loss, self.x, self.eta = loss, x, eta

    @cached_property
    def residual(self) -> Tensor:
        """The gradient in η."""
        return self.loss.fit.gradient(self.eta)

    @cached_property
    def gradient(self) -> Tensor:  # type: ignore[override]
        return self.loss.pull_back(self.loss.block, self.residual, self.x)

    @cached_property
    def curvature(self) -> Curvature:
        return self.loss.fit.curvature(self.eta)

    def moved(self, x: Tensor) -> Expansion:
        loss, step = self.loss, x - self.x
        if not loss.inexact:
            return loss.at(x)
        new = LinearExpansion(loss, x, loss.combine(loss.fast, step).add_(self.eta))
        change = (
            new.residual - self.residual
            if isinstance(loss.fast, SparseBlock)
            else single_difference(new.residual, self.residual)
        )
        new.gradient = self.gradient + loss.pull_back(loss.fast, change, step)
        return new

    def unpenalised(self) -> Tensor:
        return self.loss.sum(self.loss.fit.value(self.eta))

    def value(self) -> Tensor:
        if self.loss.ridge is None:
            return self.unpenalised()
        return self.unpenalised() + self.x @ self.loss.ridge_gradient(self.x) / 2

    def magnitude(self) -> Tensor:
        spread = self.loss.sum((self.curvature.diagonal().abs() * self.eta.square()).sum())
        return super().magnitude() + spread.sqrt()

    def _with_ridge(self, gram: Tensor, rows: Tensor | None) -> Tensor:
        gram = self.loss.sum(gram)
        if self.loss.ridge is None:
            return gram
        ridge = self.loss.ridge_matrix()
        return gram.add_(ridge if rows is None else ridge[rows])

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        loss = self.loss
        return self._with_ridge(loss.gram(loss.block, len(self.eta), self.curvature, rows), rows)

    @cached_property
    def sample(self) -> tuple[Tensor, RowCurvature] | None:
        """Some rows, and their curvature weighted to stand for all; None if all are to be used."""
        loss, curvature, block = self.loss, self.curvature, self.loss.fast
        count = loss.sample_size * len(self.eta) // loss.rows
        if count == len(self.eta) or not (
            isinstance(curvature, RowCurvature) and isinstance(block, CachedBlock)
        ):
            return None
        weight = curvature.diagonal().abs()
        rows, scale = sample_rows(
            (weight if weight.ndim == 1 else weight.sum(1)) * block.leverage, count
        )
        return rows, curvature.take(rows, scale)

    def approximate_hessian(self, rows: Tensor | None = None) -> Tensor:
        loss = self.loss
        if loss.hessian_floor is None:
            return self.hessian(rows)
        if self.sample is None:
            return self._with_ridge(loss.gram(loss.fast, len(self.eta), self.curvature, rows), rows)
        chosen, curvature = self.sample
        block = DenseBlock(loss.fast.rows(chosen))
        return self._with_ridge(loss.gram(block, len(chosen), curvature, rows), rows)

    def _product(self, block: Block, v: Tensor) -> Tensor:
        return self.loss.pull_back(block, self.curvature.times(self.loss.combine(block, v)), v)

    def product(self, v: Tensor) -> Tensor:
        return self._product(self.loss.block, v)

    def single_product(self, v: Tensor) -> Tensor:
        return self._product(self.loss.fast, v)

    def diagonal(self) -> Tensor:
        loss = self.loss
        squares = loss.sum(loss.block.squares(self.curvature.diagonal()))
        if loss.ridge is not None:
            ridge = loss.ridge if loss.ridge.ndim == 1 else loss.ridge.diagonal()
            squares = squares + scale_rows(torch.ones_like(squares), ridge)
        return loss.flat(squares)
