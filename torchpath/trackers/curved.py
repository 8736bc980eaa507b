"""Follow the curved path of a smooth loss from one event to the next.

    1. Reach: integrate the segment to about its next event (`ode`), or for a stride of λ.
    2. Land: Newton's method corrects that point onto the path, with λ unknown if there is an event.
    3. Certify: interpolate every slack between the two points. If one dips below zero, an earlier
       event was missed, so land on that instead.

A slack is a quantity that stays positive on the segment, and an event is its reaching zero. Its
margin is what rounding may take from it. A waypoint is a point with no event.

Where the active Hessian is singular, a term is exchanged for the newcomer at the same λ. Where no
step works, the path restarts a hair further on, or stops and says why.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..solvers import corrector
from ..solvers.descent import minimise
from ..solvers.divergence import runs_away, unbounded
from ..solvers.tolerance import ROUNDING
from ..solvers.working_set import Factored
from . import ode
from .homotopy import Homotopy, Point, Prediction

_STRIDE = 0.6
"""The most by which λ falls in one go, as a share of λ. An event within it is near."""
_SHORT = 0.02
"""Under this share, a parabola follows the slacks as well as a cubic."""
_ROUGH = 2e-3
"""The error in a tangent that is good enough to predict by."""
_NEARLY_LINEAR = 0.03
"""A step that moves x by less than this share of its size is near, however far λ falls."""
_FAR = 2e-3
"""After a step of this share of λ, the tangent misses the path by many times the tolerance."""
_BLURRED = 3e-10
"""From this allowance for rounding, over λ, a corrector that stalls could miss 1e-8."""
_SHARPER = 30
"""The allowance for rounding is a bound. Most problems can be solved to this many times less."""
_MARGINS = 10
"""An interpolated slack may be this many margins below zero, since the interpolation is rough."""
_NEAR_THE_EDGE = 1e-3
"""The coefficients grow without bound as λ nears the least with a solution; this is near enough."""
_PROBES = [0, 1e-4, 1e-3, 1e-2, *(i / 24 for i in range(1, 24)), 0.99, 0.999, 0.9999, 1]
"""The shares of a step at which the slacks are interpolated. Most dips are near its ends."""
_LONG = 0.1
"""A step that ends under this share of its first λ may have passed into rounding unseen."""
_FADED = 1e-4
"""The sharpest coordinate counts as blurred by at least this share of the worst blur so far."""
_BLUR_LIMIT = 1e-6
"""A path ends where the bound on rounding, over λ, passes this."""
_CANCELLING_BLUR_LIMIT = 5e-9
"""The limit on rounding where coefficients cancel, since only then is its bound reached."""
_CANCELLING = 1e3
"""Coefficients of this many times the loss's own magnitude must be cancelling each other."""
_GROWING = 1e-3
"""A coefficient that still changes by this share of the largest, per log λ, has not settled."""
_AT_REST = 1e-12
"""A move of this share of the size, all the way to λ = 0, is rounding."""
_BLOCKING = 1e-6
"""Along a null direction, a rate under this share of the largest is rounding and blocks nothing."""
_NEGLIGIBLE = 1e-9
"""A share of λ, a step or a size that a corrector at its accuracy can hardly tell from zero."""
_ATTEMPTS = 100
"""The most times that a step is pulled back."""
_LEAST_STEP = 1e-10
"""A step is not pulled back below this share of λ, where the accuracy ends."""
_SHORT_OF = 0.7
"""If no landing finds a crossing, a waypoint goes this share of the way towards it."""
_LEAST_SHARE = 0.1
"""The least share of a step that a waypoint goes."""
_EARLIEST = 1e-5
"""A crossing lies at least this share of a step on, so that the landing leaves its start."""
_FIRST_GAP = 1e-10
"""The share of λ that restarts skip at first. It grows tenfold with each."""
_WIDEST_GAP = 1e-3
"""The largest share of λ that a restart may skip, since more would hide knots."""
_SINGULAR = 1e-4
"""Under this least singular value, a failure of Newton's method is put down to the Hessian."""


class _Crossing(NamedTuple):
    share: float
    event: int


