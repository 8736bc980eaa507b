"""Products of a large matrix with a vector or a few, in whichever form is fastest."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_CPU = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
_SERIAL = torch.backends.mkl.is_available() and "AMD" in _CPU.get("cpu_name", "")
"""On these processors MKL gives a matrix-vector product one thread, but a batch all of them."""
_LARGE = 2**18
"""Entries from which the threads save more than the extra calls cost."""
_FEW = 32
"""With fewer columns than this, a product is twice as fast when it is transposed."""
_BAND = 96
"""A product with fewer rows than this runs well under the processor's peak."""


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
    """features @ residual."""
    if residual.ndim == 1:
        return times(features, residual)
    few = residual.shape[1] < _FEW
    return (residual.T.contiguous() @ features.T).T if few else features @ residual


def combinations(features: Tensor, coef: Tensor) -> Tensor:
    """featuresᵀ @ coef, which lies column by column in memory."""
    return times(features.T, coef) if coef.ndim == 1 else (coef.T @ features).T


def symmetric_product(weigh: Callable[[Tensor], Tensor], features: Tensor) -> Tensor:
    """weigh(features) @ featuresᵀ, which is known to be symmetric."""
    size = len(features)
    if size <= _BAND or not features.is_cpu:
        return weigh(features) @ features.T
    # Torch has no symmetric product; bands of the upper triangle save nearly half the work.
    gram = features.new_empty(size, size)
    band = max(_BAND, size // 8)
    for start in range(0, size, band):
        upper = weigh(features[start : start + band]) @ features[start:].T
        gram[start : start + band, start:] = upper
        gram[start:, start : start + band] = upper.T
    return gram


def take_columns(matrix: Tensor, part: Tensor | slice) -> Tensor:
    if isinstance(part, slice):
        return matrix[:, part]
    if matrix.stride(0) == 1 < matrix.stride(1):
        return matrix.T.index_select(0, part).T
    return matrix.gather(1, part.expand(len(matrix), -1))  # Unlike index_select, on every thread.


def outer(left: Tensor, right: Tensor) -> Tensor:
    """The outer product of a vector with a vector or a scalar."""
    return torch.outer(left, right) if right.ndim else left * right


def scale_rows(values: Tensor, factor: Tensor) -> Tensor:
    """diag(factor) @ values, for a vector or a matrix."""
    return values * (factor if values.ndim == 1 else factor[:, None])
