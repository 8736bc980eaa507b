"""The derivative of a solution, from its optimality conditions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..errors import PathError
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..runtime.state import full_precision
from .nodes import Node
from .problem import Problem, nonempty
from .working_set import working_set

_FLOOR_SHARE = 1e-3
"""A solve that owes more than this share of itself to the pivots' floor is of a singular system."""
_RESIDUAL = 1e-6
"""A solve that leaves more than this share of its right-hand side has not converged."""


def implicit(problem: Problem, node: Node, lam: float | Tensor) -> Tensor:
    """The solution in every coordinate, tied to the graph by dx = −(H + K)⁻¹·d(residual)."""
    index = nonempty(node.index).clone()
    x = node.on(index).clone()
    flat = problem.termwise.restrict(index)
    active = flat.interior(x) & problem.allowed[index]
    bounded = flat.feasible(x)
    gradient = problem.objective.restrict(index).at(bounded).gradient
    with torch.no_grad():
        direction, _ = flat.model(x, gradient, node.lam, torch.ones_like(x))
    level = torch.as_tensor(lam, dtype=x.dtype, device=x.device).reshape(())
    residual = (gradient + level * flat.slope(x, direction)) * active

    @full_precision()
    def inverse(cotangent: Tensor) -> Tensor:
        work = working_set(problem, index, lambda loss: loss.at(x))
        rhs = cotangent * active
        solver = work.solver
        K = work.penalty.model(x, gradient, node.lam, solver.h)[1].penalty_hessian
        try:
            solver.factorize(ActiveSet(active), K)
            solved = solver.solve(rhs)
            if not solver.floor @ solved.square() <= _FLOOR_SHARE * (solved @ rhs):
                raise Indefinite
        except Indefinite:
            raise PathError(
                "the solution is not unique, so it has no gradient: the active Hessian is "
                "singular; add a ridge"
            ) from None
        image = solver.hvp(solved) + solver.floor * solved + (0 if K is None else K.times(solved))
        scale = work.scale
        rounding = work.tolerance.at(0, work.tolerance.size(solved))
        missed = ((image - rhs).abs() - 10 * rounding).clamp_min_(0) * active
        if not (missed / scale).norm() <= _RESIDUAL * (rhs / scale).norm():
            raise PathError("the active Hessian is too ill-conditioned for a gradient; add a ridge")
        return solved

    values = _Implicit.apply(residual, x, inverse) + (bounded - x)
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
