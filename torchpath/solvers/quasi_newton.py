"""Newton systems whose Hessian is only an estimate, which limited-memory BFGS corrects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..linalg.factors import PIVOT_FLOOR
from ..linalg.two_loop import two_loop
from ..objectives.base import Expansion
from ..penalties.flat import PenaltyHessian
from .systems import NewtonSystem, WarmStart


@dataclass(frozen=True)
class QuasiNewtonSettings:
    memory: int = 8
    """The pairs that are kept: about the steps of one solve. Older ones belong to another λ."""
    usual_iterations: int = 3
    """The steps that a fresh estimate needs for a grid's accuracy. Any more count toward the cost
    of a refresh."""
    slow_contraction: float = 0.6
    """A step is slow if it leaves more than this share of the error. A good estimate leaves under
    half."""
    max_slow_steps: int = 3
    """Slow steps after which the estimate is replaced. Entering terms alone can cause one or
    two."""
    least_curvature: float = 1e-3
    """A pair with under this share of the least plausible curvature is left out as noise."""
    most_outside: float = 0.1
    """A pair is left out if more than this share of its step lies outside the active set, because
    its change in the gradient then has other causes."""


QUASI_NEWTON = QuasiNewtonSettings()


class _Pairs:
    """The latest steps and their changes in the gradient, in a ring buffer."""

    def __init__(self, memory: int, like: Tensor) -> None:
        self.table = like.new_empty(2, memory, len(like))
        self.sizes = like.new_empty(memory)
        """Each step's squared length, in the units of the Hessian's diagonal."""
        self.count = 0

    def clear(self) -> None:
        self.count = 0

    def append(self, step: Tensor, change: Tensor, h: Tensor) -> None:
        slot = self.count % len(self.sizes)
        self.table[0, slot] = step
        self.table[1, slot] = change
        self.sizes[slot] = step.square() @ h
        self.count += 1

    @property
    def steps(self) -> Tensor:
        """The steps in every coordinate, in the order of their slots."""
        return self.table[0, : self.count]

    def on(self, index: Tensor) -> Tensor:
        """The steps and the changes in some coordinates, in the order of their slots."""
        table = self.table[:, : self.count]
        return table.gather(2, index.expand(*table.shape[:2], -1))

    def oldest_first(self, values: Tensor) -> Tensor:
        """Values that are in the order of the slots, in that of time."""
        return values.roll(-self.count, 0) if self.count > len(self.sizes) else values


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
        self.pairs = _Pairs(QUASI_NEWTON.memory * inner.patience, inner.anchor.x)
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
        self.extra_iterations += iteration >= QUASI_NEWTON.usual_iterations
        self.slow += contraction > QUASI_NEWTON.slow_contraction
        if (
            self.slow >= QUASI_NEWTON.max_slow_steps and self.fresh
        ):  # The sample is at fault, and not its age.
            self.anchor.loss.enlarge_sample()
        return self.slow >= QUASI_NEWTON.max_slow_steps

    def update(self, before: Expansion, after: Expansion) -> None:
        self.inner.update(before, after)
        self.pairs.append(after.x - before.x, after.gradient - before.gradient, self.h)

    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        self.inner.factorize(active, penalty_hessian)
        self.active = active
        self.penalty_hessian = penalty_hessian

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        if not self.pairs.count:
            return self.inner.solve(rhs)
        index = self.active.index
        steps, changes, valid = map(self.pairs.oldest_first, self._active_pairs())

        def initial(reduced: Tensor) -> Tensor:
            return self.inner.solve(rhs.index_copy(0, index, reduced))[index]

        solved = two_loop(rhs[index], steps, changes, initial, valid)
        return torch.zeros_like(rhs).index_copy_(0, index, solved)

    def _active_pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The steps and the changes on the active set, and a mask of the pairs that are of use."""
        index = self.active.index
        on = self.active.mask
        steps, changes = self.pairs.on(index)
        size = steps.square() @ self.h[index]
        if self.complete:  # The estimate accounts for what other coordinates added to a change.
            changes -= self.inner.hvps(self.pairs.steps * ~on)[:, index]
            least = self.relative_floor
        else:
            outside = self.pairs.sizes[: len(size)] - size
            size = size.where(outside <= QUASI_NEWTON.most_outside * size, torch.inf)
            least = QUASI_NEWTON.least_curvature

        valid = (steps * changes).sum(1) > QUASI_NEWTON.least_curvature * least * size
        if self.penalty_hessian is not None:
            changes += self.penalty_hessian.times(self.pairs.steps * on)[:, index]
        return steps, changes, valid

    def hvp(self, v: Tensor) -> Tensor:
        return self.inner.hvp(v)

    def is_outmatched(self, iteration: int, working_set: int) -> bool:
        return self.inner.is_outmatched(iteration, working_set)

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
