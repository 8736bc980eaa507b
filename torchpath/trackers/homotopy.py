"""What the linear and the curved tracker share: predicting the next event and passing a knot."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..errors import PathError
from ..objectives.base import Expansion
from ..penalties.flat import ActiveSystem
from ..solvers import corrector
from ..solvers.corrector import Tangent
from ..solvers.nodes import Node
from ..solvers.tolerance import ROUNDING
from ..solvers.working_set import Factored, Step

_LEAST_STEP = 1e-10
"""A step to an event is short if λ falls by less than this share."""
_LEAST_WAYPOINT = 1e-3
"""A step to a waypoint is short if λ falls by less than this share."""
_PATIENCE = 1000
"""Short steps in a row that count as no progress."""
_PATIENCE_PER_SLACK = 10
"""Further short steps for each slack, which may have a few events in a tight cluster."""
_STEEP = 3
"""Only a tangent that moves x by this many times its size, by λ = 0, can be a null vector."""
_NULL_SHARE = 0.01
"""A tangent is along a null vector if this share of it survives inverse iteration."""


@dataclass
class Point:
    """A solution on an active set. `event` is the slack that has just reached zero, if one has."""

    lam: float
    x: Tensor
    expansion: Expansion
    system: ActiveSystem
    size: float
    event: int | None = None

    @property
    def state(self) -> tuple[Tensor, Tensor, float]:
        """What the equations and the slacks are functions of."""
        return self.x, self.expansion.gradient, self.lam


@dataclass
class Prediction:
    """The path to first order at a point. A slack within `margin` of zero counts as zero."""

    tangent: Tangent
    slack: Tensor
    rate: Tensor
    margin: Tensor
    noise: float
    length: float
    """The tangent's two scalars, on the host."""
    step: float = math.inf
    """How far λ falls until `event`, to first order."""
    event: int | None = None


