"""Minimise loss + λ·penalty at one λ, from any start, by a projected Newton method."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..objectives.base import Expansion, Smoothness
from ..objectives.quadratic import SharedQuadratic
from ..penalties.flat import SeparablePenalty
from . import reweighted
from .divergence import unbounded
from .systems import NewtonSystem
from .working_set import WorkingSet

_EARLY_ENTRY = 0.3
"""Share of its tolerance from which a term enters under a block-diagonal Hessian, so that counts
of terms do not lag. A full Hessian would send such a term far along any flat direction."""
_ARMIJO = 0.2
"""Share of the decrease that a step's slope promises, which the step must deliver."""
_ROUNDING_SLACK = 20.0
"""Tolerances within which a point is accepted, once rounding stops every step."""
_MIN_ENTERING = 16
"""Terms that may enter in one step, however small the active set. A large one may triple."""
_APPROXIMATE_PATIENCE = 25
"""Iterations without progress after which an inexact loss is given up for the exact one."""
_MAX_FAILED_STEPS = 4
"""Failed projected steps after which a block-diagonal Hessian is given up."""
_PATIENCE = 6
"""Iterations without progress after which two truncated steps break any cycle of projected ones."""
_SLOW_CONTRACTION = 0.3
"""An iteration that leaves more than this share of the error has a stale Newton system."""
_FORCING_ENTERING = 0.1
"""Relative residual of an iterative solve while terms still enter."""
_FORCING = 0.02
"""Relative residual of an iterative solve once the active set has settled."""
_HALVINGS = 4
"""Halvings after which a projected step that is still too long counts as a poor direction."""
_ITERATIONS = 200
"""Iterations after which a descent fails, as a last resort."""
_ITERATIONS_PER_COORDINATE = 10
"""Further iterations, which leave room for truncated steps that change one coordinate each."""
_TRUNCATED_HALVINGS = 100
"""Halvings of a truncated step. It must descend, so they go on until rounding swallows it."""
_GRADIENT_HALVINGS = 60
"""Halvings of a gradient step, which must descend too."""
_PAST_THE_EDGE = 1e-12
"""Share by which a truncated step passes the first edge, so that its term is projected onto it."""
_VALUE_ROUNDING = 1e-9
"""A decrease under this share of the loss's size is told better by slopes than by two values."""
_SINGLE_ROUNDING = 5e-7
"""A gradient that is all float32 is good to this share of the terms that cancel in it."""
_AS_MODELLED = 1.3
"""A full Newton step changes the slope by what it promises. Up to this multiple, it is close."""
_MAX_MAJORANTS = 20_000
"""Weighted lassos after which a concave penalty's iteration counts as not settling."""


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
    outputs = work.objective.outputs
    if work.plan.shared and lam > 0 and (groups := work.penalty.row_groups(outputs)):
        loss = cast(SharedQuadratic, work.loss)
        x = start.x if guess is None else guess
        start = loss.at(reweighted.minimum(loss, *groups, x, lam, accuracy))
        guess = None
    if work.penalty.convex:
        return _Descent(work, work.penalty, lam, accuracy).run(start, guess)
    point = start
    for _ in range(_MAX_MAJORANTS):
        descent = _Descent(work, work.penalty.majorant(point.x, lam), lam, accuracy)
        previous = point
        point = descent.run(previous, None)
        if point is previous:
            return point
    raise PathError(f"the weighted lassos have not settled at λ = {lam:.6g}")


class _Iterate(NamedTuple):
    """A point, and all that one read from the device tells of it."""

    point: Expansion
    errors: Tensor
    """Each coordinate's violation, over its tolerance."""
    interior: Tensor
    host_errors: np.ndarray
    host_interior: np.ndarray
    error: float
    """The largest of the errors."""
    norm: float
    """The norm of the terms that make up the gradient, which sets its rounding."""
    slopes: list[float]
    """Along the step that led here: the loss's slope before and after, and the penalty's change."""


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
    def may_cycle(self) -> bool:
        """Whether projected steps have stalled for so long that two truncated ones are due."""
        return self.stalled % (self.patience + 2) >= self.patience


