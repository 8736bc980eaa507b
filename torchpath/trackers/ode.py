"""Integrate a curved segment with torchdiffeq, up to its first event.

On a fixed active set, differentiating the optimality conditions in t = log(λ₀/λ) gives

    dx/dt = λ·(H + K)⁻¹·slope,

where H and K are the Hessians of the loss and of the penalty (Wu 2011; Zhou and Wu 2014). The
segment ends at an event, when a slack reaches zero. A slack is an active coefficient's distance
from zero, or an inactive gradient's from its bound. The slacks are integrated beside x, so that the
search for that moment never reads the data. A stop short of any event is a waypoint.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from ..solvers import corrector
from ..solvers.working_set import Factored
from .homotopy import Point, Prediction

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
"""torchdiffeq's methods that choose their own steps."""

_FIXED_TOLERANCE = 1e-3
"""The relative error of a tangent in fixed steps. It is loose, as Newton's method follows."""
_ADAPTIVE_TOLERANCE = 1e-9
"""The relative error of an adaptive method's state, and of the time of its event."""
_OVERSHOOT = 1.1
"""A fixed step is this many times the predicted way to the event, so that one step may pass it."""
_MIDPOINT_STEP = 0.25
"""The longest step of the midpoint rule, in log λ."""
_RUNGE_KUTTA_STEP = 0.5
"""The longest step of the fourth-order Runge–Kutta rule, in log λ."""
_MOST_STEPS = 6
"""After so many fixed steps the prediction was far off, and the integration ends at a waypoint."""
_BRACKET = 0.26
"""Two bisections narrow an event to under this share of a fixed step. A chord does the rest."""
_ZERO_MARGINS = 4
"""A slack starts at zero if it is within so many times its allowance for rounding."""
_STEADY_RATE = 20
"""A slack whose rate is under so many tolerances may well be constant."""
_AT_END = 1e-12
"""Steps that sum to within this share of the span have reached its end, but for rounding."""


class Landing(NamedTuple):
    """Where an integration has stopped. `event` is the slack that reached zero, if one did."""

    x: Tensor
    lam: float
    event: int | None


def integrate(
    work: Factored,
    point: Point,
    prediction: Prediction,
    floor: float,
    priority: Tensor,
    method: str | None = None,
) -> Landing:
    """Follow the segment from `point` until an event, or down to λ = `floor`.

    `method` is one of `ADAPTIVE_METHODS`, or None for a few fixed steps. `priority` orders the
    slacks that reach zero together.
    """
    span = math.log(point.lam / floor)
    if method is None:
        options, end = _fixed_steps(prediction.step / point.lam, span)
    else:
        options = {"method": method, "rtol": _ADAPTIVE_TOLERANCE, "atol": _ADAPTIVE_TOLERANCE}
        end = span
    equation = _Equation(work, point, prediction, options["method"])

    def event(t: Tensor, state: Tensor) -> Tensor:
        """Positive until a slack or the time runs out."""
        least = torch.minimum(equation.slacks(state).min(), end * (1 - _AT_END) - t)
        return least.nan_to_num(-1.0)

    times = torch.arange(2, dtype=point.x.dtype, device=point.x.device)
    time, (_, state) = odeint(equation.velocity, equation.start, times, event_fn=event, **options)

    # Bisection stops short of the root, or just past it. The chords of the slacks say which is due.
    share, first = equation.first_to_vanish(state, priority)
    t, share, first, check = torch.stack([time, share, first, state.sum()]).tolist()
    if not math.isfinite(check):
        raise corrector.Outside
    stop = min(t * share, end)
    x = equation.x_near(state, t, stop, options.get("options", {}).get("step_size", 0.0))
    lam = floor if stop == span else point.lam * math.exp(-stop)
    return Landing(x, lam, int(first) if stop < end else None)


def _fixed_steps(fall: float, span: float) -> tuple[dict[str, Any], float]:
    """The options of `odeint` for an event after λ has fallen by this share, and the last time."""
    reach = -math.log1p(-fall) if fall < 1 else span
    step = min(_OVERSHOOT * reach, span)
    step /= math.ceil(step / _RUNGE_KUTTA_STEP)
    method = "midpoint" if step <= _MIDPOINT_STEP else "rk4"
    options = {"method": method, "atol": _BRACKET * step, "options": {"step_size": step}}
    return options, min(span, _MOST_STEPS * step)


