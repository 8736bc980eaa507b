"""A preconditioner for V ↦ M∘(ΣVΣ), on the symmetric matrices with the pattern M."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, normalize

from .cg import Operator
from .factors import cholesky_solve
from .patterns import Pattern, transposed

_SMALL = 128
"""Up to this size, deflation costs more in calls than it saves in products."""
_POWER_STEPS = 4
"""Steps of the power method. The direction need only be roughly the leading one."""


def deflated(
    approximate: Operator, product: Operator, covariance: Tensor, pattern: Pattern, mask: Tensor
) -> Operator:
    """An `approximate` inverse of `product`, with the leading direction of Σ deflated.

    Both act on the entries of `pattern`, among which M has the ones of `mask`. Σ is the
    `covariance`, with a unit diagonal. Its leading eigenvector u, a factor common to all variables,
    gives the operator one large eigenvalue per variable, on the matrices Z(c) = M∘(cuᵀ + ucᵀ).
    Those are solved for exactly, before the approximation and after it to keep the whole symmetric.
    """
    if len(covariance) <= _SMALL:
        return approximate
    u = covariance[torch.linalg.vector_norm(covariance, dim=1).argmax()]
    for _ in range(_POWER_STEPS):
        u = covariance @ (u / u.norm())

    # Z(c) = CW + WᵀC for C = diag(c). Scaling the rows of W does not change the span.
    W = normalize(pattern.matrix(mask).mul_(hardshrink(u, 1e-4)))
    spread = pattern.times(W, covariance)
    mirror = transposed(spread)
    coarse = pattern.times(W, mirror).mul_(covariance).addcmul_(spread, mirror)
    coarse.diagonal().mul_(1 + 1e-4).add_(1e-6)
    factor, failed = torch.linalg.cholesky_ex(coarse)
    if failed:
        return approximate

    ends = torch.stack([pattern.row, pattern.column])
    weights = W[ends, ends.flip(0)]
    once = torch.where(pattern.row == pattern.column, weights / 2, weights)

    def correction(r: Tensor) -> Tensor:
        """The Z(c) that leaves no part of r in the span."""
        sums = r.new_zeros(len(W)).index_put_((ends,), once * r, accumulate=True)
        return (cholesky_solve(factor, sums[:, None]).take(ends) * weights).sum(0)

    def solve(r: Tensor) -> Tensor:
        v = correction(r)
        v += approximate((r - product(v)) * mask) * mask
        return v + correction(r - product(v))

    return solve
