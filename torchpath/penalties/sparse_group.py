"""The sparse group lasso (Simon, Friedman, Hastie and Tibshirani 2013)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..objectives.parametrization import Parametrization
from .base import Terms
from .flat import Equations, ProximalOperator, SeparablePenalty
from .group import Grouped
from .group_norm import LEAST_RADIUS, GroupNorm
from .partition import TINY, Partition

_MAX_ROOT_STEPS = 50
"""Newton steps for the entry λ of the groups. They take about six."""
_ROOT_TOLERANCE = 1e-9
"""Newton's method converges quadratically, so after a relative step this small it is exact."""
_INFINITESIMAL = 1e-100
"""An entry of a group's direction that carries only the sign of an entering coordinate."""


class SparseGroupLasso(Grouped):
    """l1_ratio·‖β‖₁ + (1 − l1_ratio)·Σ_g w_g·‖β_g‖₂, which selects groups and coefficients in them.

    As in `GroupLasso`, w_g is the square root of the number of coefficients in group g, and a size
    counts groups. The path is solved on a grid.

    Args:
        groups: one label for each feature. With several outputs, a group spans them all. By
            default each feature is a group, so the outputs share few features and each output
            uses only some of them.
        l1_ratio: from 0, which is the group lasso, to 1, which is the lasso.
        positive: whether every coefficient must be at least 0.
    """

    def __init__(
        self, groups: inputs.Data = None, l1_ratio: float | Tensor = 0.5, positive: bool = False
    ) -> None:
        super().__init__(groups)
        del self.weights  # A file stores the attributes as the arguments of this constructor.
        inputs.number("l1_ratio", l1_ratio, 0, 1, "[]")
        if getattr(positive, "ndim", 0) or positive not in (True, False):
            raise InputError(f"positive must be True or False, not {positive!r}")
        self.l1_ratio = l1_ratio
        self.positive = bool(positive)

    def _bind(
        self, parametrization: Parametrization, device: torch.device
    ) -> tuple[SeparablePenalty, Terms]:
        whole, terms = super()._bind(parametrization, device)
        assert isinstance(whole, GroupNorm)
        parts = whole.parts
        if self.l1_ratio == 1:  # With no group norm, one of two equal columns must enter alone.
            parts = Partition(torch.arange(len(whole.weights), device=device))
        groups = GroupNorm(whole.weights * (1 - self.l1_ratio), parts, None)
        l1 = (~whole.free).double() * self.l1_ratio
        return SparseGroupNorm(l1, groups, self.positive), terms


