"""Integrate a curved segment with torchdiffeq, up to its first event."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from ..solvers import newton
from ..solvers.working_set import Factored
from .homotopy import Point, Prediction

_TOLERANCE = 1e-3
"""Loose, because the corrector sets the accuracy."""
_OVERSHOOT = 1.1
"""The step is this many times the predicted way to the event, so that one step may pass it."""
_SHORT, _LONGEST = 0.25, 0.5
"""In log λ: the longest step of the midpoint rule, and of the fourth-order Runge–Kutta rule."""
_MOST_STEPS = 6
"""After these the prediction was far off, and the integration ends at a waypoint."""
_STAYING = 20
"""A slack whose rate is under so many tolerances may well be constant."""
_AT_END = 1e-12
"""Steps that sum to within this share of the span have reached its end, but for rounding."""


class _State(NamedTuple):
    x: Tensor
    slacks: Tensor


def integrate(
    work: Factored, point: Point, prediction: Prediction, floor: float, priority: Tensor
) -> tuple[Tensor, float, int | None]:
    """About where the segment from `point` meets an event or λ = `floor`: x, λ and the event.

    The equation is dx/dt = λ·(H + K)⁻¹·slope, in t = log(λ₀/λ).
    """
    system, solver, span = point.system, work.solver, math.log(point.lam / floor)
    reach = -math.log1p(-prediction.step / point.lam) if prediction.step < point.lam else span
    step = min(_OVERSHOOT * reach, span)
    step /= math.ceil(step / _LONGEST)
    end = min(span, _MOST_STEPS * step) * (1 - _AT_END)
    # A slack that starts at zero would fire at once, so it gets some room to be wrong in.
    room = work.penalty.per_slack(work.tolerance.allowed(_TOLERANCE * point.lam, 0))
    # One that stays there, as a twin column's does, shows only the integrator's error.
    room = room.where(prediction.rate.abs() * point.lam > _STAYING * room, room / _TOLERANCE)
    shift = torch.where(prediction.slack <= 4 * prediction.margin, room - prediction.slack, 0.0)
    states, stages = [_State(point.x, prediction.slack + shift)], list[Tensor]()

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        lam, dx = (-t).exp() * point.lam, prediction.tangent.dx
        if stages:
            expansion = work.loss.at(x)
            _, _, slope, penalty_hessian = system.equations(x, expansion.gradient, lam)
            if step <= _SHORT and penalty_hessian is None:
                # One refinement with the factor at hand is as accurate as the midpoint rule.
                dx = stages[-1] + solver.solve(slope - expansion.hvp(stages[-1]))
            else:
                dx = newton.tangent(work, expansion, system, slope, penalty_hessian, _TOLERANCE).dx
        stages.append(dx)
        return dx * lam

    def event(t: Tensor, x: Tensor) -> Tensor:
        if not stages:
            return torch.ones_like(t)
        slacks = system.slacks(x, work.loss.at(x).gradient, (-t).exp() * point.lam).add_(shift)
        states.append(_State(x, slacks))
        # The end is one more event, and it bounds the number of steps.
        ended = (len(states) - 1) * step >= end
        return -torch.ones_like(t) if ended else slacks.min().nan_to_num(-1.0)

    if not solver.keeps(system.active):
        solver.factorize(system.active, None)
    method = "midpoint" if step <= _SHORT else "rk4"
    times = torch.arange(2, dtype=point.x.dtype, device=point.x.device)
    # With a tolerance wider than the step there is no bisection: Newton's method finds the root.
    options = {"method": method, "atol": 2 * step, "options": {"step_size": step}}
    odeint(velocity, point.x, times, event_fn=event, **options)
    before, after = states[-2:]
    # Among slacks that reach zero together, the first wins.
    ahead = torch.addcmul(before.slacks, prediction.margin, priority, value=0.25).clamp_min_(0)
    shares = (ahead / (before.slacks - after.slacks)).where(after.slacks < 0, math.inf)
    share, first, check = torch.stack([*shares.min(0), after.x.sum() + after.slacks.sum()]).tolist()
    if not math.isfinite(check):
        raise newton.Outside
    start = (len(states) - 2) * step
    stopped = share >= (last := min(1.0, (span - start) / step))
    share = last if stopped else share
    # A parabola, from the velocity at the start of the last step.
    straight = stages[-2 if method == "midpoint" else -4] * (point.lam * math.exp(-start) * step)
    x = before.x + share * straight + share**2 * (after.x - before.x - straight)
    t = start + share * step
    lam = floor if t >= span * (1 - _AT_END) else point.lam * math.exp(-t)
    return x, lam, None if stopped else int(first)
