"""What a solver or a tracker may ask of a penalty.

Bound to the coordinates of a loss, a `Penalty` becomes a `FlatPenalty`. If that is a sum of terms,
an active set of them has an `ActiveSystem`: smooth equations, and slacks that stay positive along a
segment. Everywhere, x is the point, g the loss's gradient there, and h the diagonal of its Hessian.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from torch import Tensor

from ..linalg.active import ActiveSet
from ..linalg.cg import Operator
from .partition import Partition

Lambda = Tensor | float
HessianRows = Callable[[Iterable[int]], Tensor]
"""Returns the loss's Hessian, with at least the given rows filled in."""
AT_BOUND = 2.0
"""The size of the direction of a coordinate that is held at a nonzero bound. Others have ±1."""


class PenaltyHessian(Protocol):
    """The penalty's own Hessian K."""

    def times(self, v: Tensor) -> Tensor: ...

    def block(self, index: Tensor) -> Tensor: ...

    def jacobi(self, h: Tensor) -> Operator:
        """The inverse of diag(h) + K."""

    def polar(self) -> tuple[Tensor, Tensor]:
        """The s and u, one entry a coordinate, with which K is s·(I − uuᵀ) within each term."""


class ProximalOperator(NamedTuple):
    """`apply(v, t)` minimises Σ (x − v)²/2t + penalty(x) over a table (features, outputs).

    The steps t include λ. They are (features, 1), and must be equal within each of the `parts`.
    """

    apply: Callable[[Tensor, Tensor], Tensor]
    parts: Partition


class Equations(NamedTuple):
    """The conditions residual = 0, linearised as (H + K)·δx + slope·δλ = −rhs."""

    residual: Tensor
    rhs: Tensor
    slope: Tensor
    penalty_hessian: PenaltyHessian | None


class ActiveSystem(ABC):
    """An active set. Slacks are in the gradient's units; one that is always 0 stands for none."""

    active: ActiveSet
    on: Tensor
    """The active set as ones and zeros."""
    direction: Tensor
    """With `support`, all that is needed to rebuild the system."""

    @property
    def support(self) -> ActiveSet:
        """The active coordinates, and any others that are held away from zero."""
        return self.active

    @abstractmethod
    def equations(self, x: Tensor, g: Tensor, lam: Lambda) -> Equations: ...

    @abstractmethod
    def slacks(self, x: Tensor, g: Tensor, lam: Lambda) -> Tensor: ...

    @abstractmethod
    def rates(self, x: Tensor, g: Tensor, lam: float, dx: Tensor, dg: Tensor) -> Tensor:
        """How the slacks change as λ falls by 1, x moves by dx and g by dg."""

    @abstractmethod
    def normal(
        self, i: int, x: Tensor, g: Tensor, lam: Lambda, H: HessianRows
    ) -> tuple[Tensor, Tensor]:
        """The derivatives of slack i in x and in λ, for the Hessian H."""

    @abstractmethod
    def toggled(self, i: int, x: Tensor, g: Tensor, lam: float) -> tuple[ActiveSystem, Tensor]:
        """The system across slack i, and x with whatever leaves set to zero."""

    @abstractmethod
    def exits(self) -> Tensor:
        """A mask of the slacks that make something leave."""

    def clean(self, x: Tensor) -> Tensor:
        """x without the entries that rounding has left on the wrong side of zero."""
        return x


class FlatPenalty(ABC):
    """A penalty on flat coordinates."""

    weights: Tensor
    """The weight of each coordinate's term."""
    free: Tensor
    """A mask of the coordinates that are always active."""
    minimises = True
    """False for least angle regression, which is a walk and not an optimisation problem."""
    convex = True
    has_knots = True
    """Whether a tracker can follow its knots. If not, its path is solved on a grid."""
    has_terms = True
    """Whether it is known to be a sum over groups of coordinates, so that it can be screened."""
    nonnegative = False
    """Whether it is infinite wherever a penalised coordinate is negative."""
    piecewise_linear = False
    """Whether a quadratic loss has a piecewise linear path."""

    @property
    def unpenalised(self) -> Tensor:
        """A mask of the free coordinates, and of those that only a bound holds."""
        return self.free | (self.weights == 0)

    def couples(self, some: Tensor) -> bool:
        """Whether the coordinates of a mask can draw the others away from zero."""
        return False

    @abstractmethod
    def restrict(self, index: Tensor) -> FlatPenalty:
        """The penalty on some coordinates, with the others at zero."""

    def completed(self, index: Tensor) -> Tensor:
        """Some increasing coordinates, together with the rest of their terms."""
        return index

    @abstractmethod
    def entry_lambda(self, g: Tensor) -> Tensor:
        """The λ under which each coordinate's term cannot stay at zero; 0 for a weight of 0."""

    @abstractmethod
    def first_knot(self, g: Tensor) -> float:
        """The least λ at which every penalised coordinate can stay at zero."""

    @abstractmethod
    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        """By how much each coordinate's term breaks the optimality conditions."""

    @abstractmethod
    def change(self, x: Tensor, new: Tensor) -> Tensor:
        """penalty(new) − penalty(x), without cancellation."""

    def direction(self, x: Tensor) -> Tensor:
        """What a tracker needs, beside the support, to build the active set of x."""
        return x.sign()

    def feasible(self, x: Tensor) -> Tensor:
        """The nearest point at which the penalty is finite. It is differentiable in any bounds."""
        return x


