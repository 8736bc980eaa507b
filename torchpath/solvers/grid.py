"""The path at given values of λ: predict, solve on a working set, and check every coordinate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.factors import Indefinite
from ..objectives.base import Expansion, Restriction
from ..objectives.plan import Smoothness, System, affords_hessian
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
_TRUSTED_ABOVE = 1.3
"""Up to this multiple of a checked λ, the working set seldom lacks anything."""
_MIN_SECANT_SHARE = 0.3
"""A step under this share of the secant is too short to replace it, beside the solves' errors."""
_GROWTH = 32
"""A working set grows by at most this many coordinates and as many as are active, at a time."""
_GROWTH_PER_OUTPUT = 4
"""Further coordinates by which a working set may grow, for each output."""
_COLLINEAR_GROWTH = 0.25
"""Share of the active coordinates that counts toward growth among collinear columns, where most
that come near their bound stay out."""
_FLOAT32_CHECK_ACCURACY = 1e-4
"""A point that is looser than this may be checked in float32."""
_MAX_FAILED_CERTIFICATES = 4
"""Failed certificates of one working set, after which single precision is given up."""


class _WholeGradient:
    """The gradient in every coordinate at the latest solution, as far as it is known."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.checked_at = math.inf
        """The last λ at which a pass gave every entry."""
        self.stale = False
        """Whether the entries outside the working set are those of an earlier point."""

    def was_checked_near(self, lam: float) -> bool:
        return _MARGIN * self.checked_at <= lam <= _TRUSTED_ABOVE * self.checked_at

    def replace(self, values: Tensor) -> None:
        self.values = values
        self.stale = False

    def patch(self, index: Tensor, values: Tensor) -> None:
        """Bring the entries `index` up to date, and leave the rest."""
        self.values = self.values.index_copy(0, index, values)
        self.stale = True

    def mark_checked(self, lam: float) -> None:
        self.checked_at = lam
        self.stale = False

    def on(self, index: Tensor) -> Tensor | None:
        """Some entries, if they can be relied on."""
        return None if self.stale else self.values[index]


class Grid(Continuation):
    """Solves at one λ after another, each from the two solutions before it.

    `earlier` holds solutions on other coordinates, as of a shortlist that proved too short. At
    their λ, their supports join the working set and their steps replace extrapolation.
    """

    work: WorkingSet[NewtonSystem]
    point: Expansion

    def __init__(
        self, problem: Problem, start: Node, gradient: Tensor, earlier: Sequence[Node] = ()
    ) -> None:
        self.problem = problem
        self.penalty = problem.separable
        self.earlier = {node.lam: node for node in earlier}
        self.node = start
        self.whole = _WholeGradient(gradient)
        self.older = start
        """The other end of the secant along which the next solution is predicted."""
        self.older_gradient = gradient
        self.precision = torch.float32
        self.screens = screens(problem, by_knots=False)
        self.outside = problem.allowed
        """A mask of the allowed coordinates that the working set lacks."""
        self.has_working_set = False

    @property
    def gradient(self) -> Tensor:
        """The gradient in every coordinate at the latest solution."""
        return self.whole.values

    def solve(self, lam: float, accuracy: float, budget: Budget | None = None) -> Node:
        """Predict, solve on a working set, check every coordinate, and grow the set if need be."""
        if self.problem.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC:
            # A loose point may lie on a piece with no curvature.
            accuracy = min(accuracy, ACCURACY)
        if lam == 0:
            self._give_up_approximation(self.node)
        gradient_before = self.gradient
        guess = self._predict(lam)

        # Near the last check, the working set's margin will do for a point that is not kept.
        if accuracy > ACCURACY and self.whole.was_checked_near(lam):
            node = self._minimum(lam, accuracy, guess)
            self.whole.patch(self.work.index, self.point.gradient)
        else:
            node = self._checked_minimum(lam, accuracy, guess, budget)
            self._require_finite_minimum(lam)
            self.whole.mark_checked(lam)

        if abs(self.node.lam - lam) >= _MIN_SECANT_SHARE * abs(self.older.lam - lam):
            self.older = self.node
            self.older_gradient = gradient_before
        self.node = node
        return node

    def _predict(self, lam: float) -> Tensor | None:
        """Make the working set fit for `lam`, and guess the solution on it."""
        gap = self.older.lam - self.node.lam
        ahead = 0.0
        if gap and self.penalty.convex:
            ahead = max(-1.0, min(1.0, (self.node.lam - lam) / gap))
        before = self.earlier.get(self.node.lam)
        after = self.earlier.get(lam)
        if self.screens and not (self.whole.stale and self.whole.was_checked_near(lam)):
            predicted = torch.lerp(self.gradient, self.older_gradient, -ahead)
            self._grow(self.penalty.entry_lambda(predicted), _MARGIN * lam, self.node, after)
        elif not self.has_working_set:
            self._rebuild_working_set(self.problem.allowed, self.node)
        return self._guess(ahead, before, after)

    def _guess(self, ahead: float, before: Node | None, after: Node | None) -> Tensor | None:
        index = self.work.index
        x = self.point.x
        if before is not None and after is not None and before is not after and self.penalty.convex:
            guess = x + after.on(index) - before.on(index)
        elif ahead:
            guess = torch.lerp(x, self.older.on(index), -ahead)
        else:
            return None
        return self.work.penalty.projected(guess, x)

    def _checked_minimum(
        self, lam: float, accuracy: float, guess: Tensor | None, budget: Budget | None
    ) -> Node:
        """The minimum over every coordinate, or a point that is far over the budget."""
        aim = self._first_aim(lam, accuracy)
        failed_certificates = 0
        while True:
            node = self._minimum(lam, aim / 4**failed_certificates, guess)
            guess = None
            if len(self.work.index) == self.problem.count and not self.work.loss.inexact:
                return node
            entry = self._check_all(lam, aim)
            if budget is not None and budget.far_exceeded(node):
                return node
            if self._grow(entry, lam * (1 + aim / self._heaviest_weight), node):
                failed_certificates = 0
            elif aim > accuracy:
                aim = accuracy
                self._grow(entry, lam * (1 - LOOSE / 3), node)
            elif not self.work.loss.inexact or self._certifies(lam, accuracy):
                return node
            else:
                failed_certificates += 1
                if failed_certificates >= _MAX_FAILED_CERTIFICATES:
                    self._give_up_approximation(node)

    def _first_aim(self, lam: float, accuracy: float) -> float:
        """The first solve's accuracy. Where steps are costly, a loose one settles the set first."""
        far = accuracy <= ACCURACY and not self.whole.was_checked_near(lam)
        return LOOSE if self.work.plan.streamed and far and lam and self.outside.any() else accuracy

    def _check_all(self, lam: float, accuracy: float) -> Tensor:
        """Make a pass at the current point, and return the λ at which each coordinate enters."""
        self.problem.counts.passes += 1
        self.point, gradient = self.point.certified(accuracy <= _FLOAT32_CHECK_ACCURACY)
        self.whole.replace(gradient)
        if lam == 0:
            gradient = self.work.tolerance.denoised(gradient, self.point.x)
        return self.penalty.entry_lambda(gradient)

    def _require_finite_minimum(self, lam: float) -> None:
        try:
            infinite = lam == 0 and runs_away(self.work, self.point)
        except Indefinite:
            raise Halt(Stop.NOT_CONVEX) from None
        if infinite:
            raise Halt(Stop.SEPARATED if self.problem.objective.separable else Stop.SINGULAR)

    @cached_property
    def _heaviest_weight(self) -> float:
        return max(1.0, float((self.penalty.weights * self.problem.allowed).max()))

    def _certifies(self, lam: float, accuracy: float) -> bool:
        """Whether the exact gradient bears out a point that was reached in float32."""
        work = self.work
        x = self.point.x
        # The descent aims well under the promised error, which leaves room for float32's own.
        allowed = work.tolerance.at(1.5 * accuracy * lam, work.tolerance.size(x))
        inside = (work.penalty.violation(x, self.point.gradient, lam) <= allowed).all()
        # A softmax pins one intercept outside the working set, and its gradient must vanish too.
        pinned = (self.gradient * self.penalty.free).abs().max() <= allowed.max()
        return bool(inside & (pinned | (self.problem.objective.summands == 1)))

    def _minimum(self, lam: float, accuracy: float, guess: Tensor | None) -> Node:
        """The minimum on the working set."""
        try:
            self.point = minimise(self.work, self.point, lam, accuracy, guess)
        except (Halt, PathError):
            if not self.work.plan.approximate:
                raise
            self._give_up_approximation(self.work.solution(lam, self.point.x))
            return self._minimum(lam, accuracy, None)
        return self.work.solution(lam, self.point.x)

    def _give_up_approximation(self, node: Node) -> None:
        self.precision = torch.float64
        if self.has_working_set and self.work.plan.approximate:
            keep = self.problem.allowed & ~self.outside
            if self.work.plan.system is System.DIAGONAL_LBFGS and screens(self.problem, False):
                keep = self._screened_again(node)
            self.has_working_set = False
            self._rebuild_working_set(keep, node)

    def _screened_again(self, node: Node) -> Tensor:
        """A working set that is small enough for Hessians, after one of every coordinate."""
        self.screens = True
        self.whole.replace(self.point.certified()[1])
        entry = self.penalty.entry_lambda(self.gradient)
        spare = self.problem.objective.spare(len(node.index))
        return screen(self.problem, node, entry, spare, torch.zeros_like(self.outside))

    def _grow(self, entry: Tensor, threshold: float, node: Node, hint: Node | None = None) -> bool:
        """Rebuild the working set if a coordinate outside enters above `threshold`, and say so."""
        violators = entry > threshold
        required = torch.zeros_like(self.outside)
        if hint is not None:
            required[hint.index] = True
        if self.has_working_set:
            if not ((violators | required) & self.outside).any():
                return False
            required[self.work.index] |= self.work.solver.held()
            if node is not self.node:  # Within one λ the working set only grows, or it could cycle.
                required |= ~self.outside | strongest(entry * self.outside, 1)

        objective = self.problem.objective
        active = int((~self.penalty.free[node.index]).sum())
        share = _COLLINEAR_GROWTH if objective.collinear else 1
        growth = _GROWTH + _GROWTH_PER_OUTPUT * objective.outputs + int(active * share)
        waiting = int((violators & self.problem.allowed).index_fill_(0, node.index, False).sum())
        count = min(waiting, growth) + objective.spare(active)
        self._rebuild_working_set(screen(self.problem, node, entry, count, required), node)
        return True

    def _rebuild_working_set(self, keep: Tensor, node: Node) -> None:
        if self._uses_gradients_alone(keep):
            keep = self.problem.allowed
        index = keep.nonzero()[:, 0]
        self.outside = self.problem.allowed & ~keep
        self.screens &= len(index) < self.problem.count
        previous = self.work.solver.carry(self.work.index) if self.has_working_set else None

        @cache
        def start(loss: Restriction) -> Expansion:
            x = node.on(index)
            if not self.has_working_set:
                return loss.at(x)
            return loss.embedded(self.point, x, self.whole.on(index))

        self.work = working_set(self.problem, index, start, self.precision, previous)
        self.point = start(self.work.loss)
        self.has_working_set = True

    def _uses_gradients_alone(self, keep: Tensor) -> bool:
        """Whether a working set is too large for its Hessian. Screening then saves nothing."""
        objective = self.problem.objective
        if objective.closed_form or self.precision != torch.float32:
            return False
        return not affords_hessian(objective.shape(keep.nonzero()[:, 0]))

    def warm_start(self) -> WarmStart | None:
        """The work so far, for any problem with the same coordinates. It holds no data."""
        return self.work.solver.carry(self.work.index).portable() if self.has_working_set else None
