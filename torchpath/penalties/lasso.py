"""Penalties on single coefficients: the lasso, least angle regression and the elastic net."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .. import inputs
from ..linalg.active import ActiveSet
from ..linalg.cg import Operator
from ..objectives.parametrization import Parametrization
from .base import Penalty, Terms, finite, read_weights
from .flat import ActiveSystem, Equations, Lambda, Rows, SeparablePenalty


class Coordinatewise(Penalty):
    """A penalty whose terms are the coefficients."""

    def __init__(self, weights: inputs.Data = None) -> None:
        self.weights = weights

    def _flat(self, weights: Tensor, multiplicity: Tensor) -> SeparablePenalty:
        raise NotImplementedError

    def _bind(
        self, parametrization: Parametrization, device: torch.device
    ) -> tuple[SeparablePenalty, Terms]:
        weights = multiplicity = parametrization.multiplicity(device)
        if self.weights is not None:
            given = parametrization.spread("weights", read_weights(self.weights, device))
            weights = torch.where(multiplicity > 0, given, 0.0) * multiplicity
        term = torch.where(multiplicity > 0, torch.arange(len(weights), device=device), -1)
        return self._flat(finite(weights), multiplicity), self._terms(weights, term, None)


class Lasso(Coordinatewise):
    """Σⱼ weightⱼ·|βⱼ|, over β ≥ 0 if `positive`.

    `weights` has one entry per feature, or the shape of `coef`. A weight of 0 leaves a feature
    unpenalised, and infinity excludes it.
    """

    def __init__(self, weights: inputs.Data = None, positive: bool = False) -> None:
        super().__init__(weights)
        self.positive = bool(positive)

    def _flat(self, weights: Tensor, multiplicity: Tensor) -> SeparablePenalty:
        return L1(weights, multiplicity == 0 if self.positive else weights == 0, self.positive)


class LAR(Coordinatewise):
    """Least angle regression: the lasso's walk, except that a feature never leaves.

    Every active feature keeps |gradientⱼ| = λ·weightⱼ, whatever the sign of its coefficient.
    """

    def _flat(self, weights: Tensor, multiplicity: Tensor) -> SeparablePenalty:
        return L1(weights, weights == 0, minimises=False)


class ElasticNet(Coordinatewise):
    """Σⱼ weightⱼ·(l1_ratio·|βⱼ| + (1 − l1_ratio)·βⱼ²/2), as in glmnet."""

    def __init__(self, l1_ratio: float | Tensor = 0.5, weights: inputs.Data = None) -> None:
        super().__init__(weights)
        inputs.number("l1_ratio", l1_ratio, 0, 1, "(]")
        self.l1_ratio = l1_ratio

    def _flat(self, weights: Tensor, multiplicity: Tensor) -> SeparablePenalty:
        plain = not isinstance(self.l1_ratio, Tensor) and self.l1_ratio == 1
        ridge = None if plain else weights * (1 - self.l1_ratio)
        return L1(weights * self.l1_ratio, weights == 0, ridge=ridge)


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


@dataclass(eq=False)
class L1(SeparablePenalty):
    """Σ weights·|x| + ½·Σ ridge·x²."""

    weights: Tensor
    free: Tensor
    positive: bool = False
    minimises: bool = True
    ridge: Tensor | None = None

    def __post_init__(self) -> None:
        self.piecewise_linear = self.ridge is None

    def restrict(self, index: Tensor) -> L1:
        ridge = None if self.ridge is None else self.ridge[index]
        return replace(self, weights=self.weights[index], free=self.free[index], ridge=ridge)

    def system(self, active: ActiveSet, direction: Tensor, h: Tensor) -> ActiveSystem:
        sides = h.new_tensor([[1.0], [-1.0]])
        bound = ~self.free * h.new_tensor([[1.0], [float(not self.positive)]])
        signs = torch.where(self.free, 1.0, direction.sign()) * active.mask
        nothing = torch.zeros_like(bound)

        def state(sign: float) -> Tensor:
            by_x = sides * bound * h * self.minimises * (sides == sign)
            by_g, by_lam = (nothing, nothing) if sign else (sides * bound, bound * self.weights)
            signed = torch.stack([torch.full_like(h, abs(sign)), torch.full_like(h, sign)])
            return torch.cat([by_x, by_g, by_lam, signed, sign * self.weights[None]])

        states = torch.stack([state(0.0), state(1.0), state(-1.0)])
        table = states.gather(0, (signs.long() % 3).expand(1, 9, -1))[0]
        return _Orthant(self, states, table, active)

    def _correlation(self, g: Tensor) -> Tensor:
        return torch.where(self.free, g.abs(), -g) if self.positive else g.abs()

    @cached_property
    def _reciprocal(self) -> Tensor:
        return torch.where(self.weights > 0, 1 / self.weights, 0.0)

    def entry_lambda(self, g: Tensor) -> Tensor:
        return self._correlation(g) * self._reciprocal

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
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
        signs = torch.where(x == 0, -g, x).sign()
        slope = self.slope(x, signs)
        residual = g + lam * slope
        return signs, Equations(residual, residual, slope, self.penalty_hessian(lam))

    def radial(self, v: Tensor, u: Tensor) -> Tensor:
        return v * u

    def change(self, x: Tensor, new: Tensor) -> Tensor:
        change = self.weights @ (new.abs() - x.abs())
        return change if self.ridge is None else change + self.ridge @ ((new - x) * (new + x)) / 2


class _Orthant(ActiveSystem):
    """A slack per coordinate and sign σ: λw + σg at zero, and σ·h·x while x has that sign."""

    def __init__(self, penalty: L1, states: Tensor, table: Tensor, active: ActiveSet) -> None:
        """Each column of `table` is copied from `states[sign]`, so that a toggle is cheap."""
        self.penalty, self.states, self.table, self.active = penalty, states, table, active
        self.by_x, self.by_g, self.by_lam = table[0:2], table[2:4], table[4:6]
        self.on, self.direction, self.constant = table[6], table[7], table[8]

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

    def normal(self, i: int, x: Tensor, g: Tensor, lam: Lambda, H: Rows) -> tuple[Tensor, Tensor]:
        side, j = divmod(i, len(x))
        if not self.active.host[j]:
            row = H([j])[j]
            return -row if side else row, self.by_lam[side, j]
        normal = torch.zeros_like(x)
        normal[j] = self.by_x[side, j]
        return normal, self.by_lam[side, j]

    def toggled(self, i: int, x: Tensor, g: Tensor, lam: float) -> tuple[ActiveSystem, Tensor]:
        side, j = divmod(i, len(x))
        table, leaves = self.table.clone(), self.active.host[j]
        table[:, j] = self.states[0 if leaves else 1 + side, :, j]
        system = _Orthant(self.penalty, self.states, table, self.active.toggled(j))
        return system, x * system.on if leaves else x

    def exits(self) -> Tensor:
        return self.by_x.view(-1) != 0

    def clean(self, x: Tensor) -> Tensor:
        return x.masked_fill((self.by_x * x).amin(0) < 0, 0.0) if self.penalty.minimises else x
