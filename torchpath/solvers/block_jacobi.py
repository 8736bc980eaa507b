"""A preconditioner for a (features, outputs) table of coefficients whose features are correlated.

It inverts the loss's Hessian within each output, and leaves out what couples two outputs. A group's
norm has no curvature along the group, which Woodbury's identity puts back with one unknown a row.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..linalg.cg import Operator
from ..objectives.base import Expansion
from ..objectives.sampling import sample_rows
from ..objectives.working_set import LinearExpansion, TableRestriction
from ..penalties.flat import PenaltyHessian

_ROWS_PER_FEATURE, _MIN_ROWS = 8, 1000
"""A sample of this size gives a block's eigenvalues to within a factor of about 3."""
_MAX_ENTRIES = 2**25
"""The blocks, their factors and their inverses then take under 1 GB."""
_FLOOR = 1e-10
"""A share of the diagonal, which keeps the blocks definite through rounding."""


def output_blocks(anchor: Expansion) -> Tensor | None:
    """The Hessian within each output, (outputs, features, features), if the table is full."""
    loss = anchor.loss
    if not (isinstance(anchor, LinearExpansion) and isinstance(loss, TableRestriction)):
        return None
    entries = loss.count * loss.outputs
    full = len(loss.index) >= entries - 1  # One of a softmax's intercepts is pinned.
    if not full or loss.sparse or entries * loss.count > _MAX_ENTRIES:
        return None
    blocks, count = [], max(_MIN_ROWS, _ROWS_PER_FEATURE * loss.count)
    for weights in anchor.curvature.diagonal().abs().T:
        rows, scale = sample_rows(weights, count)
        features = loss.fast.rows(rows) * (weights[rows] * scale).sqrt()
        blocks.append(features @ features.T)
    total = loss.sum(torch.stack(blocks))
    return total if loss.ridge is None else total.add_(loss.feature_ridge())


def block_jacobi(
    anchor: Expansion, blocks: Tensor, mask: Tensor, penalty_hessian: PenaltyHessian
) -> Operator | None:
    """An approximate inverse of H + K on `mask`, or None if the blocks are singular there."""
    loss = anchor.loss
    assert isinstance(loss, TableRestriction)
    active = loss.table(mask)
    used = active.any(1).nonzero()[:, 0]
    on = active[used].T.double()
    strength, u = (loss.table(part)[used].T * on for part in penalty_hessian.polar())
    # A row that holds several groups is taken for one, so that K stays semidefinite.
    spikes = u / u.norm(dim=0).clamp_min(1) * strength.sqrt()

    blocks = blocks[:, used[:, None], used].mul_(on[:, :, None]).mul_(on[:, None])
    blocks.diagonal(dim1=1, dim2=2).mul_(1 + _FLOOR).add_(strength + (1 - on))
    factors, singular = torch.linalg.cholesky_ex(blocks)
    if singular.any():
        return None
    inverses = torch.cholesky_inverse(factors)
    capacitance = (inverses * spikes[:, :, None]).mul_(spikes[:, None]).sum(0).neg_()
    capacitance.diagonal().add_(1 + _FLOOR)
    factor, singular = torch.linalg.cholesky_ex(capacitance)
    if singular:
        return None
    # Only the penalty resists a shift of a row that is common to all the outputs.
    common = strength.mean(0)
    shift = torch.where(common > 0, loss.shift_invariant / common, 0.0)

    def within(table: Tensor) -> Tensor:
        return torch.bmm(table[:, None], inverses)[:, 0]

    def precondition(residual: Tensor) -> Tensor:
        table = loss.table(residual)
        first = within(table[used].T)
        radial = torch.cholesky_solve((spikes * first).sum(0)[:, None], factor)[:, 0]
        solved = first + within(spikes * radial) + shift * table[used].mean(1)
        return loss.flat(torch.zeros_like(table).index_copy_(0, used, solved.T))

    return precondition
