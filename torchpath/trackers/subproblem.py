"""A loss and a penalty on a working set, with its Newton system and its tolerances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import inputs
from ..linalg.active import ActiveSet
from ..linalg.factors import InverseRoot
from ..nodes import Node
from ..objectives.base import Expansion, Objective, Restriction
from ..objectives.quadratic import Quadratic
from ..penalties.base import Face, Rule
from .system import CHEAP, Factored, Iterative, System

ROUNDING = 1e-15
"""The error in gradient j is about this, times √h_j, times `Subproblem.size`."""

_FACTOR_SIZE, _FACTOR_COST = 2500, 150.0
GRID_ADVICE = "pass lambdas=100 for a grid, or end the path sooner with max_active or lambda_min"


class Step(NamedTuple):
    """A node in the coordinates of a working set."""

    lam: float
    x: Tensor
    active: ActiveSet
    direction: Tensor
    knot: bool = True
    restart: bool = False


@dataclass(frozen=True, eq=False)
class Memory:
    """What a working set leaves to the next: the Hessian at x and its factor, if it has them."""

    index: Tensor
    x: Tensor
    hessian: Tensor | None = None
    root: InverseRoot | None = None
    active: ActiveSet | None = None
    debt: float = 0.0


class Subproblem:
    """The problem on the coordinates `index`, set up at x. `previous` lends what it has computed.

    Unless `factored`, a working set that is too costly to factor gets conjugate gradients.
    """

    def __init__(
        self,
        objective: Objective,
        rule: Rule,
        index: Tensor,
        x: Tensor,
        magnitude: float,
        factored: bool,
        previous: Memory | None = None,
    ) -> None:
        self.objective, self.index, self.magnitude = objective, index, magnitude
        self.rule = rule.restrict(index)
        self.original: Restriction = objective.restrict(index)
        self.loss = self.original
        self.system: System
        affordable = objective.shape == "quadratic" or self.loss.cost <= _FACTOR_COST
        if factored or (len(index) <= _FACTOR_SIZE and affordable):
            inputs.require_memory("the active Hessian", len(index), 4, x.device, GRID_ADVICE)
            self.system = self._factored(x, previous)
            self.system.sparing = factored and self.rule.straight and len(index) > 48
            self.system.sparing &= objective.shape == "smooth" and objective.has_value
        else:
            self.system = Iterative(self.loss.at(x))
        weights = self.rule.weights
        self._unit = torch.where(weights > 0, weights.clamp_max(1), 1 / objective.summands)
        self.rescale()

    def _factored(self, x: Tensor, old: Memory | None) -> Factored:
        constant, cost = self.objective.shape == "quadratic", self.loss.cost
        definite = self.objective.has_value and self.rule.definite
        stale = self.objective.shape == "smooth" and definite and cost >= CHEAP
        if old is None or old.hessian is None or not (constant or stale):
            anchor = self.loss.at(torch.zeros_like(x) if constant else x)
            system = Factored(anchor, anchor.hessian(), cost, definite, constant)
        else:
            source = torch.searchsorted(old.index, self.index).clamp_max_(len(old.index) - 1)
            known = old.index[source] == self.index
            anchor = self.loss.at(torch.zeros_like(x) if constant else old.x[source] * known)
            hessian = old.hessian.index_select(0, source).gather(1, source.expand(len(x), -1))
            if len(new := (~known).nonzero()[:, 0]):
                rows = anchor.hessian(new)
                hessian.index_copy_(0, new, rows).index_copy_(1, new, rows.T)
            system = Factored(anchor, hessian, cost, definite, constant)
            system.debt = old.debt
            if old.root is not None and old.active is not None:
                system.factor = old.root.moved(source, known)
                system.active = ActiveSet(old.active.mask[source] & known)
        if constant:
            self.loss = Quadratic(anchor, system.hessian)
        return system

    def memory(self) -> Memory:
        system = self.system
        if not isinstance(system, Factored) or system.known is not None:
            return Memory(self.index, system.anchor.x)
        root = system.factor if isinstance(system.factor, InverseRoot) else None
        return Memory(self.index, system.anchor.x, system.hessian, root, system.active, system.debt)

    def held(self) -> Tensor:
        """The coordinates that a successor must keep if it is to inherit the Hessian's factor."""
        system = self.system
        if not isinstance(system, Factored) or system.cheap:
            return self.index[:0]
        mask = (system.anchor.x != 0) & (not system.constant)
        return self.index[mask if system.active is None else mask | system.active.mask]

    def rescale(self) -> None:
        """Take the units of the coordinates from the system's anchor."""
        system = self.system
        if self.objective.shape == "spline":
            system.measure(self.loss.metric(system.anchor.x).diagonal())
        elif isinstance(system, Factored) and system.known is None:
            system.measure(system.hessian.diagonal())
        else:
            system.measure(system.anchor.diagonal())
        self.scale = system.h.sqrt()
        self.pooled = self.rule.pool(self.scale)

    def size(self, x: Tensor) -> Tensor:
        """The size of the terms that make up the gradient at x, in the units of `scale`."""
        return self.scale @ x.abs() + self.magnitude

    def tolerance(self, allowance: float, size: float) -> Tensor:
        """The error allowed in each gradient: `allowance` (less if lightly weighted) + rounding."""
        return (self._unit * allowance).add_(self.pooled, alpha=ROUNDING * size + 1e-280)

    def face(self, node: Node) -> Face:
        """The active set just below a node."""
        active = ActiveSet(torch.isin(self.index, node.index))
        return self.rule.face(active, node.on(self.index, node.direction), self.system.h)

    def node(self, step: Step) -> Node:
        index = step.active.index
        values, direction = step.x.index_select(0, index), step.direction.index_select(0, index)
        index = self.index.index_select(0, index)
        return Node(step.lam, index, values, direction, step.knot, restart=step.restart)

    def at(self, node: Node) -> Expansion:
        return self.loss.at(node.on(self.index))
