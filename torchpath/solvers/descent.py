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

_ENTERING = 0.3
"""With part of a Hessian, terms enter from this share of the tolerance on, or counts would lag.
A whole one would send them far along any flat direction."""
_ARMIJO = 0.2
"""The share of the decrease that a step's slope promises, which it must deliver."""
_NEARLY = 20.0
"""Tolerances within which a point is accepted, once rounding stops every step."""
_MIN_ENTERING = 16
"""At most twice the active set enters in one step, and this many in any case."""
_APPROXIMATE_PATIENCE = 25
"""Iterations without progress after which an inexact loss is given up for the exact one."""
_SETBACKS = 4
"""So is part of a Hessian after this many projected steps have failed, as among twin columns."""
_PATIENCE = 6
"""Iterations without progress after which two truncated steps break any cycle of projected ones."""
_SLOW = 0.3
"""An iteration that leaves more than this share of the error has a stale Newton system."""
_FORCING_ENTERING, _FORCING = 0.1, 0.02
"""The relative residual of an iterative solve, while terms still enter and afterwards."""
_HALVINGS = 4
"""A projected step that is too long even after these is a poor direction."""
_ITERATIONS, _ITERATIONS_PER_COORDINATE = 200, 10
"""A last resort, with room for truncated steps that change one coordinate each."""
_TRUNCATED_HALVINGS, _GRADIENT_HALVINGS = 100, 60
"""These steps must descend, so they are halved until rounding has swallowed them."""
_PAST_THE_EDGE = 1e-12
"""Going this share past the first edge makes sure that its term is projected onto it."""
_VALUE_ROUNDING = 1e-9
"""A decrease under this share of the loss's size is told better by slopes than by two values."""
_SINGLE_ROUNDING = 5e-7
"""A gradient that is all float32 is good to this share of the terms that cancel in it."""
_AS_MODELLED = 1.3
"""A full Newton step changes the slope by what it promises. Up to this multiple, it is close."""


def minimise(
    work: WorkingSet[NewtonSystem],
    start: Expansion,
    lam: float,
    accuracy: float,
    guess: Tensor | None = None,
) -> Expansion:
    """A point whose violation is under accuracy·λ. A concave penalty gets a stationary point.

    The search begins at `guess`, if that is lower than `start`.
    """
    outputs = work.objective.outputs
    if work.plan.shared and lam > 0 and (groups := work.penalty.row_groups(outputs)):
        x, loss = start.x if guess is None else guess, cast(SharedQuadratic, work.loss)
        start, guess = loss.at(reweighted.minimum(loss, *groups, x, lam, accuracy)), None
    if work.penalty.convex:
        return _Descent(work, work.penalty, lam, accuracy).run(start, guess)
    point = start
    for _ in range(20_000):
        descent = _Descent(work, work.penalty.majorant(point.x, lam), lam, accuracy)
        previous, point = point, descent.run(point, None)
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
    size: float
    slopes: list[float]
    """Along the step that led here: the loss's slope before and after, and the penalty's change."""


