"""The working form of tr(SΩ) − log det Ω. Nothing in it costs the cube of a sparse graph's size."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import inputs
from ..linalg import triangle
from ..linalg.cg import Operator
from ..linalg.squares import principal, row_tiles, zeros
from .base import Expansion, Objective, Restriction, Sample
from .components import BIN, GraphBlock, grouped
from .graph_parametrization import GraphParametrization
from .plan import Plan, Shape

_AHEAD = 0.6
"""The large entries of S are listed down to this share of what is asked for, to serve again."""
_COLLINEAR = 1e-10
"""The share of a variable's variance, unexplained by the others, that is only rounding."""


class GraphObjective(Objective):
    """For a `covariance` of `total` rows. One that is not a Gram matrix `may_be_indefinite`."""

    parametrization: GraphParametrization

    def __init__(
        self,
        parametrization: GraphParametrization,
        covariance: Tensor,
        total: float,
        may_be_indefinite: bool = False,
    ) -> None:
        self.parametrization = parametrization
        self.covariance = covariance
        self.device = covariance.device
        self.sample = Sample(total / 2, total, responses=parametrization.features)
        self.may_be_indefinite = may_be_indefinite
        self._listed: tuple[float, Tensor, Tensor] | None = None
        self._grouped: tuple[Tensor, tuple[Tensor, list[Tensor]]] | None = None

    @cached_property
    def indefinite(self) -> bool:  # type: ignore[override]
        return self.may_be_indefinite and not inputs.is_semidefinite(self.covariance)

    @property
    def wide(self) -> bool:
        assert self.sample is not None
        return self.sample.observations / self.sample.mean_weight <= len(self.covariance)

    @cached_property
    def dependent_variable(self) -> int | None:
        """The first variable that is a combination of others, if the rows are enough to tell."""
        if self.wide:
            return None
        covariance = self.covariance.detach()
        factor, failed_at = torch.linalg.cholesky_ex(covariance)
        explained = factor.diagonal().square() <= _COLLINEAR * covariance.diagonal()
        if failed_at:
            explained[int(failed_at) - 1] = True
        return int(explained.nonzero()[0]) if explained.any() and not self.indefinite else None

    @cached_property
    def diagonal(self) -> Tensor:
        """The coordinates of Ω's diagonal."""
        return triangle.diagonal(len(self.covariance), self.device)

    @cached_property
    def slopes(self) -> Tensor:
        """The gradient of tr(SΩ) in every coordinate."""
        covariance = self.covariance.detach()
        slopes = triangle.packed(covariance).mul_(2)
        return slopes.index_copy_(0, self.diagonal, covariance.diagonal())

    def slopes_at(self, index: Tensor) -> Tensor:
        """The gradient of tr(SΩ) in some coordinates."""
        row, column = triangle.pairs(index, len(self.covariance))
        return self.covariance.detach()[row, column] * (1 + (row != column))

    def large_entries(self, threshold: float) -> Tensor:
        """The rows and columns (2, count) at which |S| exceeds `threshold`, above the diagonal."""
        if self._listed is None or threshold < self._listed[0]:
            covariance = self.covariance.detach()
            places = _exceeding(covariance, _AHEAD * threshold)
            self._listed = _AHEAD * threshold, places, covariance[places[0], places[1]].abs()
        _, places, sizes = self._listed
        return places[:, sizes > threshold]

    def groups(self, index: Tensor) -> tuple[Tensor, list[Tensor]]:
        """`grouped`, for the edges among these coordinates. A plan and a restriction both ask."""
        if self._grouped is None or self._grouped[0] is not index:
            size = len(self.covariance)
            self._grouped = index, grouped(*triangle.pairs(index, size), size)
        return self._grouped[1]

    def origin(self) -> Tensor:
        precisions = 1 / self.covariance.detach().diagonal()
        origin = zeros((self.parametrization.size,), precisions)
        return origin.index_copy_(0, self.diagonal, precisions)

    def information(self, index: Tensor) -> Tensor:
        row, column = triangle.pairs(index, len(self.covariance))
        variances = self.covariance.detach().diagonal()
        return variances[row] * variances[column] * (1 + (row != column))

    def spare(self, active: int) -> int:
        # A small graph's Hessian product costs the same however many entries it serves.
        return 48 if active <= 200 else 2 * active

    def shape(self, index: Tensor) -> Shape:
        components = tuple(map(len, self.groups(index)[1]))
        return super().shape(index)._replace(variables=len(self.covariance), components=components)

    def restrict(
        self, index: Tensor, plan: Plan | None = None, previous: Restriction | None = None, /
    ) -> GraphRestriction:
        return GraphRestriction(self, index)


