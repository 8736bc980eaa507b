"""Many small lasso problems at once, each on a quadratic, by an active-set method.

Every tensor has the problems first. A problem that is done leaves the batch.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

_BASE_STEPS = 30
"""Steps that any problem may take. One that runs out is cycling, and is solved alone."""
_STEPS_PER_COORDINATE = 3
"""Further steps that a problem may take for each coordinate of its working set."""
_ENTERING = 3
"""Columns that are alike push each other out, so few enter in one step."""
_FLOOR = 1e-12
"""A share of the diagonal, which keeps twin columns apart."""
_SIZE_RATIO = 1.016
"""A search for a size ends when one more term is active at λ over this ratio."""
_TIE_RATIO = 1 + 1e-7
"""Knots within this ratio of each other count as one."""
_MAX_STEP_RATIO = 1.5
"""The most that λ changes in one step of a search."""
_MAX_FALL_RATIO = 4.0
"""The most that λ falls in the whole of a search."""


class Penalties(NamedTuple):
    """Σ λ·l1·|x| + (λ·l2 + ridge)·x²/2 over lower ≤ x ≤ upper, each (problems, coordinates).

    A violation of the optimality conditions is measured in `unit`.
    """

    l1: Tensor
    l2: Tensor
    ridge: Tensor
    lower: Tensor
    upper: Tensor
    unit: Tensor

    def take(self, which: Tensor | slice) -> Self:
        return type(self)(*(part[which] for part in self))

    def value(self, x: Tensor, lam: Tensor) -> Tensor:
        return (lam * self.l1 * x.abs() + (lam * self.l2 + self.ridge) * x.square() / 2).sum(1)

    def violation(self, x: Tensor, gradient: Tensor, lam: Tensor) -> Tensor:
        """The largest for each problem, given the loss's gradient."""
        smooth = gradient + (lam * self.l2 + self.ridge) * x
        return (_steepest(x, smooth, lam * self.l1, self.lower, self.upper).abs() / self.unit).amax(
            1
        )


def times(hessian: Tensor, x: Tensor) -> Tensor:
    return torch.bmm(x[:, None], hessian)[:, 0]


