"""Group lasso for a quadratic with several outputs, in one unknown per group.

Write b‖B‖ = min over k ≥ 0 of (‖B‖²/k + b²k)/2. For given k the coefficients solve a ridge problem,
(G + diag(1/k))·B = C, which all outputs share. What is left is convex in k, with the derivative
(b² − ‖R‖²)/2 for each group's part R of the correlations C − GB (Bach et al. 2012, chapter 5).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.factors import cholesky_solve, submatrix
from ..objectives.quadratic import SharedQuadratic
from ..penalties.partition import Partition


@dataclass(frozen=True)
class ReweightedSettings:
    max_iterations: int = 40
    """Several times what a well-posed problem needs. The caller finishes any other by descent."""
    free_weight: float = 1e13
    """k times the curvature of an unpenalised row, which makes its ridge as small as rounding."""
    value_rounding: float = 1e-13
    """A step may raise the value by this share of it, which is rounding."""
    floor: float = 1e-12
    """This share of the diagonal keeps Newton's matrix positive definite under rounding."""
    max_active_set_steps: int = 5
    """Active-set iterations in one Newton step. The line search projects any k that is still
    negative."""


REWEIGHTED = ReweightedSettings()


class _RidgeFit(NamedTuple):
    """The ridge problem for one k, on the rows `on`, scaled by `root` = √k."""

    k: Tensor
    value: float
    on: Tensor
    root: Tensor
    factor: Tensor
    coef: Tensor


def minimum(
    loss: SharedQuadratic, group: Tensor, weights: Tensor, x: Tensor, lam: float, accuracy: float
) -> Tensor:
    """A point near the minimum, from x. `group` and `weights` are given for each row."""
    problem = _Reweighted(loss, Partition(group), lam * weights)
    parts = problem.parts
    bounds = problem.bounds
    lengths = parts.total(loss.layout.table(x).square().sum(1)).sqrt()
    ridge = problem.solved(torch.where(bounds > 0, lengths / bounds, 0.0))
    tolerance = accuracy * min(lam, problem.least) / 2
    for _ in range(REWEIGHTED.max_iterations):
        if ridge is None or (better := problem.improved(ridge, tolerance)) is None:
            break
        ridge = better
    if ridge is None:
        return x
    return torch.zeros_like(problem.targets).index_copy_(0, ridge.on, ridge.coef).view(-1)


class _Reweighted:
    def __init__(self, loss: SharedQuadratic, parts: Partition, row_bounds: Tensor) -> None:
        self.gram = loss.matrix
        self.targets = -loss.layout.table(loss.origin.gradient)
        self.parts = parts
        self.bounds = parts.mean(row_bounds)
        self.free_k = (
            (row_bounds == 0) * REWEIGHTED.free_weight / self.gram.diagonal().clamp_min(1e-250)
        )
        self.least = float(self.bounds.masked_fill(self.bounds == 0, torch.inf).min())

    def solved(self, k: Tensor) -> _RidgeFit | None:
        by_row = self.parts.each(k) + self.free_k
        on = by_row.nonzero()[:, 0]
        root = by_row[on, None].sqrt()
        matrix = submatrix(self.gram, on).mul_(root).mul_(root.T)
        matrix.diagonal().add_(1.0)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        half = torch.linalg.solve_triangular(factor, self.targets[on] * root, upper=False)
        coef = torch.linalg.solve_triangular(factor.T, half, upper=True) * root
        value = self.bounds.square() @ k - half.square().sum()
        value, failed = torch.stack([value, failed]).tolist()
        return None if failed else _RidgeFit(k, value, on, root, factor, coef)

    def improved(self, ridge: _RidgeFit, tolerance: float) -> _RidgeFit | None:
        """One projected Newton step, or None if none is needed or none descends."""
        parts = self.parts
        bounds = self.bounds
        k = ridge.k
        coupled = self.gram.index_select(0, ridge.on)
        correlations = torch.addmm(self.targets, coupled.T, ridge.coef, alpha=-1)
        lengths = parts.total(correlations.square().sum(1)).sqrt()
        excess = (lengths - bounds) * (bounds > 0)
        moving = (k > 0) | (excess > tolerance)
        if not (excess * moving).abs().max() > tolerance:
            return None
        rows = parts.each(moving).nonzero()[:, 0]
        scaled = coupled.index_select(1, rows).mul_(ridge.root)
        half = torch.linalg.solve_triangular(ridge.factor, scaled, upper=False)
        complement = submatrix(self.gram, rows).addmm_(half.T, half, alpha=-1)
        hessian = complement.mul_(correlations[rows] @ correlations[rows].T)
        index = moving.nonzero()[:, 0]
        if len(index) < len(rows):
            members = (parts.group[rows] == index[:, None]).double()
            hessian = members @ hessian @ members.T
        else:
            index = parts.group[rows]
        # Newton's method on 1/‖R‖ = 1/b, which is nearly linear in k, seldom fails to descend.
        for rhs in (lengths.square() * excess / bounds, excess * (lengths + bounds) / 2):
            step = torch.zeros_like(k)
            step[index] = _bounded_step(hessian, rhs[index], k[index])
            for length in (1.0, 0.5, 0.1, 0.01):
                trial = self.solved((k + length * step).clamp_min_(0))
                if trial and trial.value <= ridge.value + REWEIGHTED.value_rounding * abs(
                    ridge.value
                ):
                    return trial
        return None


def _bounded_step(hessian: Tensor, rhs: Tensor, k: Tensor) -> Tensor:
    """Solve hessian·step = rhs, with every k that would turn negative held at zero."""
    held = torch.zeros_like(k, dtype=torch.bool)
    for _ in range(REWEIGHTED.max_active_set_steps):
        free = ~held
        matrix = hessian * torch.outer(free, free) if held.any() else hessian.clone()
        matrix.diagonal().mul_(1 + REWEIGHTED.floor).add_(held)
        factor = torch.linalg.cholesky_ex(matrix).L
        shifted = ((rhs + hessian @ (k * held)) * free)[:, None]
        step = cholesky_solve(factor, shifted)[:, 0] - k * held
        if not (negative := free & (k + step < 0)).any():
            break
        held |= negative
    return step.nan_to_num_(0.0, 0.0, 0.0)
