"""The minimax approximation of a function by a convex quadratic spline (Yuan and Zou, eq. 35)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batched import solve_each


class Splines(NamedTuple):
    """A batch of level + slope·t + ½·c₀·t² + Σₘ ½·(cₘ − cₘ₋₁)·(t − knotsₘ)₊², for curvatures c."""

    level: Tensor
    slope: Tensor
    knots: Tensor
    curvatures: Tensor

    def values(self, t: Tensor) -> Tensor:
        """Evaluate the splines at points t of shape (..., points)."""
        past = (t[..., None] - self.knots[..., None, :]).clamp_min(0)
        kinks = (past.square() @ self.curvatures.diff()[..., None])[..., 0]
        smooth = self.level[..., None] + self.slope[..., None] * t
        return smooth + (self.curvatures[..., :1] * t.square() + kinks) / 2

    def slopes(self, t: Tensor) -> Tensor:
        """The derivative of each spline at its own point of t."""
        past = (t[:, None] - self.knots).clamp_min(0)
        return self.slope + self.curvatures[:, 0] * t + (past * self.curvatures.diff()).sum(1)

    def take(self, index: Tensor) -> Splines:
        return Splines(*(part[index] for part in self))


FAR = (7.0, 8.0, 9.0)
"""Points on each side of [−1, 1] at which a function is assumed to have reached its asymptotes."""


def minimax(t: Tensor, targets: Tensor, count: int, straight: bool) -> Splines:
    """Fit `count` free knots to each row of `targets`, given on an even grid t over [−1, 1].

    With `straight` tails the grid also has the points ∓FAR at its ends, and the tails are parallel
    to the asymptotes there. Gauss–Newton minimises the p-norm of the error while p doubles.
    Curvatures are held as squares, which keeps the spline convex.
    """
    inner = slice(len(FAR), -len(FAR)) if straight else slice(None)
    parameters = _initial(t[inner], targets[:, inner], count)
    slopes = (targets.diff() / t.diff())[:, [0, -1]]

    def feasible(parameters: Tensor) -> Tensor:
        return _straightened(parameters, slopes) if straight else parameters

    parameters = feasible(parameters)
    lengths = t.new_tensor([0.0, 0.03, 0.1, 0.3, 1.0, 2.0, 4.0])[:, None, None]
    for power in (2, 4, 8, 16, 32, 64, 128, 256, 512):
        for _ in range(6):
            error = _unpack(parameters).values(t) - targets
            weights = (error.abs() / error.abs().amax(1, True).clamp_min(1e-300)) ** (power - 2)
            jacobian = _jacobian(parameters, t)
            if straight:
                chain = torch.func.vmap(torch.func.jacrev(_straightened))(parameters, slopes)
                jacobian = jacobian @ chain
            weighted = jacobian.mT * weights[:, None]
            normal = weighted @ jacobian
            diagonal = normal.diagonal(dim1=1, dim2=2)
            diagonal += 1e-9 * diagonal + 1e-14
            step = solve_each(normal, weighted @ error[..., None])[..., 0]
            trials = feasible(parameters - lengths * step.nan_to_num(0, 0, 0) / (power - 1))
            errors = (_unpack(trials).values(t) - targets).abs()
            score = (errors.log() * power).logsumexp(2).nan_to_num(torch.inf)
            ordered = (_unpack(trials).knots.diff() > 0).all(2)
            best = score.masked_fill(~ordered, torch.inf).argmin(0)
            parameters = trials.take_along_dim(best[None, :, None], 0)[0]
    return _unpack(parameters)


def _unpack(parameters: Tensor) -> Splines:
    count = (parameters.shape[-1] - 3) // 2
    level, slope, knots, roots = parameters.split([1, 1, count, count + 1], -1)
    return Splines(level[..., 0], slope[..., 0], knots, roots.square())


def _straightened(parameters: Tensor, slopes: Tensor) -> Tensor:
    """Modify a spline so that its end pieces are lines with the two `slopes`."""
    count = (parameters.shape[-1] - 3) // 2
    level, _, knots, roots = parameters.split([1, 1, count, count + 1], -1)
    inner = roots[..., 1:-1]
    turn = (inner.square() * knots.diff()).sum(-1, keepdim=True)
    inner = inner * (slopes.diff() / turn).sqrt()
    flat = torch.zeros_like(level)
    return torch.cat([level, flat + slopes[..., :1], knots, flat, inner, flat], -1)


def _initial(t: Tensor, targets: Tensor, count: int) -> Tensor:
    """Initial knots at equal increments of ∫|f‴|^⅓, with the mean curvature on each piece."""
    curvature = targets.diff(n=2) / (t[1] - t[0]) ** 2
    density = curvature.diff().abs() ** (1 / 3)
    share = (density + 0.1 * density.mean(1, True) + 1e-3).cumsum(1)
    levels = torch.arange(1, count + 1, dtype=t.dtype, device=t.device) / (count + 1)
    knots = t[2:][torch.searchsorted(share, levels * share[:, -1:])] + 1e-6 * levels
    piece = torch.searchsorted(knots, t[1:-1].repeat(len(targets), 1))
    curvatures = targets.new_zeros(len(targets), count + 1).scatter_reduce(
        1, piece, curvature, "mean", include_self=False
    )
    return torch.cat(
        [targets.new_zeros(len(targets), 2), knots, curvatures.clamp_min(1e-4).sqrt()], 1
    )


def _jacobian(parameters: Tensor, t: Tensor) -> Tensor:
    splines = _unpack(parameters)
    grid = t[None, :, None].expand(len(parameters), -1, 1)
    past = (grid - splines.knots[:, None]).clamp_min(0)
    pieces = -torch.cat([grid, past, torch.zeros_like(grid)], 2).square().diff()
    roots = parameters[:, None, -pieces.shape[2] :]
    by_knot = -past * splines.curvatures.diff()[:, None]
    return torch.cat([torch.ones_like(grid), grid, by_knot, pieces * roots], 2)