class Curved(Homotopy):
    """Follows a curved path by predicting, correcting and checking, from one event to the next.

    torchdiffeq leads Newton's method to each event, by the adaptive method that `integrator` names,
    or else in fixed steps. If it is "newton", a near event is predicted by the tangent alone.
    """

    accuracy = corrector.ACCURACY
    tangent_accuracy = _ROUGH

    def __init__(self, work: Factored, end: float, integrator: str) -> None:
        super().__init__(work, end)
        self.jump = integrator == "newton"
        self.method = integrator if integrator in ode.ADAPTIVE_METHODS else None
        self.measured = math.inf
        """The λ at which the scales of rounding were last measured."""
        self.restart_gap = _FIRST_GAP
        self.rounding = 0.0
        """The most that rounding has blurred any coordinate's λ, for each unit of x's size."""
        self.integrated = False
        """Whether torchdiffeq has had a part in the present segment."""
        self.obstacles: set[type[Exception]] = set()
        s = work.scale.new_tensor(_PROBES)
        self.cubic, self.parabola = _interpolants(s)

    def calibrate(self) -> None:
        super().calibrate()
        weights = self.work.penalty.weights
        # Rounding blurs each coordinate's λ by this much per unit of size. The path goes on while
        # the sharpest can be told apart, unless its curvature has all but faded away.
        blurs = (self.work.tolerance.group_scale / weights).tolist()
        roundings = [blur for blur in blurs if blur < math.inf] or [0.0]
        self.rounding = max(self.rounding, ROUNDING * max(roundings))
        # The resolution is that blur for the sharpest coordinate.
        self.resolution = max(ROUNDING * min(roundings), _FADED * self.rounding)

    def advance(self, point: Point, prediction: Prediction) -> Point:
        self.obstacles.clear()
        if unbounded(self.work, point.expansion, point.lam, _NEAR_THE_EDGE):
            raise Halt(Stop.UNBOUNDED)
        if (null := self.null_direction(point, prediction)) is not None:
            reached = self._exchange(point, prediction, null)
        else:
            reached = self._certify(point, prediction, self._reach(point, prediction))
        stop = self._lost_in_rounding(point, prediction, reached)
        if stop and reached.lam < _LONG * point.lam:
            # Most of a long way to a blurred point is sharp, and belongs to the path.
            self.work.solver.refresh(point.expansion)
            self.measured = math.inf
            reached = self._certify(point, prediction, None)
            stop = self._lost_in_rounding(point, prediction, reached)
        if stop:
            raise Halt(stop)
        if reached.event is not None or reached.lam <= self.end:
            self.work.counts.segments_by_ode += self.integrated
            self.work.counts.segments_by_newton += not self.integrated
            self.integrated = False
        return reached

    def _lost_in_rounding(
        self, point: Point, prediction: Prediction, reached: Point
    ) -> Stop | None:
        """Why rounding hides the optimality conditions at `reached`, if it does."""
        if reached.lam < self.measured / 2:
            self.measured = reached.lam
            self.work.rescale()
            self.calibrate()
            reached.size = float(self.work.tolerance.size(reached.x))
        # Huge coefficients that cancel hide the optimality conditions well before λ nears 0.
        cancelling = reached.size > _CANCELLING * self.work.problem.magnitude
        limit = _CANCELLING_BLUR_LIMIT if cancelling else _BLUR_LIMIT
        hidden = reached.lam > 0 and reached.size * self.resolution > limit * reached.lam
        if not hidden:
            return None
        if self._at_rest(point, prediction):
            return None
        growing = point.lam * prediction.tangent.dx.abs().max() > _GROWING * point.x.abs().max()
        fading = self.work.objective.separable and growing and not cancelling and not self.end
        return Stop.SEPARATED if fading else Stop.PRECISION

    def _at_rest(self, point: Point, prediction: Prediction) -> bool:
        """Whether nothing is left to happen, as when the first knot is mere rounding."""
        return prediction.event is None and point.lam * prediction.length <= _AT_REST * point.size

    def _reach(self, point: Point, prediction: Prediction) -> Point | None:
        """A later point on this segment: at the next event, or a stride on. Not yet checked."""
        step = prediction.step
        event = prediction.event
        if step >= point.lam - self.end:
            step = point.lam - self.end
            event = None
        nearly_linear = step * prediction.length <= _NEARLY_LINEAR * point.size
        if self.jump:
            near = nearly_linear or step <= _STRIDE * point.lam
        else:  # No integration in log λ reaches 0.
            near = (nearly_linear and step == point.lam) or self._at_rest(point, prediction)
        if near:
            x = point.x + step * prediction.tangent.dx
            reached = self._land(point, prediction, x, step, event)
            if reached is not None:
                return reached
        floor = max(self.end, (1 - _STRIDE) * point.lam)
        try:
            segment = self.work, point, prediction, floor
            task = partial(ode.integrate, *segment, self.priority, self.method)
            x, lam, event = corrector.defer_checks(self.work, task)
        except (Indefinite, corrector.Outside):
            self.work.solver.refresh(point.expansion)
            return None
        self.integrated = True
        return self._land(point, prediction, x, point.lam - lam, event)

    def _exchange(self, point: Point, prediction: Prediction, null: Tensor) -> Point:
        """At this λ, slide along a null direction until something gives way to the newcomer."""
        system = point.system
        at = point.state
        zero = torch.zeros_like(null)
        rate = system.rates(*at, null, zero) - system.rates(*at, zero, zero)
        blocking = system.exits() & (rate < -_BLOCKING * rate.abs().max())
        length, event = torch.where(blocking, prediction.slack / -rate, math.inf).min(0)
        if length == math.inf:
            # The curvature may vanish at this one point only, as that of x⁴ does at 0.
            return self._restart(point)
        system, x = system.toggled(int(event), point.x + length * null, *at[1:])
        try:
            expansion, _, size = corrector.correct(self.work, system, x, point.lam, point.size)
        except (corrector.Diverged, corrector.Outside, Indefinite):
            raise Halt(Stop.SINGULAR) from None
        return Point(point.lam, expansion.x, expansion, system, size)

    def _land(
        self, point: Point, prediction: Prediction, x: Tensor, step: float, event: int | None
    ) -> Point | None:
        """Correct x, which lies about `step` below the point, onto the path. None if that fails."""
        lam = self.end if step >= point.lam - self.end else point.lam - step
        solver = self.work.solver
        anchor = self.work.solver.anchor
        try:
            start = self.work, point.system, x, lam, point.size
            task = partial(corrector.correct, *start, event=event, far=step > _FAR * point.lam)
            expansion, lam, size = corrector.defer_checks(self.work, task)
        except (corrector.Diverged, corrector.Outside, Indefinite) as obstacle:
            self.obstacles.add(type(obstacle))
            if solver.anchor is not anchor:  # It now lies wherever Newton ran off to.
                solver.refresh(point.expansion)
            return None
        if max(size, point.size) * self.rounding > _BLURRED * lam > 0:
            # The allowance for rounding is too generous here, so try for a sharper point.
            with suppress(corrector.Diverged, corrector.Outside, Indefinite):
                again = (self.work, point.system, expansion.x, lam, point.size / _SHARPER, event)
                expansion, lam, size = corrector.correct(*again)
        if event is not None and lam <= self.end:
            return self._land(point, prediction, expansion.x, math.inf, None)
        if event is not None and _is_another_root(point.lam, step, lam):
            return None
        if lam < _LONG * point.lam:
            # A gradient that only fades away at infinity also passes for zero.
            drift = float(self.work.scale @ (expansion.x - x).abs())
            if drift > point.lam * prediction.length + _NEGLIGIBLE * size:
                return None
        if lam == 0 and self.work.objective.separable and runs_away(self.work, expansion):
            if prediction.event is None:
                raise Halt(Stop.SEPARATED)
            solver.refresh(point.expansion)
            return None
        return Point(min(lam, point.lam), expansion.x, expansion, point.system, size, event)

    def _certify(self, left: Point, prediction: Prediction, right: Point | None) -> Point:
        """Pull `right` back until no slack turns negative between the two points."""
        dx = prediction.tangent.dx
        step = min(prediction.step, _STRIDE * left.lam, left.lam - self.end)
        for _ in range(_ATTEMPTS):
            if right is None:
                step /= 2
                if step < _LEAST_STEP * min(left.lam, 1e3 * prediction.step):
                    break
                right = self._land(left, prediction, left.x + step * dx, step, None)
                continue
            span = left.lam - right.lam
            try:
                task = partial(self._crossing, left, prediction, right)
                crossing = corrector.defer_checks(self.work, task)
            except (corrector.Outside, Indefinite) as obstacle:
                self.obstacles.add(type(obstacle))
                right = None
                step = span
                continue
            if crossing is None:
                return right
            departure = right.x - left.x - span * dx
            waypoint = max(_LEAST_SHARE, _SHORT_OF * crossing.share), None
            for share, event in (crossing, waypoint):  # Try for the event, and else stop short.
                step = share * span
                x = left.x + step * dx + share**2 * departure
                right = self._land(left, prediction, x, step, event)
                if right is not None and left.lam - right.lam < span * (1 - _NEGLIGIBLE):
                    break
                right = None
        return self._restart(left)

    def _crossing(self, left: Point, prediction: Prediction, right: Point) -> _Crossing | None:
        """The first place between two points where an interpolated slack is negative.

        This catches a slack that dips and recovers, and a landing on the second root of an event.
        """
        span = left.lam - right.lam
        slack = self.slacks(right)
        noise = prediction.tangent.noise
        rates = [prediction.rate]
        basis = self.parabola
        if span > _SHORT * left.lam and right.lam > 0:
            tangent = self.tangent(right)
            rates.append(self.rates(right, tangent))
            noise = noise + tangent.noise
            basis = self.cubic
        # These rows are what the columns of `_interpolants` weigh, in the same order.
        slacks = [prediction.slack, slack]
        margins = [prediction.margin, self.margin(right)]
        rows = torch.stack([*slacks, *margins, self.scale * noise, *rates])
        values = torch.add(basis[0], basis[1], alpha=span) @ rows
        lowest = values[1:].amin(1).tolist()
        if math.isnan(sum(lowest)):
            raise corrector.Outside
        negative = [value < 0 for value in lowest]
        if not any(negative):
            return None
        probe = negative.index(True) + 1
        before = values[probe - 1].clamp_min(0)
        after = values[probe]
        shares = (before + prediction.margin * self.priority / 4).clamp_min(0) / (before - after)
        share, event = shares.masked_fill(after >= 0, math.inf).min(0)
        place = _PROBES[probe - 1] + float(share) * (_PROBES[probe] - _PROBES[probe - 1])
        return _Crossing(max(place, _EARLIEST), int(event))

    def _restart(self, point: Point) -> Point:
        """Where no step on this active set works, say why, or minimise a hair further on."""
        work = self.work
        system = point.system
        outside = corrector.Outside in self.obstacles
        if outside and work.objective.bounded_domain:
            raise Halt(Stop.DOMAIN)
        if Indefinite in self.obstacles and not outside:
            raise Halt(Stop.NOT_CONVEX)
        if point.size * self.rounding > _NEGLIGIBLE * point.lam and not outside:
            raise Halt(Stop.PRECISION)
        if work.penalty.minimises and work.objective.has_value and self.restart_gap < _WIDEST_GAP:
            self.restart_gap *= 10
            lam = max(self.end, point.lam * (1 - self.restart_gap))
            try:
                found = minimise(work, work.loss.at(system.clean(point.x)), lam, self.accuracy)
            except PathError:
                self.restart_gap = math.inf
                return self._restart(point)
            support = ActiveSet(work.penalty.support(found.x))
            system = work.penalty.system(support, work.penalty.direction(found.x), work.solver.h)
            return Point(lam, found.x, found, system, float(work.tolerance.size(found.x)))
        if outside:
            raise PathError(f"the loss's gradient is not finite just below λ = {point.lam:.6g}")
        if corrector.least_singular_value(work, point.expansion, system, point.lam) < _SINGULAR:
            raise Halt(Stop.SINGULAR)
        raise PathError(
            f"Newton's method cannot go below λ = {point.lam:.6g}; "
            "is the loss convex and twice differentiable?"
        )


