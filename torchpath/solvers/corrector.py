"""Newton's method on the equations of one active set: the corrector, and the path's tangent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..objectives.base import Expansion
from ..penalties.flat import ActiveSystem, Lambda, PenaltyHessian
from .tolerance import ROUNDING
from .working_set import Factored

ACCURACY = 2e-10
"""The violation, over λ, at which the corrector stops."""


@dataclass(frozen=True)
class CorrectorSettings:
    max_iterations: int = 40
    """Far more than Newton's method needs if it converges at all, even with a stale Hessian."""
    stalled: float = 0.5
    """A step with a fresh Hessian has stalled if it leaves more than this share of the error, since
    convergence should be quadratic."""
    max_stalls: int = 2
    """Stalled steps after which the corrector gives up. A shorter step along the path is then
    cheaper."""
    diverging: int = 10
    """A fresh Hessian that multiplies the error by this fails at once, for the same reason."""
    rounding_slack: float = 20.0
    """A stalled point within this many tolerances is accepted. The estimate of rounding is only
    that accurate."""
    slow_refinement: float = 0.3
    """A refinement of the tangent that leaves more than this share of its error needs a new
    factor."""
    fresh_contraction: float = 1e-3
    """The last contraction measures how stale the Hessian is. Under this, it can serve for the
    tangent."""
    least_lambda_ratio: float = 0.7
    """A tolerance that was made for one λ serves down to this multiple of it, and stays within the
    promised error."""
    most_lambda_ratio: float = 1.5
    """It serves up to this multiple, beyond which it would be needlessly strict."""


CORRECTOR = CorrectorSettings()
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
        anchor = solver.anchor
        solver.checked = False
        try:
            return task()
        except Outside:
            solver.defers_checks = False
            solver.refresh(anchor)
        finally:
            solver.checked = True
    return task()


class _Gauge:
    """Measures a system's residuals, and the slack of any event, in units of their tolerances."""

    def __init__(
        self, work: Factored, system: ActiveSystem, size: float, event: int | None
    ) -> None:
        self.work = work
        self.system = system
        self.size = size
        self.event = event
        self.lam = -1.0
        """The λ for which the tolerances were made."""

    def suit(self, lam: float) -> None:
        if (
            not CORRECTOR.least_lambda_ratio * self.lam
            <= lam
            <= CORRECTOR.most_lambda_ratio * self.lam
        ):
            self.lam = lam
            self.tolerance = self.work.tolerance.allowed(ACCURACY * lam, self.size)
            if self.event is not None:
                self.margin = self.work.penalty.per_slack(self.tolerance)[self.event]

    def measure(
        self, expansion: Expansion, residual: Tensor, level: Lambda
    ) -> tuple[Tensor, Tensor | None]:
        """The worst error, and the event's slack."""
        worst = torch.linalg.vector_norm(residual / self.tolerance, math.inf)
        if self.event is None:
            return worst, None
        slack = self.system.slacks(expansion.x, expansion.gradient, level)[self.event]
        return worst.maximum((slack / self.margin).abs()), slack


class _Border(NamedTuple):
    """The event's equation and the unknown λ, which border the system with a row and a column."""

    normal: Tensor
    tangent: Tensor
    pivot: Tensor

    @classmethod
    def of(cls, gauge: _Gauge, expansion: Expansion, slope: Tensor, level: Lambda) -> _Border:
        assert gauge.event is not None
        solver = gauge.work.solver
        at = expansion.x, expansion.gradient, level
        normal, by_lam = gauge.system.normal(gauge.event, *at, solver.hessian_with)
        tangent = solver.solve(slope)
        return cls(normal, tangent, by_lam - normal @ tangent)


