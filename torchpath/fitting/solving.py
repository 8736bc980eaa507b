"""`solve`: the solution at one λ, differentiable through its optimality conditions."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .. import inputs
from ..errors import InputError, PathError
from ..inputs.state import full_precision
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..losses.base import Loss, objective_of, shards_of
from ..objectives.base import Smoothness
from ..penalties.base import Penalty
from ..results.solution import Solution, State, state_of
from ..solvers.nodes import Node
from ..solvers.subproblem import WarmStart
from ..trackers import warm
from ..trackers.problem import Problem
from . import binding
from .tracing import trace


def solve(
    loss: Loss,
    penalty: Penalty | None = None,
    lam: float | Tensor | None = None,
    *,
    start: Solution | None = None,
) -> Solution:
    """The minimum of loss(β) + lam·penalty(β), from the warm `start` if one is given.

    `coef`, `intercept` and the predictions are differentiable once in every tensor that the loss or
    the penalty holds, and in `lam`. At a knot the solution has a kink, and the gradient is that of
    the side on which `solution.active` stays as it is. If the active Hessian is singular there is
    no gradient, and the backward pass raises PathError.
    """
    penalty = binding.checked(loss, penalty)
    level = inputs.number("lam", lam)
    parts = chain(*(vars(module).values() for module in loss.modules()), vars(penalty).values())
    tensors = chain(loss.parameters(), loss.buffers(), parts, [lam])
    recording = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    wanted = recording and any(isinstance(t, Tensor) and t.requires_grad for t in tensors)
    with full_precision(grad=wanted), shards_of(loss).together():
        problem = binding.bind(objective_of(loss), penalty)
        objective, flat = problem.objective, problem.penalty
        descends = (
            flat.minimises
            and objective.has_value
            and objective.smoothness is not Smoothness.PIECEWISE_LINEAR
        )
        if wanted and not (
            descends
            and flat.convex
            and not (problem.terms.by_user or objective.original or objective.shards)
        ):
            raise InputError(
                "solve has no gradient for LAR, SCAD, MCP, your own penalty, estimating equations, "
                "splines, piecewise linear losses or sharded rows; detach the inputs or use "
                "torch.no_grad()"
            )
        if not descends:
            return trace(loss, penalty, lambda_min=level, progress=False).at(level)
        with torch.no_grad():
            node, warm_start = warm.minimum(problem, level, *_translated(problem, start))
        x = _implicit(problem, node, lam) if wanted else None
        return Solution(State(node, problem.parametrization, problem.terms, problem, warm_start), x)


def _translated(problem: Problem, start: Solution | None) -> tuple[Node | None, WarmStart | None]:
    """A solution of another problem, in the coordinates of this one."""
    if start is None:
        return None, None
    if not isinstance(start, Solution):
        raise InputError(f"start must be a Solution, not {type(start).__name__}")
    old, new, device = state_of(start), problem.parametrization, problem.objective.device
    if type(old.parametrization) is not type(new) or old.parametrization.size != new.size:
        raise InputError(
            f"start has coefficients of shape {tuple(start.coef.shape)}, unlike this loss"
        )
    x = new.encode(start.coef.to(device), start.intercept.to(device))
    return Node.of(start.lam, x), old.warm_start


def _implicit(problem: Problem, node: Node, lam: Any) -> Tensor:
    """The solution in every coordinate, tied to the graph by dx = −(H + K)⁻¹·d(residual)."""
    index = node.index.clone() if len(node.index) else node.index.new_zeros(1)
    x, flat = node.on(index).clone(), problem.separable.restrict(index)
    active = flat.support(x) & problem.allowed[index]
    gradient = problem.objective.restrict(index).at(x).gradient
    with torch.no_grad():
        direction, _ = flat.model(x, gradient, node.lam, torch.ones_like(x))
    level = lam.to(x).reshape(()) if isinstance(lam, Tensor) else lam
    residual = (gradient + level * flat.slope(x, direction)) * active

    @full_precision()
    def inverse(cotangent: Tensor) -> Tensor:
        sub = problem.subproblem(index, x, factored=False)
        penalty_hessian = sub.penalty.model(x, gradient, node.lam, sub.solver.h)[1].penalty_hessian
        try:
            sub.solver.follow(ActiveSet(active), penalty_hessian)
            solved = sub.solver.solve(cotangent * active)
            if not sub.solver.floor @ solved.square() <= 1e-3 * (solved @ cotangent):
                raise Indefinite
        except Indefinite:
            raise PathError(
                "the solution is not unique, so it has no gradient: the active Hessian is "
                "singular; add a ridge"
            ) from None
        return solved

    values = _Implicit.apply(residual, x, inverse)
    return x.new_zeros(problem.parametrization.size).index_copy(0, index, values)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, x: Tensor, inverse: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.inverse = inverse
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return -ctx.inverse(cotangent), None, None
