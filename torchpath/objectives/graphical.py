"""The working form of tr(SΩ) − log det Ω."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..linalg.cg import Operator
from ..linalg.deflation import sandwich_inverse
from .base import Expansion, Objective, Restriction, Sample
from .parametrization import GraphParametrization
from .plan import Plan, Shape

_BIN = 64
"""Components are packed into blocks of about this size, since tiny products cost only calls."""


class GraphObjective(Objective):
    parametrization: GraphParametrization

    def __init__(
        self, parametrization: GraphParametrization, covariance: Tensor, total: float
    ) -> None:
        self.parametrization = parametrization
        self.covariance = covariance
        self.device = covariance.device
        self.sample = Sample(total / 2, total, responses=parametrization.features)

    @property
    def wide(self) -> bool:
        assert self.sample is not None
        return self.sample.observations / self.sample.mean_weight <= len(self.covariance)

    def origin(self) -> Tensor:
        row, column = self.parametrization.pairs
        return (row == column) / self.covariance.detach().diagonal()[row]

    def spare(self, active: int) -> int:
        # A Hessian product costs the same however many entries it serves.
        return 48 if active <= 200 else 2 * active

    def shape(self, index: Tensor) -> Shape:
        blocks = _blocks(self.parametrization.pairs[:, index], len(self.covariance))
        return super().shape(index)._replace(components=tuple(map(len, blocks)))

    def restrict(
        self, index: Tensor, plan: Plan | None = None, previous: Restriction | None = None, /
    ) -> Restriction:
        return _Graph(self.covariance, self.parametrization.pairs, index)


def _blocks(pairs: Tensor, size: int) -> list[Tensor]:
    """The variables, split into blocks that no edge joins."""
    label = torch.arange(size, device=pairs.device)
    if size <= _BIN:
        return [label]
    while True:
        least = label[pairs].amin(0).repeat(2)
        merged = label.scatter_reduce(0, pairs.flatten(), least, "amin")
        if torch.equal(merged, label):
            break
        label = merged[merged]
    counts = torch.bincount(label, minlength=size)
    order = (counts[label] * size + label).argsort(stable=True)
    sizes = [0]
    for count in counts[counts > 0].sort().values.tolist():
        if sizes[-1] and sizes[-1] + count > _BIN:
            sizes.append(0)
        sizes[-1] += count
    return list(order.split(sizes))


class _Graph(Restriction):
    """Ω on some of `every` (row, column) pair, block-diagonal and stored block after block."""

    def __init__(self, covariance: Tensor, every: Tensor, index: Tensor) -> None:
        self.covariance, self.every, pairs = covariance, every, every[:, index]
        self.row, self.column = row, column = pairs
        self.variables, self.blocks = len(covariance), _blocks(pairs, len(covariance))
        self.sizes = [len(block) for block in self.blocks]
        place, start = row.new_empty(self.variables), row.new_empty(self.variables)
        self.length = 0
        for block in self.blocks:
            place[block] = torch.arange(len(block), device=row.device)
            start[block] = self.length + len(block) * place[block]
            self.length += len(block) ** 2
        self.upper, self.lower = start[row] + place[column], start[column] + place[row]
        self.count = 1 + (row != column).double()
        self.linear = covariance[row, column] * self.count

    def matrices(self, x: Tensor) -> list[Tensor]:
        flat = x.new_zeros(self.length).index_copy_(0, self.upper, x).index_copy_(0, self.lower, x)
        if len(self.sizes) == 1:
            return [flat.view(self.variables, -1)]
        parts = flat.split([size**2 for size in self.sizes])
        return [part.view(size, size) for part, size in zip(parts, self.sizes, strict=True)]

    def entries(self, matrices: list[Tensor]) -> Tensor:
        flat = [matrix.reshape(-1) for matrix in matrices]
        return (flat[0] if len(flat) == 1 else torch.cat(flat)).index_select(0, self.upper)

    def sandwich(self, outer: list[Tensor], v: Tensor) -> Tensor:
        """The entries of A·V·A, in the precision of A."""
        inner = self.matrices(v.to(outer[0].dtype))
        return self.entries([a @ b @ a for a, b in zip(outer, inner, strict=True)])

    def at(self, x: Tensor) -> Expansion:
        return _Expansion(self, x)

    def gradients(self, points: Tensor) -> Tensor:
        return torch.stack([self.at(x).certified()[1] for x in points])


class _Expansion(Expansion):
    loss: _Graph

    def __init__(self, loss: _Graph, x: Tensor) -> None:
        self.loss, self.x, self.precision = loss, x, loss.matrices(x)
        self.factors, self.covariances = [], []
        for block in self.precision:
            factor, info = torch.linalg.cholesky_ex(block)
            self.factors.append(factor.masked_fill(info != 0, torch.nan))
            identity = torch.eye(len(block), dtype=x.dtype, device=x.device)
            root = torch.linalg.solve_triangular(self.factors[-1], identity, upper=False)
            self.covariances.append(root.T @ root)
        self.gradient = loss.linear - loss.entries(self.covariances) * loss.count

    @cached_property
    def inverse(self) -> Tensor:
        """Σ = Ω⁻¹."""
        inverse = self.x.new_zeros(self.loss.variables, self.loss.variables)
        for block, covariance in zip(self.loss.blocks, self.covariances, strict=True):
            inverse[block[:, None], block] = covariance
        return inverse

    def certified(self, exact: bool = True) -> tuple[Expansion, Tensor]:
        row, column = self.loss.every
        return self, (self.loss.covariance - self.inverse)[row, column] * (1 + (row != column))

    def value(self) -> Tensor:
        pivots = torch.cat([factor.diagonal() for factor in self.factors])
        return self.loss.linear @ self.x - 2 * pivots.log().sum()

    def linear_part(self) -> Tensor:
        return self.loss.linear @ self.x

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        i, j, count = self.loss.row, self.loss.column, self.loss.count
        some = slice(None) if rows is None else rows
        first, second = self.inverse[i[some]], self.inverse[j[some]]
        block = first.index_select(1, i).mul_(second.index_select(1, j))
        block.addcmul_(first.index_select(1, j), second.index_select(1, i))
        return block.mul_(count).mul_(count[some, None] / 2)

    def diagonal(self) -> Tensor:
        i, j, inverse = self.loss.row, self.loss.column, self.inverse
        return (inverse[i, i] * inverse[j, j] + inverse[i, j] ** 2) * self.loss.count**2 / 2

    def hvp(self, v: Tensor) -> Tensor:
        return self.loss.sandwich(self.covariances, v) * self.loss.count

    @cached_property
    def _single(self) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Σ and Ω in float32, in units that cannot overflow it, and those units."""
        units = self.inverse.diagonal().sqrt()
        scales = [torch.outer(units[block], units[block]) for block in self.loss.blocks]
        covariances = [(c / s).float() for c, s in zip(self.covariances, scales, strict=True)]
        precisions = [(p * s).float() for p, s in zip(self.precision, scales, strict=True)]
        # Entries this small would only breed denormal numbers, which are very slow.
        covariances = [torch.nn.functional.hardshrink(c, 1e-9) for c in covariances]
        return covariances, precisions, self.loss.entries(scales)

    def approximate_hvp(self, v: Tensor) -> Tensor:
        covariances, _, units = self._single
        return self.loss.sandwich(covariances, v * units) * (units * self.loss.count)

    def preconditioner(self, mask: Tensor) -> Operator | None:
        loss, (covariances, precisions, units) = self.loss, self._single
        inverses = list(map(sandwich_inverse, covariances, precisions, loss.matrices(mask.float())))
        inward = 1 / (units * loss.count)

        def precondition(r: Tensor) -> Tensor:
            blocks = zip(inverses, loss.matrices((r * inward).float()), strict=True)
            return loss.entries([inverse(block) for inverse, block in blocks]) / units

        return precondition