def _exceeding(matrix: Tensor, threshold: float, minus: Tensor | None = None) -> Tensor:
    """The rows and columns (2, count) above the diagonal where |matrix − minus| > threshold."""
    found = []
    for rows in row_tiles(matrix):
        tile = rows, slice(rows.start, None)
        sizes = matrix[tile].abs() if minus is None else (matrix[tile] - minus[tile]).abs_()
        found.append((sizes > threshold).nonzero() + rows.start)
    places = torch.cat(found).T
    return places[:, places[0] < places[1]]


class GraphRestriction(Restriction):
    """Ω on the coordinates `index`: a diagonal on the `isolated` variables, and `blocks`."""

    def __init__(self, objective: GraphObjective, index: Tensor) -> None:
        self.objective = objective
        self.size = size = len(objective.covariance)
        self.row, self.column = triangle.pairs(index, size)
        self.count = 1 + (self.row != self.column).double()
        """How many entries of Ω each coordinate stands for."""
        self.linear = objective.covariance[self.row, self.column] * self.count

        self.isolated, groups = objective.groups(index)
        self.part = index.new_zeros(size)
        """For each variable: 0 if it is isolated, and otherwise 1 + the number of its block."""
        self._order: Tensor | None = None
        if len(groups) != 1 or len(self.isolated):
            for number, variables in enumerate(groups, 1):
                self.part[variables] = number
            parts = self.part.take(self.row)
            self._order = parts.argsort(stable=True)
            self._lengths = torch.bincount(parts, minlength=len(groups) + 1).tolist()
        else:
            self.part += 1
        entries = zip(groups, self.split(self.row)[1:], self.split(self.column)[1:], strict=True)
        self.blocks = [
            GraphBlock(variables, row, column, size) for variables, row, column in entries
        ]

    def split(self, v: Tensor) -> Sequence[Tensor]:
        """The entries of the isolated variables, and then those of each block."""
        if self._order is None:
            return v[:0], v
        return v.index_select(0, self._order).split(self._lengths)

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        if self._order is None:
            return parts[1]
        whole = torch.cat(list(parts))
        return torch.empty_like(whole).index_copy_(0, self._order, whole)

    @cached_property
    def coordinates(self) -> list[Tensor]:
        """For each block, the coordinate of every entry of its matrix."""
        groups = (block.variables for block in self.blocks)
        return [triangle.numbers(group[:, None], group, self.size).view(-1) for group in groups]

    @cached_property
    def covariances(self) -> list[Tensor]:
        """S on each block."""
        covariance = self.objective.covariance.detach()
        return [principal(covariance, block.variables) for block in self.blocks]

    def at(self, x: Tensor) -> GraphExpansion:
        return GraphExpansion(self, x)

    def gradients(self, points: Tensor) -> Tensor:
        return torch.stack([self.at(x).certified()[1] for x in points])


