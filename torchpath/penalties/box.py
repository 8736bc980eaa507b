"""The weighted ℓ1 norm inside a box that holds zero."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from .flat import AT_BOUND, ActiveSystem, Equations, FlatPenalty, Lambda
from .l1 import L1, Orthant

_TOUCHING = 1 - 1e-14
"""A coordinate at this share of its bound is there, but for rounding."""
_ZERO, _UP, _DOWN, _UPPER, _LOWER = range(5)
"""The states of a coordinate: at zero, moving on either side of it, or at either bound."""


@dataclass(eq=False)
class Box(L1):
    """`L1` over lower ≤ x ≤ upper. A free coordinate has no bounds."""

    lower: Tensor = field(kw_only=True)
    upper: Tensor = field(kw_only=True)

    def restrict(self, index: Tensor) -> Self:
        return replace(super().restrict(index), lower=self.lower[index], upper=self.upper[index])

    def _bound(self, u: Tensor) -> Tensor:
        """The bound on the side of zero that u points to."""
        return torch.where(u > 0, self.upper, self.lower)

    def at_bound(self, x: Tensor) -> Tensor:
        return (x.abs() >= _TOUCHING * self._bound(x).abs()) & (x != 0)

    def open_sides(self) -> Tensor:
        return torch.stack([self.upper > 0, self.lower < 0]) & ~self.free

    def _correlation(self, g: Tensor) -> Tensor:
        return torch.where(self._bound(-g) == 0, -g.abs(), g.abs())

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        inward = (
            torch.add(self.with_linear_term(g, lam), self.slope(x, x.sign()), alpha=lam) * x.sign()
        )
        return torch.where(self.at_bound(x), inward.clamp_min(0), super().violation(x, g, lam))

    def interior(self, x: Tensor) -> Tensor:
        return self.support(x) & ~self.at_bound(x)

    def direction(self, x: Tensor) -> Tensor:
        return torch.where(self.at_bound(x), AT_BOUND * x.sign(), x.sign())

    def blocked(self, target: Tensor, u: Tensor) -> Tensor:
        return super().blocked(target, u) | (target * u.sign() >= self._bound(u).abs())

    def projected(self, target: Tensor, u: Tensor) -> Tensor:
        return self.feasible(target.masked_fill(super().blocked(target, u), 0.0))

    def reach(self, x: Tensor, step: Tensor, u: Tensor) -> Tensor:
        outward = torch.where(step * u > 0, (self._bound(u) - x) / step, math.inf)
        return torch.minimum(super().reach(x, step, u), outward)

    def feasible(self, x: Tensor) -> Tensor:
        return torch.where(self.at_bound(x), self._bound(x), x)

    def bounds_alone(self, kept: Tensor) -> Box:
        free = kept & self.lower.isinf() & self.upper.isinf()
        return replace(self, weights=(~kept).double(), free=free, ridge=None)

    def limits(self) -> Tensor:
        return torch.stack([self.upper, self.lower])

    def snapped(self, x: Tensor, share: float) -> Tensor:
        return torch.where(self.at_bound(x * (1 + share)), self._bound(x), x)

    def homogeneous(self, x: Tensor) -> bool:
        return super().homogeneous(x) and bool(((x == 0) | self._bound(x).isinf()).all())

    def states(self, h: Tensor) -> Tensor:
        """Five states. Two more rows hold the constants in the slacks."""
        states = torch.nn.functional.pad(super().states(h), (0, 0, 0, 2, 0, 2))
        ridge = 0.0 if self.ridge is None else self.ridge
        # The slack that takes a coordinate to zero is busy, so the other takes it to its bound.
        sides = ((1.0, self.upper, _UP, _UPPER, 1), (-1.0, self.lower, _DOWN, _LOWER, 0))
        for sign, bound, moving, held, slack in sides:
            exists = bound.isfinite() & (bound != 0)
            distance = bound.abs().where(exists, 0.0)
            states[moving, slack], states[moving, 9 + slack] = -sign * h * exists, h * distance
            states[held, 2 + slack], states[held, 7] = -sign, sign * AT_BOUND
            states[held, 4 + slack] = -(self.weights + ridge * distance)
        return states

    def system(self, active: ActiveSet, direction: Tensor, h: Tensor) -> ActiveSystem:
        states = self.states(h)
        signs = torch.where(self.free, 1.0, direction.sign()) * active.mask
        held = (direction.abs() == AT_BOUND) & active.mask & ~self.free
        state = signs.long() % 3 + 2 * held
        table = states.gather(0, state.expand(1, states.shape[1], -1))[0]
        return _Face(self, states, table, ActiveSet(active.mask & ~held))


class _Face(Orthant):
    """An orthant in which some coordinates are held at their bounds, and are not active."""

    penalty: Box

    @cached_property
    def support(self) -> ActiveSet:
        return ActiveSet(self.direction != 0)

    def equations(self, x: Tensor, g: Tensor, lam: Lambda) -> Equations:
        slope = self.penalty.slope(x, self.direction) * self.on
        residual = (slope * lam).addcmul_(g, self.on)
        return Equations(residual, residual, slope, self.penalty.penalty_hessian(lam))

    def slacks(self, x: Tensor, g: Tensor, lam: Lambda) -> Tensor:
        return super().slacks(x, g, lam).add_(self.table[9:].view(-1))

    def rates(self, x: Tensor, g: Tensor, lam: float, dx: Tensor, dg: Tensor) -> Tensor:
        return super().slacks(dx, dg, -1.0)

    def toggled(self, i: int, x: Tensor, g: Tensor, lam: float) -> tuple[ActiveSystem, Tensor]:
        side, j = divmod(i, len(x))
        across = {
            0.0: (_UP, _DOWN),
            1.0: (_ZERO, _UPPER),
            -1.0: (_LOWER, _ZERO),
            AT_BOUND: (_UP, _UP),
            -AT_BOUND: (_DOWN, _DOWN),
        }
        table = self.table.clone()
        table[:, j] = self.states[across[float(self.direction[j])][side], :, j]
        system = _Face(self.penalty, self.states, table, self.active.toggled(j))
        return system, system._held(x)

    def _held(self, x: Tensor) -> Tensor:
        bound = torch.where(self.direction > 0, self.penalty.upper, self.penalty.lower)
        return torch.where(self.direction.abs() == AT_BOUND, bound, x * self.on)

    def clean(self, x: Tensor) -> Tensor:
        return self.penalty.projected(self._held(x), self.direction)


def constraints(penalty: FlatPenalty, kept: Tensor) -> L1:
    """What is left of a penalty at λ = 0, for the coordinates that are `kept`: any bounds."""
    if penalty.nonnegative:
        upper = torch.full_like(penalty.weights, math.inf)
        penalty = Box(
            penalty.weights, penalty.free, lower=-upper.where(penalty.free, 0.0), upper=upper
        )
    return penalty.bounds_alone(kept) if isinstance(penalty, Box) else L1((~kept).double(), kept)
