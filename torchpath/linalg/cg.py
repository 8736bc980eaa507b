"""Preconditioned conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .factors import Indefinite

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(
    product: Operator,
    precondition: Operator,
    rhs: Tensor,
    tolerance: float,
    start: Tensor | None = None,
    iterations: int = 500,
) -> Tensor:
    """Solve Ax = rhs until the residual's norm is `tolerance` or less.

    The last iterate is returned if the iterations run out: it still lowers the quadratic, and the
    caller judges its own residual.
    """
    x = torch.zeros_like(rhs) if start is None else start.clone()
    residual = rhs.clone() if start is None else rhs - product(start)
    if float(residual.norm()) <= tolerance:
        return x
    direction = precondition(residual)
    alignment = residual @ direction
    for iteration in range(iterations):
        image = product(direction)
        curvature = direction @ image
        step = alignment / curvature
        residual.addcmul_(image, step, value=-1)
        size, along = torch.stack([residual.norm(), curvature]).tolist()
        if not along > 0:
            if iteration == 0 and start is None:
                raise Indefinite
            break
        x.addcmul_(direction, step)
        if size <= tolerance:
            break
        preconditioned = precondition(residual)
        previous = alignment
        alignment = residual @ preconditioned
        direction = torch.addcmul(preconditioned, direction, alignment / previous)
    return x
