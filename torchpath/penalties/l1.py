"""The weighted ℓ1 norm on flat coordinates, and the equations and slacks of an orthant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..linalg.active import ActiveSet
from ..linalg.cg import Operator
from .flat import ActiveSystem, Equations, HessianRows, Lambda, SeparablePenalty


@dataclass
class _Ridge:
    entries: Tensor

    def times(self, v: Tensor) -> Tensor:
        return self.entries * v

    def block(self, index: Tensor) -> Tensor:
        return self.entries[index].diag()

    def jacobi(self, h: Tensor) -> Operator:
        total = h + self.entries
        return lambda r: r / total

    def polar(self) -> tuple[Tensor, Tensor]:
        return self.entries, torch.zeros_like(self.entries)


@dataclass(eq=False)
class L1(SeparablePenalty):
    """Σ weights·|x| + ½·Σ ridge·x² + Σ linear_term·x.

    A free coordinate has no weight, or is sure to be positive. A linear term needs a ridge, and
    only a descent at one λ honours it.
    """

    weights: Tensor
    free: Tensor
    minimises: bool = True
    ridge: Tensor | None = None
    linear_term: Tensor | None = None

    def __post_init__(self) -> None:
        self.piecewise_linear = self.ridge is None

    def restrict(self, index: Tensor) -> Self:
        ridge = None if self.ridge is None else self.ridge[index]
        linear_term = None if self.linear_term is None else self.linear_term[index]
        weights = self.weights[index]
        return replace(
            self, weights=weights, free=self.free[index], ridge=ridge, linear_term=linear_term
        )

    def with_linear_term(self, g: Tensor, lam: float) -> Tensor:
        """The gradient of the loss and the linear term together."""
        return g if self.linear_term is None else torch.add(g, self.linear_term, alpha=lam)

    def open_sides(self) -> Tensor:
        """Whether each coordinate can leave zero upward, and downward: (2, size)."""
        return (~self.free).expand(2, -1)

    def limits(self) -> Tensor:
        """The upper and the lower bound of each coordinate: (2, size)."""
        return torch.outer(self.weights.new_tensor([1.0, -1.0]), self.weights + torch.inf)

    def snapped(self, x: Tensor, share: float) -> Tensor:
        """x, with whatever is within this share of a bound put on it."""
        return x

    def states(self, h: Tensor) -> Tensor:
        """The table of an `Orthant` with every coordinate at zero, positive, and negative."""
        one = torch.ones_like(h)
        nothing = h.new_zeros(2, len(h))
        sides = torch.stack([one, -one])
        open_ = self.open_sides()

        def state(sign: float) -> Tensor:
            by_x = sides * open_ * h * self.minimises * (sides == sign)
            by_g, by_lam = (nothing, nothing) if sign else (sides * open_, open_ * self.weights)
            signed = torch.stack([abs(sign) * one, sign * one, sign * self.weights])
            return torch.cat([by_x, by_g, by_lam, signed])

        return torch.stack([state(0.0), state(1.0), state(-1.0)])

    def system(self, active: ActiveSet, direction: Tensor, h: Tensor) -> ActiveSystem:
        states = self.states(h)
        signs = torch.where(self.free, 1.0, direction.sign()) * active.mask
        table = states.gather(0, (signs.long() % 3).expand(1, states.shape[1], -1))[0]
        return Orthant(self, states, table, active)

    def _correlation(self, g: Tensor) -> Tensor:
        return g.abs()

    @cached_property
    def _reciprocal(self) -> Tensor:
        return torch.where((self.weights > 0) & ~self.free, 1 / self.weights, 0.0)

    def entry_lambda(self, g: Tensor) -> Tensor:
        return self._correlation(g) * self._reciprocal

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        g = self.with_linear_term(g, lam)
        excess = self._correlation(g).sub(self.weights, alpha=lam)
        if self.minimises:
            moving = torch.add(g, self.slope(x, x.sign()), alpha=lam).abs_()
        else:
            moving = excess.abs()
        return torch.where(x == 0, excess.clamp_min(0), moving)

    def per_slack(self, values: Tensor) -> Tensor:
        return torch.cat([values, values])

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        slope = self.weights * u
        return slope if self.ridge is None else slope + self.ridge * x

    def penalty_hessian(self, lam: Lambda) -> _Ridge | None:
        return None if self.ridge is None else _Ridge(lam * self.ridge)

    def model(self, x: Tensor, g: Tensor, lam: float, h: Tensor) -> tuple[Tensor, Equations]:
        g = self.with_linear_term(g, lam)
        signs = torch.where(x == 0, -g, x).sign()
        slope = self.slope(x, signs)
        residual = g + lam * slope
        return signs, Equations(residual, residual, slope, self.penalty_hessian(lam))

    def radial(self, v: Tensor, u: Tensor) -> Tensor:
        return v * u

    def change(self, x: Tensor, new: Tensor) -> Tensor:
        change = self.weights @ (new.abs() - x.abs())
        if self.linear_term is not None:
            change = change + self.linear_term @ (new - x)
        return change if self.ridge is None else change + self.ridge @ ((new - x) * (new + x)) / 2


class Orthant(ActiveSystem):
    """A slack per coordinate and sign σ: λw + σg at zero, and σ·h·x while x has that sign."""

    def __init__(self, penalty: L1, states: Tensor, table: Tensor, active: ActiveSet) -> None:
        """Each column of `table` is copied from `states[sign]`, so that a toggle is cheap."""
        self.penalty = penalty
        self.states = states
        self.table = table
        self.active = active
        self.by_x = table[0:2]
        self.by_g = table[2:4]
        self.by_lam = table[4:6]
        self.on = table[6]
        self.direction = table[7]
        self.constant = table[8]

    def equations(self, x: Tensor, g: Tensor, lam: Lambda) -> Equations:
        slope = (
            self.constant if self.penalty.ridge is None else self.penalty.slope(x, self.direction)
        )
        residual = (slope * lam).addcmul_(g, self.on)
        return Equations(residual, residual, slope, self.penalty.penalty_hessian(lam))

    def slacks(self, x: Tensor, g: Tensor, lam: Lambda) -> Tensor:
        return (self.by_lam * lam).addcmul_(self.by_x, x).addcmul_(self.by_g, g).view(-1)

    def rates(self, x: Tensor, g: Tensor, lam: float, dx: Tensor, dg: Tensor) -> Tensor:
        return self.slacks(dx, dg, -1.0)

    def normal(
        self, i: int, x: Tensor, g: Tensor, lam: Lambda, H: HessianRows
    ) -> tuple[Tensor, Tensor]:
        side, j = divmod(i, len(x))
        if not self.active.host[j]:
            row = H([j])[j]
            return -row if side else row, self.by_lam[side, j]
        normal = torch.zeros_like(x)
        normal[j] = self.by_x[side, j]
        return normal, self.by_lam[side, j]

    def toggled(self, i: int, x: Tensor, g: Tensor, lam: float) -> tuple[ActiveSystem, Tensor]:
        side, j = divmod(i, len(x))
        table = self.table.clone()
        leaves = self.active.host[j]
        table[:, j] = self.states[0 if leaves else 1 + side, :, j]
        system = Orthant(self.penalty, self.states, table, self.active.toggled(j))
        return system, x * system.on if leaves else x

    def exits(self) -> Tensor:
        return self.by_x.view(-1) != 0

    def clean(self, x: Tensor) -> Tensor:
        return x.masked_fill((self.by_x * x).amin(0) < 0, 0.0) if self.penalty.minimises else x
