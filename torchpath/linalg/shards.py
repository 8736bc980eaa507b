"""Sums over rows that are spread across the ranks of a process group."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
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

    @property
    def rank(self) -> int:
        """This process's place in the group."""
        return 0 if self.group is None else dist.get_rank(self.group)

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

    def concatenate(self, rows: Any, name: str = "X") -> Any:
        """Every rank's rows, stacked in rank order."""
        if self.group is None or isinstance(rows, int | float):
            return rows
        if sparse.is_sparse(rows):
            raise InputError(f"{name} is sparse, but a loss that gathers its rows needs it dense")
        local = rows.detach().cpu() if isinstance(rows, Tensor) else rows
        sendable = local is None or isinstance(local, Tensor)
        parts = self.gather(local if sendable else np.asarray(local))
        if all(part is None for part in parts):
            return None
        if any(part is None for part in parts):
            raise InputError(f"{name} is given on some ranks only; give it on all or on none")
        parts = [part for part in parts if len(part)] or parts  # An empty one may be of any type.
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError(f"{name} has a different number of columns on different ranks")
        if all(isinstance(part, Tensor) for part in parts):
            return torch.cat(parts).to(rows.device if isinstance(rows, Tensor) else "cpu")
        return np.concatenate(parts)

    def stacked(self, **arguments: Any) -> list[Any]:
        return [self.concatenate(rows, name) for name, rows in arguments.items()]

    def require_same(self, **values: Any) -> None:
        """Refuse arguments that differ between the ranks, which would then take different steps."""
        first, *others = self.gather(values)
        for name in values:
            if any(other[name] != first[name] for other in others):
                raise InputError(f"the ranks differ in {name.replace('_', ' ')}; make them agree")

    def broadcast(self, tensors: list[Tensor]) -> None:
        """Overwrite some tensors with the first rank's."""
        self._roll_call()
        for tensor in tensors:
            sent = tensor.to(self._device(tensor.device)).contiguous()
            dist.broadcast(sent, group=self.group, group_src=0)
            tensor.copy_(sent)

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
                with suppress(RuntimeError):  # A rank has died, and this error tells of that.
                    self._roll_call(error)
            raise
        self._roll_call()

    def _reduce(self, local: Tensor, operation: Any) -> Tensor:
        self._roll_call()
        total = local.detach().to(self._device(local.device), copy=True).contiguous()
        dist.all_reduce(total, operation, self.group)
        return total.to(local.device)

    def _device(self, preferred: torch.device) -> torch.device:
        """A device whose tensors the group can send. A group has a backend for each, or none."""
        served = [pair.split(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
        return preferred if preferred.type in served else torch.device(served[0])

    def _exchange(self, local: Any) -> list[Any]:
        values: list[Any] = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(values, local, self.group)
        return values

    def _roll_call(self, error: BaseException | None = None) -> None:
        device = self._device(torch.device("cpu"))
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
