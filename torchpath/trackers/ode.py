"""Integrate a curved segment with torchdiffeq, up to its first event."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torchdiffeq import odeint_event

from ..linalg.factors import Indefinite
from ..solvers.subproblem import Subproblem
from . import newton
from .homotopy import Point, Prediction

_TOLERANCE = 1e-4
"""Loose, because the corrector sets the accuracy."""


def integrate(
    sub: Subproblem, point: Point, prediction: Prediction, floor: float
) -> tuple[Tensor, float, int | None] | None:
    """Where the segment from `point` first meets an event or λ = `floor`: x, λ and the event.

    The variable is t = log(λ₀/λ), and the state is x in units that make it about 1. Returns None if
    the integration fails.
    """
    system, span, units = point.system, math.log(point.lam / floor), sub.scale / point.size
    # A slack that starts at zero would fire at once, so it gets some room to be wrong in.
    room = 10 * _TOLERANCE * point.lam * sub.penalty.per_slack(sub.tolerance(1, 0))
    shift = torch.where(prediction.slack <= 4 * prediction.margin, room - prediction.slack, 0.0)

    def velocity(t: Tensor, y: Tensor) -> Tensor:
        lam, x = point.lam * math.exp(-float(t)), y / units
        expansion = sub.loss.at(x)
        _, _, slope, penalty_hessian = system.equations(x, expansion.gradient, lam)
        return (
            newton.tangent(sub, expansion, system, slope, penalty_hessian, _TOLERANCE).dx
            * units
            * lam
        )

    def slacks(t: Tensor, y: Tensor) -> Tensor:
        x = y / units
        values = system.slacks(x, sub.loss.at(x).gradient, point.lam * (-t).exp())
        return torch.cat([(values + shift) / room, (span - t)[None]])

    reach = -math.log1p(-prediction.step / point.lam) if prediction.step < point.lam else span
    try:
        t, states = odeint_event(
            velocity,
            point.x * units,
            point.x.new_zeros(()),
            event_fn=lambda t, y: slacks(t, y).min().nan_to_num(-1.0),
            rtol=_TOLERANCE,
            atol=_TOLERANCE * min(1.0, reach),
            options={"first_step": 1.05 * min(span, reach), "max_num_steps": 50},
        )
    except (AssertionError, Indefinite, newton.Outside):  # torchdiffeq fails by assertion.
        return None
    event = int(slacks(t, states[-1]).argmin())
    if event == len(shift):
        return states[-1] / units, floor, None
    return states[-1] / units, point.lam * math.exp(-float(t)), event
