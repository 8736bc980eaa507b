"""Sums over rows that are spread across the ranks of a process group."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import InputError, PathError
from . import sparse


class Shards:
    """The ranks that hold the rows. With no group, this process holds them all.

    Every collective is preceded by a one-number roll call. A rank that has failed answers the next
    roll call with its error, so the others raise it too instead of waiting for ever.
    """

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self._shared: BaseException | None = None

    def __bool__(self) -> bool:
        return self.group is not None

    def __deepcopy__(self, memo: dict[int, Any]) -> Shards:
        return self

    def sum(self, local: Tensor) -> Tensor:
        return local if self.group is None else self._reduce(local, dist.ReduceOp.SUM)

    def max(self, local: Tensor) -> Tensor:
        return local if self.group is None else self._reduce(local, dist.ReduceOp.MAX)

    def gather(self, local: Any) -> list[Any]:
        """Every rank's picklable value, in rank order."""
        if self.group is None:
            return [local]
        self._roll_call()
        return self._exchange(local)

    def concatenate(self, rows: Any) -> Any:
        """Every rank's rows, stacked in rank order."""
        if self.group is None or rows is None:
            return rows
        if sparse.is_sparse(rows):
            raise InputError("X is sparse, but a loss that gathers its rows needs a dense X")
        if isinstance(rows, Tensor):
            return torch.cat(self.gather(rows.detach().cpu())).to(rows.device)
        return np.concatenate(self.gather(np.asarray(rows)))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Inside this block, an error on one rank is raised on all."""
        if self.group is None:
            yield
            return
        try:
            yield
        except BaseException as error:
            if error is not self._shared:
                self._roll_call(error)
            raise
        self._roll_call()

    def _reduce(self, local: Tensor, operation: Any) -> Tensor:
        self._roll_call()
        total = local.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, operation, self.group)
        return total

    def _exchange(self, local: Any) -> list[Any]:
        values: list[Any] = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(values, local, self.group)
        return values

    def _roll_call(self, error: BaseException | None = None) -> None:
        device = "cuda" if dist.get_backend(self.group) == "nccl" else "cpu"
        failures = torch.tensor([error is not None], dtype=torch.int32, device=device)
        dist.all_reduce(failures, group=self.group)
        if not failures.item():
            return
        report = None if error is None else (isinstance(error, InputError), repr(error))
        rank, (bad_input, message) = next(r for r in enumerate(self._exchange(report)) if r[1])
        self._shared = error
        if error is None:
            self._shared = (InputError if bad_input else PathError)(f"on rank {rank}: {message}")
            raise self._shared
