"""Read a Trainer's data on the side, without touching the loaders that training uses."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from ..errors import InputError
from ..shards import Shards


def side_copy(loader: Any) -> Iterable[Any]:
    """A loader over the same rows, with its own workers and without a sampler's padding."""
    if isinstance(loader, Iterator) and not isinstance(loader, CombinedLoader):
        raise InputError("the data are a one-shot iterator, which training needs; pass loader=")
    parts = list(loader.values()) if isinstance(loader, Mapping) else loader
    if isinstance(parts, list | tuple) and parts and isinstance(parts[0], DataLoader):
        if len(parts) > 1:
            raise InputError(
                "the Trainer has several loaders; choose one with loader= or val_loader="
            )
        loader = parts[0]
    if not isinstance(loader, DataLoader):
        return loader
    twin, sampler = copy.copy(loader), loader.sampler
    # Persistent workers carry random streams of their own from one epoch to the next.
    vars(twin).update(_iterator=None, persistent_workers=False)
    if isinstance(sampler, DistributedSampler) and loader.batch_size is not None:
        real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        rows = list(copy.copy(sampler))[:real]
        vars(twin)["batch_sampler"] = BatchSampler(rows, loader.batch_size, drop_last=False)
    return twin


class Batches:
    """The batches of a loader as the Trainer would hand them to the module."""

    def __init__(self, trainer: Trainer, module: LightningModule, loader: Any) -> None:
        self.trainer, self.module, self.loader = trainer, module, loader

    def __iter__(self) -> Iterator[Any]:
        trainer = self.trainer
        for batch in side_copy(self.loader):
            batch = trainer.precision_plugin.convert_input(batch)
            batch = self.module._on_before_batch_transfer(batch)
            yield trainer.strategy.batch_to_device(batch)


def without_replicas(shards: Shards, X: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """If every rank has read the same rows, leave them to the first, so that each counts once."""
    if not shards:
        return X, y
    (count, total), *others = shards.gather((len(X), X.double().sum(0).cpu()))
    same = all(n == count and torch.allclose(t, total, 1e-5, 0.0) for n, t in others)
    if same and torch.distributed.get_rank(shards.group) > 0:
        return X[:0], None if y is None else y[:0]
    return X, y
