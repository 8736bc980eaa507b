"""What the linear and the curved tracker share: predicting the next event and passing a knot."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import PathError
from ..nodes import Node
from ..objectives.base import Expansion
from ..penalties.base import Face
from . import newton
from .newton import Tangent
from .subproblem import ROUNDING, Step, Subproblem


@dataclass
class Point:
    """A solution on a face. `event` is the slack that has just reached zero, if one has."""

    lam: float
    x: Tensor
    expansion: Expansion
    face: Face
    size: float
    event: int | None = None


@dataclass
class Heading:
    """The path to first order at a point. A slack within `margin` of zero counts as zero."""

    tangent: Tangent
    slack: Tensor
    rate: Tensor
    margin: Tensor
    step: float = math.inf
    """How far λ falls until `event`, to first order."""
    event: int | None = None


class Homotopy(ABC):
    """Follows the path on a working set down to `end`."""

    accuracy: float
    """The error allowed in the optimality conditions, over λ."""
    sharpness: float
    """The relative error allowed in the tangent."""

    def __init__(self, sub: Subproblem, end: float) -> None:
        self.sub, self.end = sub, end

    def tangent(self, point: Point) -> Tangent:
        # Aiming the residual at zero along with λ makes what rounding has left shrink with λ.
        residual, _, slope, stiffness = point.face.equations(
            point.x, point.expansion.gradient, point.lam
        )
        aim = torch.add(slope, residual, alpha=-1 / point.lam)
        return newton.tangent(self.sub, point.expansion, point.face, aim, stiffness, self.sharpness)

    def null_direction(self, point: Point, tangent: Tangent) -> Tensor | None:
        """The null vector of a singular active Hessian, if the tangent is mostly along one."""
        if tangent.length * point.lam < 3 * point.size:
            return None
        # Inverse iteration leaves what the pivot floor holds up, and damps all the rest.
        system = self.sub.system
        null = system.solve(system.floor * tangent.dx)
        if not self.sub.scale @ null.abs() > 0.01 * tangent.length:
            return None
        return system.solve(system.floor * null)

    @abstractmethod
    def advance(self, point: Point, heading: Heading) -> Point:
        """The next knot, a waypoint before it, or the end."""

    def steps(self, node: Node) -> Iterator[Step]:
        """The start, and then every point that `advance` reaches."""
        point = self.start(node)
        self.calibrate()
        creeping, restart, before = 0, True, None
        while point.lam > self.end:
            arrived = point.face
            point, heading, turned = self.settle(point)
            turned |= before is not None and before is not arrived
            before = point.face
            yield self.record(point, turned)._replace(restart=restart)
            restart = False
            previous, point = point, self.advance(point, heading)
            least = 1e-10 if point.event is not None else 1e-3
            creeping = creeping + 1 if point.lam > previous.lam * (1 - least) else 0
            if creeping > 1000 + 10 * len(heading.slack):
                raise PathError(f"the path makes no progress at λ = {point.lam:.6g}")
        yield self.record(point, False)

    def record(self, point: Point, knot: bool) -> Step:
        face = point.face
        return Step(point.lam, face.clean(point.x), face.active, face.direction, knot)

    def start(self, node: Node) -> Point:
        expansion = self.sub.at(node)
        size = float(self.sub.size(expansion.x))
        return Point(node.lam, expansion.x, expansion, self.sub.face(node), size)

    def rulers(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each slack: its tolerance per unit of λ, its scale, and its place in the queue."""
        sub = self.sub
        place = torch.arange(len(sub.index), dtype=sub.scale.dtype, device=sub.scale.device)
        unit, scale, place = map(sub.rule.per_slack, (sub.tolerance(1, 0), sub.pooled, place))
        return unit, scale, place / len(sub.index)

    def calibrate(self) -> None:
        self.unit, self.scale, place = self.rulers()
        self.priority = place - 4

    def slacks(self, point: Point) -> Tensor:
        return point.face.slacks(point.x, point.expansion.gradient, point.lam)

    def rates(self, point: Point, tangent: Tangent) -> Tensor:
        return point.face.rates(
            point.x, point.expansion.gradient, point.lam, tangent.dx, tangent.dg
        )

    def margin(self, point: Point) -> Tensor:
        margin = self.unit * (self.accuracy * point.lam)
        return margin.add_(self.scale, alpha=ROUNDING * point.size + 1e-280)

    def identity(self, i: int) -> int:
        """A number for the boundary that slack i measures, the same from both sides."""
        return i

    def toggle(self, point: Point, i: int) -> Point:
        face, x = point.face.toggled(i, point.x, point.expansion.gradient, point.lam)
        return Point(point.lam, x, point.expansion, face, point.size)

    def predict(self, point: Point, barred: set[int]) -> Heading:
        """The heading, with the first slack that would turn negative before λ = 0."""
        tangent = self.tangent(point)
        slack, rate, margin = self.slacks(point), self.rates(point, tangent), self.margin(point)
        at_zero = torch.add(slack, rate, alpha=point.lam).add_(margin, alpha=2)
        steady = at_zero.add_(self.scale, alpha=tangent.noise * point.lam) >= 0
        for i in barred:
            steady[i] = True
        # Among slacks that reach zero together, and among those already there, the first wins.
        room, fall = torch.addcmul(slack, margin, self.priority), -rate
        times = torch.stack([torch.where(room > 0, room / fall, self.priority), slack / fall])
        first, step, event, _ = torch.cat(times.masked_fill_(steady, math.inf).min(1)).tolist()
        if first == math.inf:
            return Heading(tangent, slack, rate, margin)
        return Heading(tangent, slack, rate, margin, step if first > 0 else 0.0, int(event))

    def settle(self, point: Point) -> tuple[Point, Heading, bool]:
        """Find the face on which the path goes on, and say whether it is another one.

        Among the slacks that are zero together, the direction solves a linear complementarity
        problem. Toggling the first slack that falls is Murty's rule for it, which cannot cycle. A
        column that depends on the active ones has a slack that does not fall, so it stays out.
        """
        toggled: frozenset[int] = frozenset()
        barred: set[int] = set()
        seen, swept = set(), False
        events = [] if point.event is None else [point.event]
        while True:
            for i in events:
                toggled ^= {self.identity(i)}
                point = self.toggle(point, i)
            if toggled in seen:
                barred.update(events)  # Only rounding repeats a face. The next step is checked.
            seen.add(toggled)
            heading = self.predict(point, barred)
            if heading.event is not None and heading.step == 0:
                events = [heading.event]
            elif len(seen) > 1 and not swept and (events := self.idle(point, heading)):
                seen, swept = set(), True
            else:
                return point, heading, bool(toggled)

    def idle(self, point: Point, heading: Heading) -> list[int]:
        """The exits of whatever a tie has left active, but at zero and not moving."""
        exits = point.face.exits()
        drift = heading.rate.abs() - heading.tangent.noise * self.scale
        still = torch.maximum(heading.slack / 4, drift * point.lam) <= heading.margin
        return (still[: len(exits)] & exits).nonzero()[:, 0].tolist()
