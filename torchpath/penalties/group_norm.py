"""The equations and slacks of the group penalties."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..linalg.cg import Operator
from .flat import ActiveSystem, Equations, HessianRows, Lambda, SeparablePenalty
from .partition import TINY, Partition

LEAST_RADIUS = 1e-10
"""A group's curvature λw/radius is capped at h over this, so that rounding does not swamp h."""


@dataclass
class _NormHessian:
    """strength·(I − uuᵀ) within each group."""

    parts: Partition
    strength: Tensor
    u: Tensor

    def project(self, v: Tensor) -> Tensor:
        return v - self.u * self.parts.sum(self.u * v)

    def times(self, v: Tensor) -> Tensor:
        return self.strength * self.project(v)

    def block(self, index: Tensor) -> Tensor:
        group = self.parts.group[index]
        u = self.u[index]
        strength = self.strength[index]
        block = torch.outer(-strength * u, u).mul_(group[:, None] == group)
        block.diagonal().add_(strength)
        return block

    def jacobi(self, h: Tensor) -> Operator:
        inverse = 1 / (h + self.strength)
        spike = self.u * inverse
        gain = spike * self.strength / self.parts.sum(spike * self.u * h).clamp_min(TINY)
        return lambda r: torch.addcmul(r * inverse, gain, self.parts.sum(spike * r))

    def polar(self) -> tuple[Tensor, Tensor]:
        return self.strength, self.u


class GroupNorm(SeparablePenalty):
    """Σ weight·‖x_g‖, or with a `variant` one of the least angle walks."""

    def __init__(self, weights: Tensor, parts: Partition, variant: str | None) -> None:
        self.weights = weights
        self.parts = parts
        self.variant = variant
        self.free = weights == 0
        self.minimises = variant is None
        self.definite = variant != "standard"

    def restrict(self, index: Tensor) -> GroupNorm:
        if len(index) == len(self.weights):
            return self
        return GroupNorm(self.weights[index], Partition(self.parts.group[index]), self.variant)

    def system(self, active: ActiveSet, direction: Tensor, h: Tensor) -> ActiveSystem:
        kind = _Frozen if self.variant in ("l1", "l2") else _Aligned
        return kind(self, active, direction, self.parts.each(self.parts.mean(h)))

    def completed(self, index: Tensor) -> Tensor:
        return self.parts.completed(index)

    def group_norm(self, values: Tensor) -> Tensor:
        return self.parts.sum(values.square()).sqrt()

    def group_gradient_norm(self, g: Tensor) -> Tensor:
        return self.parts.sum(g.abs()) if self.variant == "l1" else self.group_norm(g)

    def entry_lambda(self, g: Tensor) -> Tensor:
        return torch.where(self.free, 0.0, self.group_gradient_norm(g) / self.weights)

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        excess = self.group_gradient_norm(g) - lam * self.weights
        if self.minimises:
            moving = self.group_norm(g + lam * self.weights * self.parts.polar(x)[1])
        else:
            moving = excess.abs()
        return torch.where(self.support(x), moving, excess.clamp_min(0))

    def per_slack(self, values: Tensor) -> Tensor:
        return self.parts.mean(values)

    def model(self, x: Tensor, g: Tensor, lam: float, h: Tensor) -> tuple[Tensor, Equations]:
        moving = self.group_norm(x) > 0
        width = lam * self.weights
        length, u = self.parts.polar(torch.where(moving, x, -g))
        h = self.parts.each(self.parts.mean(h))
        # A group at zero takes the radius that a proximal gradient step would give it.
        radius = torch.where(moving, length, (length - width) / h)
        strength = width / torch.maximum(radius, LEAST_RADIUS * width / h).clamp_min(TINY)
        residual = g + width * u
        return u, Equations(
            residual, residual, self.weights * u, _NormHessian(self.parts, strength, u)
        )

    def radial(self, v: Tensor, u: Tensor) -> Tensor:
        return self.parts.sum(v * u)

    def row_groups(self, outputs: int) -> tuple[Tensor, Tensor] | None:
        if not self.minimises or len(self.weights) % outputs:
            return None
        group = self.parts.group.masked_fill(self.free, -1).view(-1, outputs)
        return (group[:, 0], self.weights[::outputs]) if (group == group[:, :1]).all() else None

    def change(self, x: Tensor, new: Tensor) -> Tensor:
        lengths = (self.group_norm(x) + self.group_norm(new)).clamp_min(TINY)
        return self.weights @ ((new - x) * (new + x) / lengths)


