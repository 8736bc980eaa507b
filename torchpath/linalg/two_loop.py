"""The two-loop recursion of limited-memory BFGS (Nocedal and Wright, algorithm 7.4)."""

from __future__ import annotations

import torch
from torch import Tensor

from .cg import Operator


def two_loop(
    rhs: Tensor, steps: Tensor, changes: Tensor, initial: Operator, valid: Tensor | None = None
) -> Tensor:
    """The inverse Hessian's estimate times `rhs`.

    With the products between the pairs, each loop is one triangular solve (Byrd et al. 1994).

    Args:
        rhs: a vector.
        steps: the latest steps as rows, oldest first.
        changes: the change in the gradient over each step.
        initial: applies the estimate that the pairs update.
        valid: a mask of the pairs to use. By default all are used.
    """
    upper = (steps @ changes.T).triu_()
    used: Tensor | float = 1.0
    if valid is not None:
        used = valid
        upper = upper.where(valid[:, None] & valid, (~valid).to(upper.dtype).diag())

    alpha = torch.linalg.solve_triangular(upper, (steps @ rhs * used)[:, None], upper=True)[:, 0]
    inner = initial(rhs - alpha @ changes)
    gap = upper.diagonal() * alpha - changes @ inner * used
    beta = torch.linalg.solve_triangular(upper.T, gap[:, None], upper=False)[:, 0]
    return inner + beta @ steps
