"""Newton systems whose Hessian is only an estimate, which limited-memory BFGS corrects."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..linalg.factors import PIVOT_FLOOR
from ..objectives.base import Expansion
from ..penalties.flat import PenaltyHessian
from .systems import NewtonSystem, WarmStart

_MEMORY = 8
"""The pairs that are kept: about the steps of one solve."""
_USUAL_ITERATIONS = 3
"""What a fresh estimate needs to reach a grid's accuracy. Any more are put down to its age."""
_SLOW = 0.6
"""A step is slow if it leaves more than this share of the error."""
_MAX_SLOW_STEPS = 3
"""Slow steps after which the estimate of the Hessian is replaced."""
_LEAST_CURVATURE = 1e-3
"""A pair with under this share of the least curvature that is plausible is left out as noise."""
_MOST_OUTSIDE = 0.1
"""An estimate is replaced if more than this share of its step lies outside the active set."""


class LBFGS(NewtonSystem):
    """`inner` is the initial matrix of the two-loop recursion (Nocedal and Wright, 7.2).

    If it only lacks rows, a refresh at `cost` is soon exact again. With no cost, it lacks terms
    that no refresh brings, so the pairs are kept, and it says itself when it is stale.
    """

    def __init__(self, inner: NewtonSystem, cost: float | None) -> None:
        self.inner = inner
        self.cost = cost
        self.anchor = inner.anchor
        self.rounds = inner.rounds
        self.relative_floor = inner.relative_floor
        self.extra_iterations = inner.extra_iterations
        self.pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY * inner.patience)
        self.patience = inner.patience
        self.complete = inner.complete
        self.fresh = False
        self.slow = 0

    def measure(self, diagonal: Tensor) -> None:
        self.inner.measure(diagonal)
        self.h, self.floor = self.inner.h, self.inner.floor

    def diagonal(self) -> Tensor:
        return self.inner.diagonal()

    def refresh(self, expansion: Expansion) -> None:
        self.inner.refresh(expansion)
        if self.cost is not None:
            self.pairs.clear()
        self.anchor, self.fresh, self.slow, self.extra_iterations = expansion, True, 0, 0.0

    def needs_refresh(self, iteration: int, error: float, contraction: float) -> bool:
        if self.cost is None:
            return self.inner.needs_refresh(iteration, error, contraction)
        if iteration == 0:
            self.fresh, self.slow = False, 0
            return self.extra_iterations > self.cost
        self.extra_iterations += iteration >= _USUAL_ITERATIONS
        self.slow += contraction > _SLOW
        if self.slow >= _MAX_SLOW_STEPS and self.fresh:  # The sample is at fault, and not its age.
            self.anchor.loss.enlarge_sample()
        return self.slow >= _MAX_SLOW_STEPS

    def update(self, before: Expansion, after: Expansion) -> None:
        self.inner.update(before, after)
        self.pairs.append((after.x - before.x, after.gradient - before.gradient))

    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        self.inner.factorize(active, penalty_hessian)
        self.on, self.penalty_hessian = active.mask, penalty_hessian

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        if not self.pairs:
            return self.inner.solve(rhs)
        on = self.on
        steps, changes = (torch.stack(part) for part in zip(*self.pairs, strict=True))
        outside = steps * ~on
        steps = steps * on
        size = steps.square() @ self.h
        if self.complete:  # The estimate accounts for what other coordinates added to a change.
            changes = (changes - self.inner.hvps(outside)) * on
            least = self.relative_floor
        else:
            changes = changes * on
            least = _LEAST_CURVATURE
            size = size.where(outside.square() @ self.h <= _MOST_OUTSIDE * size, torch.inf)
        valid = (steps * changes).sum(1) > _LEAST_CURVATURE * least * size
        if self.penalty_hessian is not None:
            changes += self.penalty_hessian.times(steps) * on
        # With the products between pairs, each loop is a triangular solve (Byrd et al. 1994).
        products = steps @ changes.T
        steps = steps * valid[:, None]
        changes = changes * valid[:, None]
        upper = (products * torch.outer(valid, valid)).triu_() + (~valid).diag()
        alpha = torch.linalg.solve_triangular(upper, (steps @ rhs)[:, None], upper=True)[:, 0]
        inner = self.inner.solve(rhs - alpha @ changes)
        gap = upper.diagonal() * alpha - changes @ inner
        beta = torch.linalg.solve_triangular(upper.T, gap[:, None], upper=False)[:, 0]
        return inner + beta @ steps

    def hvp(self, v: Tensor) -> Tensor:
        return self.inner.hvp(v)

    def dependent(self) -> Tensor | None:
        # A floor at the level of float32 hides the rank, and keeps every step finite.
        return self.inner.dependent() if self.relative_floor <= PIVOT_FLOOR else None

    @property
    def blocks(self) -> NewtonSystem | None:
        return None if self.complete else self.inner

    def forget_steps(self) -> None:
        self.pairs.clear()

    def keeps(self, active: ActiveSet) -> bool:
        return self.inner.keeps(active)

    def forget(self) -> None:
        self.inner.forget()

    def held(self) -> Tensor:
        return self.inner.held()

    def carry(self, index: Tensor) -> WarmStart:
        return replace(self.inner.carry(index), extra_iterations=self.extra_iterations)
