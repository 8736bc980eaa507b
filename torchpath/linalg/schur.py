"""Solve one symmetric matrix's systems on several active sets that are nearly the same.

The coordinates that every set has are the core, which is factored once. Each set then has only a
small Schur complement of its own, on the fringe: the coordinates that some sets have.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_CORE_SLACK = 16
"""The core is factored anew once so many coordinates of the fringe could join it."""


class SharedCore:
    """Systems H[a, a]·step[a] = rhs[a], for each row a of a table of masks."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.active: np.ndarray | None = None
        self._in_core: np.ndarray | None = None

    def factorize(self, active: np.ndarray) -> bool:
        """Prepare for these masks, and say whether they differ from the last ones."""
        if self.active is not None and np.array_equal(active, self.active):
            return False
        self.active = active
        always = np.logical_and.reduce(active)
        known = self._in_core
        if known is None or (known & ~always).any() or always.sum() > known.sum() + _CORE_SLACK:
            self._factorize_core(always)
        assert self._in_core is not None
        fringe = np.flatnonzero(active.any(0) & ~self._in_core)
        self.fringe = self._sent(fringe)
        self.mask = self._sent(active[:, fringe].astype(np.float64))

        rows = self.matrix.index_select(0, self.fringe)
        self.coupling = self._forward(rows.index_select(1, self.core))
        schur = rows.index_select(1, self.fringe).addmm_(self.coupling.T, self.coupling, alpha=-1)
        blocks = schur * (self.mask[:, None] * self.mask[..., None])
        blocks.diagonal(dim1=1, dim2=2).add_(1 - self.mask)
        self.factors, self._failed = torch.linalg.cholesky_ex(blocks)
        return True

    def _factorize_core(self, in_core: np.ndarray) -> None:
        self._in_core = in_core
        self.core = self._sent(np.flatnonzero(in_core))
        block = self.matrix.index_select(0, self.core).index_select(1, self.core)
        self.factor, self._core_failed = torch.linalg.cholesky_ex(block)

    def _sent(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.matrix.device, non_blocking=True)

    def _forward(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, rows.T, upper=False)

    def solve(self, rhs: Tensor) -> Tensor:
        """The steps (sets, size), which are zero outside their sets."""
        inner = self._forward(rhs.index_select(1, self.core))
        reduced = rhs.index_select(1, self.fringe).addmm_(inner.T, self.coupling, alpha=-1)
        outer = torch.cholesky_solve(reduced.mul_(self.mask)[..., None], self.factors)[..., 0]
        # Not in place: `inner` is column-major, and CUDA refuses such a target if it has one row.
        inner = inner.addmm(self.coupling, outer.T, alpha=-1)
        inner = torch.linalg.solve_triangular(self.factor.T, inner, upper=True)
        step = torch.zeros_like(rhs).index_copy_(1, self.core, inner.T)
        return step.index_copy_(1, self.fringe, outer)

    def least_pivot(self) -> float:
        """The least share of its diagonal entry that a pivot keeps; 0 if a factor has failed."""
        diagonal = self.matrix.diagonal()
        own = self.factors.diagonal(dim1=1, dim2=2).square() / diagonal[self.fringe]
        shared = self.factor.diagonal().square() / diagonal[self.core]
        intact = (self._core_failed == 0) & (self._failed == 0).all()
        shares = torch.cat([own.where(self.mask > 0, 1.0).flatten(), shared, intact[None]])
        return float(shares.min().nan_to_num(0.0))
