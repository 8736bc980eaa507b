"""What a tracker may ask of a penalty.

A `Penalty` is what users write. Bound to the coordinates of a loss it becomes a `Rule`, and a rule
with an active set is a `Face`: smooth equations, and slacks that stay positive along a segment.
Everywhere, x is the point, g the loss's gradient there, and h the diagonal of its Hessian.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .. import inputs
from ..linalg.active import ActiveSet
from ..linalg.cg import Operator
from ..readouts import Readout

Lambda = Tensor | float
Rows = Callable[[Iterable[int]], Tensor]
"""Returns the Hessian with at least the given rows filled in."""


class Stiffness(Protocol):
    """The penalty's own Hessian K."""

    def times(self, v: Tensor) -> Tensor: ...

    def block(self, index: Tensor) -> Tensor: ...

    def jacobi(self, h: Tensor) -> Operator:
        """The inverse of diag(h) + K."""


class Equations(NamedTuple):
    """The conditions residual = 0, linearised as (H + K)·δx + slope·δλ = −rhs."""

    residual: Tensor
    rhs: Tensor
    slope: Tensor
    stiffness: Stiffness | None


class Face(ABC):
    """An active set. Slacks are in the gradient's units; one that is always 0 stands for none."""

    active: ActiveSet
    on: Tensor
    """The active set as ones and zeros."""
    direction: Tensor
    """With `active`, all that is needed to rebuild the face."""

    @abstractmethod
    def equations(self, x: Tensor, g: Tensor, lam: Lambda) -> Equations: ...

    @abstractmethod
    def slacks(self, x: Tensor, g: Tensor, lam: Lambda) -> Tensor: ...

    @abstractmethod
    def rates(self, x: Tensor, g: Tensor, lam: float, dx: Tensor, dg: Tensor) -> Tensor:
        """How the slacks change as λ falls by 1, x moves by dx and g by dg."""

    @abstractmethod
    def normal(self, i: int, x: Tensor, g: Tensor, lam: Lambda, H: Rows) -> tuple[Tensor, Tensor]:
        """The derivatives of slack i in x and in λ, for the Hessian H."""

    @abstractmethod
    def toggled(self, i: int, x: Tensor, g: Tensor, lam: float) -> tuple[Face, Tensor]:
        """The face across slack i, and x with whatever leaves set to zero."""

    @abstractmethod
    def exits(self) -> Tensor:
        """A mask of the slacks that make something leave."""

    def clean(self, x: Tensor) -> Tensor:
        """x without the entries that rounding has left on the wrong side of zero."""
        return x


class Rule(ABC):
    """A penalty on flat coordinates. A unit is what enters as one: a coordinate or a group."""

    weights: Tensor
    """The weight of each coordinate's unit."""
    free: Tensor
    """A mask of the coordinates that are always active."""
    minimises = True
    """False for least angle regression, which is a walk and not an optimisation problem."""
    convex = True
    straight = False
    """Whether a quadratic loss has a piecewise linear path."""
    definite = True
    """Whether K is positive semidefinite."""

    @abstractmethod
    def restrict(self, index: Tensor) -> Rule: ...

    @abstractmethod
    def face(self, active: ActiveSet, direction: Tensor, h: Tensor) -> Face: ...

    @abstractmethod
    def pressure(self, g: Tensor) -> Tensor:
        """The λ under which each coordinate's unit cannot stay at zero; 0 for a weight of 0."""

    @abstractmethod
    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        """By how much each coordinate's unit breaks the optimality conditions."""

    @abstractmethod
    def per_slack(self, values: Tensor) -> Tensor:
        """Values given per coordinate, as one per slack."""

    def pool(self, values: Tensor) -> Tensor:
        """For each coordinate, the length of `values` over its unit."""
        return values.abs()

    def support(self, x: Tensor) -> Tensor:
        """A mask of the units that are nonzero or free."""
        return (self.pool(x) > 0) | self.free

    @abstractmethod
    def model(self, x: Tensor, g: Tensor, lam: float, h: Tensor) -> tuple[Tensor, Equations]:
        """A smooth model of the penalty: each unit's direction u, and the equations along it.

        A unit at zero points against the gradient.
        """

    def slope(self, x: Tensor, u: Tensor) -> Tensor:
        """The penalty's gradient at x, whose units point along u."""
        return self.weights * u

    @abstractmethod
    def radial(self, v: Tensor, u: Tensor) -> Tensor:
        """For each coordinate, the component of v along its unit's direction u."""

    @abstractmethod
    def change(self, x: Tensor, new: Tensor) -> Tensor:
        """penalty(new) − penalty(x), without cancellation."""

    def majorant(self, x: Tensor, lam: float) -> Rule:
        """A convex rule that touches this one at x and lies above it."""
        return self