class _Descent:
    """Each iteration tries three steps in turn, and takes the first that lowers the objective.

    The projected Newton step lets many terms enter and leave. The truncated one stops at the first
    term to be blocked, and always descends for single coordinates. A gradient step covers the rest.
    """

    def __init__(
        self, work: WorkingSet[NewtonSystem], penalty: SeparablePenalty, lam: float, accuracy: float
    ) -> None:
        self.work, self.solver, self.penalty = work, work.solver, penalty
        self.lam, self.accuracy = lam, accuracy
        self.outside = False
        """Whether some trial has left the loss's domain."""
        self.factored: ActiveSet | None = None
        self.stalled = 0
        """Iterations since the error last halved."""
        self.noise, self.exact = 0.0, False
        """The error, in tolerances, that float32 hides; and whether steps are in float64 now."""
        if work.plan.streamed and work.loss.inexact:
            scale = work.tolerance.group_scale * (_SINGLE_ROUNDING * work.problem.magnitude)
            self.noise = float((scale / work.tolerance.allowed(accuracy * lam, 0)).median())

    def moved(self, point: Expansion, x: Tensor) -> Expansion:
        return self.work.loss.at(x) if self.exact else point.moved(x)

    def examine(self, point: Expansion, origin: Expansion | None = None) -> _Iterate:
        work, x, size = self.work, point.x, self.work.tolerance.size(point.x)
        violation = self.penalty.violation(x, point.gradient, self.lam)
        errors = violation / work.tolerance.at(self.accuracy * self.lam, size)
        interior, scalars = self.penalty.interior(x), [size]
        if origin is not None:
            move, increase = x - origin.x, self.penalty.change(origin.x, x)
            scalars += [origin.gradient @ move, point.gradient @ move, increase]
        host = torch.cat([errors, interior, torch.stack(scalars)]).cpu().numpy()
        host_errors, inside = host[: len(x)], host[len(x) : 2 * len(x)]
        size, *slopes = host[2 * len(x) :].tolist()
        return _Iterate(point, errors, interior, host_errors, inside > 0, size, slopes)

    def _first(self, start: Expansion, guess: Tensor | None) -> _Iterate:
        if guess is not None:
            ahead = self.examine(start.moved(guess), start)
            before, after, increase = ahead.slopes
            if (before + after) / 2 + self.lam * increase < 0:
                return ahead
        return self.examine(start)

    def run(self, start: Expansion, guess: Tensor | None) -> Expansion:
        work, solver, now = self.work, self.solver, self._first(start, guess)
        previous, best, patience = math.inf, math.inf, _PATIENCE * solver.patience
        setbacks, entering = 0, 1.0 if solver.complete else _ENTERING
        for iteration in range(_ITERATIONS + _ITERATIONS_PER_COORDINATE * len(start.x)):
            error = float(now.host_errors.max())
            if not math.isfinite(error):
                self.outside = True
                break
            self.stalled, best = 0 if error < best / 2 else self.stalled + 1, min(best, error)
            stuck = self.stalled >= _PATIENCE and error <= _NEARLY
            if error <= 1 or (stuck and self._rounding(now.size)):
                return now.point
            if work.plan.approximate and self.stalled > _APPROXIMATE_PATIENCE * solver.patience:
                break
            if unbounded(work, now.point, self.lam):
                raise Halt(Stop.UNBOUNDED)
            work.counts.iterations += 1
            if work.counts.poll is not None:
                work.counts.poll(self.lam)
            if not self.exact and self.noise and (error <= self.noise or self.stalled > patience):
                self.exact, previous, best = True, math.inf, math.inf
                if now.point.dtype != torch.float64:
                    now = self.examine(work.loss.at(now.point.x))
                continue
            violators = now.host_errors[(now.host_errors > entering) & ~now.host_interior]
            contraction, previous = error / previous, error
            # A term that enters raises the error through no fault of the Hessian.
            blamed = min(contraction, 0.5) if len(violators) else contraction
            if solver.needs_refresh(iteration, error, blamed):
                solver.refresh(now.point)
                self.factored = None
                if iteration % 4 == 0:
                    work.rescale()
            if iteration < 2 or contraction > _SLOW:
                self.factored = None  # The penalty's Hessian has moved too far to be kept.
            inside = float(now.host_errors[now.host_interior].max(initial=0.0))
            kept = int(now.host_interior.sum())
            count = min(len(violators), max(_MIN_ENTERING, 2 * kept))
            # While the support is far from its own optimum, the violations outside it mean little.
            unsettled = iteration == 0 and inside > error / 2 and solver.complete
            count *= not (unsettled and count > _MIN_ENTERING + kept / 4)
            threshold = float(np.partition(violators, -count)[-count]) if count else math.inf
            # An iterative solve may stop early, the more so while the active set is still changing.
            forcing = max(_FORCING_ENTERING if count else _FORCING, _SLOW / error)
            step = _Step(self, now, threshold, forcing, swap=error > 10 * inside)
            new = step.projected() if self.stalled % (patience + 2) < patience else None
            if new is None and error <= _NEARLY and self._rounding(now.size):
                return now.point
            setbacks += new is None
            if not solver.complete and setbacks > _SETBACKS:
                break
            new = new or step.truncated() or step.gradient()
            if new is None:
                if error <= _NEARLY:
                    return now.point
                break
            solver.update(now.point, new.point)
            now = new
        if self.outside and work.objective.bounded_domain:
            raise Halt(Stop.DOMAIN)
        raise PathError(
            f"no minimum was found at λ = {self.lam:.6g}; "
            "is the loss convex, finite and bounded below?"
        )

    def _rounding(self, size: float) -> bool:
        """Whether rounding, rather than the accuracy asked for, sets some of the tolerance."""
        asked = self.work.tolerance.allowed(self.accuracy * self.lam, 0)
        return bool((self.work.tolerance.allowed(0, size) > asked / 10).any())


