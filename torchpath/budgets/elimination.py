"""Backward elimination on a quadratic model: Hassibi and Stork's optimal brain surgeon (1993).

A term's saliency is the rise of the loss if it goes, and the others make up for it. The term of
least saliency goes, the rest are measured anew, and so on. No saliency counts as less than an
earlier one, so that the terms of the k largest are those that are left when k remain.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.factors import cholesky

_ROUNDS = 96
"""Many terms go in about so many rounds, which makes each update a matrix product."""
_TIE_BREAK = 1 + 1e-9
"""Keeps the order of elimination among saliencies that are raised to one level."""
_SHRINK = 0.75
"""The matrices are cut down to what is left whenever that is under this share of them."""


def eliminate_in_blocks(inverse: Tensor, x: Tensor, kept: Tensor) -> Tensor:
    """The saliency of each entry of x (blocks, width), given each block's `inverse` Hessian.

    Entries that are `kept` have an infinite one.
    """
    inverse = inverse.clone()
    saliency = torch.full_like(x, torch.inf)
    highest = torch.zeros_like(x[:, :1])
    gone = kept.clone()
    for _ in range(int((~kept).sum(1).max())):
        costs = (x.square() / inverse.diagonal(dim1=1, dim2=2)).masked_fill_(gone, torch.inf)
        cost, going = costs.min(1, keepdim=True)
        any_left = cost.isfinite()
        highest = torch.maximum(cost, highest * _TIE_BREAK).where(any_left, highest)
        saliency.scatter_(1, going, highest.where(any_left, saliency.gather(1, going)))
        column = inverse.take_along_dim(going[..., None], 1)[:, 0]
        scaled = (column / column.gather(1, going)).where(any_left, 0.0)
        x = x - scaled * x.gather(1, going)
        inverse.baddbmm_(scaled[..., None], column[:, None], alpha=-1)
        gone.scatter_(1, going, True)
    return saliency


def elimination_order(
    inverse: Tensor,
    table: Tensor,
    members: Tensor,
    spared: int,
    poll: Callable[[], None] = lambda: None,
) -> Tensor:
    """The groups of rows of `table` from best to worst. The best `spared` are in no order.

    Args:
        inverse: (rows, rows), the inverse Hessian that each column of the table has.
        table: (rows, columns), the coefficients at the minimum.
        members: (groups, width), the rows of each group, padded with −1. Other rows stay.
        spared: how many groups need not be eliminated.
        poll: called in each round.
    """
    # Padding points to a last row, which has no coefficients and is coupled to nothing.
    inverse = pad(inverse, (0, 1, 0, 1))
    table = pad(table, (0, 0, 0, 1))
    left = torch.arange(len(members), device=members.device)
    batch = max(1, len(members) // _ROUNDS)
    order = []
    while len(left) > spared:
        poll()
        ranked = _saliencies(inverse, table, members).argsort(stable=True)
        going, staying = ranked.tensor_split([min(batch, len(left) - spared)])
        rows = members[going].view(-1)
        _remove(inverse, table, rows[rows >= 0] if members.shape[1] > 1 else rows)
        order.append(left[going])
        left = left[staying]
        members = members[staying]
        if members.numel() < _SHRINK * len(table) > _ROUNDS:
            inverse, table, members = _compacted(inverse, table, members)
    return torch.cat([*order, left]).flip(0)


def _saliencies(inverse: Tensor, table: Tensor, members: Tensor) -> Tensor:
    """tr(Bᵀ·P⁻¹·B) for each group's rows B of the table, and its block P of the inverse."""
    if members.shape[1] == 1:
        return (table.square().sum(1) / inverse.diagonal())[members[:, 0]]
    blocks = inverse[members[:, :, None], members[:, None]] + (members < 0).diag_embed()
    rows = table[members]
    factors = cholesky(blocks, 1e-14 * blocks.diagonal(dim1=1, dim2=2).abs() + 1e-300)
    return torch.linalg.solve_triangular(factors, rows, upper=False).square().sum((1, 2))


def _remove(inverse: Tensor, table: Tensor, rows: Tensor) -> None:
    """Hold some rows at zero, and move the others to their new minimum, in place."""
    coupling = inverse[rows]
    block = coupling[:, rows]
    factor = cholesky(block, 1e-14 * block.diagonal().abs() + 1e-300)
    coupling = torch.linalg.solve_triangular(factor, coupling, upper=False)
    lost = torch.linalg.solve_triangular(factor, table[rows], upper=False)
    inverse.addmm_(coupling.T, coupling, alpha=-1)
    table.addmm_(coupling.T, lost, alpha=-1)


def _compacted(inverse: Tensor, table: Tensor, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same problem on the rows of `members` alone, and the last."""
    real = members >= 0
    rows = pad(members[real], (0, 1), value=len(table) - 1)
    renumbered = (real.view(-1).cumsum(0) - 1).view_as(members).where(real, -1)
    return inverse[rows][:, rows], table[rows], renumbered


def members_of(group: Tensor) -> Tensor:
    """For the group of each row, or −1 for none: the rows of each group, padded with −1."""
    rows = (group >= 0).nonzero()[:, 0]
    labels, order = group[rows].sort(stable=True)
    _, number, counts = labels.unique_consecutive(return_inverse=True, return_counts=True)
    place = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[number]
    members = rows.new_full((len(counts), int(counts.max()) if len(rows) else 1), -1)
    return members.index_put_((number, place), rows[order])
