"""A batched active-set method for box-constrained quadratics.

Clipping a step ruins it among nearly equal columns, where it sends one weight far up and another
far down. Here the step is followed to its first edge. That coordinate is held, the rest of the step
is corrected by a column of the inverse Hessian, and so on: the inner loop of Lawson and Hanson's
active-set method. No block's quadratic model ever rises on the way.
"""

from __future__ import annotations

import torch
from torch import Tensor

_COMPACT_EVERY = 8
"""Active-set steps between the removals of finished blocks from the batch."""


def minimise_in_boxes(
    inverse: Tensor, start: Tensor, target: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """The minimum of each block's model on the face where the way from `start` to `target` ends.

    Args:
        inverse: the inverse Hessians, (blocks, width, width). The other arguments are
            (blocks, width).
        start: a point within the box.
        target: the model's minimum without the box.
        low: the box's lower edges.
        high: its upper edges.
    """
    result = target.clone()
    blocks = torch.arange(len(target), device=target.device)
    held = torch.zeros_like(target, dtype=torch.bool)
    # Holding a coordinate takes the outer product of one such row from the inverse.
    downdates = target.new_zeros(len(target), 0, target.shape[1])
    for count in range(target.shape[1]):
        clipped = target.clamp(low, high)
        beyond = (clipped != target) & ~held
        if not beyond.any():
            break
        if count % _COMPACT_EVERY == 0:
            result[blocks] = target
            live = beyond.any(1).nonzero()[:, 0]
            state = blocks, start, target, clipped, beyond, low, high, held
            blocks, start, target, clipped, beyond, low, high, held = (t[live] for t in state)
            downdates = torch.nn.functional.pad(downdates[live], (0, 0, 0, _COMPACT_EVERY))

        reach = ((clipped - start) / (target - start)).masked_fill_(~beyond, torch.inf)
        share, first = reach.min(1, keepdim=True)
        blocked = beyond.gather(1, first)
        start = torch.lerp(start, target, share.clamp_max_(1.0)).clamp_(low, high)

        overlap = downdates.take_along_dim(first[:, None], 2)
        column = inverse[blocks, first[:, 0]] - torch.bmm(overlap.mT, downdates)[:, 0]
        pivot = column.gather(1, first)
        scale = pivot.rsqrt().where(blocked & (pivot > 0), 0.0)
        downdates[:, count] = column.mul_(scale).masked_fill_(held, 0.0)
        edge = clipped.gather(1, first)
        target = target.addcmul(column, (edge - target.gather(1, first)) * scale)
        target.scatter_(1, first, edge)
        held.scatter_(1, first, blocked | held.gather(1, first))
    result[blocks] = target
    return result
