"""`solve`: the solution at one λ, differentiable through its optimality conditions."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import binding, inputs, warm
from .errors import InputError, PathError
from .linalg.active import ActiveSet
from .linalg.factors import Indefinite
from .losses.base import Loss
from .nodes import Node
from .penalties.base import Penalty
from .problem import Problem
from .solution import Solution
from .state import full_precision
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
    with full_precision(grad=wanted), loss._shards.together():
        problem = binding.bind(loss._objective(), penalty)
        objective, rule = problem.objective, problem.rule
        descends = rule.minimises and objective.has_value and objective.shape != "polyhedral"
        if wanted and not (
            descends and rule.convex and not (objective.original or objective.shards)
        ):
            raise InputError(
                "solve has no gradient for LAR, SCAD, MCP, estimating equations, splines, "
                "piecewise linear losses or sharded rows; detach the inputs or use torch.no_grad()"
            )
        if not descends:
            return trace(loss, penalty, lambda_min=level, progress=False).at(level)
        with torch.no_grad():
            node, memory = warm.minimum(problem, level, start)
        x = _implicit(problem, node, lam) if wanted else None
        solution = Solution(node, problem.readout, problem.units, problem, x)
        solution._memory = memory
        return solution


def _implicit(problem: Problem, node: Node, lam: Any) -> Tensor:
    """The solution in every coordinate, tied to the graph by dx = −(H + K)⁻¹·d(residual)."""
    index = node.index.clone() if len(node.index) else node.index.new_zeros(1)
    x, rule = node.on(index).clone(), problem.rule.restrict(index)
    active = rule.support(x) & problem.allowed[index]
    gradient = problem.objective.restrict(index).at(x).gradient
    with torch.no_grad():
        direction, _ = rule.model(x, gradient, node.lam, torch.ones_like(x))
    level = lam.to(x).reshape(()) if isinstance(lam, Tensor) else lam
    residual = (gradient + level * rule.slope(x, direction)) * active

    @full_precision()
    def inverse(cotangent: Tensor) -> Tensor:
        sub = problem.subproblem(index, x, factored=False)
        stiffness = sub.rule.model(x, gradient, node.lam, sub.system.h)[1].stiffness
        try:
            sub.system.follow(ActiveSet(active), stiffness)
            solved = sub.system.solve(cotangent * active)
            if not sub.system.floor @ solved.square() <= 1e-3 * (solved @ cotangent):
                raise Indefinite
        except Indefinite:
            raise PathError(
                "the solution is not unique, so it has no gradient: the active Hessian is "
                "singular; add a ridge"
            ) from None
        return solved

    values = _Implicit.apply(residual, x, inverse)
    return x.new_zeros(problem.readout.size).index_copy(0, index, values)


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
