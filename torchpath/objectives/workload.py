"""Count the work in a user's function, for the cost model.

Counting, unlike timing, gives the same plan on every run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .plan import Workload

_MATRIX_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "linear", "einsum"}


def workload_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Workload:
    """The work of one call of `function`."""
    counter = _Counter()

    def counted(x: Tensor) -> Tensor:
        with counter:
            return function(x)

    torch.func.vjp(counted, x)  # Whatever depends on x then requires a gradient.
    return Workload(counter.data, counter.activations + len(x), counter.products)


class _Counter(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.data = 0
        self.activations = 0
        self.products = 0

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        is_new = isinstance(result, Tensor) and not any(result is tensor for tensor in tensors)
        if not is_new or result._is_view():
            return result

        self.data += sum(_entries(tensor) for tensor in tensors if not tensor.requires_grad)
        if result.requires_grad:
            self.activations += _entries(result)
        if result.requires_grad and getattr(func, "__name__", "") in _MATRIX_PRODUCTS:
            # (n, k) times (k, m) takes n·k·m products, the root of the product of the three sizes.
            self.products += math.isqrt(math.prod(map(_entries, [*tensors[:2], result])))
        return result


def _entries(tensor: Tensor) -> int:
    return tensor._nnz() if tensor.is_sparse else tensor.numel()
