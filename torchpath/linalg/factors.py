"""Factorizations of the active block of a matrix. Vectors keep their full length throughout."""

from __future__ import annotations

import torch
from torch import Tensor

from .products import times

PIVOT_FLOOR = 1e-14
"""No pivot is taken smaller than this share of its diagonal entry.

The floor sits at the level of rounding and only in the factor, never in the equations. Where the
block is singular it makes the direction very long along the null space, so that an ordinary
ratio test finds the coordinate that must give way.
"""


class Indefinite(Exception):
    """The block has a clearly negative eigenvalue, or is not finite."""


def submatrix(matrix: Tensor, index: Tensor) -> Tensor:
    """matrix[index][:, index]. On a CPU, `gather` picks columns faster than `index_select`."""
    return matrix.index_select(0, index).gather(1, index.expand(len(index), -1))


def cholesky(block: Tensor, floor: Tensor, checked: bool = True) -> Tensor:
    """The lower factor of block + diag(floor), or a higher floor if need be. Overwrites block.

    Unless it is `checked`, which waits for the device, a failure gives a factor of NaN.
    """
    diagonal = block.diagonal(dim1=-2, dim2=-1)
    for boost in (1.0, 1e2, 1e4, 1e6):
        diagonal.add_(floor, alpha=boost)
        factor, info = torch.linalg.cholesky_ex(block)
        if not checked:
            return factor.masked_fill_(info.bool(), torch.nan)
        # CUDA has been known to report success on a matrix with NaN, which the trace then shows.
        if not (info.any() | factor.diagonal(dim1=-2, dim2=-1).sum().isnan()):
            return factor
    raise Indefinite


def cholesky_solve(factor: Tensor, columns: Tensor) -> Tensor:
    """Two triangular solves, which unlike torch's own function do not copy the factor."""
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)


class InverseRoot:
    """A matrix R such that RᵀR inverts the active block of a symmetric H and is zero elsewhere.

    R need not be triangular, so coordinates enter and leave by matrix products alone.
    `pivots` holds what was left of each diagonal entry when its coordinate entered.
    """

    def __init__(self, root: Tensor, pivots: Tensor) -> None:
        self._room = root
        self.root = root
        self.pivots = pivots

    @classmethod
    def of(cls, matrix: Tensor, index: Tensor, floor: Tensor, checked: bool = True) -> InverseRoot:
        block = submatrix(matrix, index)
        factor = cholesky(block, floor.index_select(0, index), checked)
        identity = torch.eye(len(index), dtype=matrix.dtype, device=matrix.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        root = matrix.new_zeros(len(index), len(matrix)).index_copy_(1, index, inverse)
        return cls(root, floor.index_copy(0, index, factor.diagonal().square()))

    def solve(self, rhs: Tensor) -> Tensor:
        return times(self.root.t(), times(self.root, rhs))

    def add_one(self, matrix: Tensor, j: int, floor: Tensor) -> None:
        column = matrix[j]
        overlap = times(self.root, column)
        pivot = (column[j] - overlap @ overlap).clamp_min_(0).add_(floor[j])
        row = times(self.root.t(), overlap)
        row[j] = -1.0
        self.pivots[j] = pivot
        self._append(row.mul_(pivot.rsqrt())[None])

    def add(self, matrix: Tensor, index: Tensor, floor: Tensor) -> None:
        rows = matrix.index_select(0, index)
        overlap = (self.root @ rows.T).T
        complement = rows.index_select(1, index).addmm_(overlap, overlap.T, alpha=-1)
        factor = cholesky(complement, floor[index])
        border = (overlap @ self.root).scatter_(1, index[:, None], -1.0)
        self.pivots[index] = factor.diagonal().square()
        self._append(torch.linalg.solve_triangular(factor, border, upper=False))

    def remove(self, index: Tensor) -> None:
        """Project the leaving coordinates out of R, which keeps its number of rows."""
        basis = torch.linalg.qr(self.root.index_select(1, index)).Q
        self.root.addmm_(basis, basis.T @ self.root, alpha=-1).index_fill_(1, index, 0.0)

    def update(self, vector: Tensor, weight: float) -> None:
        """Follow H + weight·vvᵀ."""
        overlap = self.root @ vector
        root = (1 + weight * (overlap @ overlap)).clamp_min_(PIVOT_FLOOR).sqrt_()
        self.root.addr_(overlap * (-weight / (root * (1 + root))), overlap @ self.root)

    def moved(self, source: Tensor, known: Tensor) -> InverseRoot:
        """The same factor in new coordinates: where `known`, coordinate i was `source[i]`."""
        root = self.root.gather(1, source.expand(len(self.root), -1))
        return InverseRoot(root.mul_(known), self.pivots[source])

    def _append(self, rows: Tensor) -> None:
        used = len(self.root)
        needed = len(self.root) + len(rows)
        if needed > len(self._room):
            self._room = torch.cat([self.root, rows.new_empty(len(rows) + 32, rows.shape[1])])
        self._room[used:needed] = rows
        self.root = self._room[:needed]


class Factorization:
    """A factorization made afresh: Cholesky if the block is positive definite, else LU."""

    def __init__(
        self, block: Tensor, index: Tensor, floor: Tensor, definite: bool, checked: bool
    ) -> None:
        self.index = index
        self.floor = floor
        self.definite = definite
        if definite:
            self.factor = cholesky(block, floor.index_select(0, index), checked)
        else:
            block.diagonal().add_(floor.index_select(0, index))
            self.factor, self.order, _ = torch.linalg.lu_factor_ex(block)

    @property
    def pivots(self) -> Tensor:
        return self.floor.index_copy(0, self.index, self.factor.diagonal().square())

    def solve(self, rhs: Tensor) -> Tensor:
        column = rhs.index_select(0, self.index)[:, None]
        if self.definite:
            solved = cholesky_solve(self.factor, column)
        else:
            solved = torch.linalg.lu_solve(self.factor, self.order, column)
        return torch.zeros_like(rhs).index_copy_(0, self.index, solved[:, 0])