class _Equation:
    """A segment's differential equation. Its state is x and then the slacks, scaled to about 1."""

    def __init__(self, work: Factored, point: Point, prediction: Prediction, method: str) -> None:
        self.work = work
        self.point = point
        self.prediction = prediction
        self.method = method
        self.tolerance = _ADAPTIVE_TOLERANCE if method in ADAPTIVE_METHODS else _FIXED_TOLERANCE
        if not work.solver.keeps(point.system.active):
            work.solver.factorize(point.system.active, None)

        slacks = self._slacks_with_room()
        self.x_unit = (point.size + point.lam * prediction.length) / work.scale
        self.slack_unit = torch.add(slacks, prediction.rate.abs(), alpha=point.lam)
        self.unit = torch.cat([self.x_unit, self.slack_unit])
        # An infinite slack has no event, and stays at 1.
        self.start = (torch.cat([point.x, slacks]) / self.unit).nan_to_num_(1.0)

    def _slacks_with_room(self) -> Tensor:
        """The slacks. One that starts at zero would fire at once, so it is given some room."""
        work = self.work
        slack = self.prediction.slack
        rate = self.prediction.rate
        margin = self.prediction.margin
        room = work.penalty.per_slack(work.tolerance.allowed(self.tolerance * self.point.lam, 0))
        # One that stays at zero, as a duplicate column's does, shows only the integrator's error.
        moves = rate.abs() * self.point.lam > _STEADY_RATE * room
        ample = room / self.tolerance
        return torch.where(slack <= _ZERO_MARGINS * margin, room.where(moves, ample), slack)

    def x(self, state: Tensor) -> Tensor:
        return state[: len(self.x_unit)] * self.x_unit

    def slacks(self, state: Tensor) -> Tensor:
        return state[len(self.x_unit) :]

    def x_near(self, state: Tensor, t: float, time: float, step: float) -> Tensor:
        """x at a `time` near the t of a state, by a parabola that leaves along the tangent.

        Within a first fixed `step`, torchdiffeq's state lies on the chord to that step's end.
        """
        start = self.point.x
        velocity = self.prediction.tangent.dx * self.point.lam
        # The departure from the tangent grows as t² on the curve, and as t·step on that chord.
        bend = (self.x(state) - start).sub_(velocity, alpha=t)
        return start.add(velocity, alpha=time).add_(bend, alpha=time**2 / (t * max(t, step)))

    def velocity(self, t: Tensor, state: Tensor) -> Tensor:
        """The right-hand side: the derivative of the state in t."""
        time = float(t.detach())
        lam = self.point.lam * math.exp(-time)
        if time == 0:
            dx = self.prediction.tangent.dx
            rates = self.prediction.rate
        else:
            dx, rates = self._rates(self.x(state), lam)
        return torch.cat([dx, rates]).div_(self.unit).mul_(lam)

    def _rates(self, x: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        """How x and the slacks change as λ falls."""
        work = self.work
        system = self.point.system
        expansion = work.loss.at(x)
        _, _, slope, penalty_hessian = system.equations(x, expansion.gradient, lam)
        if self.method == "midpoint" and penalty_hessian is None:
            # One refinement with the factor at hand is as accurate as the midpoint rule.
            dx = self.prediction.tangent.dx
            dx = dx + work.solver.solve(slope - expansion.hvp(dx))
            dg = expansion.hvp(dx)
        else:
            tangent = corrector.tangent(
                work, expansion, system, slope, penalty_hessian, self.tolerance
            )
            dx = tangent.dx
            dg = tangent.dg
        return dx, system.rates(x, expansion.gradient, lam, dx, dg)

    def first_to_vanish(self, state: Tensor, priority: Tensor) -> tuple[Tensor, Tensor]:
        """Along the chords from the start: the least share of the way to a zero, and its slack."""
        before = self.slacks(self.start)
        fall = before - self.slacks(state)
        # A nudge of less than their rounding makes the first of any tied slacks win.
        ahead = torch.addcmul(
            before, self.prediction.margin / self.slack_unit, priority, value=0.25
        )
        share, first = (ahead.clamp_min_(0) / fall).where(fall > 0, math.inf).min(0)
        return share, first
