"""Minimise loss + λ·penalty at one λ, from any start, by a safeguarded active-set Newton method."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..objectives.base import Expansion, Smoothness
from ..penalties.flat import SeparablePenalty
from .subproblem import Subproblem


def minimise(sub: Subproblem, start: Expansion, lam: float, accuracy: float) -> Expansion:
    """A point whose violation is under accuracy·λ. A concave penalty gets a stationary point."""
    if sub.penalty.convex:
        return _Descent(sub, sub.penalty, lam, accuracy).run(start)
    point = start
    for _ in range(20_000):
        descent = _Descent(sub, sub.penalty.majorant(point.x, lam), lam, accuracy)
        previous, point = point, descent.run(point)
        if point is previous:
            return point
    raise PathError(f"the weighted lassos have not settled at λ = {lam:.6g}")


class _Descent:
    """Each iteration tries three steps in turn, and takes the first that lowers the objective.

    The bold one lets many terms enter and leave. The cautious one stops at the first term to reach
    zero, and always descends for single coordinates. A scaled gradient step covers the rest.
    """

    def __init__(
        self, sub: Subproblem, penalty: SeparablePenalty, lam: float, accuracy: float
    ) -> None:
        self.sub, self.solver, self.penalty = sub, sub.solver, penalty
        self.lam, self.accuracy = lam, accuracy
        self.outside = False
        self.factored: ActiveSet | None = None

    def run(self, point: Expansion) -> Expansion:
        sub, penalty, solver = self.sub, self.penalty, self.solver
        previous = best = math.inf
        patience, quota, size = 0, math.inf, float(sub.size(point.x))
        for iteration in range(200 + 10 * len(point.x)):
            tolerance = sub.tolerance(self.accuracy * self.lam, size)
            violation = penalty.violation(point.x, point.gradient, self.lam)
            errors, support = violation / tolerance, penalty.support(point.x)
            entering = (errors > 1) & ~support
            readings = [errors.max(), (errors * support).max(), violation.norm(), sub.size(point.x)]
            error, inside, length, size, kept, candidates = torch.stack(
                [*readings, support.sum(), entering.sum()]
            ).tolist()
            if not math.isfinite(error):
                self.outside = True
                break
            patience = 0 if error < best / 2 else patience + 1
            best = min(best, error)
            if error <= 1 or (patience > 5 and error <= 20 and self._rounding(tolerance, size)):
                return point
            contraction, previous = error / previous, error
            if solver.due(iteration, error, min(contraction, 0.5) if candidates else contraction):
                solver.refresh(point)
                self.factored = None
                if iteration % 4 == 0:
                    sub.rescale()
            if iteration < 2 or contraction > 0.3:
                self.factored = None
            # While the support is far from its own optimum, the violations outside it mean little.
            flood = iteration == 0 and candidates > 16 + kept / 4
            if (patience > 1 or flood) and inside > error / 2:
                candidates = 0
            limit = int(min(quota, max(16, 2 * kept)))
            if candidates > limit:
                entering &= errors >= (errors * entering).topk(limit).values[-1]
            # An inexact solve may stop early, the more so while the active set is still changing.
            self.forcing = length * max(0.1 if candidates else 0.02, 0.3 / error)
            step = _Step(
                self, point, support, entering if candidates else None, error > 10 * inside
            )
            new = step.bold(solver.rounds if patience < 2 else 12) if patience % 8 < 6 else None
            quota = 2 * quota if new else max(1, min(limit, candidates or limit) // 4)
            new = new or step.cautious() or step.gradient()
            if new is None:
                if error <= 20:
                    return point
                break
            point = new
        if self.outside and sub.objective.bounded_domain:
            raise Halt(Stop.DOMAIN)
        raise PathError(
            f"no minimum was found at λ = {self.lam:.6g}; "
            "is the loss convex, finite and bounded below?"
        )

    def _rounding(self, tolerance: Tensor, size: float) -> bool:
        """Whether rounding, rather than the accuracy asked for, sets some of the tolerance."""
        return bool((self.sub.tolerance(0, size) > tolerance / 10).any())


class _Step:
    """The candidate steps from one point."""

    def __init__(
        self,
        owner: _Descent,
        point: Expansion,
        support: Tensor,
        entering: Tensor | None,
        ripe: bool,
    ) -> None:
        self.owner, self.penalty, self.solver = owner, owner.penalty, owner.solver
        self.point, self.x, self.support = point, point.x, support
        self.u, self.equations = self.penalty.model(
            self.x, point.gradient, owner.lam, self.solver.h
        )
        self.mask = support if entering is None else support | entering
        self._follow(self.mask)
        if entering is not None and (dependent := self.solver.dependent()) is not None:
            self._admit(
                entering, entering & (self.penalty.group_norm(dependent.double()) > 0), ripe
            )
        self.newton = -self.solver.solve(self.equations.rhs, owner.forcing)

    def _admit(self, entering: Tensor, dependent: Tensor, ripe: bool) -> None:
        """Keep dependent terms out, unless nothing else is left to do: then one swaps in."""
        if not dependent.any():
            return
        self.mask = self.mask & ~dependent
        if ripe and torch.equal(entering, dependent):
            first = torch.zeros_like(self.x)
            first[(self.penalty.group_norm(self.equations.rhs) * dependent).argmax()] = 1
            self.mask |= dependent & (self.penalty.group_norm(first) > 0)
        self.solver.forget()
        self._follow(self.mask)

    def _follow(self, mask: Tensor) -> None:
        known = self.owner.factored
        if known is not None and torch.equal(known.mask, mask) and self.solver.keeps(known):
            return
        self.owner.factored = ActiveSet(mask)
        try:
            self.solver.follow(self.owner.factored, self.equations.penalty_hessian)
        except Indefinite:
            raise Halt(Stop.NOT_CONVEX) from None

    def _crossed(self, target: Tensor) -> Tensor:
        return (self.penalty.radial(target, self.u) <= 0) & ~self.penalty.free

    def _without(self, mask: Tensor, step: Tensor) -> Tensor:
        """The Newton step when everything outside `mask` goes to zero."""
        self._follow(mask)
        fixed = -self.x * ~mask
        rhs = self.equations.rhs + self.solver.product(fixed)
        return fixed - self.solver.solve(rhs, self.owner.forcing, -step)

    def bold(self, rounds: int) -> Expansion | None:
        mask, step = self.mask, self.newton
        for _ in range(rounds):
            crossed = self._crossed(self.x + step) & mask
            if not crossed.any():
                break
            mask = mask & ~crossed
            step = self._without(mask, step)
        target = self.x + step
        return self._search(target.masked_fill(self._crossed(target), 0) - self.x, 1.0, 4)

    def cautious(self) -> Expansion | None:
        mask, step = self.mask, self.newton
        while (wrong := self._crossed(step) & mask & ~self.support).any():
            mask = mask & ~wrong
            step = self._without(mask, step)
        shrink = -self.penalty.radial(step, self.u)
        times = self.penalty.radial(self.x, self.u) / shrink
        first = float(times.masked_fill((shrink <= 0) | self.penalty.free, math.inf).min())
        # Clipping many small coefficients at once often still descends, and goes much further.
        tries = 0 if first >= 1 else min(8, math.ceil(-math.log2(max(first, 1e-9))) - 2)
        # Going a hair past the first zero makes sure that it is clipped.
        return self._search(step, 1.0, tries) or self._search(
            step, min(1.0, first * (1 + 1e-12)), 100
        )

    def gradient(self) -> Expansion | None:
        h = self.penalty.group_norm(self.solver.h)
        return self._search(-self.equations.rhs * self.mask / h, 1.0, 60)

    def _search(self, step: Tensor, length: float, tries: int) -> Expansion | None:
        """Halve the step until the objective falls by a share of what its slope promises.

        A piecewise quadratic could so creep up to a knot for ever, and never see the curvature
        beyond. Its step is bisected on until the slope has flattened (Wolfe's condition).
        """
        point, owner = self.point, self.owner
        smoothness, found, short, long = owner.sub.objective.smoothness, None, 0.0, math.inf
        for _ in range(tries):
            x = torch.add(self.x, step, alpha=length)
            x.masked_fill_(self._crossed(x), 0)
            new, move = owner.sub.loss.at(x), x - self.x
            slopes = [point.gradient @ move, new.gradient @ move, self.penalty.change(self.x, x)]
            before, after, increase = torch.stack(slopes).tolist()
            promised, change = before + owner.lam * increase, math.inf
            if not math.isfinite(after):
                owner.outside = True
            elif promised < 0:
                # The trapezoid rule is exact for a quadratic, and beats rounding for a small step.
                change = (before + after) / 2
                if not (
                    -promised < 1e-9 * owner.sub.magnitude**2 or smoothness is Smoothness.QUADRATIC
                ):
                    change = min(after, float(new.value() - point.value()))
            if not change + owner.lam * increase <= 0.2 * promised:
                long = length
            elif (
                smoothness is Smoothness.PIECEWISE_QUADRATIC
                and long < math.inf
                and after - before < -promised / 2
            ):
                found, short = new, length
            else:
                return new
            length = (short + long) / 2
        return found
