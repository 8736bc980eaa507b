"""The default method: projected Newton steps at one λ, in the precision that the plan allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ...errors import Halt, PathError, Stop
from ...linalg.factors import Indefinite
from ...objectives.base import Expansion, Restriction
from ...objectives.plan import System, affords_hessian, plan
from ..descent import minimise
from ..divergence import runs_away
from ..grid import ACCURACY
from ..nodes import Node
from ..parts import Method, Minima, Retry
from ..problem import Problem
from ..systems import NewtonSystem, WarmStart
from ..working_set import WorkingSet, working_set


@dataclass(frozen=True)
class NewtonSettings:
    streamed_first_accuracy: float = 3e-2
    """With many classes, a new working set is first solved to this accuracy and checked. A step
    there costs as much as a pass, so digits that a missed term would change are expensive."""
    float32_check_accuracy: float = 1e-4
    """A looser point may be checked in float32, whose rounding is well under this."""
    max_failed_certificates: int = 4
    """Float32 steps are given up once the exact gradient has refuted this many points in a row.
    Each retry is four times finer, so by then rounding is the cause."""
    certificate_slack: float = 1.5
    """The exact error may be this multiple of the accuracy. A grid aims at half of the promised
    error, which leaves this room for float32's rounding."""


NEWTON = NewtonSettings()


