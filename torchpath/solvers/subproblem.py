"""A loss and a penalty on a working set, with its Newton system and its tolerances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import inputs
from ..linalg.active import ActiveSet
from ..linalg.factors import InverseRoot
from ..objectives.base import Expansion, Restriction, Smoothness
from ..objectives.quadratic import Quadratic, SharedQuadratic
from ..penalties.flat import ActiveSystem
from .linear_solvers import CHEAP, Direct, Iterative, LinearSolver
from .nodes import Node
from .program import Program
from .quasi_newton import QuasiNewton

ROUNDING = 1e-15
"""The error in gradient j is about this, times √h_j, times `Subproblem.size`."""

_FACTOR_SIZE = 3000
"""Beyond this many coordinates a factor takes about a second, and conjugate gradients win."""
_FACTOR_COST = 150.0
"""So they do where a Hessian costs more gradients than several solves by iteration."""
_LAZY_SIZE = 48
"""Under this many coordinates the whole Hessian takes one call, and its rows several."""
GRID_ADVICE = "pass lambdas=100 for a grid, or end the path sooner with max_active or lambda_min"


class Step(NamedTuple):
    """A node in the coordinates of a working set."""

    lam: float
    x: Tensor
    active: ActiveSet
    direction: Tensor
    knot: bool = True
    restart: bool = False


class Mode(Enum):
    """What a working set is for."""

    KNOTS = auto()
    """A tracker, which needs a factor however costly."""
    EXACT = auto()
    """A solver, with every product in float64 and on all rows."""
    FAST = auto()
    """A solver whose result will be certified, so that a large loss may be inexact."""


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a working set leaves to the next: the Hessian at x and its factor, if it has them."""

    index: Tensor
    x: Tensor
    hessian: Tensor | None = None
    root: InverseRoot | None = None
    active: ActiveSet | None = None
    extra_iterations: float = 0.0
    anchor: Expansion | None = None
    """The expansion at x. It and the restriction are left only to the same problem."""
    restriction: Restriction | None = None


