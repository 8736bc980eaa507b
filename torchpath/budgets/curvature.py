"""The Hessian of a fit on a support, whole or within each output, and its inverse."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.factors import cholesky
from ..objectives.base import Expansion
from ..objectives.plan import Shape, has_blocks
from .settings import SEARCH

_FLOOR = 1e-9
"""A share of the diagonal, which keeps duplicate columns apart."""
_SAMPLED_FLOOR = 1e-6
"""The floor under the pivots of sampled blocks, which may be summed in float32."""


class Block(NamedTuple):
    """A batch of inverse Hessians (batch, width, width), between the coordinates `slots`.

    A slot past the last coordinate is padding, or a softmax's pinned intercept.
    """

    slots: Tensor
    inverse: Tensor


def inverse_blocks(point: Expansion, shape: Shape, ridge: Tensor) -> list[Block] | None:
    """The inverse of the Hessian plus diag(`ridge`), in blocks. None if it is too large.

    It raises `Indefinite` where the loss is not convex.
    """
    size = shape.size
    few = size <= SEARCH.small_hessian and not point.loss.plan.streamed
    if has_blocks(shape) and not few:
        table, hessians, _ = point.blocks()
        parts = zip(table.batches, hessians, strict=True)
        return [_inverted(slots, h, ridge, _SAMPLED_FLOOR) for (_, slots, _), h in parts]
    if size > SEARCH.largest_hessian:
        return None
    slots = torch.arange(size, device=ridge.device)[None]
    floor = max(_FLOOR, point.loss.plan.floor)
    return [_inverted(slots, point.approximate_hessian()[None], ridge, floor)]


def _inverted(slots: Tensor, hessian: Tensor, ridge: Tensor, floor: float) -> Block:
    real = slots <= len(ridge)
    diagonal = pad(ridge, (0, 2))[slots].where(real, 1.0)
    hessian = hessian * (real[..., None] & real[:, None]) + diagonal.diag_embed()
    factor = cholesky(hessian, floor * hessian.diagonal(dim1=1, dim2=2) + 1e-300)
    return Block(slots, torch.cholesky_inverse(factor))


def inverse_times(blocks: list[Block], vector: Tensor) -> Tensor:
    """The product of the blocks with a vector."""
    size = len(vector)
    padded = pad(vector, (0, 2))
    product = torch.zeros_like(padded)
    for slots, inverse in blocks:
        product[slots] = (inverse @ padded[slots][..., None])[..., 0]
    return product[:size]
