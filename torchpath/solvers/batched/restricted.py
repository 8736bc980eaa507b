"""Newton's method for many problems at once, each on its own working set."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...objectives.fits import RowLoss
from .active_set import Penalties, times

ROUNDING = 1e-13
"""The share of a gradient's terms below which no violation can be told from zero."""
_NEWTON_STEPS = 30
_HALVINGS = 30


class BatchRestriction:
    """Some problems' losses on their working sets, whose columns are Z."""

    def __init__(
        self, loss: RowLoss, Z: Tensor, y: Tensor, weights: Tensor, offset: Tensor
    ) -> None:
        self.loss = loss
        self.Z = Z
        self.y = y
        self.weights = weights
        self.offset = offset

    def take(self, which: Tensor) -> BatchRestriction:
        return BatchRestriction(
            self.loss, *(t[which] for t in (self.Z, self.y, self.weights, self.offset))
        )

    def predictor(self, x: Tensor) -> Tensor:
        return times(self.Z, x) + self.offset

    def value(self, eta: Tensor) -> Tensor:
        return (self.loss.value(eta, self.y) * self.weights).sum(1)

    def residual(self, eta: Tensor) -> Tensor:
        return self.loss.derivative(eta, self.y) * self.weights

    def gradient(self, eta: Tensor) -> Tensor:
        return times(self.Z.mT, self.residual(eta))

    def hessian(self, eta: Tensor) -> Tensor:
        curvature = (
            self.weights
            if self.loss.quadratic
            else self.weights * self.loss.second_derivative(eta, self.y)
        )
        return (self.Z * curvature[:, None]) @ self.Z.mT


def descend(
    loss: BatchRestriction,
    penalties: Penalties,
    x: Tensor,
    lam: Tensor,
    accuracy: float,
    floor: Tensor,
    step: Callable[..., tuple[Tensor, Tensor, Tensor]],
    searching: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method. In a search for a size, each quadratic model also chooses its own λ."""
    found = x.clone()
    lambdas = lam.clone()
    live = torch.arange(len(x), device=x.device)
    ended = lam[:, 0] >= 0
    settled = torch.full_like(live, not searching, dtype=torch.bool)
    eta = loss.predictor(x)
    value = None
    start = lam
    for _ in range(_NEWTON_STEPS):
        gradient = loss.gradient(eta)
        slack = accuracy * lam + floor[live]
        error = penalties.violation(x, gradient, lam)[:, None]
        # A search that has fallen this far needs other columns first.
        going = (
            ((error > slack)[:, 0] | ~settled) & (ended[live] | (lam > start[live] / 2)[:, 0])
        ).nonzero()[:, 0]
        if 3 * len(going) <= 2 * len(x):
            found[live] = x
            lambdas[live] = lam
            if not len(going):
                return found, lambdas, ended
            live, x, lam, eta, gradient, slack, error = (
                t[going] for t in (live, x, lam, eta, gradient, slack, error)
            )
            loss = loss.take(going)
            penalties = penalties.take(going)
            value = None if value is None else value[going]
        hessian = loss.hessian(eta)
        rough = 0 if loss.loss.quadratic else error * (error / lam).clamp_max(0.03)
        target, new, ended[live] = step(
            hessian, gradient - times(hessian, x), x, lam, live, (slack / 4).clamp_min(rough)
        )
        settled = (new == lam)[:, 0] & ended[live]
        lam = new
        if loss.loss.quadratic:
            found[live] = target
            lambdas[live] = lam
            return found, lambdas, ended
        value = loss.value(eta) if value is None else value
        move = times(loss.Z, target - x)
        length = torch.ones_like(lam)
        before = value + penalties.value(x, lam)
        for _ in range(_HALVINGS):
            trial = x.lerp(target, length)
            value = loss.value(eta + length * move)
            worse = ~(value + penalties.value(trial, lam) <= before + ROUNDING * before.abs())
            if not (worse & move[:, 0].isfinite()).any():
                break
            length = length.where(~worse[:, None], length / 2)
        x = trial
        eta = eta + length * move
    found[live] = x
    lambdas[live] = lam
    return found, lambdas, ended