class _Step:
    """The candidate steps from one point, with the terms whose error reaches `threshold` let in."""

    def __init__(
        self, owner: _Descent, now: _Iterate, threshold: float, forcing: float, swap: bool
    ) -> None:
        self.owner, self.penalty, self.solver = owner, owner.penalty, owner.solver
        self.point, self.x, self.interior = now.point, now.point.x, now.interior
        self.forcing = forcing
        model = self.penalty.model(self.x, self.point.gradient, owner.lam, self.solver.h)
        self.u, self.equations = model
        self.active = ActiveSet(now.interior, now.host_interior)
        if threshold < math.inf:
            host = now.host_interior | (now.host_errors >= threshold)
            self.active = ActiveSet(now.interior | (now.errors >= threshold), host)
        self._factorize(self.active)
        self.newton = -self.solver.solve(self.equations.rhs, forcing)
        blocked = self._blocked(self.active, self.newton)
        dependent = self.solver.dependent() if threshold < math.inf else None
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
        self.solver.forget()
        self._factorize(self.active)
        self.newton = -self.solver.solve(self.equations.rhs, self.forcing)
        self.blocked = ActiveSet(self._blocked(self.active, self.newton))

    def _factorize(self, active: ActiveSet) -> None:
        known = self.owner.factored
        if known and self.solver.keeps(known) and np.array_equal(known.host, active.host):
            return
        self.owner.factored = active
        try:
            self.solver.factorize(active, self.equations.penalty_hessian)
        except Indefinite:
            raise Halt(Stop.NOT_CONVEX) from None

    def _blocked(self, active: ActiveSet, step: Tensor) -> Tensor:
        return self.penalty.blocked(self.x + step, self.u) & active.mask

    def _without(
        self, active: ActiveSet, dropped: ActiveSet, step: Tensor
    ) -> tuple[ActiveSet, Tensor]:
        """The Newton step when the terms `dropped`, too, stay where they are blocked."""
        active = ActiveSet(active.mask & ~dropped.mask, active.host & ~dropped.host)
        self._factorize(active)
        fixed = (self.penalty.projected(self.x + step, self.u) - self.x) * ~active.mask
        rhs = self.equations.rhs + self.solver.hvp(fixed)
        return active, fixed - self.solver.solve(rhs, self.forcing, -step)

    def projected(self) -> _Iterate | None:
        active, step, blocked = self.active, self.newton, self.blocked
        if not self.solver.complete:
            # Part of a Hessian cannot tell how to make up for a term that leaves, so the step is
            # only bent where it is blocked (Andrew and Gao 2007).
            step = self._entering_forward(self.solver.rounds)
            return self._search(step, 1.0, _HALVINGS * self.solver.patience)
        for _ in range(self.solver.rounds):
            if not blocked.count:
                break
            active, step = self._without(active, blocked, step)
            blocked = ActiveSet(self._blocked(active, step))
        if active is not self.active or blocked.count:
            step = self.penalty.projected(self.x + step, self.u) - self.x
        return self._search(step, 1.0, _HALVINGS)

    def _entering_forward(self, rounds: int) -> Tensor:
        """The Newton step without the terms that would enter on the wrong side."""
        active, step = self.active, self.newton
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
        h = self.penalty.group_norm(self.solver.h)
        return self._search(-self.equations.rhs * self.active.mask / h, 1.0, _GRADIENT_HALVINGS)

    def _search(self, step: Tensor, length: float, tries: int) -> _Iterate | None:
        """Halve the step until the objective falls by a share of what its slope promises.

        A piecewise quadratic could so creep up to a knot for ever, and never see the curvature
        beyond. Its step is bisected on until the slope has flattened (Wolfe's condition).
        """
        point, owner = self.point, self.owner
        piecewise = owner.work.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC
        found, short, long, promised = None, 0.0, math.inf, 0.0
        for _ in range(tries):
            x = self.penalty.projected(torch.add(self.x, step, alpha=length), self.u)
            new = owner.examine(owner.moved(point, x), point)
            before, after, increase = new.slopes
            promised, uphill = before + owner.lam * increase, max(0.0, promised)
            owner.outside |= not math.isfinite(after)
            if uphill and math.isclose(2 * promised, uphill, rel_tol=0.1):
                break  # The rise is in proportion to the step, so no shorter one descends.
            lower = promised < 0 and math.isfinite(after)
            change = self._change(new, promised) if lower else math.inf
            if not change + owner.lam * increase <= _ARMIJO * promised:
                long = length
            elif piecewise and long < math.inf and after - before < -promised / 2:
                found, short = new, length
            else:
                return new
            length = (short + long) / 2
        return found

    def _change(self, new: _Iterate, promised: float) -> float:
        """That of the loss. The trapezoid rule gives it without a value, wherever it is safe."""
        (before, after, _), work = new.slopes, self.owner.work
        smoothness = work.objective.smoothness
        rounding = _SINGLE_ROUNDING if self.owner.noise else _VALUE_ROUNDING
        lost_in_rounding = -promised < rounding * work.problem.magnitude**2
        as_modelled = work.plan.streamed or after - before < -_AS_MODELLED * promised
        fresh = smoothness is Smoothness.SMOOTH and self.owner.stalled < 2 * self.solver.patience
        if smoothness is Smoothness.QUADRATIC or lost_in_rounding or (as_modelled and fresh):
            return (before + after) / 2
        return min(after, float(new.point.value() - self.point.value()))