class GraphExpansion(Expansion):
    loss: GraphRestriction

    def __init__(self, loss: GraphRestriction, x: Tensor) -> None:
        self.loss = loss
        self.x = x
        precisions, *parts = loss.split(x)
        self.variances = precisions.where(precisions > 0, torch.nan).reciprocal()
        """Σ's diagonal on the isolated variables."""
        self.inverses = [
            block.inverse(part) for block, part in zip(loss.blocks, parts, strict=True)
        ]
        entries = [inverse.pattern.entries(inverse.covariance) for inverse in self.inverses]
        self.fitted = loss.joined([self.variances, *entries])
        """The entry of Σ = Ω⁻¹ at each coordinate."""
        self.gradient = torch.addcmul(loss.linear, self.fitted, loss.count, value=-1)

    @cached_property
    def covariance(self) -> Tensor:
        """The whole of Σ."""
        loss = self.loss
        if loss.size <= BIN:
            return self.inverses[0].covariance
        whole = zeros((loss.size, loss.size), self.x)
        whole[loss.isolated, loss.isolated] = self.variances
        for block, inverse in zip(loss.blocks, self.inverses, strict=True):
            whole[block.variables[:, None], block.variables] = inverse.covariance
        return whole

    def certified(self, exact: bool = True) -> tuple[Expansion, Tensor]:
        loss = self.loss
        own = loss.objective.diagonal.take(loss.isolated)
        gradient = loss.objective.slopes.index_add(0, own, self.variances, alpha=-1)
        for coordinates, inverse in zip(loss.coordinates, self.inverses, strict=True):
            gradient.index_add_(0, coordinates, inverse.covariance.reshape(-1), alpha=-1)
        return self, gradient

    def steep(self, threshold: float) -> tuple[Tensor, Tensor]:
        """Every edge whose gradient exceeds `threshold` in size, and that gradient, in any order.

        Unlike `certified`, this does not visit every pair: between blocks, Σ is zero.
        """
        loss = self.loss
        places = []
        residuals = []
        for block, given, inverse in zip(loss.blocks, loss.covariances, self.inverses, strict=True):
            row, column = found = _exceeding(given, threshold / 2, inverse.covariance)
            places.append(block.variables.take(found))
            residuals.append(given[row, column] - inverse.covariance[row, column])
        if len(loss.blocks) != 1 or len(loss.isolated):
            large = loss.objective.large_entries(threshold / 2)
            first, second = loss.part.take(large)
            row, column = between = large[:, (first != second) | (first == 0)]
            places.append(between)
            residuals.append(loss.objective.covariance.detach()[row, column])
        row, column = torch.cat(places, 1)
        return triangle.numbers(row, column, loss.size), 2 * torch.cat(residuals)

    def value(self) -> Tensor:
        logdet = sum((inverse.logdet for inverse in self.inverses), -self.variances.log().sum())
        return self.linear_part() - logdet

    def linear_part(self) -> Tensor:
        return self.loss.linear @ self.x

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        i = self.loss.row
        j = self.loss.column
        count = self.loss.count
        some = slice(None) if rows is None else rows
        first = self.covariance[i[some]]
        second = self.covariance[j[some]]
        block = first.index_select(1, i).mul_(second.index_select(1, j))
        block.addcmul_(first.index_select(1, j), second.index_select(1, i))
        return block.mul_(count).mul_(count[some, None] / 2)

    def diagonal(self) -> Tensor:
        loss = self.loss
        variances = self.x.new_zeros(loss.size).index_copy_(0, loss.isolated, self.variances)
        for block, inverse in zip(loss.blocks, self.inverses, strict=True):
            variances.index_copy_(0, block.variables, inverse.covariance.diagonal())
        products = variances.take(loss.row) * variances.take(loss.column)
        return (products + self.fitted**2) * loss.count**2 / 2

    def _blockwise(self, isolated: Tensor, operators: Sequence[Operator], v: Tensor) -> Tensor:
        """v times `isolated` on the isolated variables, and under one operator on each block."""
        own, *parts = self.loss.split(v)
        images = [operator(part) for operator, part in zip(operators, parts, strict=True)]
        return self.loss.joined([own * isolated, *images])

    @cached_property
    def _curvatures(self) -> Tensor:
        """The Hessian's diagonal on the isolated variables."""
        return self.variances**2

    def hvp(self, v: Tensor) -> Tensor:
        products = [inverse.product for inverse in self.inverses]
        return self._blockwise(self._curvatures, products, v) * self.loss.count

    def approximate_hvp(self, v: Tensor) -> Tensor:
        products = [inverse.approximate_product for inverse in self.inverses]
        return self._blockwise(self._curvatures, products, v) * self.loss.count

    def preconditioner(self) -> Operator | None:
        solves = [inverse.preconditioner() for inverse in self.inverses]
        isolated = 1 / self._curvatures
        return lambda r: self._blockwise(isolated, solves, r / self.loss.count)