@dataclass(eq=False)
class SparseGroupNorm(SeparablePenalty):
    """Σ l1·|x| + `groups`, over x ≥ 0 if `nonnegative`.

    Working sets hold whole groups. Inside a nonzero group the norm is smooth, so each coordinate
    enters and leaves alone, as in the lasso.
    """

    l1: Tensor
    groups: GroupNorm
    nonnegative: bool = False
    has_knots = False

    def __post_init__(self) -> None:
        self.parts = self.groups.parts
        self.weights = self.l1 + self.groups.weights
        self.free = self.weights == 0

    def restrict(self, index: Tensor) -> SparseGroupNorm:
        if len(index) == len(self.weights):
            return self
        return SparseGroupNorm(self.l1[index], self.groups.restrict(index), self.nonnegative)

    def completed(self, index: Tensor) -> Tensor:
        return self.parts.completed(index)

    def group_norm(self, values: Tensor) -> Tensor:
        return self.groups.group_norm(values)

    def support(self, x: Tensor) -> Tensor:
        return (x != 0) | self.free

    def feasible(self, x: Tensor) -> Tensor:
        return x.where(self.free, x.clamp_min(0)) if self.nonnegative else x

    def _correlation(self, g: Tensor) -> Tensor:
        """How fast the loss falls as each coordinate leaves zero on an allowed side."""
        return -g if self.nonnegative else g.abs()

    @cached_property
    def _group_weights(self) -> tuple[Tensor, Tensor]:
        """The ℓ1 weight and the ℓ2 weight of each group."""
        return self.parts.mean(self.l1), self.parts.mean(self.groups.weights)

    def entry_lambda(self, g: Tensor) -> Tensor:
        """The root of ‖(correlation − λ·l1)₊‖ = λ·w in each group.

        The difference is convex and decreasing in λ, so Newton's method rises to it from 0.
        """
        parts = self.parts
        l1, width = self._group_weights
        correlation = self._correlation(g).clamp_min(0) * ~self.free
        lam = torch.zeros_like(parts.total(correlation))
        for _ in range(_MAX_ROOT_STEPS):
            excess = torch.addcmul(correlation, parts.each(lam), self.l1, value=-1).clamp_min_(0)
            length = parts.total(excess.square()).sqrt_()
            slope = width + l1 * parts.total(excess) / length.clamp_min(TINY)
            step = (length - lam * width) / slope.clamp_min_(TINY)
            lam = lam + step
            if not (step > _ROOT_TOLERANCE * lam).any():
                break
        return parts.each(lam)

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        length = self.group_norm(x)
        excess = self._correlation(g).sub(self.l1, alpha=lam).clamp_min_(0)
        group_excess = self.group_norm(excess).sub_(self.groups.weights, alpha=lam).clamp_min_(0)
        at_zero = torch.where(length > 0, excess, group_excess * (excess > 0))
        slope = self.l1 * x.sign() + self.groups.weights * x / length.clamp_min(TINY)
        return torch.where(self.support(x), torch.add(g, slope, alpha=lam).abs_(), at_zero)

    def model(self, x: Tensor, g: Tensor, lam: float, h: Tensor) -> tuple[Tensor, Equations]:
        """The group lasso's model, with the ℓ1 slope added to g. The signs of u are the orthant."""
        outward = torch.ones_like(g) if self.nonnegative else -g.sign()
        signs = torch.where(x == 0, outward, x.sign())
        shifted = torch.addcmul(g, self.l1, signs, value=lam)
        # A coordinate whose correlation is under its ℓ1 weight has no part in a group's direction.
        movable = self.support(x) | (shifted * signs < 0)
        u, equations = self.groups.model(x, shifted * movable, lam, h)
        orthant = torch.where(u == 0, _INFINITESIMAL * signs, u).copysign(signs)
        return orthant, equations._replace(slope=equations.slope + self.l1 * signs)

    def proximal_operator(self, outputs: int) -> ProximalOperator | None:
        # At an l1_ratio of 1 each coordinate is its own group, so a working set may split a row.
        lacks_group_norm = ((self.l1 > 0) & (self.groups.weights == 0)).any()
        if lacks_group_norm or (rows := self.groups.row_groups(outputs)) is None:
            return None
        parts = Partition(rows[0])
        weights = rows[1][:, None]
        l1 = self.l1[::outputs, None]

        def apply(table: Tensor, steps: Tensor) -> Tensor:
            """Shrink each coordinate, and then each group."""
            threshold = steps * l1
            shrunk = table - table.clamp(-threshold, threshold)
            shrunk = self.feasible(shrunk.view(-1)).view_as(table)
            length = parts.sum(shrunk.square().sum(1)).sqrt_().clamp_min_(TINY)[:, None]
            return shrunk.mul_((length - steps * weights).clamp_min_(0).div_(length))

        return ProximalOperator(apply, parts)

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        return self.l1 * u.sign() + self.groups.weights * self.parts.polar(x)[1]

    def radial(self, v: Tensor, u: Tensor) -> Tensor:
        return v * u.sign()

    def blocked(self, target: Tensor, u: Tensor) -> Tensor:
        return (super().blocked(target, u) | self.groups.blocked(target, u)) & ~self.free

    def rounded(self, x: Tensor, lam: float, h: Tensor) -> Tensor:
        """x, with each group set to zero whose norm is under the least radius of `model`.

        A step that stops one coordinate at zero can leave its group that small. Further steps would
        shrink the group for ever, and each would be too short to help.
        """
        return x.masked_fill(self.group_norm(x * h) < LEAST_RADIUS * lam * self.groups.weights, 0.0)

    def reach(self, x: Tensor, step: Tensor, u: Tensor) -> Tensor:
        return torch.minimum(super().reach(x, step, u), self.groups.reach(x, step, u))

    def change(self, x: Tensor, new: Tensor) -> Tensor:
        return self.l1 @ (new.abs() - x.abs()) + self.groups.change(x, new)