@dataclass(frozen=True, eq=False)
class Units:
    """What a path keeps of its penalty: the weights, and which coordinates enter together."""

    name: str
    arguments: dict[str, Any]
    """The penalty's class, and what it was made with, as tensors and plain values."""
    weights: Tensor
    """Per coordinate: 0 if it is free, infinite if it is excluded."""
    unit: Tensor
    """Per coordinate: its unit, or −1 for an intercept or a diagonal entry."""
    labels: list[Any] | None
    """The label of each group; None if the units are the coordinates."""

    def of(self, index: Tensor) -> frozenset[int]:
        return frozenset(self.unit[index].tolist()) - {-1}

    def index(self, unit: int, readout: Readout) -> Any:
        return readout.index(unit) if self.labels is None else self.labels[unit]

    def describe(self, unit: int, readout: Readout) -> str:
        if self.labels is None:
            return readout.name(unit)
        by_feature = self.arguments["groups"] is None
        return readout.feature_name(unit) if by_feature else str(self.labels[unit])

    def noun(self, readout: Readout) -> str:
        return readout.noun if self.arguments.get("groups") is None else "groups"

    def norm(self, index: Tensor, values: Tensor) -> Tensor:
        """Σ weight·‖unit‖, for values (..., len(index))."""
        terms = values * self.weights[index]
        if self.labels is None:
            return terms.abs().sum(-1)
        squares = values.new_zeros(*values.shape[:-1], len(self.labels) + 1)
        return squares.index_add(-1, self.unit[index] + 1, terms.square()).sqrt().sum(-1)


class Penalty(ABC):
    """The base class of the penalties."""

    @abstractmethod
    def _bind(self, readout: Readout, device: torch.device) -> tuple[Rule, Units]:
        """The rule on a loss's coordinates. An excluded coordinate has weight 1 in it."""

    def _units(self, weights: Tensor, unit: Tensor, labels: list[Any] | None) -> Units:
        def plain(name: str, value: Any) -> Any:
            if isinstance(value, Mapping):
                return {label: float(value[label]) for label in labels or () if label in value}
            if value is None or isinstance(value, str | bool) or name == "groups":
                return value
            tensor = inputs.dense(name, value, torch.device("cpu"), finite=False).detach()
            return tensor if tensor.ndim else float(tensor)

        arguments = {name: plain(name, value) for name, value in vars(self).items()}
        return Units(type(self).__name__, arguments, weights.detach(), unit, labels)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return repr(value) if isinstance(value, str | int | float) else "…"

        given = {k: v for k, v in vars(self).items() if v is not None and v is not False}
        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in given.items())})"


def read_weights(values: inputs.Data, device: torch.device) -> Tensor:
    weights = inputs.dense("weights", values, device, finite=False)
    rule = "a penalty weight must be 0 (free), positive, or infinite (excluded)"
    inputs.require("weights", weights, weights >= 0, rule)
    return weights


def finite(weights: Tensor) -> Tensor:
    return torch.where(weights.isinf(), 1.0, weights)