class Newton(Method):
    """It carries the Hessian and its factor from one working set to the next."""

    work: WorkingSet[NewtonSystem]
    point: Expansion

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.precision = torch.float32
        """The least precision that steps may use."""
        self.node: Node | None = None
        """The last minimum, which `point` expands. None if there is no state to continue from."""
        self.whole_gradient: Tensor | None = None
        """The gradient at `point` in every coordinate, if a pass has been made there."""
        self.accuracy = 0.0
        self.failed_certificates = 0

    def first_accuracy(self, index: Tensor, accuracy: float) -> float:
        objective = self.problem.objective
        may_grow = accuracy <= ACCURACY and len(index) < self.problem.count
        if may_grow and objective.outputs > 1 and plan(objective.shape(index)).streamed:
            return max(accuracy, NEWTON.streamed_first_accuracy)
        return accuracy

    def minimise(
        self,
        index: Tensor,
        start: Node,
        guesses: Tensor | None,
        lambdas: Sequence[float],
        accuracy: float,
    ) -> Minima:
        (lam,) = lambdas
        if lam == 0:
            self._use_float64()
        if lam != start.lam or start is not self.node or index is not self.work.index:
            self.failed_certificates = 0
        guess = self._prepare(index, start, None if guesses is None else guesses[0], lam)

        self.node = None
        self.whole_gradient = None
        self.accuracy = accuracy
        self._descend(lam, accuracy / 4**self.failed_certificates, guess)
        work = self.work
        self.node = work.solution(lam, self.point.x)
        gradients = self.point.gradient[None]
        return Minima(
            work.index,
            [self.node],
            gradients,
            self._whole_gradients,
            inexact=work.loss.inexact,
            expansion=self.point,
            curvature=work.solver.h,
        )

    def confirms(self, minima: Minima) -> bool:
        lam = minima.nodes[0].lam
        if minima.inexact and self.whole_gradient is not None and not self._is_certified(lam):
            self.failed_certificates += 1
            if self.failed_certificates >= NEWTON.max_failed_certificates:
                self._use_float64()
            return False
        if lam == 0:
            self._require_finite_minimum()
        return True

    def held(self) -> list[Tensor]:
        return [self.work.index[self.work.solver.held()]]

    def warm_start(self) -> WarmStart | None:
        return None if self.node is None else self.work.solver.carry(self.work.index).portable()

    def _prepare(
        self, index: Tensor, start: Node, guess: Tensor | None, lam: float
    ) -> Tensor | None:
        """Expand the loss on `index` at `start`. Return the guess, within the start's orthant."""
        if start is not self.node and self._holds_gram(index):
            self.work.solver.forget()
            self.point = self.work.at(start)
        elif start is not self.node or index is not self.work.index:
            chosen = self.problem.coordinates if self._uses_gradients_alone(index) else index
            self._build(chosen, start.on(chosen), continues=start is self.node)
            if guess is not None and chosen is not index:
                guess = self.point.x.index_copy(0, torch.searchsorted(chosen, index), guess)
        return None if guess is None else self.work.penalty.projected(guess, self.point.x)

    def whole_quadratic(self, start: Node) -> Restriction:
        """Least squares on every coordinate. Its Gram matrix also serves this method's steps."""
        index = self.problem.coordinates
        if not self._holds_gram(index):
            self.node = None
            self._build(index, start.on(index), continues=False)
        return self.work.loss

    def _holds_gram(self, index: Tensor) -> bool:
        return hasattr(self, "work") and self.work.index is index and self.work.plan.gram

    def _uses_gradients_alone(self, index: Tensor) -> bool:
        """Whether a working set is too large for its Hessian. Screening then saves nothing."""
        objective = self.problem.objective
        if objective.closed_form or self.precision != torch.float32:
            return False
        return not affords_hessian(objective.shape(index))

    def _build(self, index: Tensor, x: Tensor, continues: bool) -> None:
        """Make a working set at x. If it `continues` the last one, x is the current point."""
        previous = self.work.solver.carry(self.work.index) if continues else None

        @cache
        def expand(loss: Restriction) -> Expansion:
            if not continues:
                return loss.at(x)
            known = self.whole_gradient
            return loss.embedded(self.point, x, None if known is None else known[index])

        self.work = working_set(self.problem, index, expand, self.precision, previous)
        self.point = expand(self.work.loss)

    def _descend(self, lam: float, accuracy: float, guess: Tensor | None) -> None:
        try:
            self.point = minimise(self.work, self.point, lam, accuracy, guess)
        except (Halt, PathError):
            if not self.work.plan.approximate:
                raise
            self._rebuild_in_float64()
            self.point = minimise(self.work, self.point, lam, accuracy)

    def _use_float64(self) -> None:
        """Give up float32 and estimated Hessians for the rest of the path."""
        self.precision = torch.float64
        if self.node is not None and self.work.plan.approximate:
            self._rebuild_in_float64()

    def _rebuild_in_float64(self) -> None:
        self.precision = torch.float64
        if self.work.plan.system is System.DIAGONAL_LBFGS:
            self.node = None
            raise Retry  # Hessians need a screened working set, and this one has every coordinate.
        self._build(self.work.index, self.point.x, continues=False)

    def _whole_gradients(self) -> Tensor:
        assert self.node is not None
        exact = self.accuracy <= NEWTON.float32_check_accuracy
        self.point, gradient = self.point.certified(exact)
        self.whole_gradient = gradient
        if self.node.lam == 0:
            gradient = self.work.tolerance.denoised(gradient, self.point.x)
        return gradient[None]

    def _is_certified(self, lam: float) -> bool:
        """Whether the exact gradient confirms a point that was reached in float32."""
        assert self.whole_gradient is not None
        work = self.work
        x = self.point.x
        allowance = NEWTON.certificate_slack * self.accuracy * lam
        allowed = work.tolerance.at(allowance, work.tolerance.size(x))
        inside = (work.penalty.violation(x, self.point.gradient, lam) <= allowed).all()
        # A softmax pins one intercept outside the working set, and its gradient must vanish too.
        pinned = (self.whole_gradient * self.problem.penalty.free).abs().max() <= allowed.max()
        return bool(inside & (pinned | (self.problem.objective.summands == 1)))

    def _require_finite_minimum(self) -> None:
        try:
            infinite = runs_away(self.work, self.point)
        except Indefinite:
            raise Halt(Stop.NOT_CONVEX) from None
        if infinite:
            raise Halt(Stop.SEPARATED if self.problem.objective.separable else Stop.SINGULAR)
