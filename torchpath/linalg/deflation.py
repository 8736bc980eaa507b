"""A preconditioner for V ↦ M∘(ΣVΣ), on the symmetric matrices with the pattern M."""

from __future__ import annotations

import torch
from torch import Tensor

from .cg import Operator
from .factors import cholesky_solve

_SMALL = 128
"""Up to this size, deflation costs more in calls than it saves in products."""


def sandwich_inverse(covariance: Tensor, precision: Tensor, pattern: Tensor) -> Operator:
    """R ↦ ΩRΩ, which is exact for a full pattern, with Σ's leading direction deflated.

    Σ has a unit diagonal. Its leading eigenvector u, a factor common to all variables, gives the
    operator one large eigenvalue per variable, on the matrices Z(c) = M∘(cuᵀ + ucᵀ). ΩRΩ misjudges
    those, so they are solved for exactly, before it and after it to keep the whole symmetric.
    """

    def plain(R: Tensor) -> Tensor:
        return precision @ R @ precision

    if len(covariance) <= _SMALL:
        return plain
    u = covariance[covariance.square().sum(1).argmax()]
    for _ in range(4):
        u = covariance @ (u / u.norm())
    # Z(c) = CW + WᵀC for C = diag(c). Scaling the rows of W does not change the span.
    W = torch.nn.functional.normalize(pattern * torch.nn.functional.hardshrink(u, 1e-4))
    spread = W @ covariance
    coarse = torch.addcmul(covariance * (spread @ W.T), spread, spread.T)
    coarse.diagonal().mul_(1 + 1e-4).add_(1e-6)
    factor, failed = torch.linalg.cholesky_ex(coarse)
    if failed:
        return plain

    def deflated(R: Tensor) -> Tensor:
        c = cholesky_solve(factor, (R * W).sum(1, keepdim=True))
        image = covariance @ (c * spread)
        V = plain((R - image).sub_(image.T).mul_(pattern)).mul_(pattern)
        seen = (covariance @ V).mul_(spread).sum(1, keepdim=True)
        correction = (c - cholesky_solve(factor, seen)) * W
        return V.add_(correction).add_(correction.T)

    return deflated
