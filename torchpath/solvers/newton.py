"""Newton's method on the equations of one active set: the corrector, and the path's tangent."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ..objectives.base import Expansion
from ..penalties.flat import ActiveSystem, Lambda, PenaltyHessian
from .tolerance import ROUNDING
from .working_set import Factored

ACCURACY = 2e-10
"""The violation, over λ, at which the corrector stops."""
_ITERATIONS = 40
"""Far more than Newton's method needs, even with a stale Hessian, if it converges at all."""
_STALLED, _STRIKES = 0.5, 2
"""A fresh Hessian that leaves more than this share of the error, more often than this, fails."""
_NEARLY = 20.0
"""Tolerances within which a point is accepted, once rounding stops Newton's method."""
_SLOW = 0.3
"""A refinement of the tangent that leaves more than this share of its error needs a new factor."""
_CLOSE = 1e-3
"""The corrector's last contraction measures how stale its Hessian is. Under this, it hardly is."""
_BELOW, _ABOVE = 0.7, 1.5
"""A tolerance that was made for one λ is near enough between these multiples of it."""
_DIVERGING = 10
"""A fresh Hessian that multiplies the error by this fails at once."""
Result = TypeVar("Result")


class Outside(Exception):
    """The gradient is not finite: the point has left the loss's domain."""


class Diverged(Exception):
    """Newton's method did not converge from this start."""


class Corrected(NamedTuple):
    expansion: Expansion
    lam: float
    size: float


class Tangent(NamedTuple):
    """How x and the gradient move as λ falls by 1. The error in dg is under noise·scale.

    The two scalars stay on the device, so that a caller can read them together with its own.
    """

    dx: Tensor
    dg: Tensor
    noise: Tensor
    length: Tensor
    """Σ scale·|dx|."""


def defer_checks(work: Factored, task: Callable[[], Result]) -> Result:
    """Do a task without waiting to check each factor. If it meets NaN, do it again with care."""
    solver = work.solver
    if solver.defers_checks:
        anchor, solver.checked = solver.anchor, False
        try:
            return task()
        except Outside:
            solver.defers_checks = False
            solver.refresh(anchor)
        finally:
            solver.checked = True
    return task()


def correct(
    work: Factored,
    system: ActiveSystem,
    x: Tensor,
    lam: float,
    size: float,
    event: int | None = None,
    far: bool = False,
) -> Corrected:
    """Solve the system at `lam`, or with λ unknown and the slack `event` equal to zero.

    A start that is known to be `far` takes its first step without a look at its error.
    """
    solver = work.solver
    level: Lambda = lam if event is None else torch.full_like(x[0], lam)
    previous, strikes, refreshed = math.inf, 0, False
    measured, bordered, unread = -1.0, None, list[Tensor]()
    for iteration in range(_ITERATIONS):
        if not _BELOW * measured <= lam <= _ABOVE * measured:
            tolerance, measured = work.tolerance.allowed(ACCURACY * lam, size), lam
            if event is not None:
                margin = work.penalty.per_slack(tolerance)[event]
        expansion = work.loss.at(x)
        equations = system.equations(x, expansion.gradient, level)
        worst = torch.linalg.vector_norm(equations.residual / tolerance, math.inf)
        if event is not None:
            slack = system.slacks(x, expansion.gradient, level)[event]
        if iteration == 0 and far and not solver.checked:
            unread = [worst if event is None else worst.maximum((slack / margin).abs())]
            error, contraction = math.inf, 0.0
        else:
            scalars = [worst, work.scale @ x.abs()]
            scalars += [] if event is None else [slack / margin, cast(Tensor, level)]
            values = torch.stack(scalars + unread).tolist()
            error, length = values[:2]
            if event is not None:
                error, lam = max(error, abs(values[2])), values[3]
            if not math.isfinite(error):
                raise Outside
            if lam < 0:
                break
            previous, unread = max(values[-1], 1.0) if unread else previous, []
            contraction = error / previous
            stalled = contraction > _STALLED and refreshed
            if error <= (1 if lam >= _BELOW * measured else 0) or (stalled and error <= _NEARLY):
                solver.accurate_at = expansion if 0 < contraction < _CLOSE else None
                return Corrected(expansion, lam, length + work.problem.magnitude)
            strikes += stalled
            if strikes > _STRIKES or (stalled and contraction > _DIVERGING):
                break
        work.counts.iterations += 1
        previous, refreshed = error, solver.needs_refresh(iteration, error, contraction)
        if refreshed:
            solver.refresh(expansion)
        solver.factorize(system.active, equations.penalty_hessian)
        step = solver.solve(equations.rhs)
        x = x - step
        if event is not None:
            if bordered is None or refreshed or equations.penalty_hessian is not None:
                at = (expansion.x, expansion.gradient, level)
                normal, by_lam = system.normal(event, *at, solver.rows)
                tangent = solver.solve(equations.slope)
                bordered = by_lam - normal @ tangent
            fall = (slack - normal @ step) / bordered
            x, level = x.addcmul_(tangent, fall), level - fall
    raise Diverged


def tangent(
    work: Factored,
    expansion: Expansion,
    system: ActiveSystem,
    slope: Tensor,
    penalty_hessian: PenaltyHessian | None,
    accuracy: float,
) -> Tangent:
    """Solve (H + K)·dx = slope, refining until the residual is `accuracy` of the slope."""
    solver = work.solver
    close = solver.accurate_at is expansion and accuracy >= _CLOSE
    if solver.cheap and solver.anchor is not expansion and not close:
        solver.refresh(expansion)
    solver.factorize(system.active, penalty_hessian)
    dx, previous, refreshed = solver.solve(slope), math.inf, False
    while True:
        dg = solver.hvp(dx) if solver.anchor is expansion else expansion.hvp(dx)
        residual = slope - (dg if penalty_hessian is None else dg + penalty_hessian.times(dx))
        sides = torch.stack([residual * system.on, slope])
        scaled = sides.div_(work.tolerance.group_scale).abs_().amax(1)
        length = work.scale @ dx.abs()
        result = Tangent(dx, dg, torch.add(4 * scaled[0], length, alpha=100 * ROUNDING), length)
        if (solver.anchor is expansion or close) and not solver.checked:
            return result  # The factor is good enough, and `noise` says how good.
        error, target, size = torch.cat([scaled, length[None]]).tolist()
        if not math.isfinite(error + size):
            raise Outside
        slow = error > _SLOW * previous
        if error <= accuracy * target + ROUNDING * size or (slow and refreshed):
            return result
        if slow:
            solver.refresh(expansion)
            solver.factorize(system.active, penalty_hessian)
            dx, previous, refreshed = solver.solve(slope), math.inf, True
        else:
            dx, previous = dx + solver.solve(residual), error


def least_singular_value(
    work: Factored, expansion: Expansion, system: ActiveSystem, lam: float
) -> float:
    """That of H + K on the active set, in units where the diagonal of H is 1."""
    index = system.active.index
    block = expansion.hessian(index)[:, index]
    penalty_hessian = system.equations(expansion.x, expansion.gradient, lam).penalty_hessian
    block = block if penalty_hessian is None else block + penalty_hessian.block(index)
    scale = work.scale[index]
    return float(torch.linalg.svdvals(block / torch.outer(scale, scale))[-1])