class Homotopy(ABC):
    """Follows the path on a working set down to `end`."""

    accuracy: float
    """The error allowed in the optimality conditions, over λ."""
    tangent_accuracy: float
    """The relative error allowed in the tangent."""

    def __init__(self, work: Factored, end: float) -> None:
        self.work = work
        self.end = end

    def tangent(self, point: Point) -> Tangent:
        # Aiming the residual at zero along with λ makes what rounding has left shrink with λ.
        residual, _, slope, K = point.system.equations(*point.state)
        aim = torch.add(slope, residual, alpha=-1 / point.lam)
        accuracy = self.tangent_accuracy
        return corrector.tangent(self.work, point.expansion, point.system, aim, K, accuracy)

    def null_direction(self, point: Point, prediction: Prediction) -> Tensor | None:
        """The null vector of a singular active Hessian, if the tangent is mostly along one."""
        if prediction.length * point.lam < _STEEP * point.size:
            return None
        # Inverse iteration leaves what the pivot floor holds up, and damps all the rest.
        solver = self.work.solver
        null = solver.solve(solver.floor * prediction.tangent.dx)
        if not self.work.scale @ null.abs() > _NULL_SHARE * prediction.length:
            return None
        return solver.solve(solver.floor * null)

    @abstractmethod
    def advance(self, point: Point, prediction: Prediction) -> Point:
        """The next knot, a waypoint before it, or the end."""

    def steps(self, node: Node) -> Iterator[Step]:
        """The start, and then every point that `advance` reaches."""
        point = self.start(node)
        self.calibrate()
        short_steps = 0
        restart = True
        before = None
        while point.lam > self.end:
            arrived = point.system
            point, prediction, turned = self.resolve_ties(point)
            turned |= before is not None and before is not arrived
            before = point.system
            yield self.record(point, turned)._replace(restart=restart)
            restart = False
            previous = point
            point = self.advance(point, prediction)
            least = _LEAST_STEP if point.event is not None else _LEAST_WAYPOINT
            short_steps = short_steps + 1 if point.lam > previous.lam * (1 - least) else 0
            if short_steps > _PATIENCE + _PATIENCE_PER_SLACK * len(prediction.slack):
                raise PathError(f"the path makes no progress at λ = {point.lam:.6g}")
        yield self.record(point, False)

    def record(self, point: Point, knot: bool) -> Step:
        system = point.system
        return Step(point.lam, system.clean(point.x), system.support, system.direction, knot)

    def start(self, node: Node) -> Point:
        expansion = self.work.at(node)
        size = float(self.work.tolerance.size(expansion.x))
        return Point(node.lam, expansion.x, expansion, self.work.system(node), size)

    def slack_scales(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each slack: its tolerance per unit of λ, its scale, and its place in the queue."""
        work = self.work
        place = torch.arange(len(work.index), dtype=work.scale.dtype, device=work.scale.device)
        parts = work.tolerance.allowed(1, 0), work.tolerance.group_scale, place
        unit, scale, place = map(work.penalty.per_slack, parts)
        return unit, scale, place / len(work.index)

    def calibrate(self) -> None:
        self.unit, self.scale, place = self.slack_scales()
        self.priority = place - 4

    def slacks(self, point: Point) -> Tensor:
        return point.system.slacks(*point.state)

    def rates(self, point: Point, tangent: Tangent) -> Tensor:
        return point.system.rates(*point.state, tangent.dx, tangent.dg)

    def margin(self, point: Point) -> Tensor:
        margin = self.unit * (self.accuracy * point.lam)
        return margin.add_(self.scale, alpha=ROUNDING * point.size + 1e-280)

    def identity(self, i: int) -> int:
        """A number for the boundary that slack i measures, the same from both sides."""
        return i

    def toggle(self, point: Point, i: int) -> Point:
        system, x = point.system.toggled(i, *point.state)
        return Point(point.lam, x, point.expansion, system, point.size)

    def predict(self, point: Point, excluded: set[int]) -> Prediction:
        """The prediction, with the first slack that would turn negative before λ = 0."""
        tangent = self.tangent(point)
        slack = self.slacks(point)
        rate = self.rates(point, tangent)
        margin = self.margin(point)
        at_zero = torch.add(slack, rate, alpha=point.lam).add_(margin, alpha=2)
        steady = at_zero.addcmul_(self.scale, tangent.noise, value=point.lam) >= 0
        for i in excluded:
            steady[i] = True
        # Among slacks that reach zero together, and among those already there, the first wins.
        room = torch.addcmul(slack, margin, self.priority)
        fall = -rate
        times = torch.stack([torch.where(room > 0, room / fall, self.priority), slack / fall])
        earliest = times.masked_fill_(steady, math.inf).min(1)
        scalars = *earliest, tangent.noise[None], tangent.length[None]
        first, step, event, _, noise, length = torch.cat(scalars).tolist()
        if not math.isfinite(noise):
            raise corrector.Outside
        prediction = Prediction(tangent, slack, rate, margin, noise, length)
        if first < math.inf:
            prediction.step, prediction.event = step if first > 0 else 0.0, int(event)
        return prediction

    def resolve_ties(self, point: Point) -> tuple[Point, Prediction, bool]:
        """Find the active set on which the path goes on, and say whether it is another one.

        Among the slacks that are zero together, the direction solves a linear complementarity
        problem. Toggling the first slack that falls is Murty's rule for it, which cannot cycle. A
        column that depends on the active ones has a slack that does not fall, so it stays out.
        """
        toggled: frozenset[int] = frozenset()
        excluded: set[int] = set()
        seen = set()
        swept = False
        events = [] if point.event is None else [point.event]
        while True:
            for i in events:
                toggled ^= {self.identity(i)}
                point = self.toggle(point, i)
            if toggled in seen:
                # Only rounding repeats an active set. The next step is checked.
                excluded.update(events)
            seen.add(toggled)
            prediction = corrector.defer_checks(self.work, partial(self.predict, point, excluded))
            if prediction.event is not None and prediction.step == 0:
                events = [prediction.event]
            elif len(seen) > 1 and not swept and (events := self.idle(point, prediction)):
                seen = set()
                swept = True
            else:
                return point, prediction, bool(toggled)

    def idle(self, point: Point, prediction: Prediction) -> list[int]:
        """The exits of whatever a tie has left active, but at zero and not moving."""
        exits = point.system.exits()
        drift = prediction.rate.abs() - prediction.noise * self.scale
        still = torch.maximum(prediction.slack / 4, drift * point.lam) <= prediction.margin
        return (still[: len(exits)] & exits).nonzero()[:, 0].tolist()