def _is_another_root(start: float, step: float, lam: float) -> bool:
    """Whether an event at `lam` is too far from where it was expected, `step` below `start`."""
    rounding = _NEGLIGIBLE * start
    fall = start - lam + rounding / 1e3
    return not max(0, step / 10 - rounding) <= fall <= 3 * step + rounding


def _interpolants(s: Tensor) -> tuple[Tensor, Tensor]:
    """The weights at s of two slacks, their margins, the noise and the rates: cubic, parabola.

    Each is a pair: a constant, and a multiple of the span. The departure from the chord is
    exaggerated in the middle, to err on the side of a second look.
    """
    hump = s * (1 - s)
    bulge = hump * (1 + 2 * hump)
    skew = bulge * (1 - 2 * s)
    zero = torch.zeros_like(s)

    def weights(left: Tensor, right: Tensor, *rates: Tensor) -> Tensor:
        # The columns: left and right slack, left and right margin, the noise, and then each rate.
        constant = [left, right, _MARGINS * (1 - s), _MARGINS * s, zero, *(zero for _ in rates)]
        by_span = [zero, zero, zero, zero, hump, *rates]
        return torch.stack([torch.stack(constant, 1), torch.stack(by_span, 1)])

    cubic = weights(1 - s + skew, s - skew, bulge * (1 - s), -bulge * s)
    return cubic, weights(1 - s + bulge, s - bulge, bulge)
