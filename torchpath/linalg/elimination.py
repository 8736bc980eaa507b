"""The dense inverse of a sparse positive definite matrix, at a cost that follows its entries.

Variables with few neighbours are eliminated first, in levels within which no two are neighbours,
so that a level takes a few calls. Only the core that is left is factored as a dense matrix. The
inverse then grows back from that of the core, one level at a time (Takahashi's recurrence).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .draws import generator
from .patterns import SparseRows

_DEGREE_SHARE = 1 / 14
"""A variable joined to more than this share of the others is cheaper to leave in the core."""
_LEAST_SAVING = 2.5e6
"""A level's variables times the square of those left, under which its calls cost more."""


def dense_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the log determinant, from the upper triangle. Both are NaN on failure."""
    factor, info = torch.linalg.cholesky_ex(matrix.T)
    factor = factor.masked_fill(info != 0, torch.nan)
    logdet = 2 * factor.diagonal().log().sum()
    if matrix.is_cpu:  # Elsewhere this would wait for the device, to check for an error.
        return torch.cholesky_inverse(factor).T, logdet
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.T @ root, logdet


class _Level(NamedTuple):
    """The variables from `start` to `stop`, and their entries in the columns after them."""

    start: int
    stop: int
    rows: SparseRows
    places: Tensor
    """Where those entries lie in the flattened matrix."""
    first: Tensor
    second: Tensor
    """`first` and `second` list every two entries that share a row."""
    targets: Tensor
    """Where the product of each two is subtracted."""


class Elimination:
    """The order of elimination for a pattern of edges, which are given on the host.

    `order` lists the variables as the matrices of `inverse` must have them.
    """

    def __init__(self, edges: np.ndarray, size: int, device: torch.device) -> None:
        groups, neighbours = _levels(edges, size)
        self.order = np.concatenate(groups)
        place = np.argsort(self.order)
        self.levels: list[_Level] = []
        self.core = 0
        for group, joined in zip(groups, neighbours, strict=False):
            stop = self.core + len(group)
            self.levels.append(_level(self.core, stop, place[joined], size, device))
            self.core = stop

    def inverse(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse, which overwrites `matrix`, and the log determinant. NaN on failure."""
        if not self.levels or matrix.requires_grad:
            return dense_inverse(matrix)
        steps = [_eliminate(matrix, level) for level in self.levels]
        core = matrix[self.core :, self.core :]
        inverse, logdet = dense_inverse(core)
        core.copy_(inverse)
        for level, (pivots, multipliers) in zip(self.levels[::-1], steps[::-1], strict=True):
            own = slice(level.start, level.stop)
            later = slice(level.stop, None)
            band = level.rows.times(multipliers, matrix[later, later])
            mirror = band.T.contiguous()
            matrix[own, later] = band
            matrix[later, own] = mirror
            matrix[own, own] = level.rows.times(multipliers, mirror)
            matrix.diagonal()[own] += 1 / pivots
        return matrix, logdet + torch.cat([pivots for pivots, _ in steps]).log().sum()


def _eliminate(matrix: Tensor, level: _Level) -> tuple[Tensor, Tensor]:
    """Leave the Schur complement of a level in the upper triangle; its pivots and multipliers."""
    pivots = matrix.diagonal()[level.start : level.stop]
    pivots = pivots.where(pivots > 0, torch.nan)
    entries = matrix.take(level.places)
    multipliers = -entries / pivots.index_select(0, level.rows.row)
    products = entries.index_select(0, level.first) * multipliers.index_select(0, level.second)
    # Unlike index_add, this sums in a fixed order on CUDA.
    matrix.view(-1).index_put_((level.targets,), products, accumulate=True)
    return pivots, multipliers


def _levels(edges: np.ndarray, size: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The variables of each level and then of the core, and each level's edges to later ones."""
    left = np.ones(size, dtype=bool)
    # Ties are broken at random, or a chain would lose only its ends at each level.
    shuffled = generator().permutation(size)
    low, high = _distinct(edges.min(0), edges.max(0), size)
    groups: list[np.ndarray] = []
    neighbours: list[np.ndarray] = []
    while True:
        remaining = int(left.sum())
        degree = np.bincount(low, minlength=size) + np.bincount(high, minlength=size)
        eligible = left & (degree <= _DEGREE_SHARE * remaining)
        chosen = _independent(low, high, eligible, degree * size + shuffled)
        count = int(chosen.sum())
        if count * remaining**2 < _LEAST_SAVING or count == remaining:
            return [*groups, left.nonzero()[0]], neighbours

        touched = chosen[low] | chosen[high]
        own = np.where(chosen[low], low, high)[touched]
        own, other = _distinct(own, (low + high)[touched] - own, size)
        groups.append(chosen.nonzero()[0])
        neighbours.append(np.stack([own, other]))
        left &= ~chosen

        # The neighbours of an eliminated variable become neighbours of each other.
        first, second = _couples(own, 1)
        low = np.concatenate([low[~touched], other[first]])
        high = np.concatenate([high[~touched], other[second]])
        low, high = _distinct(low, high, size)


def _independent(
    low: np.ndarray, high: np.ndarray, eligible: np.ndarray, priority: np.ndarray
) -> np.ndarray:
    """A mask of eligible variables of which no two are joined, those of least `priority` first."""
    chosen = np.zeros_like(eligible)
    for _ in range(2):
        contested = eligible[low] & eligible[high]
        winners = eligible.copy()
        winners[np.where(priority[low] > priority[high], low, high)[contested]] = False
        chosen |= winners
        eligible = eligible & ~winners
        eligible[low[winners[high]]] = False
        eligible[high[winners[low]]] = False
    return chosen


def _distinct(row: np.ndarray, column: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs without repeats, sorted by row and then by column."""
    keys = np.sort(row * size + column)
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], size)


def _couples(row: np.ndarray, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """Every two positions in one run of the sorted `row`, with first + gap ≤ second."""
    positions = np.arange(len(row))
    counts = np.searchsorted(row, row, side="right") - positions - gap
    first = np.repeat(positions, counts)
    offsets = np.arange(len(first)) - np.repeat(counts.cumsum() - counts, counts)
    return first, first + gap + offsets


def _level(start: int, stop: int, joined: np.ndarray, size: int, device: torch.device) -> _Level:
    row, column = _distinct(joined[0], joined[1], size)
    first, second = _couples(row, 0)

    def sent(index: np.ndarray) -> Tensor:
        return torch.from_numpy(index).to(device)

    rows = SparseRows(sent(row - start), sent(column - stop), (stop - start, size - stop))
    places = sent(row * size + column)
    targets = sent(column[first] * size + column[second])
    return _Level(start, stop, rows, places, sent(first), sent(second), targets)