class _Descent:
    """A descent whose iterations try three steps in turn, and take the first that goes down.

    The projected Newton step lets many terms enter and leave. The truncated one stops at the first
    term to be blocked, and always descends for single coordinates. A gradient step covers the rest.
    """

    def __init__(
        self, work: WorkingSet[NewtonSystem], penalty: SeparablePenalty, lam: float, accuracy: float
    ) -> None:
        self.work = work
        self.system = work.solver
        self.penalty = penalty
        self.lam = lam
        self.accuracy = accuracy
        self.progress = _Progress(_PATIENCE * self.system.patience)
        self.left_domain = False
        """Whether some trial has left the loss's domain."""
        self.factored: ActiveSet | None = None
        self.exact = False
        """Whether steps in float32 have been given up for steps in float64."""
        self.noise = 0.0
        """The error, in tolerances, that float32 hides."""
        if work.plan.streamed and work.loss.inexact:
            scale = work.tolerance.group_scale * (_SINGLE_ROUNDING * work.problem.magnitude)
            self.noise = float((scale / work.tolerance.allowed(accuracy * lam, 0)).median())

    def run(self, start: Expansion, guess: Tensor | None) -> Expansion:
        """Stop? Refresh the Hessian? Choose the terms that enter, and step."""
        now = self._first(start, guess)
        for iteration in range(_ITERATIONS + _ITERATIONS_PER_COORDINATE * len(start.x)):
            self.progress.record(now.error)
            if self._has_converged(now):
                return now.point
            if self._is_hopeless(now):
                break
            self._count_iteration()
            if self._needs_float64(now):
                now = self._in_float64(now)
                continue

            violations = self._violations_outside(now)
            self._refresh_if_stale(now, iteration, entering=len(violations) > 0)
            new = self._advance(now, self._step(now, violations, iteration))
            if new is None:
                return now.point
            self.system.update(now.point, new.point)
            now = new
        raise self._failure()

    def moved(self, point: Expansion, x: Tensor) -> Expansion:
        return self.work.loss.at(x) if self.exact else point.moved(x)

    def examine(self, point: Expansion, origin: Expansion | None = None) -> _Iterate:
        """The errors at a point, and the slopes of the step from any `origin`, in one read."""
        x = point.x
        tolerance = self.work.tolerance
        norm = tolerance.size(x)
        violation = self.penalty.violation(x, point.gradient, self.lam)
        errors = violation / tolerance.at(self.accuracy * self.lam, norm)
        interior = self.penalty.interior(x)
        scalars = [norm]
        if origin is not None:
            move = x - origin.x
            increase = self.penalty.change(origin.x, x)
            scalars += [origin.gradient @ move, point.gradient @ move, increase]

        host = torch.cat([errors, interior, torch.stack(scalars)]).cpu().numpy()
        host_errors = host[: len(x)]
        host_interior = host[len(x) : 2 * len(x)] > 0
        host_norm, *slopes = host[2 * len(x) :].tolist()
        error = float(host_errors.max())
        return _Iterate(
            point, errors, interior, host_errors, host_interior, error, host_norm, slopes
        )

    def _first(self, start: Expansion, guess: Tensor | None) -> _Iterate:
        if guess is not None:
            ahead = self.examine(start.moved(guess), start)
            before, after, increase = ahead.slopes
            if (before + after) / 2 + self.lam * increase < 0:
                return ahead
        return self.examine(start)

    def _has_converged(self, now: _Iterate) -> bool:
        stuck = self.progress.stalled >= _PATIENCE
        return now.error <= 1 or (stuck and self._is_within_rounding(now))

    def _is_within_rounding(self, now: _Iterate) -> bool:
        """Whether the error is near a tolerance that rounding sets, and not the accuracy."""
        if not now.error <= _ROUNDING_SLACK:
            return False
        tolerance = self.work.tolerance
        asked = tolerance.allowed(self.accuracy * self.lam, 0)
        return bool((tolerance.allowed(0, now.norm) > asked / 10).any())

    def _is_hopeless(self, now: _Iterate) -> bool:
        """Whether more steps are of no use. An objective that falls for ever raises `Halt`."""
        if not math.isfinite(now.error):
            self.left_domain = True
            return True
        patience = _APPROXIMATE_PATIENCE * self.system.patience
        if self.work.plan.approximate and self.progress.stalled > patience:
            return True
        if unbounded(self.work, now.point, self.lam):
            raise Halt(Stop.UNBOUNDED)
        return False

    def _failure(self) -> Exception:
        if self.left_domain and self.work.objective.bounded_domain:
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

    def _needs_float64(self, now: _Iterate) -> bool:
        if self.exact or not self.noise:
            return False
        return now.error <= self.noise or self.progress.stalled > self.progress.patience

    def _in_float64(self, now: _Iterate) -> _Iterate:
        self.exact = True
        self.progress.forget_errors()
        if now.point.dtype == torch.float64:
            return now
        return self.examine(self.work.loss.at(now.point.x))

    def _violations_outside(self, now: _Iterate) -> np.ndarray:
        """The errors of the inactive coordinates that should enter."""
        least = 1.0 if self.system.complete else _EARLY_ENTRY
        return now.host_errors[(now.host_errors > least) & ~now.host_interior]

    def _refresh_if_stale(self, now: _Iterate, iteration: int, entering: bool) -> None:
        contraction = self.progress.contraction(now.error)
        # A term that enters raises the error through no fault of the Hessian.
        blamed = min(contraction, 0.5) if entering else contraction
        if self.system.needs_refresh(iteration, now.error, blamed):
            self.system.refresh(now.point)
            self.factored = None
            if iteration % 4 == 0:
                self.work.rescale()
        if iteration < 2 or contraction > _SLOW_CONTRACTION:
            self.factored = None  # The penalty's Hessian has moved too far to be kept.

    def _step(self, now: _Iterate, violations: np.ndarray, iteration: int) -> _Step:
        """The candidate steps, with the terms of the largest `violations` let in."""
        error_inside = float(now.host_errors[now.host_interior].max(initial=0.0))
        active = int(now.host_interior.sum())
        count = min(len(violations), max(_MIN_ENTERING, 2 * active))
        # While the support is far from its own optimum, the violations outside it mean little.
        unsettled = iteration == 0 and error_inside > now.error / 2 and self.system.complete
        if unsettled and count > _MIN_ENTERING + active / 4:
            count = 0
        threshold = float(np.partition(violations, -count)[-count]) if count else math.inf
        # An iterative solve may stop early, the more so while the active set is still changing.
        forcing = max(_FORCING_ENTERING if count else _FORCING, _SLOW_CONTRACTION / now.error)
        return _Step(self, now, threshold, forcing, swap=now.error > 10 * error_inside)

    def _advance(self, now: _Iterate, step: _Step) -> _Iterate | None:
        """The first of the three steps that descends; None if `now` is as good as can be had."""
        new = None if self.progress.may_cycle else step.projected()
        if new is not None or self._is_within_rounding(now):
            return new
        self.progress.failed_steps += 1
        if not self.system.complete and self.progress.failed_steps > _MAX_FAILED_STEPS:
            raise self._failure()
        new = step.truncated() or step.gradient()
        if new is None and now.error > _ROUNDING_SLACK:
            raise self._failure()
        return new