class SeparablePenalty(FlatPenalty):
    """A sum of terms, each of which enters as one: a coordinate or a group."""

    definite = True
    """Whether K is positive semidefinite."""

    @abstractmethod
    def restrict(self, index: Tensor) -> SeparablePenalty: ...

    def system(self, active: ActiveSet, direction: Tensor, h: Tensor) -> ActiveSystem:
        """The equations and slacks of an active set, if the penalty `has_knots`."""
        raise NotImplementedError

    def first_knot(self, g: Tensor) -> float:
        return float(self.entry_lambda(g).max())

    def per_slack(self, values: Tensor) -> Tensor:
        """Values given per coordinate, as one per slack, if the penalty `has_knots`."""
        raise NotImplementedError

    def group_norm(self, values: Tensor) -> Tensor:
        """For each coordinate, the length of `values` over its term."""
        return values.abs()

    def whole_terms(self, mask: Tensor) -> Tensor:
        """A mask of every term that has a coordinate in this one."""
        return self.group_norm(mask.double()) > 0

    def support(self, x: Tensor) -> Tensor:
        """A mask of the terms that are nonzero or free."""
        return (self.group_norm(x) > 0) | self.free

    @abstractmethod
    def model(self, x: Tensor, g: Tensor, lam: float, h: Tensor) -> tuple[Tensor, Equations]:
        """A smooth model of the penalty: each term's direction u, and the equations along it.

        A term at zero points against the gradient.
        """

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        """The penalty's gradient at x, whose terms point along u."""
        return self.weights * u

    @abstractmethod
    def radial(self, v: Tensor, u: Tensor) -> Tensor:
        """For each coordinate, the component of v along its term's direction u."""

    def interior(self, x: Tensor) -> Tensor:
        """A mask of the terms around which the penalty is smooth."""
        return self.support(x)

    def blocked(self, target: Tensor, u: Tensor) -> Tensor:
        """A mask of the terms that leave the domain of the model along u to reach `target`."""
        return (self.radial(target, u) <= 0) & ~self.free

    def projected(self, target: Tensor, u: Tensor) -> Tensor:
        """`target`, with each blocked term at the edge that blocks it."""
        return target.masked_fill(self.blocked(target, u), 0.0)

    def rounded(self, x: Tensor, lam: float, h: Tensor) -> Tensor:
        """x, without any term that is so close to zero that Newton's method would stall."""
        return x

    def reach(self, x: Tensor, step: Tensor, u: Tensor) -> Tensor:
        """For each coordinate, the multiple of `step` at which its term is blocked."""
        shrink = -self.radial(step, u)
        return (self.radial(x, u) / shrink).masked_fill_((shrink <= 0) | self.free, math.inf)

    def homogeneous(self, x: Tensor) -> bool:
        """Whether the penalty grows in proportion along the ray through x."""
        return self.piecewise_linear and self.convex and self.minimises

    def row_groups(self, outputs: int) -> tuple[Tensor, Tensor] | None:
        """Each row's group and weight, if this is Σ weight·‖rows‖ of a table of `outputs`."""
        return None

    def proximal_operator(self, outputs: int) -> ProximalOperator | None:
        """The penalty's operator, if it has one and each of its groups spans all the `outputs`."""
        return None

    def majorant(self, x: Tensor, lam: float) -> SeparablePenalty:
        """A convex penalty that touches this one at x and lies above it."""
        return self
