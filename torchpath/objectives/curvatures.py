"""The Hessian D of a loss in its linear predictor η, and the Gram matrices XᵀDX that it weighs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.products import scale_rows

NEGLIGIBLE = 1e-18
"""Smaller weights are dropped from a float32 product, where they would breed slow denormals."""


class ByOutput(NamedTuple):
    """The feature of each of some coordinates, (coordinates, rows), sorted by their output."""

    features: Tensor
    output: Tensor
    counts: list[int]

    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.counts, initial=0))]


def cast(weights: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == weights.dtype:
        return weights
    return torch.nn.functional.hardshrink(weights.to(dtype), NEGLIGIBLE)


class Curvature(ABC):
    """With one output it acts on (..., rows), else on (rows, outputs)."""

    by_row = True
    """Whether it is one number, or one (outputs, outputs) matrix, for each row."""

    @abstractmethod
    def times(self, v: Tensor) -> Tensor: ...

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonal of D, or a bound on it, in the shape of η."""

    def take(self, rows: Tensor | slice, scale: Tensor | None = None) -> Curvature:
        """The curvature of some rows, each multiplied by its `scale`, if it is `by_row`."""
        raise NotImplementedError

    def coupling(self, a: int) -> Tensor:
        """The entries of D between output a and every output: (rows, outputs)."""
        raise NotImplementedError

    def total(self) -> Tensor:
        """The sum of D over the rows: (outputs, outputs)."""
        raise NotImplementedError

    def gram(self, left: ByOutput, right: ByOutput) -> Tensor:
        """The Hessian between two sets of coordinates."""
        gram = left.features.new_zeros(len(left.output), len(right.output))
        for a, span in enumerate(left.spans()):
            if left.counts[a]:
                weights = cast(self.coupling(a), gram.dtype).T[right.output]
                gram[span] = left.features[span] @ (right.features * weights).T
        return gram

    def fill_diagonal_blocks(self, gram: Tensor, left: ByOutput, right: ByOutput) -> Tensor:
        """Write the entries between coordinates of the same output."""
        weights = cast(self.diagonal(), gram.dtype).T.contiguous()
        for a, (i, j) in enumerate(zip(left.spans(), right.spans(), strict=True)):
            if left.counts[a] and right.counts[a]:
                gram[i, j] = (left.features[i] * weights[a]) @ right.features[j].T
        return gram


@dataclass
class Diagonal(Curvature):
    entries: Tensor

    def times(self, v: Tensor) -> Tensor:
        return v * cast(self.entries, v.dtype)

    def diagonal(self) -> Tensor:
        return self.entries

    def take(self, rows: Tensor | slice, scale: Tensor | None = None) -> Diagonal:
        entries = self.entries[rows]
        return Diagonal(entries if scale is None else scale_rows(entries, scale))

    def coupling(self, a: int) -> Tensor:
        return self.entries * (torch.arange(self.entries.shape[1], device=self.entries.device) == a)

    def gram(self, left: ByOutput, right: ByOutput) -> Tensor:
        gram = left.features.new_zeros(len(left.output), len(right.output))
        return self.fill_diagonal_blocks(gram, left, right)


@dataclass
class Coupled(Curvature):
    """One (outputs, outputs) matrix per row."""

    entries: Tensor

    def times(self, v: Tensor) -> Tensor:
        return (self.entries * v[:, None]).sum(2)

    def diagonal(self) -> Tensor:
        return self.entries.diagonal(dim1=1, dim2=2)

    def take(self, rows: Tensor | slice, scale: Tensor | None = None) -> Coupled:
        entries = self.entries[rows]
        return Coupled(entries if scale is None else entries * scale[:, None, None])

    def coupling(self, a: int) -> Tensor:
        return self.entries[:, a]
