"""Newton's method on the equations of one active set: the corrector, and the path's tangent."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..objectives.base import Expansion
from ..penalties.flat import ActiveSystem, Lambda, PenaltyHessian
from ..solvers.linear_solvers import Direct
from ..solvers.subproblem import ROUNDING, Subproblem

ACCURACY = 2e-10
"""The violation, over λ, at which the corrector stops."""


class Outside(Exception):
    """The gradient is not finite: the point has left the loss's domain."""


class Diverged(Exception):
    """Newton's method did not converge from this start."""


class Tangent(NamedTuple):
    """How x and the gradient move as λ falls by 1. The error in dg is under noise·scale."""

    dx: Tensor
    dg: Tensor
    noise: float
    length: float
    """Σ scale·|dx|."""


def correct(
    sub: Subproblem,
    system: ActiveSystem,
    x: Tensor,
    lam: float,
    size: float,
    event: int | None = None,
    accuracy: float = ACCURACY,
) -> tuple[Expansion, float]:
    """Solve the system at `lam`, or with λ unknown and the slack `event` equal to zero."""
    solver = sub.solver
    assert isinstance(solver, Direct)
    level: Lambda = lam if event is None else x.new_tensor(lam)
    previous, strikes, refreshed = math.inf, 0, False
    measured, bordered = -1.0, None
    for iteration in range(40):
        if not 0.7 * measured <= lam <= 1.5 * measured:
            tolerance, measured = sub.tolerance(accuracy * lam, size), lam
            if event is not None:
                margin = sub.penalty.per_slack(tolerance)[event]
        expansion = sub.loss.at(x)
        equations = system.equations(x, expansion.gradient, level)
        worst = torch.linalg.vector_norm(equations.residual / tolerance, math.inf)
        if event is None:
            error = float(worst)
        else:
            slack = system.slacks(x, expansion.gradient, level)[event]
            error, gap, lam = torch.stack([worst, slack / margin, cast(Tensor, level)]).tolist()
            error = max(error, abs(gap))
        if not math.isfinite(error):
            raise Outside
        if lam < 0:
            break
        contraction = error / previous
        stalled = contraction > 0.5 and refreshed
        if error <= (1 if lam >= 0.7 * measured else 0) or (stalled and error <= 20):
            return expansion, lam
        strikes += stalled
        if strikes > 2 or (stalled and contraction > 10):
            break
        sub.counts.iterations += 1
        previous, refreshed = error, solver.due(iteration, error, contraction)
        if refreshed:
            solver.refresh(expansion)
        solver.follow(system.active, equations.penalty_hessian)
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
    sub: Subproblem,
    expansion: Expansion,
    system: ActiveSystem,
    slope: Tensor,
    penalty_hessian: PenaltyHessian | None,
    accuracy: float,
    guess: Tensor | None = None,
) -> Tangent:
    """Solve (H + K)·dx = slope, refining until the residual is `accuracy` of the slope."""
    solver = sub.solver
    assert isinstance(solver, Direct)
    if solver.cheap and solver.anchor is not expansion:
        solver.refresh(expansion)
    solver.follow(system.active, penalty_hessian)
    dx = solver.solve(slope) if guess is None else guess
    previous, refreshed = math.inf, False
    while True:
        dg = solver.product(dx) if solver.anchor is expansion else expansion.product(dx)
        residual = slope - (dg if penalty_hessian is None else dg + penalty_hessian.times(dx))
        scaled = torch.stack([residual * system.on, slope]).div_(sub.group_scale).abs_().amax(1)
        error, target, length = torch.cat([scaled, (sub.scale @ dx.abs())[None]]).tolist()
        if not math.isfinite(error + length):
            raise Outside
        rounding = 1e-13 * length
        slow = error > 0.3 * previous
        if error <= accuracy * target + ROUNDING * length or (slow and refreshed):
            return Tangent(dx, dg, rounding + 4 * error, length)
        if slow:
            solver.refresh(expansion)
            solver.follow(system.active, penalty_hessian)
            dx, previous, refreshed = solver.solve(slope), math.inf, True
        else:
            dx, previous = dx + solver.solve(residual), error


def least_singular_value(
    sub: Subproblem, expansion: Expansion, system: ActiveSystem, lam: float
) -> float:
    """That of H + K on the active set, in units where the diagonal of H is 1."""
    index = system.active.index
    block = expansion.hessian(index)[:, index]
    penalty_hessian = system.equations(expansion.x, expansion.gradient, lam).penalty_hessian
    block = block if penalty_hessian is None else block + penalty_hessian.block(index)
    return float(torch.linalg.svdvals(block / torch.outer(sub.scale[index], sub.scale[index]))[-1])