class Subproblem:
    """The problem on the coordinates `index`, set up at x. `previous` lends its work."""

    def __init__(
        self,
        program: Program,
        index: Tensor,
        x: Tensor,
        mode: Mode,
        previous: WarmStart | None = None,
        known: tuple[Expansion, Tensor] | None = None,
    ) -> None:
        """`known` is the expansion at x on the previous working set, and the whole gradient."""
        self.objective = objective = program.objective
        self.index, self.magnitude, self.counts = index, program.magnitude, program.counts
        self.penalty = program.penalty.restrict(index)
        quadratic = objective.smoothness is Smoothness.QUADRATIC
        # A quadratic on every coordinate reads its rows once, and has no need to hold them.
        exact = len(index) < len(program.allowed) // 2 if quadratic else mode is not Mode.FAST
        self.original = self.loss = objective.restrict(
            index, exact, None if previous is None else previous.restriction
        )
        self._given = x, known
        self.solver = self._solver(mode, previous)
        self.approximate = self.loss.inexact or isinstance(self.solver, QuasiNewton)
        self.hasty = objective.closed_form and objective.smoothness is Smoothness.SMOOTH
        """Whether to put off checking factors. A user's loss might not bear a failure's NaN."""
        weights = self.penalty.weights
        # Errors seldom add up in a pinned coordinate, and a certificate would show it.
        free = min(objective.free_tolerance, 1 if self.loss.inexact else 1 / objective.summands)
        self._unit = torch.where(weights > 0, weights.clamp_max(1), free)
        self.rescale()

    @cached_property
    def start(self) -> Expansion:
        """The expansion at the x that the working set was set up at."""
        (x, known), self._given = self._given, (self._given[0], None)
        if known is None:
            return self.loss.at(x)
        return self.loss.embedded(known[0], x, known[1][self.index])

    def _solver(self, mode: Mode, previous: WarmStart | None) -> LinearSolver:
        objective, size, zeros = self.objective, len(self.index), torch.zeros_like(self._given[0])
        quadratic = objective.smoothness is Smoothness.QUADRATIC
        self.row_groups = None
        if (
            quadratic
            and objective.shared_outputs > 1
            and mode is not Mode.KNOTS
            and size > _LAZY_SIZE
        ):
            self.loss = SharedQuadratic(self.loss.at(zeros))
            self.row_groups = self.penalty.row_groups(objective.shared_outputs)
            # A factor would spend most of its work on the zeros between outputs.
            if self.row_groups is not None or size > _FACTOR_SIZE // 3:
                return Iterative(self.start)
            return Direct(self.start, self.start.hessian(), self.loss.cost, True, True)
        affordable = size <= _FACTOR_SIZE and (quadratic or self.loss.cost <= _FACTOR_COST)
        if mode is not Mode.KNOTS and not affordable:
            return Iterative(self.start)
        inputs.require_memory("the active Hessian", (size, size), 32, zeros.device, GRID_ADVICE)
        solver = self._direct(previous, self.loss.at(zeros) if quadratic else None)
        smooth = objective.smoothness is Smoothness.SMOOTH and objective.has_value
        solver.lazy_rows = (
            mode is Mode.KNOTS and smooth and self.penalty.piecewise_linear and size > _LAZY_SIZE
        )
        return solver

    def _direct(self, old: WarmStart | None, origin: Expansion | None) -> Direct:
        """A solver that keeps H. `origin` is the expansion at zero, if the loss is quadratic."""
        loss, constant = self.loss, origin is not None
        definite = self.objective.has_value and self.penalty.definite
        floor = None if constant else loss.hessian_floor
        smooth = self.objective.smoothness is Smoothness.SMOOTH
        stale = smooth and definite and (loss.cost >= CHEAP or floor is not None)
        # An estimate can be extended only by rows from the same sample, in the same precision.
        alike = (
            old and (floor if old.restriction is None else old.restriction.hessian_floor) == floor
        )
        inherited = None
        if old is None or old.hessian is None or not (constant or (stale and alike)):
            anchor = origin or self.start
            hessian = anchor.hessian() if constant else anchor.approximate_hessian()
        else:
            source = torch.searchsorted(old.index, self.index).clamp_max_(len(old.index) - 1)
            known = old.index[source] == self.index
            x, inherited = old.x[source] * known, (old, source, known)
            anchor = origin or (loss.at(x) if old.anchor is None else loss.embedded(old.anchor, x))
            hessian = old.hessian.index_select(0, source).gather(1, source.expand(len(x), -1))
            if len(new := (~known).nonzero()[:, 0]):
                rows = anchor.hessian(new) if constant else anchor.approximate_hessian(new)
                hessian.index_copy_(0, new, rows).index_copy_(1, new, rows.T)
        if floor is None:
            solver = Direct(anchor, hessian, loss.cost, definite, constant)
        else:
            solver = QuasiNewton(anchor, hessian, loss.cost, floor)
        if inherited is not None:
            old, source, known = inherited
            solver.extra_iterations = old.extra_iterations
            if old.root is not None and old.active is not None:
                solver.factor = old.root.moved(source, known)
                solver.active = ActiveSet(old.active.mask[source] & known)
        if constant:
            self.loss = Quadratic(anchor, hessian)
        return solver

    def warm_start(self) -> WarmStart:
        """For the next working set of the same problem, after which this one is spent."""
        solver = self.solver
        plain = WarmStart(
            self.index, solver.anchor.x, anchor=solver.anchor, restriction=self.original
        )
        if not isinstance(solver, Direct) or solver.known is not None:
            return plain
        root = solver.factor if isinstance(solver.factor, InverseRoot) else None
        kept = solver.hessian, root, solver.active, solver.extra_iterations
        return WarmStart(self.index, solver.anchor.x, *kept, solver.anchor, self.original)

    def portable_warm_start(self) -> WarmStart:
        """For any problem with the same coordinates. It holds no data."""
        warm = replace(self.warm_start(), anchor=None, restriction=None)
        if isinstance(self.solver, QuasiNewton) and warm.hessian is not None:
            return replace(warm, hessian=warm.hessian + self.solver.floor.diag())
        return warm

    def certified(self, point: Expansion) -> tuple[Expansion, Tensor]:
        """The exact expansion at a point, and the gradient there in every coordinate."""
        self.counts.passes += 1
        if self.loss is self.original:
            return self.objective.certified(point)
        return point, self.objective.gradients(self.original, point.x[None])[0]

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
        self.rounding = ROUNDING * self.group_scale

    def unbounded(self, point: Expansion, lam: float, slack: float = 0.0) -> bool:
        """Whether the objective falls for ever along the ray through a point, at λ·(1 − slack)."""
        if not (self.objective.indefinite and self.penalty.homogeneous(point.x)):
            return False
        norm = self.penalty.change(torch.zeros_like(point.x), point.x)
        return bool(point.linear_part() + lam * (1 - slack) * norm <= 0)

    def size(self, x: Tensor) -> Tensor:
        """The size of the terms that make up the gradient at x, in the units of `scale`."""
        return self.scale @ x.abs() + self.magnitude

    def tolerance(self, allowance: float, size: float) -> Tensor:
        """The error allowed in each gradient: `allowance` (less if lightly weighted) + rounding."""
        return (self._unit * allowance).add_(self.group_scale, alpha=ROUNDING * size + 1e-280)

    def denoised(self, gradient: Tensor, x: Tensor) -> Tensor:
        """A whole gradient without its rounding, which at λ = 0 would break every bound."""
        return gradient * (gradient.abs() > 100 * ROUNDING * self.size(x) * self.scale.max())

    def system(self, node: Node) -> ActiveSystem:
        """The active set just below a node."""
        active = ActiveSet(node.on(self.index, torch.ones_like(node.values)) > 0)
        return self.penalty.system(active, node.on(self.index, node.direction), self.solver.h)

    def node(self, step: Step) -> Node:
        index = step.active.index
        values, direction = step.x.index_select(0, index), step.direction.index_select(0, index)
        index = self.index.index_select(0, index)
        return Node(step.lam, index, values, direction, step.knot, restart=step.restart)

    def at(self, node: Node) -> Expansion:
        return self.loss.at(node.on(self.index))
