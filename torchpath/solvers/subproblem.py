"""A loss and a penalty on a working set, with its Newton system and its tolerances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import inputs
from ..linalg.active import ActiveSet
from ..linalg.factors import InverseRoot
from ..objectives.base import Expansion, Objective, Restriction, Smoothness
from ..objectives.quadratic import Quadratic
from ..penalties.flat import ActiveSystem, SeparablePenalty
from .linear_solvers import CHEAP, Direct, Iterative, LinearSolver
from .nodes import Node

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
class WarmStart:
    """What a working set leaves to the next: the Hessian at x and its factor, if it has them."""

    index: Tensor
    x: Tensor
    hessian: Tensor | None = None
    root: InverseRoot | None = None
    active: ActiveSet | None = None
    extra_iterations: float = 0.0


class Subproblem:
    """The problem on the coordinates `index`, set up at x. `previous` lends what it has computed.

    Unless `factored`, a working set that is too costly to factor gets conjugate gradients.
    """

    def __init__(
        self,
        objective: Objective,
        penalty: SeparablePenalty,
        index: Tensor,
        x: Tensor,
        magnitude: float,
        factored: bool,
        previous: WarmStart | None = None,
    ) -> None:
        self.objective, self.index, self.magnitude = objective, index, magnitude
        self.penalty = penalty.restrict(index)
        self.original: Restriction = objective.restrict(index)
        self.loss = self.original
        self.solver: LinearSolver
        affordable = objective.smoothness is Smoothness.QUADRATIC or self.loss.cost <= _FACTOR_COST
        if factored or (len(index) <= _FACTOR_SIZE and affordable):
            inputs.require_memory("the active Hessian", len(index), 4, x.device, GRID_ADVICE)
            self.solver = self._factored(x, previous)
            self.solver.lazy_rows = factored and self.penalty.piecewise_linear and len(index) > 48
            self.solver.lazy_rows &= (
                objective.smoothness is Smoothness.SMOOTH and objective.has_value
            )
        else:
            self.solver = Iterative(self.loss.at(x))
        weights = self.penalty.weights
        self._unit = torch.where(weights > 0, weights.clamp_max(1), 1 / objective.summands)
        self.rescale()

    def _factored(self, x: Tensor, old: WarmStart | None) -> Direct:
        constant, cost = self.objective.smoothness is Smoothness.QUADRATIC, self.loss.cost
        definite = self.objective.has_value and self.penalty.definite
        stale = self.objective.smoothness is Smoothness.SMOOTH and definite and cost >= CHEAP
        if old is None or old.hessian is None or not (constant or stale):
            anchor = self.loss.at(torch.zeros_like(x) if constant else x)
            solver = Direct(anchor, anchor.hessian(), cost, definite, constant)
        else:
            source = torch.searchsorted(old.index, self.index).clamp_max_(len(old.index) - 1)
            known = old.index[source] == self.index
            anchor = self.loss.at(torch.zeros_like(x) if constant else old.x[source] * known)
            hessian = old.hessian.index_select(0, source).gather(1, source.expand(len(x), -1))
            if len(new := (~known).nonzero()[:, 0]):
                rows = anchor.hessian(new)
                hessian.index_copy_(0, new, rows).index_copy_(1, new, rows.T)
            solver = Direct(anchor, hessian, cost, definite, constant)
            solver.extra_iterations = old.extra_iterations
            if old.root is not None and old.active is not None:
                solver.factor = old.root.moved(source, known)
                solver.active = ActiveSet(old.active.mask[source] & known)
        if constant:
            self.loss = Quadratic(anchor, solver.hessian)
        return solver

    def warm_start(self) -> WarmStart:
        solver = self.solver
        if not isinstance(solver, Direct) or solver.known is not None:
            return WarmStart(self.index, solver.anchor.x)
        root = solver.factor if isinstance(solver.factor, InverseRoot) else None
        return WarmStart(
            self.index,
            solver.anchor.x,
            solver.hessian,
            root,
            solver.active,
            solver.extra_iterations,
        )

    def held(self) -> Tensor:
        """The coordinates that a successor must keep if it is to inherit the Hessian's factor."""
        solver = self.solver
        if not isinstance(solver, Direct) or solver.cheap:
            return self.index[:0]
        mask = (solver.anchor.x != 0) & (not solver.constant)
        return self.index[mask if solver.active is None else mask | solver.active.mask]

    def rescale(self) -> None:
        """Take the units of the coordinates from the system's anchor."""
        solver = self.solver
        if self.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC:
            solver.measure(self.loss.metric(solver.anchor.x).diagonal())
        elif isinstance(solver, Direct) and solver.known is None:
            solver.measure(solver.hessian.diagonal())
        else:
            solver.measure(solver.anchor.diagonal())
        self.scale = solver.h.sqrt()
        self.group_scale = self.penalty.group_norm(self.scale)

    def size(self, x: Tensor) -> Tensor:
        """The size of the terms that make up the gradient at x, in the units of `scale`."""
        return self.scale @ x.abs() + self.magnitude

    def tolerance(self, allowance: float, size: float) -> Tensor:
        """The error allowed in each gradient: `allowance` (less if lightly weighted) + rounding."""
        return (self._unit * allowance).add_(self.group_scale, alpha=ROUNDING * size + 1e-280)

    def system(self, node: Node) -> ActiveSystem:
        """The active set just below a node."""
        active = ActiveSet(torch.isin(self.index, node.index))
        return self.penalty.system(active, node.on(self.index, node.direction), self.solver.h)

    def node(self, step: Step) -> Node:
        index = step.active.index
        values, direction = step.x.index_select(0, index), step.direction.index_select(0, index)
        index = self.index.index_select(0, index)
        return Node(step.lam, index, values, direction, step.knot, restart=step.restart)

    def at(self, node: Node) -> Expansion:
        return self.loss.at(node.on(self.index))
