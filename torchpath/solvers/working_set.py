"""A problem on some of its coordinates, built as the cost model plans it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ..inputs import require_memory
from ..linalg.active import ActiveSet
from ..objectives.base import Expansion, Objective, Restriction
from ..objectives.plan import Plan, Smoothness, System, plan
from ..objectives.quadratic import Quadratic, SharedQuadratic
from ..penalties.flat import ActiveSystem, SeparablePenalty
from .block_cholesky import BlockCholesky
from .diagonal import ScaledDiagonal
from .nodes import Node
from .problem import Problem
from .quasi_newton import LBFGS
from .systems import Cholesky, ConjugateGradients, NewtonSystem, WarmStart
from .tolerance import Tolerance

GRID_ADVICE = "pass lambdas=100 for a grid, or end the path sooner with max_active or lambda_min"
_SAMPLED_FLOOR = 1e-5
"""A share of the diagonal, which bounds a step along what a block's few rows do not see."""
Solver = TypeVar("Solver", bound=NewtonSystem, covariant=True)


class Step(NamedTuple):
    """A node in the coordinates of a working set."""

    lam: float
    x: Tensor
    active: ActiveSet
    direction: Tensor
    knot: bool = True
    restart: bool = False


class WorkingSet(Generic[Solver]):
    """The loss, the penalty and the Newton system of `problem` on the coordinates `index`."""

    def __init__(
        self,
        problem: Problem,
        index: Tensor,
        plan: Plan,
        loss: Restriction,
        penalty: SeparablePenalty,
        solver: Solver,
    ) -> None:
        self.problem = problem
        self.objective = problem.objective
        self.counts = problem.counts
        self.index = index
        self.plan = plan
        self.loss = loss
        self.penalty = penalty
        self.solver = solver
        self.splits = plan.shared
        """Whether ADMM is worth trying before Newton's method."""
        self.rescale()

    def rescale(self) -> None:
        """Take the units of the coordinates from the Newton system."""
        objective = self.objective
        solver = self.solver
        flat = objective.smoothness is Smoothness.PIECEWISE_QUADRATIC
        solver.measure(self.loss.metric(solver.anchor.x).diagonal() if flat else solver.diagonal())
        # Errors seldom add up in a pinned coordinate, and a certificate would show it.
        free = min(objective.free_tolerance, 1 if self.loss.inexact else 1 / objective.summands)
        self.tolerance = Tolerance(self.penalty, solver.h, self.problem.magnitude, free)
        self.scale = self.tolerance.scale

    def system(self, node: Node) -> ActiveSystem:
        """The active set just below a node."""
        active = ActiveSet(node.on(self.index, torch.ones_like(node.values)) > 0)
        return self.penalty.system(active, node.on(self.index, node.direction), self.solver.h)

    def node(self, step: Step) -> Node:
        index = step.active.index
        values = step.x.index_select(0, index)
        direction = step.direction.index_select(0, index)
        index = self.index.index_select(0, index)
        return Node(step.lam, index, values, direction, step.knot, restart=step.restart)

    def solution(self, lam: float, x: Tensor) -> Node:
        support = ActiveSet(self.penalty.support(x))
        return self.node(Step(lam, x, support, self.penalty.direction(x)))

    def at(self, node: Node) -> Expansion:
        return self.loss.at(node.on(self.index))


Factored = WorkingSet[Cholesky]


def factored(
    problem: Problem, index: Tensor, x: Tensor, previous: WarmStart | None = None
) -> Factored:
    """A working set for a tracker, which needs a factor however costly."""
    chosen = plan(problem.objective.shape(index), torch.float64, factor=True)
    penalty = problem.termwise.restrict(index)
    if not (problem.objective.has_value and penalty.piecewise_linear):
        # An estimating equation's Jacobian is not symmetric, and a group's event reads every row.
        chosen = chosen._replace(lazy_rows=False)
    work = _build(problem, index, chosen, penalty, lambda loss: loss.at(x), previous)
    return cast(Factored, work)


def working_set(
    problem: Problem,
    index: Tensor,
    start: Callable[[Restriction], Expansion],
    precision: torch.dtype = torch.float64,
    previous: WarmStart | None = None,
) -> WorkingSet[NewtonSystem]:
    """A working set for a solver. `start` expands a loss at the point that it begins from."""
    shape = problem.objective.shape(index)
    penalty = problem.termwise.restrict(index)
    if shape.quadratic and shape.outputs > 1:
        shape = shape._replace(row_groups=penalty.row_groups(shape.outputs) is not None)
    return _build(problem, index, plan(shape, precision), penalty, start, previous)


def _build(
    problem: Problem,
    index: Tensor,
    chosen: Plan,
    penalty: SeparablePenalty,
    start: Callable[[Restriction], Expansion],
    previous: WarmStart | None,
) -> WorkingSet[NewtonSystem]:
    objective = problem.objective
    _require_memory(objective, index, chosen)
    lender = previous.anchor.loss if previous and previous.anchor else None
    loss = objective.restrict(index, chosen, lender and lender.source)

    # A quadratic is known everywhere from its expansion at zero.
    origin = loss.at(penalty.weights.new_zeros(len(index))) if chosen.gram else None
    if origin is not None and chosen.shared:
        loss = SharedQuadratic(origin)
        origin = previous = None
    if not chosen.factors:
        return WorkingSet(problem, index, chosen, loss, penalty, _iterative(chosen, start(loss)))

    definite = objective.has_value and penalty.definite
    known = previous is not None and previous.hessian is not None
    if previous and known and chosen.inherits_hessian(lender.plan if lender else None, definite):
        factor = previous.carry_to(index, loss, origin, chosen, definite)
    else:
        factor = Cholesky(origin or start(loss), chosen, definite)
    # A user's loss might not bear the NaN of a factor that has failed unnoticed.
    factor.defers_checks = objective.closed_form and objective.smoothness is Smoothness.SMOOTH
    if origin is not None:
        loss = Quadratic(origin, factor.hessian)
    solver = LBFGS(factor, chosen.cost) if chosen.system is System.LBFGS else factor
    return WorkingSet(problem, index, chosen, loss, penalty, solver)


def _iterative(chosen: Plan, anchor: Expansion) -> NewtonSystem:
    """A Newton system that never holds the whole Hessian."""
    if chosen.system is System.DIAGONAL_LBFGS:
        return LBFGS(ScaledDiagonal(anchor, chosen.cost / len(anchor.x)), None)
    if chosen.system is System.BLOCK_LBFGS:
        return LBFGS(BlockCholesky(anchor, _SAMPLED_FLOOR), None)
    if chosen.system is System.BLOCK_CG:
        return ConjugateGradients(anchor, BlockCholesky(anchor, 0.0))
    return ConjugateGradients(anchor, None)


def _require_memory(objective: Objective, index: Tensor, chosen: Plan) -> None:
    if objective.outputs > 1 and not (chosen.streamed or chosen.gram):
        shape = (objective.shape(index).rows, objective.outputs)
        advice = f"make X dense, and {GRID_ADVICE}"
        require_memory("the linear predictor", shape, 64, index.device, advice)
    if chosen.factors:
        require_memory("the active Hessian", (len(index),) * 2, 32, index.device, GRID_ADVICE)
