"""A working set of a model with several outputs: some entries of a (features, outputs) table."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.designs import Design, chunk_length
from .parametrization import LinearParametrization

_ROWS_PER_FEATURE = 12
"""Sampled rows for each feature, which give a block's eigenvalues to within a factor of 2."""
_LEAST_ROWS = 400
"""The fewest rows in the sample of a block."""
_NARROWEST = 8
"""Blocks are padded to this width or a power of 2, so that a few batches hold them all."""


class Blocks(NamedTuple):
    """The Hessian within each output, as batches (outputs, width, width) of like width."""

    table: Table
    hessians: list[Tensor]
    between: Tensor | None = None
    """The Hessian between the intercepts, if they are coupled: (outputs, outputs)."""


class Table:
    """The coordinates `index`. `features` are those that have any, in order."""

    def __init__(self, index: Tensor, parametrization: LinearParametrization) -> None:
        self.size = len(index)
        self.outputs = (outputs := parametrization.outputs)
        self.features, self.feature = (index // outputs).unique_consecutive(return_inverse=True)
        self.output = index % outputs
        self.count = len(self.features)
        self.entry = self.feature * outputs + self.output
        self.parametrization = parametrization

    def table(self, x: Tensor) -> Tensor:
        """The coefficients, of shape (features, outputs)."""
        if len(x) < self.count * self.outputs:
            x = x.new_zeros(self.count * self.outputs).index_copy(0, self.entry, x)
        return x.view(self.count, self.outputs)

    def flat(self, table: Tensor) -> Tensor:
        """The inverse of `table`."""
        flat = table.reshape(-1)
        return flat if len(flat) == self.size else flat.index_select(0, self.entry)

    def spread(self, matrix: Tensor, some: Tensor | None = None) -> Tensor:
        """A matrix between the features, as the rows `some` of one between the coordinates."""
        part = slice(None) if some is None else some
        same = self.output[part, None] == self.output
        return matrix[self.feature[part]][:, self.feature] * same

    def by_output(self, some: Tensor | slice) -> tuple[Tensor, Tensor, list[int], Tensor]:
        """Some coordinates' features and outputs, sorted by output; the counts; the way back."""
        output, order = self.output[some].sort(stable=True)
        ends = torch.searchsorted(output, torch.arange(self.outputs + 1, device=output.device))
        return self.feature[some][order], output, ends.diff().tolist(), order.argsort()

    @cached_property
    def ordered(self) -> tuple[Tensor, Tensor, list[int], Tensor]:
        return self.by_output(slice(None))

    @cached_property
    def intercepts(self) -> int:
        """How many of the last coordinates are a softmax's intercepts, beside the pinned one."""
        model = self.parametrization
        free = self.outputs - 1
        if not model.is_softmax or self.size < free:
            return 0
        return free * int((self.features[self.feature[-free:]] == model.features).sum() == free)

    @cached_property
    def batches(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each batch of blocks: its outputs, and their coordinates and features, padded.

        Coordinate `size` is a pinned intercept, and `size` + 1 is padding.
        """
        output = pad(self.output, (0, int(self.intercepts > 0)), value=self.outputs - 1)
        feature = pad(self.feature, (0, 2), value=self.count - 1)
        order = output.argsort(stable=True)
        counts = output.bincount(minlength=self.outputs)
        kinds = counts.clamp_min(_NARROWEST).double().log2().ceil().masked_fill(counts == 0, -1)
        starts = counts.cumsum(0) - counts
        batches = []
        for kind in kinds[kinds >= 0].unique().tolist():
            members = (kinds == kind).nonzero()[:, 0]
            place = torch.arange(int(counts[members].max()), device=order.device)
            slots = order[(starts[members, None] + place).clamp_max_(len(order) - 1)]
            slots.masked_fill_(place >= counts[members, None], self.size + 1)
            batches.append((members, slots, feature[slots]))
        return batches

    @property
    def draws(self) -> int:
        """The rows that the widest block needs."""
        return _draws(max(slots.shape[1] for _, slots, _ in self.batches))

    def within(self, matrix: Tensor) -> list[Tensor]:
        """The blocks of a matrix between the features, which every output shares."""
        blocks = []
        for _, _, feature in self.batches:
            # Under a penalty on whole features the blocks are equal, and one copy serves them all.
            distinct = feature[:1] if (feature == feature[:1]).all() else feature
            block = matrix[distinct[..., None], distinct[:, None]]
            blocks.append(block.expand(len(feature), -1, -1))
        return blocks

    def sampled(self, design: Design, rows: Tensor, weights: Tensor, double: bool) -> list[Tensor]:
        """Σ weight·xxᵀ over each output's own sample of `rows`; both are (outputs, draws).

        The sums are in the precision of X, or in float64 if `double`.
        """
        hessians = []
        for members, _, feature in self.batches:
            # A narrow block makes do with part of a sample, unless that is all the data.
            stride = max(1, rows.shape[1] // _draws(feature.shape[1]))
            stride = 1 if rows.shape[1] == design.rows else stride
            some = rows[members, ::stride]
            share = weights[members, ::stride]
            roots = (share * (rows.shape[1] / max(1, some.shape[1]))).sqrt()
            height = chunk_length(4 * some.shape[1] * feature.shape[1])
            parts = []
            for i, j, root in zip(*(t.split(height) for t in (some, feature, roots)), strict=True):
                sample = design.entries(i[:, None], j[..., None])
                sample = sample.double() if double else sample
                sample.mul_(root[:, None].to(sample.dtype))
                parts.append((sample @ sample.mT).double())
            hessians.append(torch.cat(parts))
        return hessians


def _draws(width: int) -> int:
    return max(_LEAST_ROWS, _ROWS_PER_FEATURE * width)