def _steepest(x: Tensor, gradient: Tensor, l1: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The subgradient of least norm."""
    rising = (gradient + l1.where(x >= 0, -l1)).clamp_max_(0).mul_(x < upper)
    falling = (gradient + l1.where(x > 0, -l1)).clamp_min_(0).mul_(x > lower)
    return rising.add_(falling)


def _newton(hessian: Tensor, slope: Tensor, moving: Tensor) -> Tensor:
    """The step on the `moving` coordinates. It is NaN where their block is indefinite."""
    kept, order = moving.to(slope.dtype).sort(dim=1, descending=True, stable=True)
    width = max(1, int(moving.sum(1).max()))
    kept = kept[:, :width]
    order = order[:, :width]
    # The rest are pointed at the first coordinate of the block, and then masked out.
    places = (order[:, :, None] * slope.shape[1] + order[:, None]).flatten(1)
    block = hessian.flatten(1).gather(1, places).view(-1, width, width)
    block.mul_(kept[:, :, None]).mul_(kept[:, None])
    block.diagonal(dim1=1, dim2=2).mul_(1 + _FLOOR).add_(1 - kept + 1e-300)
    factor, failed = torch.linalg.cholesky_ex(block)
    half = torch.linalg.solve_triangular(
        factor, (slope.gather(1, order) * kept)[..., None], upper=False
    )
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    return torch.zeros_like(slope).scatter_(
        1, order, step.neg_().masked_fill_(failed[:, None] != 0, math.nan)
    )


def minimum(
    hessian: Tensor, linear: Tensor, penalties: Penalties, lam: Tensor, x: Tensor, slack: Tensor
) -> Tensor:
    """The minima of xᵀHx/2 + linearᵀx + penalty, to a violation of `slack`. λ is (problems, 1)."""
    found = x.clone()
    live = torch.arange(len(x), device=x.device)
    width = x.shape[1]
    l1 = lam * penalties.l1
    lower = penalties.lower
    upper = penalties.upper
    limit = slack * penalties.unit
    hessian = hessian.clone()
    hessian.diagonal(dim1=1, dim2=2).add_(lam * penalties.l2 + penalties.ridge)
    gradient = times(hessian, x) + linear
    scale = hessian.diagonal(dim1=1, dim2=2).clamp_min(1e-300).rsqrt()
    for _ in range(_BASE_STEPS + _STEPS_PER_COORDINATE * width):
        slope = _steepest(x, gradient, l1, lower, upper)
        wrong = slope.abs() > limit
        going = wrong.any(1).nonzero()[:, 0]
        if 4 * len(going) <= 3 * len(x):
            found[live] = x
            if not len(going):
                return found
            parts = live, x, gradient, slope, wrong, hessian, l1, lower, upper, limit, scale
            live, x, gradient, slope, wrong, hessian, l1, lower, upper, limit, scale = (
                p.index_select(0, going) for p in parts
            )
        inside = ((x != 0) | (l1 == 0)) & (x > lower) & (x < upper)
        gain = slope.abs() * scale
        # While the terms inside are far from their own optimum, a violation outside means little.
        outside = gain * (wrong & ~inside & (gain > (gain * inside).amax(1, keepdim=True)))
        entering = (outside >= outside.topk(min(_ENTERING, width)).values[:, -1:]) & (outside > 0)
        entering |= wrong & ~inside & ~(wrong & inside | entering).any(1, keepdim=True)
        step = _newton(hessian, slope, inside | entering)
        while len(again := (backwards := entering & (step * slope > 0)).any(1).nonzero()[:, 0]):
            entering &= ~backwards
            step[again] = _newton(hessian[again], slope[again], (inside | entering)[again])
        # The piece on which the penalty is linear ends at zero, and at the bounds.
        side = torch.where(x != 0, x, step) * l1
        low = lower.masked_fill(side > 0, 0.0)
        high = upper.masked_fill(side < 0, 0.0)
        clipped = (x + step).clamp_(low, high)
        reach = ((clipped - x) / step).masked_fill_(clipped == x + step, 1.0)
        shortest = reach.amin(1, keepdim=True)
        trials = torch.stack([clipped, clipped.where(reach <= shortest, x + shortest * step)], 1)
        moves = trials - x[:, None]
        changes = torch.bmm(moves, hessian)
        rise = (
            moves * (gradient[:, None] + changes / 2)
            + l1[:, None] * (trials.abs() - x.abs()[:, None])
        ).sum(2)
        far = rise[:, :1] < rise[:, 1:]
        x = trials[:, 0].where(far, trials[:, 1])
        gradient = gradient + changes[:, 0].where(far, changes[:, 1])
    found[live] = x
    return found


def with_size(
    hessian: Tensor,
    linear: Tensor,
    penalties: Penalties,
    lam: Tensor,
    x: Tensor,
    accuracy: float,
    size: Tensor,
    counted: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The minima just above where more than `size` of the `counted` coordinates are nonzero.

    It returns them, their λ, and whether each search ended. A λ that already fits is kept.
    """
    high = torch.full_like(lam, math.inf)
    low = torch.zeros_like(lam)
    floor = lam / _MAX_FALL_RATIO
    best = x.clone()
    x = x.clone()
    lam = lam.clone()
    reached = torch.zeros_like(size)
    live = torch.arange(len(x), device=x.device)
    ratio = _SIZE_RATIO
    for trial in range(100):
        at = lam[live]
        x[live] = found = minimum(
            hessian[live], linear[live], penalties.take(live), at, x[live], accuracy * at
        )
        count = ((found != 0) & counted[live]).sum(1, keepdim=True)
        within = count <= size[live]
        high[live] = at.where(within, high[live])
        low[live] = low[live].where(within, at)
        best[live] = found.where(within, best[live])
        reached[live] = count.where(within, reached[live])
        # Only the λ that came in may be kept with the whole margin, so that later calls keep
        # theirs.
        near = _SIZE_RATIO * _TIE_RATIO if trial < 2 else math.sqrt(_SIZE_RATIO)
        ended = high <= low * torch.where(reached == size, near, _TIE_RATIO)
        if not len(live := (~ended & (high > floor))[:, 0].nonzero()[:, 0]):
            break
        lam = torch.where(
            low == 0, high / ratio, torch.where(high.isinf(), low * ratio, (low * high).sqrt())
        )
        ratio = min(_MAX_STEP_RATIO, ratio**5)
    return best, high, ended[:, 0]
