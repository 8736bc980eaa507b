"""Minimise loss + λ·penalty at one λ, from any start, by a projected Newton method."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.factors import Indefinite
from ..objectives.base import Expansion
from ..objectives.quadratic import SharedQuadratic
from ..penalties.flat import SeparablePenalty
from . import reweighted, splitting
from .descent_settings import DESCENT
from .divergence import unbounded
from .line_search import Iterate, LineSearch
from .steps import Entry, Factorizer, Steps
from .systems import NewtonSystem
from .working_set import WorkingSet


def minimise(
    work: WorkingSet[NewtonSystem],
    start: Expansion,
    lam: float,
    accuracy: float,
    guess: Tensor | None = None,
) -> Expansion:
    """A point whose violation is under accuracy·λ. A concave penalty gets a stationary point.

    The search begins at `guess`, if that is lower than `start`. It fails by `Halt` or `PathError`.
    """
    try:
        return _minimise(work, start, lam, accuracy, guess)
    except Indefinite:
        raise Halt(Stop.NOT_CONVEX) from None


def _minimise(
    work: WorkingSet[NewtonSystem],
    start: Expansion,
    lam: float,
    accuracy: float,
    guess: Tensor | None,
) -> Expansion:
    if work.plan.shared and lam > 0:
        x = _near_shared_minimum(work, start.x if guess is None else guess, lam, accuracy)
        if x is not None:
            start = work.loss.at(x)
            guess = None
    if work.penalty.convex:
        return _Descent(work, work.penalty, lam, accuracy).run(start, guess)
    point = start
    for _ in range(DESCENT.max_majorants):
        descent = _Descent(work, work.penalty.majorant(point.x, lam), lam, accuracy)
        previous = point
        point = descent.run(previous, None)
        if point is previous:
            return point
    raise PathError(f"the weighted lassos have not settled at λ = {lam:.6g}")


def _near_shared_minimum(
    work: WorkingSet[NewtonSystem], x: Tensor, lam: float, accuracy: float
) -> Tensor | None:
    """A point near the minimum, by a method that uses the Hessian that all the outputs share."""
    outputs = work.objective.outputs
    if groups := work.penalty.row_groups(outputs):
        return reweighted.minimum(cast(SharedQuadratic, work.loss), *groups, x, lam, accuracy)
    if work.splits and work.penalty.proximal_operator(outputs):
        return splitting.minimum(work, x, lam, accuracy)
    return None


class _Progress:
    """The counters that tell whether a descent is getting anywhere."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.stalled = 0
        """Iterations since the error last halved."""
        self.failed_steps = 0
        self.forget_errors()

    def forget_errors(self) -> None:
        self.best = math.inf
        self.previous = math.inf

    def record(self, error: float) -> None:
        self.stalled = 0 if error < self.best / 2 else self.stalled + 1
        self.best = min(self.best, error)

    def contraction(self, error: float) -> float:
        """The share of the error that the last step left. Call it once for each step."""
        share = error / self.previous
        self.previous = error
        return share

    @property
    def is_stalled(self) -> bool:
        """Whether terms may be leaving and entering in turn, so that the support should settle."""
        return self.stalled >= self.patience

    @property
    def may_cycle(self) -> bool:
        """Whether projected steps have stalled for so long that two truncated ones are due."""
        return self.stalled % (self.patience + 2) >= self.patience