class _Step:
    """The candidate steps from one point, with the terms whose error reaches `threshold` let in."""

    def __init__(
        self, owner: _Descent, now: _Iterate, threshold: float, forcing: float, swap: bool
    ) -> None:
        self.owner = owner
        self.penalty = owner.penalty
        self.system = owner.system
        self.point = now.point
        self.x = now.point.x
        self.interior = now.interior
        self.forcing = forcing
        model = self.penalty.model(self.x, self.point.gradient, owner.lam, self.system.h)
        self.u, self.equations = model
        self.active = ActiveSet(now.interior, now.host_interior)
        if threshold < math.inf:
            host = now.host_interior | (now.host_errors >= threshold)
            self.active = ActiveSet(now.interior | (now.errors >= threshold), host)
        self._factorize(self.active)
        self.newton = -self.system.solve(self.equations.rhs, forcing)
        blocked = self._blocked(self.active, self.newton)
        dependent = self.system.dependent() if threshold < math.inf else None
        if dependent is None:
            self.blocked = ActiveSet(blocked)
            return
        dependent = self.penalty.whole_terms(dependent) & ~now.interior
        host_blocked, host_dependent = torch.stack([blocked, dependent]).cpu().numpy()
        self.blocked = ActiveSet(blocked, host_blocked)
        if host_dependent.any():
            only = (host_dependent == (self.active.host & ~now.host_interior)).all()
            self._keep_out(dependent, swap and bool(only))

    def _keep_out(self, dependent: Tensor, swap: bool) -> None:
        """Terms that add nothing to the rank stay out. If `swap`, one takes another's place."""
        mask = self.active.mask & ~dependent
        if swap:
            first = torch.zeros_like(self.x)
            first[(self.penalty.group_norm(self.equations.rhs) * dependent).argmax()] = 1
            mask |= dependent & (self.penalty.group_norm(first) > 0)
        self.active = ActiveSet(mask)
        self.system.forget()
        self._factorize(self.active)
        self.newton = -self.system.solve(self.equations.rhs, self.forcing)
        self.blocked = ActiveSet(self._blocked(self.active, self.newton))

    def _factorize(self, active: ActiveSet) -> None:
        known = self.owner.factored
        if known and self.system.keeps(known) and np.array_equal(known.host, active.host):
            return
        self.owner.factored = active
        self.system.factorize(active, self.equations.penalty_hessian)

    def _blocked(self, active: ActiveSet, step: Tensor) -> Tensor:
        return self.penalty.blocked(self.x + step, self.u) & active.mask

    def _without(
        self, active: ActiveSet, dropped: ActiveSet, step: Tensor
    ) -> tuple[ActiveSet, Tensor]:
        """The Newton step when the terms `dropped`, too, stay where they are blocked."""
        active = ActiveSet(active.mask & ~dropped.mask, active.host & ~dropped.host)
        self._factorize(active)
        fixed = (self.penalty.projected(self.x + step, self.u) - self.x) * ~active.mask
        rhs = self.equations.rhs + self.system.hvp(fixed)
        return active, fixed - self.system.solve(rhs, self.forcing, -step)

    def projected(self) -> _Iterate | None:
        if not self.system.complete:
            # Part of a Hessian cannot tell how to make up for a term that leaves, so the step is
            # only bent where it is blocked (Andrew and Gao 2007).
            step = self._entering_forward(self.system.rounds)
            return self._search(step, 1.0, _HALVINGS * self.system.patience)
        active = self.active
        step = self.newton
        blocked = self.blocked
        for _ in range(self.system.rounds):
            if not blocked.count:
                break
            active, step = self._without(active, blocked, step)
            blocked = ActiveSet(self._blocked(active, step))
        if active is not self.active or blocked.count:
            step = self.penalty.projected(self.x + step, self.u) - self.x
        return self._search(step, 1.0, _HALVINGS)

    def _entering_forward(self, rounds: int) -> Tensor:
        """The Newton step without the terms that would enter on the wrong side."""
        active = self.active
        step = self.newton
        for _ in range(rounds):
            reach = self.penalty.reach(self.x, step, self.u)
            backward = ActiveSet((reach <= 0) & active.mask & ~self.interior)
            if not backward.count:
                break
            active, step = self._without(active, backward, step)
        return step

    def truncated(self) -> _Iterate | None:
        step = self._entering_forward(len(self.x))
        first = float(self.penalty.reach(self.x, step, self.u).min())
        return self._search(step, min(1.0, first * (1 + _PAST_THE_EDGE)), _TRUNCATED_HALVINGS)

    def gradient(self) -> _Iterate | None:
        h = self.penalty.group_norm(self.system.h)
        return self._search(-self.equations.rhs * self.active.mask / h, 1.0, _GRADIENT_HALVINGS)

    def _search(self, step: Tensor, length: float, tries: int) -> _Iterate | None:
        """Halve the step until the objective falls by a share of what its slope promises.

        A piecewise quadratic could so creep up to a knot for ever, and never see the curvature
        beyond. Its step is bisected on until the slope has flattened (Wolfe's condition).
        """
        point = self.point
        owner = self.owner
        piecewise = owner.work.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC
        found = None
        short, long = 0.0, math.inf
        promised = 0.0
        for _ in range(tries):
            x = self.penalty.projected(torch.add(self.x, step, alpha=length), self.u)
            new = owner.examine(owner.moved(point, x), point)
            before, after, increase = new.slopes
            uphill = max(0.0, promised)
            promised = before + owner.lam * increase
            owner.left_domain |= not math.isfinite(after)
            if uphill and math.isclose(2 * promised, uphill, rel_tol=0.1):
                break  # The rise is in proportion to the step, so no shorter one descends.
            lower = promised < 0 and math.isfinite(after)
            change = self._change(new, promised) if lower else math.inf
            if not change + owner.lam * increase <= _ARMIJO * promised:
                long = length
            elif piecewise and long < math.inf and after - before < -promised / 2:
                found = new
                short = length
            else:
                return new
            length = (short + long) / 2
        return found

    def _change(self, new: _Iterate, promised: float) -> float:
        """The change in the loss. Where it is safe, the trapezoid rule spares a value."""
        before, after, _ = new.slopes
        work = self.owner.work
        smoothness = work.objective.smoothness
        rounding = _SINGLE_ROUNDING if self.owner.noise else _VALUE_ROUNDING
        lost_in_rounding = -promised < rounding * work.problem.magnitude**2
        as_modelled = work.plan.streamed or after - before < -_AS_MODELLED * promised
        advancing = self.owner.progress.stalled < 2 * self.system.patience
        fresh = smoothness is Smoothness.SMOOTH and advancing
        if smoothness is Smoothness.QUADRATIC or lost_in_rounding or (as_modelled and fresh):
            return (before + after) / 2
        return min(after, float(new.point.value() - self.point.value()))
