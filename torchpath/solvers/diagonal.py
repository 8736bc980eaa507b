"""The initial matrix of L-BFGS, for a loss whose Hessian costs too much to form."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..objectives.base import Expansion
from ..penalties.flat import PenaltyHessian
from .systems import NewtonSystem


@dataclass(frozen=True)
class DiagonalSettings:
    usual_steps: int = 60
    """About twice the steps that L-BFGS takes at one λ of a well-conditioned problem. It is never
    given up sooner."""
    hessians: int = 3
    """About the Hessians that Newton's method forms at one λ of a hard problem. L-BFGS is given up
    once it has cost as much."""


DIAGONAL = DiagonalSettings()


class ScaledDiagonal(NewtonSystem):
    """An estimate of the Hessian's diagonal, scaled by the last step (Nocedal and Wright, 7.20).

    A row of the true Hessian would cost `row_cost` gradients.
    """

    complete = False
    rounds = 1
    patience = 5

    def __init__(self, anchor: Expansion, row_cost: float) -> None:
        self.anchor = anchor
        self.row_cost = row_cost
        self.estimate = anchor.approximate_diagonal()
        self.scale = self.estimate.new_ones(())

    def diagonal(self) -> Tensor:
        return self.estimate

    def refresh(self, expansion: Expansion) -> None:
        self.anchor = expansion

    def needs_refresh(self, iteration: int, error: float, contraction: float) -> bool:
        return False

    def is_outmatched(self, iteration: int, working_set: int) -> bool:
        return iteration > DIAGONAL.usual_steps + DIAGONAL.hessians * self.row_cost * working_set

    def update(self, before: Expansion, after: Expansion) -> None:
        step = after.x - before.x
        change = (after.gradient - before.gradient) * (step != 0)
        scale = (change / self.h) @ change / (step @ change)
        self.scale = torch.where(scale.isfinite() & (scale > 0), scale, self.scale)

    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        self.on = active.mask
        self.penalty_hessian = penalty_hessian

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        h = self.scale * self.h
        if self.penalty_hessian is None:
            return rhs * self.on / h
        return self.penalty_hessian.jacobi(h)(rhs * self.on) * self.on

    def hvp(self, v: Tensor) -> Tensor:
        return self.scale * self.h * v