class _Descent:
    """A descent whose iterations try four steps in turn, and take the first that goes down.

    The projected Newton step lets many terms enter and leave. If it fails because it blocks most of
    them, a short clipped one still lets many leave. The truncated one stops at the first term to be
    blocked, and always descends for single coordinates. A gradient step covers the rest.
    """

    def __init__(
        self, work: WorkingSet[NewtonSystem], penalty: SeparablePenalty, lam: float, accuracy: float
    ) -> None:
        self.work = work
        self.system = work.solver
        self.penalty = penalty
        self.lam = lam
        self.accuracy = accuracy
        self.progress = _Progress(DESCENT.patience * self.system.patience)
        self.search = LineSearch(work, penalty, lam, accuracy)
        self.factorizer = Factorizer(self.system)

    def run(self, start: Expansion, guess: Tensor | None) -> Expansion:
        """Stop? Refresh the Hessian? Choose the terms that enter, and step."""
        now = self._first(start, guess)
        for iteration in range(
            DESCENT.max_iterations + DESCENT.iterations_per_coordinate * len(start.x)
        ):
            self.progress.record(now.error)
            if self._has_converged(now):
                return now.point
            if self._is_hopeless(now) or self._is_outmatched(now, iteration):
                break
            self._count_iteration()
            if self._needs_float64(now):
                now = self._in_float64(now)
                continue

            violations = self._violations_outside(now)
            self._refresh_if_stale(now, iteration, entering=len(violations) > 0)
            new = self._advance(now, self._entry(now, violations, iteration))
            if new is None:
                return now.point
            self.system.update(now.point, new.point)
            now = new
        raise self._failure()

    def _first(self, start: Expansion, guess: Tensor | None) -> Iterate:
        if guess is not None:
            ahead = self.search.examine(start.moved(guess), start)
            before, after, increase = ahead.slopes
            if (before + after) / 2 + self.lam * increase < 0:
                return ahead
        return self.search.examine(start)

    def _has_converged(self, now: Iterate) -> bool:
        stuck = self.progress.stalled >= DESCENT.patience
        return now.error <= 1 or (stuck and self._is_within_rounding(now))

    def _is_within_rounding(self, now: Iterate) -> bool:
        """Whether the error is near a tolerance that rounding sets, and not the accuracy."""
        if not now.error <= DESCENT.rounding_slack:
            return False
        tolerance = self.work.tolerance
        asked = tolerance.allowed(self.accuracy * self.lam, 0)
        return bool((tolerance.allowed(0, now.norm) > asked / 10).any())

    def _is_hopeless(self, now: Iterate) -> bool:
        """Whether more steps are of no use. An objective that falls for ever raises `Halt`."""
        if not math.isfinite(now.error):
            self.search.left_domain = True
            return True
        patience = DESCENT.approximate_patience * self.system.patience
        if self.work.plan.approximate and self.progress.stalled > patience:
            return True
        if unbounded(self.work, now.point, self.lam):
            raise Halt(Stop.UNBOUNDED)
        return False

    def _is_outmatched(self, now: Iterate, iteration: int) -> bool:
        """Whether the problem is so ill-conditioned that the caller should turn to Hessians."""
        active = int(now.host_interior.sum())
        return self.system.is_outmatched(iteration, active + self.work.objective.spare(active))

    def _failure(self) -> Exception:
        if self.search.left_domain and self.work.objective.bounded_domain:
            return Halt(Stop.DOMAIN)
        return PathError(
            f"no minimum was found at λ = {self.lam:.6g}; "
            "is the loss convex, finite and bounded below?"
        )

    def _count_iteration(self) -> None:
        counts = self.work.counts
        counts.iterations += 1
        if counts.poll is not None:
            counts.poll(self.lam)

    def _needs_float64(self, now: Iterate) -> bool:
        if self.search.exact or not self.search.noise:
            return False
        return now.error <= self.search.noise or self.progress.stalled > self.progress.patience

    def _in_float64(self, now: Iterate) -> Iterate:
        self.search.exact = True
        self.progress.forget_errors()
        if now.point.dtype == torch.float64:
            return now
        return self.search.examine(self.work.loss.at(now.point.x))

    def _violations_outside(self, now: Iterate) -> np.ndarray:
        """The errors of the inactive coordinates that should enter."""
        least = 1.0 if self.system.complete else DESCENT.early_entry
        return now.host_errors[(now.host_errors > least) & ~now.host_interior]

    def _refresh_if_stale(self, now: Iterate, iteration: int, entering: bool) -> None:
        contraction = self.progress.contraction(now.error)
        # A term that enters raises the error through no fault of the Hessian.
        blamed = min(contraction, 0.5) if entering else contraction
        if self.system.needs_refresh(iteration, now.error, blamed):
            self.system.refresh(now.point)
            self.factorizer.active = None
            if iteration % 4 == 0:
                self.work.rescale()
        if iteration < 2 or contraction > DESCENT.slow_contraction:
            self.factorizer.active = None  # The penalty's Hessian has moved too far to be kept.

    def _entry(self, now: Iterate, violations: np.ndarray, iteration: int) -> Entry:
        """Choose how many of the terms with the largest `violations` enter."""
        error_inside = float(now.host_errors[now.host_interior].max(initial=0.0))
        active = int(now.host_interior.sum())
        count = min(len(violations), max(DESCENT.least_entering, 2 * active))
        # While the support is far from its own optimum, the violations outside it mean little.
        poor_start = iteration == 0 and error_inside > now.error / 2 and self.system.complete
        crowded = poor_start and count > DESCENT.least_entering + active / 4
        settled = now.error > DESCENT.settled_ratio * error_inside
        if crowded or (self.progress.is_stalled and error_inside > 1 and not settled):
            count = 0
        threshold = float(np.partition(violations, -count)[-count]) if count else math.inf
        # An iterative solve may stop early, the more so while the active set is still changing.
        forcing = max(
            DESCENT.forcing_while_entering if count else DESCENT.forcing,
            DESCENT.slow_contraction / now.error,
        )
        return Entry(threshold, forcing, swap=settled)

    def _advance(self, now: Iterate, entry: Entry) -> Iterate | None:
        """The first of the four steps that descends; None if `now` is as good as can be had."""
        self.search.trusts_slopes = self.progress.stalled < 2 * self.system.patience
        steps = Steps(self.search, self.factorizer, now, entry)
        new = None if self.progress.may_cycle else steps.projected()
        if new is not None or self._is_within_rounding(now):
            return new
        if self.search.noise and not (self.search.exact or self.work.objective.closed_form):
            return self._in_float64(now)  # Nothing bounds the rounding in a user's module.
        self.progress.failed_steps += 1
        if not self.system.complete and self.progress.failed_steps > DESCENT.max_failed_steps:
            raise self._failure()
        new = None if self.progress.may_cycle else steps.clipped()
        new = new or steps.truncated() or steps.gradient()
        if new is None and now.error > DESCENT.rounding_slack:
            raise self._failure()
        return new
