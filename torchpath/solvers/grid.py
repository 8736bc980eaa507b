"""The path at given values of λ: predict, solve on a working set, and check every coordinate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.factors import Indefinite
from ..objectives.base import Expansion, Restriction
from ..objectives.plan import Smoothness
from .continuation import LOOSE, Budget, Continuation
from .descent import minimise
from .divergence import runs_away
from .nodes import Node
from .problem import Problem, strongest
from .screening import screen, screens
from .systems import NewtonSystem, WarmStart
from .working_set import WorkingSet, working_set

ACCURACY = 5e-7
"""The violation, over λ, at which a point of a grid is accepted: half of what is promised."""
_MARGIN = 0.97
"""A coordinate is in the working set if it is predicted to come this near its bound."""
_ABOVE = 1.3
"""Up to this multiple of a λ, its working set seldom lacks anything."""
_SECANT = 0.3
"""A step under this share of the secant is too short to replace it, beside the solves' errors."""
_GROWTH = 32
"""A working set grows by at most this many coordinates and as many as are active, at a time."""
_PER_OUTPUT = 4
"""And by this many for each output."""
_COLLINEAR_SHARE = 0.25
"""Among collinear columns, only by this share of the active ones: most that come near stay out."""
_EXACT = 1e-4
"""A point that is looser than this may be checked in float32."""
_CERTIFICATES = 4
"""Failed certificates of one working set, after which single precision is given up."""

Guide = Callable[[float], Node | None]
"""A like problem's solution near a λ."""


