"""A sparse precision matrix as blocks that no edge joins, each with its own arithmetic."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..linalg.cg import Operator
from ..linalg.elimination import Elimination, dense_inverse
from ..linalg.patterns import Pattern, SparsePattern
from ..linalg.squares import row_tiles
from .plan import is_sparse_block, pays_to_precondition

BIN = 64
"""Components are packed into blocks of about this size, since tiny products cost only calls."""
_NEGLIGIBLE = 1e-9
"""Correlations this small would only breed denormal numbers in float32, which are very slow."""


def grouped(row: Tensor, column: Tensor, size: int) -> tuple[Tensor, list[Tensor]]:
    """The variables that have no edge, and the others in groups that no edge joins."""
    label = torch.arange(size, device=row.device)
    if size <= BIN:
        return label[:0], [label]
    ends = torch.stack([row, column])[:, row != column]
    while True:
        found = label.take(ends)
        # Each end's label is hooked under the lesser of the two, which merges whole trees.
        merged = label.scatter_reduce(0, found.flatten(), found.amin(0).repeat(2), "amin")
        merged = merged.take(merged.take(merged))
        if torch.equal(merged, label):
            break
        label = merged

    counts = torch.bincount(label, minlength=size)
    order = (counts.take(label) * size + label).argsort(stable=True)
    widths = counts[counts > 1].sort().values.tolist()
    alone = size - sum(widths)
    sizes: list[int] = []
    for width in widths:
        if sizes and sizes[-1] + width <= BIN:
            sizes[-1] += width
        else:
            sizes.append(width)
    isolated, *groups = order.split([alone, *sizes])
    return isolated, groups


class GraphBlock:
    """The entries (row, column) of Ω among some `variables`, out of `size` in all."""

    def __init__(self, variables: Tensor, row: Tensor, column: Tensor, size: int) -> None:
        self.elimination: Elimination | None = None
        sparse = is_sparse_block(len(variables), len(row))
        if sparse:
            edges = _places(variables, size)[torch.stack([row, column])[:, row != column]]
            self.elimination = Elimination(edges.cpu().numpy(), len(variables), row.device)
            variables = variables[torch.from_numpy(self.elimination.order).to(row.device)]
        if sparse or len(variables) < size:
            place = _places(variables, size)
            row = place.take(row)
            column = place.take(column)
        self.variables = variables
        self.pattern = (SparsePattern if sparse else Pattern)(row, column, len(variables))

    def inverse(self, x: Tensor) -> Inverse:
        """Σ = Ω⁻¹ on this block, for its entries x."""
        invert = dense_inverse if self.elimination is None else self.elimination.inverse
        return Inverse(self.pattern, x, *invert(self.pattern.matrix(x)))


def _places(variables: Tensor, size: int) -> Tensor:
    """The position in `variables` of each variable that is among them."""
    positions = torch.arange(len(variables), device=variables.device)
    return variables.new_zeros(size).index_copy_(0, variables, positions)


class Inverse:
    """The `covariance` Σ of a block whose Ω has the entries x, and the products with it."""

    def __init__(self, pattern: Pattern, x: Tensor, covariance: Tensor, logdet: Tensor) -> None:
        self.pattern = pattern
        self.x = x
        self.covariance = covariance
        self.logdet = logdet

    @cached_property
    def product(self) -> Operator:
        """v ↦ the entries of Σ·V·Σ."""
        return self.pattern.sandwich(self.covariance)

    @cached_property
    def _correlations(self) -> Tensor:
        """Σ in float32, in units that cannot overflow it."""
        scale = self.covariance.diagonal().rsqrt()
        correlations = torch.empty_like(self.covariance, dtype=torch.float32)
        for rows in row_tiles(correlations):
            correlations[rows] = (self.covariance[rows] * scale).mul_(scale[rows, None])
        return torch.hardshrink(correlations, _NEGLIGIBLE, out=correlations)

    @cached_property
    def _units(self) -> Tensor:
        """What each entry of Σ is divided by, to become a correlation."""
        deviations = self.covariance.diagonal().sqrt()
        return deviations.take(self.pattern.row) * deviations.take(self.pattern.column)

    @cached_property
    def _single(self) -> Operator:
        return self.pattern.sandwich(self._correlations)

    def approximate_product(self, v: Tensor) -> Tensor:
        """`product`, in float32."""
        return self._single((v * self._units).float()) * self._units

    @cached_property
    def _reverse(self) -> Operator:
        """R ↦ Ω·R·Ω in float32, which undoes `_single` if the pattern is full."""
        return self.pattern.sandwich(self.pattern.matrix((self.x * self._units).float()))

    def preconditioner(self) -> Operator:
        """An approximate inverse of `product`."""
        pattern = self.pattern
        if not pays_to_precondition(pattern.size, len(pattern.row)):
            off_diagonal = pattern.row != pattern.column
            diagonal = self._units**2 + pattern.entries(self.covariance) ** 2 * off_diagonal
            return lambda r: r / diagonal
        return lambda r: self._reverse((r / self._units).float()) / self._units
