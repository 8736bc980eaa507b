"""What each term of a fit is worth: the rise of the loss if it goes and the others make up for it.

This is backward elimination on the loss's quadratic model (Hassibi and Stork's optimal brain
surgeon). With many outputs it runs within each output's own block of the Hessian.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.factors import Indefinite, cholesky
from ..objectives.plan import BLOCK_ENTRIES
from ..trackers.refit import Refit

_WHOLE = 600
"""Up to this many coordinates the whole Hessian is used, as elimination is cubic in them."""
_FLOOR = 1e-6
"""A share of the diagonal, which keeps twin columns apart."""


def importance(fit: Refit, at: Tensor) -> Tensor:
    """For each coordinate of the fit's node, by the curvature `at` a point. It is
    infinite for an intercept."""
    problem, node = fit
    objective, x, size = problem.objective, node.values, len(node.index)
    point, free = objective.restrict(node.index).metric(at), problem.terms.term[node.index] < 0
    ridge = getattr(problem.penalty, "ridge", None)
    ridge = torch.zeros_like(x) if ridge is None else node.lam * ridge[node.index]
    shape, parts = objective.shape(node.index), None
    if problem.terms.labels is None and objective.has_value:
        blocks = (
            shape.outputs > 1 and shape.stored is None and size**2 <= BLOCK_ENTRIES * shape.outputs
        )
        if size <= _WHOLE and not (blocks and point.loss.plan.streamed):
            parts = [(torch.arange(size, device=x.device)[None], point.approximate_hessian()[None])]
        elif blocks:
            table, hessians, _ = point.blocks()
            parts = [(slots, h) for (_, slots, _), h in zip(table.batches, hessians, strict=True)]
    worth = (
        pad(x.square() * (point.diagonal().abs() + ridge), (0, 2))
        if parts is None
        else pad(x * 0, (0, 2))
    )
    x, ridge, fixed = pad(x, (0, 2)), pad(ridge, (0, 2)), pad(free, (0, 2), value=True)
    for slots, hessian in parts or ():
        real = slots <= size
        hessian = (
            hessian * (real[..., None] & real[:, None]) + ridge[slots].where(real, 1.0).diag_embed()
        )
        try:
            worth[slots] = _eliminated(hessian, x[slots], fixed[slots])
        except Indefinite:
            worth[slots] = x[slots].square() * hessian.diagonal(dim1=1, dim2=2).abs()
    return worth[:size].masked_fill(free, torch.inf)


def _eliminated(hessian: Tensor, x: Tensor, fixed: Tensor) -> Tensor:
    """Remove the cheapest entry of each block in turn. No cost counts as less than an
    earlier one."""
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    inverse = torch.cholesky_inverse(cholesky(hessian.clone(), _FLOOR * diagonal + 1e-300))
    worth, highest, gone = torch.zeros_like(x), torch.zeros_like(x[:, :1]), fixed.clone()
    for _ in range(int((~fixed).sum(1).max())):
        costs = (x.square() / inverse.diagonal(dim1=1, dim2=2)).masked_fill_(gone, torch.inf)
        cost, j = costs.min(1, keepdim=True)
        going = cost.isfinite()
        # The small share keeps the order of elimination among costs that are raised to one level.
        highest = torch.where(going, torch.maximum(cost, highest * (1 + 1e-9)), highest)
        worth.scatter_(1, j, highest.where(going, worth.gather(1, j)))
        column = inverse.take_along_dim(j[..., None], 1)[:, 0]
        scaled = (column / column.gather(1, j)).where(going, 0.0)
        x = x - scaled * x.gather(1, j)
        inverse.baddbmm_(scaled[..., None], column[:, None], alpha=-1)
        gone.scatter_(1, j, True)
    return worth
