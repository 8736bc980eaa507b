"""Newton systems whose Hessian is only an estimate, which limited-memory BFGS corrects."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..linalg.factors import PIVOT_FLOOR
from ..objectives.base import Expansion
from ..penalties.flat import PenaltyHessian
from .linear_solvers import Direct

_MEMORY = 8
"""The pairs that are kept: about the steps of one solve."""
_USUAL_ITERATIONS = 3
"""What a fresh estimate needs to reach a grid's accuracy. Any more are put down to its age."""
_SLOW, _STRIKES = 0.6, 3
"""An estimate is replaced after so many steps that leave more than this share of the error."""
_LEAST_CURVATURE = 1e-3
"""A pair with under this share of the floor's curvature is rounding, and is left out."""


class QuasiNewton(Direct):
    """The estimate is the initial matrix of the two-loop recursion (Nocedal and Wright, 7.2)."""

    def __init__(self, anchor: Expansion, hessian: Tensor, cost: float, floor: float) -> None:
        super().__init__(anchor, hessian, cost, definite=True, constant=False)
        self.relative_floor = floor
        self.pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY)
        self.since_refresh, self.slow = _MEMORY, 0

    @property
    def cheap(self) -> bool:
        return False

    def refresh(self, expansion: Expansion) -> None:
        super().refresh(expansion)
        self.pairs.clear()
        self.cost, self.since_refresh, self.slow = expansion.loss.cost, 0, 0

    def due(self, iteration: int, error: float, contraction: float) -> bool:
        if iteration == 0:
            self.since_refresh, self.slow = _MEMORY * 10, 0
            return self.extra_iterations > self.price
        self.extra_iterations += iteration >= _USUAL_ITERATIONS
        self.slow += contraction > _SLOW
        if self.slow < _STRIKES:
            return False
        if self.since_refresh <= iteration:  # The sample is at fault, and not its age.
            self.anchor.loss.enlarge_sample()
        return True

    def learn(self, before: Expansion, after: Expansion) -> None:
        self.pairs.append((after.x - before.x, after.gradient - before.gradient))
        self.since_refresh += 1

    def follow(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        super().follow(active, penalty_hessian)
        self.penalty_hessian = penalty_hessian

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        if not self.pairs:
            return super().solve(rhs)
        assert self.active is not None
        on = self.active.mask
        steps, changes = (torch.stack(part) for part in zip(*self.pairs, strict=True))
        # The estimate accounts for what coordinates outside the active set added to a change.
        changes, steps = (changes - (steps * ~on) @ self.hessian) * on, steps * on
        if self.penalty_hessian is not None:
            changes += torch.stack([self.penalty_hessian.times(step) for step in steps]) * on
        # With the products between pairs, each loop is a triangular solve (Byrd et al. 1994).
        products = steps @ changes.T
        valid = products.diagonal() > _LEAST_CURVATURE * (steps.square() @ self.floor)
        steps, changes = steps * valid[:, None], changes * valid[:, None]
        upper = (products * torch.outer(valid, valid)).triu_() + (~valid).diag()
        alpha = torch.linalg.solve_triangular(upper, (steps @ rhs)[:, None], upper=True)[:, 0]
        inner = super().solve(rhs - alpha @ changes)
        gap = upper.diagonal() * alpha - changes @ inner
        return (
            inner + torch.linalg.solve_triangular(upper.T, gap[:, None], upper=False)[:, 0] @ steps
        )

    def dependent(self) -> Tensor | None:
        # A floor at the level of float32 hides the rank, and keeps every step finite.
        return super().dependent() if self.relative_floor <= PIVOT_FLOOR else None