class _Contraction:
    """Whether the errors are falling as they should."""

    def __init__(self) -> None:
        self.error = math.inf
        self.contraction = 0.0
        self.refreshed = False
        """Whether the last step had a fresh Hessian."""
        self.stalls = 0

    def note(self, error: float, before: float | None) -> None:
        """Take the latest error, and the one `before` it if that was not read at the time."""
        if not math.isfinite(error):
            raise Outside
        self.contraction = error / (self.error if before is None else max(before, 1.0))
        self.error = error
        self.stalls += self.stalled

    @property
    def stalled(self) -> bool:
        return self.refreshed and self.contraction > CORRECTOR.stalled

    def converged(self, tolerance_holds: bool) -> bool:
        limit = 1 if tolerance_holds else 0
        return self.error <= limit or (self.stalled and self.error <= CORRECTOR.rounding_slack)

    @property
    def failed(self) -> bool:
        return self.stalls > CORRECTOR.max_stalls or (
            self.stalled and self.contraction > CORRECTOR.diverging
        )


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

    A start that is known to be `far` takes its first step without waiting to read its error.
    """
    solver = work.solver
    gauge = _Gauge(work, system, size, event)
    progress = _Contraction()
    level: Lambda = lam if event is None else torch.full_like(x[0], lam)
    border = None
    unread = None
    for iteration in range(CORRECTOR.max_iterations):
        gauge.suit(lam)
        expansion = work.loss.at(x)
        equations = system.equations(x, expansion.gradient, level)
        error, slack = gauge.measure(expansion, equations.residual, level)
        if iteration == 0 and far and not solver.checked:
            unread = error
        else:
            latest, length, lam, before = _read(error, work.scale @ x.abs(), level, unread)
            unread = None
            progress.note(latest, before)
            if lam >= 0 and progress.converged(lam >= CORRECTOR.least_lambda_ratio * gauge.lam):
                solver.accurate_at = (
                    expansion if 0 < progress.contraction < CORRECTOR.fresh_contraction else None
                )
                return Corrected(expansion, lam, length + work.problem.magnitude)
            if lam < 0 or progress.failed:
                break

        work.counts.iterations += 1
        progress.refreshed = solver.needs_refresh(iteration, progress.error, progress.contraction)
        if progress.refreshed:
            solver.refresh(expansion)
        solver.factorize(system.active, equations.penalty_hessian)
        step = solver.solve(equations.rhs)
        x = x - step
        if slack is not None:
            if border is None or progress.refreshed or equations.penalty_hessian is not None:
                border = _Border.of(gauge, expansion, equations.slope, level)
            fall = (slack - border.normal @ step) / border.pivot
            x = x.addcmul_(border.tangent, fall)
            level = level - fall
    raise Diverged


def _read(*values: Tensor | float | None) -> list[Any]:
    """The values, with those that are tensors brought to the host in a single wait."""
    numbers = iter(torch.stack([v for v in values if isinstance(v, Tensor)]).tolist())
    return [next(numbers) if isinstance(value, Tensor) else value for value in values]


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
    close = solver.accurate_at is expansion and accuracy >= CORRECTOR.fresh_contraction
    if solver.cheap and solver.anchor is not expansion and not close:
        solver.refresh(expansion)
    solver.factorize(system.active, penalty_hessian)
    dx = solver.solve(slope)
    previous = math.inf
    refreshed = False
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
        slow = error > CORRECTOR.slow_refinement * previous
        if error <= accuracy * target + ROUNDING * size or (slow and refreshed):
            return result
        if slow:
            solver.refresh(expansion)
            solver.factorize(system.active, penalty_hessian)
            dx = solver.solve(slope)
            previous = math.inf
            refreshed = True
        else:
            dx = dx + solver.solve(residual)
            previous = error


def least_singular_value(
    work: Factored, expansion: Expansion, system: ActiveSystem, lam: float
) -> float:
    """The least singular value of H + K on the active set, where the diagonal of H is 1."""
    index = system.active.index
    block = expansion.hessian(index)[:, index]
    penalty_hessian = system.equations(expansion.x, expansion.gradient, lam).penalty_hessian
    block = block if penalty_hessian is None else block + penalty_hessian.block(index)
    scale = work.scale[index]
    return float(torch.linalg.svdvals(block / torch.outer(scale, scale))[-1])
