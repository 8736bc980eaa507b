"""Measure a point's optimality, and search along a step for a lower point."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..objectives.base import Expansion, Smoothness
from ..penalties.flat import SeparablePenalty
from .descent_settings import DESCENT
from .systems import NewtonSystem
from .working_set import WorkingSet


class Iterate(NamedTuple):
    """A point, and all that one read from the device tells of it."""

    point: Expansion
    errors: Tensor
    """Each coordinate's violation, over its tolerance."""
    interior: Tensor
    """A mask of the terms around which the penalty is smooth."""
    host_errors: np.ndarray
    host_interior: np.ndarray
    error: float
    """The largest of the errors."""
    norm: float
    """The norm of the terms that make up the gradient, which sets its rounding."""
    slopes: list[float]
    """Along the step that led here: the loss's slope before and after, and the penalty's change."""


class LineSearch:
    """A backtracking search on loss + lam·penalty, whose trials are projected onto an orthant."""

    def __init__(
        self, work: WorkingSet[NewtonSystem], penalty: SeparablePenalty, lam: float, accuracy: float
    ) -> None:
        self.work = work
        self.penalty = penalty
        self.lam = lam
        self.accuracy = accuracy
        self.left_domain = False
        """Whether some trial has left the loss's domain."""
        self.trusts_slopes = True
        """Whether two slopes may stand in for two values. A descent that stalls turns it off."""
        self.exact = False
        """Whether steps in float32 have been given up for steps in float64."""
        self.noise = 0.0
        """The error, in tolerances, that float32 hides."""
        if work.plan.all_single:
            scale = work.tolerance.group_scale * (DESCENT.float32_rounding * work.problem.magnitude)
            self.noise = float((scale / work.tolerance.allowed(accuracy * lam, 0)).median())

    def examine(self, point: Expansion, origin: Expansion | None = None) -> Iterate:
        """The errors at a point, and the slopes of the step from any `origin`, in one read."""
        x = point.x
        tolerance = self.work.tolerance
        norm = tolerance.size(x)
        violation = self.penalty.violation(x, point.gradient, self.lam)
        errors = violation / tolerance.at(self.accuracy * self.lam, norm)
        interior = self.penalty.interior(x)
        scalars = [norm]
        if origin is not None:
            move = x - origin.x
            increase = self.penalty.change(origin.x, x)
            scalars += [origin.gradient @ move, point.gradient @ move, increase]

        host = torch.cat([errors, interior, torch.stack(scalars)]).cpu().numpy()
        host_errors = host[: len(x)]
        host_interior = host[len(x) : 2 * len(x)] > 0
        host_norm, *slopes = host[2 * len(x) :].tolist()
        error = float(host_errors.max())
        return Iterate(
            point, errors, interior, host_errors, host_interior, error, host_norm, slopes
        )

    def along(
        self, point: Expansion, step: Tensor, orthant: Tensor, tries: int, length: float = 1.0
    ) -> Iterate | None:
        """Halve the step until the objective falls by a share of what its slope promises.

        A piecewise quadratic could so creep up to a knot for ever, and never see the curvature
        beyond. Its step is bisected on until the slope has flattened (Wolfe's condition).
        """
        piecewise = self.work.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC
        found = None
        short = 0.0
        long = math.inf
        promised = 0.0
        for _ in range(tries):
            x = self.penalty.projected(torch.add(point.x, step, alpha=length), orthant)
            x = self.penalty.rounded(x, self.lam, self.work.solver.h)
            new = self.examine(self.work.loss.at(x) if self.exact else point.moved(x), point)
            before, after, increase = new.slopes
            # A curved penalty can rise along long steps and still fall along very short ones.
            uphill = max(0.0, promised) if self.penalty.piecewise_linear else 0.0
            promised = before + self.lam * increase
            self.left_domain |= not math.isfinite(after)
            if uphill and math.isclose(2 * promised, uphill, rel_tol=0.1):
                break  # The rise is in proportion to the step, so no shorter one descends.
            lower = promised < 0 and math.isfinite(after)
            change = self._change(point, new, promised) if lower else math.inf
            if not change + self.lam * increase <= DESCENT.armijo * promised:
                long = length
            elif piecewise and long < math.inf and after - before < -promised / 2:
                found = new
                short = length
            else:
                return new
            length = (short + long) / 2
        return found

    def _change(self, point: Expansion, new: Iterate, promised: float) -> float:
        """The change in the loss. Where it is safe, the trapezoid rule spares a value."""
        before, after, _ = new.slopes
        work = self.work
        smoothness = work.objective.smoothness
        rounding = DESCENT.float32_rounding if self.noise else DESCENT.value_rounding
        lost_in_rounding = -promised < rounding * work.problem.magnitude**2
        as_modelled = work.plan.costly_gradient or after - before < -DESCENT.slope_change * promised
        trusted = as_modelled and smoothness is Smoothness.SMOOTH and self.trusts_slopes
        if smoothness is Smoothness.QUADRATIC or lost_in_rounding or trusted:
            return (before + after) / 2
        return min(after, float(new.point.value() - point.value()))
