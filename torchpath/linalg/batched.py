"""Solve a batch of linear systems.

After any call of `torch.set_num_threads`, MKL's batched LU factorization hangs or gives wrong
answers on large matrices (pytorch#141358). Users make that call, so every batched LU goes through
this module.
"""

from __future__ import annotations

import torch
from torch import Tensor

_LARGEST_SAFE_ORDER = 64
"""The fault appears where MKL factors one matrix on several threads, from an order of about 150.
This leaves a margin for other processors."""


def solve_each(matrices: Tensor, right_sides: Tensor) -> Tensor:
    """A⁻¹B for each A of (batch, n, n) and B of (batch, n, k). A singular A gives inf or NaN."""
    is_safe = matrices.device.type != "cpu" or matrices.shape[-1] <= _LARGEST_SAFE_ORDER
    if is_safe or len(matrices) <= 1:
        return torch.linalg.solve_ex(matrices, right_sides).result

    systems = zip(matrices, right_sides, strict=True)
    return torch.stack([torch.linalg.solve_ex(*system).result for system in systems])
