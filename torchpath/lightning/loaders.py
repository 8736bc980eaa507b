"""Read a Trainer's data on the side, without touching the loaders that training uses."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler

from ..errors import InputError
from ..linalg.shards import Shards


class Batches:
    """The batches of a loader as the Trainer would hand them to the module."""

    def __init__(self, trainer: Trainer, module: LightningModule, loader: Any) -> None:
        self.trainer, self.module, self.loader = trainer, module, _single(loader)
        self.order: list[int] | None = None

    def __iter__(self) -> Iterator[Any]:
        trainer = self.trainer
        for batch in self._side_copy():
            batch = trainer.precision_plugin.convert_input(batch)
            batch = self.module._on_before_batch_transfer(batch)
            yield trainer.strategy.batch_to_device(batch)

    def _side_copy(self) -> Iterable[Any]:
        """A loader over the same rows, with its own workers and without a sampler's padding."""
        if not isinstance(self.loader, DataLoader):
            return self.loader
        twin, size = copy.copy(self.loader), self.loader.batch_size
        # Persistent workers carry random streams of their own from one epoch to the next.
        vars(twin).update(_iterator=None, persistent_workers=False)
        if size is not None and (order := _order(twin.sampler)) is not None:
            self.order = order
            vars(twin)["batch_sampler"] = BatchSampler(order, size, drop_last=False)
        return twin

    def unshuffled(self, X: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The gathered rows in the data set's order, if there is one for each example."""
        if self.order is None or len(self.order) != len(X):
            return X, y
        rows = torch.tensor(self.order, device=X.device).argsort(stable=True)
        return X[rows], None if y is None else y[rows]


def _single(loader: Any) -> Iterable[Any]:
    if isinstance(loader, Iterator) and not isinstance(loader, CombinedLoader):
        raise InputError("the data are a one-shot iterator, which training needs; pass loader=")
    parts = list(loader.values()) if isinstance(loader, Mapping) else loader
    if isinstance(parts, list | tuple) and parts and isinstance(parts[0], DataLoader):
        if len(parts) > 1:
            raise InputError(
                "the Trainer has several loaders; choose one with loader= or val_loader="
            )
        return parts[0]
    return loader


def _order(sampler: Any) -> list[int] | None:
    """The examples for this rank to read: shuffled, so that a cap on rows takes a fair sample."""
    if type(sampler) is RandomSampler and len(sampler) <= len(sampler.data_source):
        return list(sampler)
    if not isinstance(sampler, DistributedSampler):
        return None
    count = len(sampler.dataset)  # type: ignore[arg-type]
    if type(sampler) is DistributedSampler:
        # Blocks, so that the ranks' rows join up in the data set's order.
        block = torch.arange(count, device="cpu").tensor_split(sampler.num_replicas)[sampler.rank]
        return block[torch.randperm(len(block), device="cpu")].tolist()
    sampler = copy.copy(sampler)
    # Lightning's wrapper of a user's sampler keeps the epoch's draws in its data set.
    sampler.epoch, sampler.dataset = 0, copy.copy(sampler.dataset)
    return list(sampler)[: len(range(sampler.rank, count, sampler.num_replicas))]


def without_replicas(shards: Shards, X: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """If every rank has read the same rows, leave them to the first, so that each counts once."""
    if not shards:
        return X, y
    (count, total), *others = shards.gather((len(X), X.double().sum(0).cpu()))
    same = all(n == count and torch.allclose(t, total, 1e-5, 0.0) for n, t in others)
    if same and torch.distributed.get_rank(shards.group) > 0:
        return X[:0], None if y is None else y[:0]
    return X, y
