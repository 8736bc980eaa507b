"""Products of a large matrix with a vector or a few, in whichever form is fastest."""

from __future__ import annotations

import torch
from torch import Tensor

_CPU = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
_SERIAL = torch.backends.mkl.is_available() and "AMD" in _CPU.get("cpu_name", "")
"""On these processors MKL gives a matrix-vector product one thread, but a batch all of them."""
_LARGE = 2**18
"""Entries from which the threads save more than the extra calls cost."""


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix @ vector."""
    if not (_SERIAL and matrix.numel() >= _LARGE and matrix.is_cpu):
        return matrix.mv(vector)
    threads = torch.get_num_threads()
    height, spare = divmod(len(matrix), threads)
    if threads == 1 or height < 16:
        return matrix.mv(vector)
    bands = matrix[spare:].unflatten(0, (threads, height))
    bulk = torch.bmm(vector.expand(threads, 1, -1), bands.mT).view(-1)
    return torch.cat([matrix[:spare].mv(vector), bulk]) if spare else bulk


def correlations(features: Tensor, residual: Tensor) -> Tensor:
    """features @ residual. With few columns, the transposed product is twice as fast."""
    if residual.ndim == 1:
        return times(features, residual)
    return (residual.T.contiguous() @ features.T).T
