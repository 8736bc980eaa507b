"""Minimise at all the λ of a window together, by projected Newton steps with one shared Hessian.

    1. Find each point's orthant, and its residual in the optimality conditions.
    2. Take a Newton step. A term that would leave the orthant is held, and the step is
       solved again.
    3. Mix the last few steps by Anderson's method (1965), which makes up for the shared Hessian.

There is no line search. A window that does not converge is given up, and its caller shortens it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg.anderson import Anderson
from ...linalg.schur import SharedCore
from ...objectives.windows import WindowLoss
from ...penalties.box import Box
from ...penalties.l1 import L1
from ..problem import Counts


@dataclass(frozen=True)
class WindowDescentSettings:
    spare_steps: int = 9
    """A window may take one step for each of its points, and this many more. Beyond that, single
    points would be cheaper."""
    active_set_steps: int = 3
    """Times that one step is solved, each with more of the blocked terms held. The next step deals
    with any that remain."""
    memory: int = 3
    """The steps that Anderson's method mixes. The history is cleared too often to use more."""
    float32_error: float = 2e-5
    """Gradients are in float32 until the error is this share of the first λ, which is well above
    their rounding."""
    diverged: float = 30.0
    """A window is given up once its error exceeds both the first λ and this multiple of its own
    first error. Entering terms cause smaller rises."""
    dependent_pivot: float = 10.0
    """A pivot within this multiple of the Hessian's floor marks linearly dependent columns."""


WINDOW_DESCENT = WindowDescentSettings()


class _Orthants(NamedTuple):
    """For each point and coordinate: its residual, and the edges between which it may move."""

    residual: Tensor
    moving: Tensor
    low: Tensor
    high: Tensor


class WindowDescent:
    """The minima of `loss` + λ·`penalty` for the column `lambdas` (points, 1)."""

    def __init__(self, loss: WindowLoss, penalty: L1, lambdas: Tensor, counts: Counts) -> None:
        self.loss = loss
        self.penalty = penalty
        self.lambdas = lambdas
        self.counts = counts
        self.thresholds = lambdas * penalty.weights
        self.ridges = None if penalty.ridge is None else lambdas * penalty.ridge
        self.upper, self.lower = penalty.limits()
        # A free coordinate may pass through zero, and any other stops there.
        self.floor = torch.where(penalty.free, -torch.inf, 0.0).to(lambdas)
        self.ceiling = -self.floor
        self.anderson = Anderson(WINDOW_DESCENT.memory)

    def run(self, x: Tensor, tolerance: Tensor, first_knot: float) -> tuple[Tensor, Tensor] | None:
        """From the guesses x, points within `tolerance` and their gradients. None on failure."""
        system = self._system(x)
        rough = self.loss.inexact
        exact_model = self.loss.quadratic and self.ridges is None
        divergent = None
        for _ in range(len(x) + WINDOW_DESCENT.spare_steps):
            gradients = self.loss.gradients(x, rough)
            orthants = self._orthants(x, gradients)
            sizes = orthants.residual.abs()
            summary = torch.stack([(sizes / tolerance).max(), sizes.max()])
            host = torch.cat([summary, orthants.moving.flatten()]).cpu().numpy()
            error, largest = host[:2].tolist()
            divergent = divergent or max(WINDOW_DESCENT.diverged * largest, first_knot)
            if not largest <= divergent:
                return None
            if error <= 1 and not rough:
                # Dependent columns would share their weight here. `Newton` keeps only the first.
                unique = (
                    system.active is None
                    or system.least_pivot() > WINDOW_DESCENT.dependent_pivot * self.loss.floor
                )
                return (x, gradients) if unique else None
            rough = rough and largest > WINDOW_DESCENT.float32_error * first_knot

            self.counts.iterations += 1
            step = self._step(system, x, orthants, host[2:].reshape(x.shape) > 0)
            x = x + step if exact_model else self.anderson.mixed(x + step, step)
            x = x.nan_to_num_(0.0, 0.0, 0.0).clamp_(orthants.low, orthants.high)
        return None

    def _system(self, x: Tensor) -> SharedCore:
        middle = len(x) // 2
        hessian = self.loss.hessian(x[middle])
        diagonal = self.loss.floor * hessian.diagonal()
        if self.ridges is not None:
            diagonal = diagonal + self.ridges[middle]
        return SharedCore(hessian + diagonal.diag())

    def _orthants(self, x: Tensor, gradient: Tensor) -> _Orthants:
        if self.ridges is not None:
            gradient = gradient.addcmul(self.ridges, x)
        at_zero = x == 0
        signs = torch.where(at_zero, -gradient, x).sign_()
        residual = gradient.addcmul(self.thresholds, signs)
        moving = ~at_zero | (residual * signs < 0) | self.penalty.free
        positive = signs > 0
        low = torch.where(positive, self.floor, self.lower)
        high = torch.where(positive, self.upper, self.ceiling)
        if isinstance(self.penalty, Box):
            moving &= torch.where(residual < 0, x < high, x > low)
        return _Orthants(residual.mul_(moving), moving, low, high)

    def _step(
        self, system: SharedCore, x: Tensor, orthants: _Orthants, moving: np.ndarray
    ) -> Tensor:
        """The Newton step, in which the other terms make up for those that reach an edge."""
        rhs = -orthants.residual
        held = None
        for rounds_left in reversed(range(WINDOW_DESCENT.active_set_steps)):
            if system.factorize(moving):
                self.anderson.clear()
            step = system.solve(rhs)
            step = step if held is None else step.add_(held)
            target = x + step
            inside = target.clamp(orthants.low, orthants.high)
            blocked = inside != target
            if not rounds_left or not (host := blocked.cpu().numpy() & moving).any():
                break
            moving = moving & ~host
            reached = (inside - x).mul_(blocked)
            held = reached if held is None else reached.where(blocked, held)
            rhs = torch.addmm(orthants.residual, held, system.matrix, beta=-1, alpha=-1)
        return step