class Grid(Continuation):
    """Solves at one λ after another, each from the two solutions before it.

    A `guide`'s support joins the working set, and its step takes the place of extrapolation.
    """

    work: WorkingSet[NewtonSystem]
    point: Expansion

    def __init__(
        self, problem: Problem, start: Node, gradient: Tensor, guide: Guide | None = None
    ) -> None:
        self.problem, self.penalty, self.guide = problem, problem.separable, guide
        self.node = self.older = start
        self.gradient = self.older_gradient = gradient
        self.precision, self.screens = torch.float32, screens(problem, by_knots=False)
        self.outside, self.drawn, self.checked = problem.allowed, False, math.inf
        self.stale = False
        """Whether the gradient outside the working set is that of an earlier point."""

    def solve(self, lam: float, accuracy: float, budget: Budget | None = None) -> Node:
        if self.problem.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC:
            # A loose point may lie on a piece with no curvature.
            accuracy = min(accuracy, ACCURACY)
        last, gradient, gap = self.node, self.gradient, self.older.lam - self.node.lam
        ahead = max(-1.0, min(1.0, (last.lam - lam) / gap)) if gap and self.penalty.convex else 0.0
        guides = (self.guide(last.lam), self.guide(lam)) if self.guide else (None, None)
        if lam == 0:
            self._give_up_approximation(last)
        # Near the last check, the working set's margin will do for a point that is not kept.
        near = _MARGIN * self.checked <= lam <= _ABOVE * self.checked
        trusted = near and accuracy > ACCURACY
        if self.screens and not (near and self.stale):
            predicted = torch.lerp(gradient, self.older_gradient, -ahead)
            self._include(self.penalty.entry_lambda(predicted), _MARGIN * lam, last, guides[1])
        elif not self.drawn:
            self._draw(self.problem.allowed, last)
        guess, certificates = self._guess(ahead, *guides), 0
        # Where steps are dear, a loose solve settles the working set first.
        far = self.work.plan.streamed and not near and accuracy <= ACCURACY
        aim = max(accuracy, LOOSE) if far and lam and self.outside.any() else accuracy
        while True:
            node, guess = self._minimum(lam, aim / 4**certificates, guess), None
            complete = len(self.work.index) == self.problem.count
            if trusted or (complete and not self.work.loss.inexact):
                break
            self.problem.counts.passes += 1
            self.point, self.gradient = self.point.certified(aim <= _EXACT)
            self.stale = False
            if budget is not None and budget.far_exceeded(node):
                break
            whole = (
                self.gradient if lam else self.work.tolerance.denoised(self.gradient, self.point.x)
            )
            entry = self.penalty.entry_lambda(whole)
            if self._include(entry, lam * (1 + aim / self.heaviest), node, None):
                certificates = 0
            elif aim > accuracy:
                aim = accuracy
                self._include(entry, lam * (1 - LOOSE / 3), node, None)
            elif not self.work.loss.inexact or self._certifies(lam, accuracy):
                break
            elif (certificates := certificates + 1) >= _CERTIFICATES:
                self._give_up_approximation(node)
        if lam == 0 and runs_away(self.work, self.point):
            raise Halt(Stop.SEPARATED if self.problem.objective.separable else Stop.SINGULAR)
        if trusted:  # The next working set starts from this gradient.
            self.gradient = gradient.index_copy(0, self.work.index, self.point.gradient)
        self.checked, self.stale = self.checked if trusted else lam, trusted
        if abs(last.lam - lam) >= _SECANT * abs(self.older.lam - lam):
            self.older, self.older_gradient = last, gradient
        self.node = node
        return node

    @cached_property
    def heaviest(self) -> float:
        return max(1.0, float((self.penalty.weights * self.problem.allowed).max()))

    def _certifies(self, lam: float, accuracy: float) -> bool:
        work, point = self.work, self.point
        allowed = work.tolerance.at(1.5 * accuracy * lam, work.tolerance.size(point.x))
        inside = (work.penalty.violation(point.x, point.gradient, lam) <= allowed).all()
        pinned = (self.gradient * self.penalty.free).abs().max() <= allowed.max()
        return bool(inside & (pinned | (self.problem.objective.summands == 1)))

    def _guess(self, ahead: float, before: Node | None, after: Node | None) -> Tensor | None:
        index, x = self.work.index, self.point.x
        if before is not None and after is not None and before is not after and self.penalty.convex:
            guess = x + after.on(index) - before.on(index)
        elif ahead:
            guess = torch.lerp(x, self.older.on(index), -ahead)
        else:
            return None
        return self.work.penalty.projected(guess, x)

    def _minimum(self, lam: float, accuracy: float, guess: Tensor | None) -> Node:
        try:
            self.point = minimise(self.work, self.point, lam, accuracy, guess)
        except (Halt, PathError, Indefinite):
            if not self.work.plan.approximate:
                raise
            self._give_up_approximation(self.work.solution(lam, self.point.x))
            return self._minimum(lam, accuracy, None)
        return self.work.solution(lam, self.point.x)

    def _give_up_approximation(self, node: Node) -> None:
        self.precision = torch.float64
        if self.drawn and self.work.plan.approximate:
            self.drawn = False
            self._draw(self.problem.allowed & ~self.outside, node)

    def _include(self, entry: Tensor, threshold: float, node: Node, guide: Node | None) -> bool:
        """Draw a new working set, if a coordinate outside enters above `threshold`."""
        required, violators = torch.zeros_like(self.outside), entry > threshold
        if guide is not None:
            required[guide.index] = True
        if self.drawn and not ((violators | required) & self.outside).any():
            return False
        objective, active = self.problem.objective, int((~self.penalty.free[node.index]).sum())
        share = _COLLINEAR_SHARE if objective.collinear else 1
        growth = _GROWTH + _PER_OUTPUT * objective.outputs + int(active * share)
        waiting = int((violators & self.problem.allowed).index_fill_(0, node.index, False).sum())
        if self.drawn:
            required[self.work.index] |= self.work.solver.held()
            if node is not self.node:  # Within one λ the working set only grows, or it could cycle.
                required |= ~self.outside | strongest(entry * self.outside, 1)
        count = min(waiting, growth) + objective.spare(active)
        self._draw(screen(self.problem, node, entry, count, required), node)
        return True

    def _draw(self, keep: Tensor, node: Node) -> None:
        index, self.outside = keep.nonzero()[:, 0], self.problem.allowed & ~keep
        self.screens &= len(index) < self.problem.count
        previous = self.work.solver.carry(self.work.index) if self.drawn else None

        @cache
        def start(loss: Restriction) -> Expansion:
            x, known = node.on(index), None if self.stale else self.gradient[index]
            return loss.embedded(self.point, x, known) if self.drawn else loss.at(x)

        self.work = working_set(self.problem, index, start, self.precision, previous)
        self.point, self.drawn = start(self.work.loss), True

    def warm_start(self) -> WarmStart | None:
        """The work so far, for any problem with the same coordinates. It holds no data."""
        return self.work.solver.carry(self.work.index).portable() if self.drawn else None