class _GroupSystem(ActiveSystem):
    """One slack per group: λw − ‖v‖ while it is out, and the negative of that while it is in.

    Here v = h·x − g. It is −g at x = 0, and along the path it is parallel to both x and −g. So it
    gives the group's direction smoothly through entry and exit, where x/‖x‖ is undefined.
    """

    def __init__(self, penalty: GroupNorm, active: ActiveSet, direction: Tensor, h: Tensor) -> None:
        self.penalty = penalty
        self.parts = penalty.parts
        self.active = active
        self.direction = direction
        self.h = h
        self.on = active.mask.double()
        self.width = penalty.per_slack(penalty.weights)
        inside = penalty.per_slack(self.on)
        self.sign = (1 - inside - inside * penalty.minimises) * (self.width > 0)

    def _correlation(self, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """The length of v in each group, and that length's gradient in v."""
        v = self.h * x - g
        if self.penalty.variant == "l1":
            return self.parts.total(v.abs()), v.sign()
        length = self.parts.total(v.square()).clamp_min_(TINY).sqrt_()
        return length, v / self.parts.each(length)

    def slacks(self, x: Tensor, g: Tensor, lam: Lambda) -> Tensor:
        return self.sign * (lam * self.width - self._correlation(x, g)[0])

    def rates(self, x: Tensor, g: Tensor, lam: float, dx: Tensor, dg: Tensor) -> Tensor:
        growth = self.parts.total(self._correlation(x, g)[1] * (self.h * dx - dg))
        return -self.sign * (self.width + growth)

    def normal(
        self, i: int, x: Tensor, g: Tensor, lam: Lambda, H: HessianRows
    ) -> tuple[Tensor, Tensor]:
        u = self._correlation(x, g)[1] * (self.parts.group == i)
        hessian = H(range(len(x)))
        return self.sign[i] * (u @ hessian - self.h * u), self.sign[i] * self.width[i]

    def toggled(self, i: int, x: Tensor, g: Tensor, lam: float) -> tuple[ActiveSystem, Tensor]:
        group = self.parts.group == i
        share = -g / self.penalty.group_gradient_norm(g).clamp_min(TINY)
        direction = torch.where(group, share, self.direction)
        system = type(self)(self.penalty, ActiveSet(self.active.mask ^ group), direction, self.h)
        return system, x * system.on

    def exits(self) -> Tensor:
        return self.sign < 0


class _Aligned(_GroupSystem):
    """g + λw·v/‖v‖ = 0: the coefficients of a group are parallel to its gradient."""

    def equations(self, x: Tensor, g: Tensor, lam: Lambda) -> Equations:
        h = self.h
        width = lam * self.penalty.weights
        if not self.penalty.minimises:
            # Past zero, where the group lasso would drop the group, h must be small enough for v
            # to keep its direction. Any such h gives the same path.
            behind = self.parts.sum(x * g).clamp_min(TINY)
            h = torch.minimum(h, self.parts.sum(g.square()) / (2 * behind) + self.penalty.free * h)
        length, u = self.parts.polar(h * x - g)
        # h times the radius. Its floor leaves the Jacobian slightly off right at a knot.
        gap = (length - width).abs().maximum(1e-6 * width).clamp_min(TINY)
        if not self.penalty.minimises:
            gap = gap.copysign(length - width)
        ratio = width / gap * self.on
        slope = self.penalty.weights * u * self.on
        penalty_hessian = _NormHessian(self.parts, h * ratio, u)
        residual = g * self.on + lam * slope
        return Equations(
            residual, residual + ratio * penalty_hessian.project(residual), slope, penalty_hessian
        )


class _Frozen(_GroupSystem):
    """g + λw·c = 0, for the share c of its gradient with which each group entered."""

    def equations(self, x: Tensor, g: Tensor, lam: Lambda) -> Equations:
        slope = self.penalty.weights * self.direction * self.on
        residual = g * self.on + lam * slope
        return Equations(residual, residual, slope, None)
