"""The steps that a descent can take from one point.

Within an orthant the penalty is smooth, so Newton's method applies. The steps differ in what they
do about a term that is blocked: one that would pass through zero, or through a bound.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..penalties.l1 import L1
from .block_cholesky import BlockCholesky, StepBounds
from .descent_settings import DESCENT
from .line_search import Iterate, LineSearch
from .systems import NewtonSystem


class Entry(NamedTuple):
    """Which terms a step lets in, and how well it solves for them."""

    threshold: float
    """A term enters if its error reaches this."""
    forcing: float
    """The relative residual at which an iterative solve may stop."""
    swap: bool
    """Whether a term that adds nothing to the rank may enter in the place of another."""


class Factorizer:
    """Factors a system, unless it already answers for the same active set."""

    def __init__(self, system: NewtonSystem) -> None:
        self.system = system
        self.active: ActiveSet | None = None

    def holds(self, active: ActiveSet) -> bool:
        known = self.active
        if known is None or not self.system.keeps(known):
            return False
        return np.array_equal(known.host, active.host)


class _Newton(NamedTuple):
    """A Newton step on an active set, and the terms that it takes through an edge."""

    active: ActiveSet
    step: Tensor
    blocked: ActiveSet


class Steps:
    """The candidate steps from `now`. Each gives the lower point that it leads to, or None."""

    def __init__(
        self, search: LineSearch, factorizer: Factorizer, now: Iterate, entry: Entry
    ) -> None:
        self.search = search
        self.factorizer = factorizer
        self.system = factorizer.system
        self.penalty = search.penalty
        self.now = now
        self.entry = entry
        self.x = now.point.x
        model = self.penalty.model(self.x, now.point.gradient, search.lam, self.system.h)
        self.orthant, self.equations = model

    def projected(self) -> Iterate | None:
        """The Newton step, solved again without the terms that it blocks."""
        blocks = self.system.blocks
        duplicates = self.search.work.loss.source.near_duplicates
        if duplicates and isinstance(blocks, BlockCholesky) and isinstance(self.penalty, L1):
            return self._within_boxes(blocks)
        if not self.system.complete:
            # Part of a Hessian cannot tell how to make up for a term that leaves, so the step is
            # only clipped where it is blocked (Andrew and Gao 2007).
            step = self._entering_forward(self.system.rounds)
            return self._search(step, DESCENT.projected_halvings * self.system.patience)
        active, step, blocked = self._newton
        clips = blocked.count > 0
        for _ in range(self.system.rounds):
            if not blocked.count:
                break
            active, step = self._without(active, blocked, step)
            blocked = ActiveSet(self._blocked(active, step))
        if clips:
            step = self.penalty.projected(self.x + step, self.orthant) - self.x
        return self._search(step, DESCENT.projected_halvings)

    def clipped(self) -> Iterate | None:
        """A short part of the Newton step, where it blocks too many terms to take them one by one.

        The terms that are all but at their edges go there, as in Bertsekas's method (1982).
        """
        active, step, blocked = self._newton
        if blocked.count <= DESCENT.many_blocked:
            return None
        for _ in range(DESCENT.near_edge_solves):
            reach = self.penalty.reach(self.x, step, self.orthant)
            near = ActiveSet((reach < DESCENT.near_edge) & active.mask)
            if not near.count:
                break
            active, step = self._without(active, near, step)
        # A shortened step must still take those terms all the way.
        return self._search(
            step.where(active.mask, step / DESCENT.near_edge), DESCENT.clipped_halvings
        )

    def truncated(self) -> Iterate | None:
        """The Newton step as far as its first edge."""
        step = self._entering_forward(len(self.x))
        first = float(self.penalty.reach(self.x, step, self.orthant).min())
        return self._search(
            step, DESCENT.truncated_halvings, min(1.0, first * (1 + DESCENT.past_the_edge))
        )

    def gradient(self) -> Iterate | None:
        """The step of steepest descent, in the units of the Hessian's diagonal."""
        h = self.penalty.group_norm(self.system.h)
        return self._search(
            -self.equations.rhs * self._newton.active.mask / h, DESCENT.gradient_halvings
        )

    def _within_boxes(self, blocks: BlockCholesky) -> Iterate | None:
        """The Newton step on the face where each output's own quadratic model is least."""
        now = self.now
        rhs = self.equations.rhs
        movable = self._candidates().mask
        ones = torch.ones_like(self.x)
        low = -self.penalty.reach(self.x, -ones, self.orthant)
        high = self.penalty.reach(self.x, ones, self.orthant)
        box = StepBounds(low.where(movable, 0.0), high.where(movable, 0.0))
        slack = self.search.work.tolerance.allowed(self.search.accuracy * self.search.lam, now.norm)
        slack = slack * max(DESCENT.early_entry, DESCENT.release_share * now.error)
        support = ActiveSet(now.interior, now.host_interior)
        penalty_hessian = self.equations.penalty_hessian
        plain, face = blocks.least_in(box, rhs, support, penalty_hessian, slack)

        # The blocks make up for the terms that leave. The rest of the step comes from the whole
        # system, which adds what couples the outputs.
        self.system.factorize(face, penalty_hessian)
        step = plain + blocks.solve_apart(rhs) - self.system.solve(rhs, self.entry.forcing)
        new = self._search(blocks.confined(plain, step, box), DESCENT.projected_halvings)
        if new is not None:
            return new
        self.system.forget_steps()
        return self._search(plain, DESCENT.gradient_halvings)

    def _candidates(self) -> ActiveSet:
        """The terms that are active, and those that enter."""
        now = self.now
        threshold = self.entry.threshold
        if threshold == math.inf:
            return ActiveSet(now.interior, now.host_interior)
        host = now.host_interior | (now.host_errors >= threshold)
        return ActiveSet(now.interior | (now.errors >= threshold), host)

    @cached_property
    def _newton(self) -> _Newton:
        """The Newton step on the candidates, less any that add nothing to the rank."""
        active = self._candidates()
        step = self._solved(active)
        blocked = self._blocked(active, step)
        dependent = self.system.dependent() if self.entry.threshold < math.inf else None
        if dependent is None:
            return _Newton(active, step, ActiveSet(blocked))
        dependent = self.penalty.whole_terms(dependent) & active.mask & ~self.now.interior
        host_blocked, host_dependent = torch.stack([blocked, dependent]).cpu().numpy()
        if not host_dependent.any():
            return _Newton(active, step, ActiveSet(blocked, host_blocked))

        mask = active.mask & ~dependent
        only_dependent = (host_dependent == (active.host & ~self.now.host_interior)).all()
        if self.entry.swap and only_dependent:
            strongest = torch.zeros_like(self.x)
            strongest[(self.penalty.group_norm(self.equations.rhs) * dependent).argmax()] = 1
            mask |= dependent & (self.penalty.group_norm(strongest) > 0)
        active = ActiveSet(mask)
        self.system.forget()
        step = self._solved(active)
        return _Newton(active, step, ActiveSet(self._blocked(active, step)))

    def _factorize(self, active: ActiveSet) -> None:
        if not self.factorizer.holds(active):
            self.factorizer.active = active
            self.system.factorize(active, self.equations.penalty_hessian)

    def _solved(self, active: ActiveSet) -> Tensor:
        self._factorize(active)
        return -self.system.solve(self.equations.rhs, self.entry.forcing)

    def _blocked(self, active: ActiveSet, step: Tensor) -> Tensor:
        return self.penalty.blocked(self.x + step, self.orthant) & active.mask

    def _without(
        self, active: ActiveSet, dropped: ActiveSet, step: Tensor
    ) -> tuple[ActiveSet, Tensor]:
        """The Newton step when the terms `dropped`, too, stay where they are blocked."""
        active = ActiveSet(active.mask & ~dropped.mask, active.host & ~dropped.host)
        self._factorize(active)
        fixed = (self.penalty.projected(self.x + step, self.orthant) - self.x) * ~active.mask
        rhs = self.equations.rhs + self.system.hvp(fixed)
        if self.equations.penalty_hessian is not None:
            rhs = rhs + self.equations.penalty_hessian.times(fixed)
        return active, fixed - self.system.solve(rhs, self.entry.forcing, -step)

    def _entering_forward(self, rounds: int) -> Tensor:
        """The Newton step without the terms that would enter on the wrong side."""
        active, step, _ = self._newton
        for _ in range(rounds):
            reach = self.penalty.reach(self.x, step, self.orthant)
            backward = ActiveSet((reach <= 0) & active.mask & ~self.now.interior)
            if not backward.count:
                break
            active, step = self._without(active, backward, step)
        return step

    def _search(self, step: Tensor, tries: int, length: float = 1.0) -> Iterate | None:
        return self.search.along(self.now.point, step, self.orthant, tries, length)
