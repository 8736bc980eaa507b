"""Read a loader without changing the state that training depends on."""

from __future__ import annotations

import copy
import io
import pickle
import random
from collections import deque
from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
)

from ..errors import InputError
from ..linalg import draws

_MAX_STATE_ENTRIES = 64
"""An array with more entries than this is assumed to be data, which a loader's copy shares."""


class Reading(NamedTuple):
    batches: Iterable[Any]
    order: list[int] | None = None
    """The index in the data set of each example that is read, if it is known."""


def independent_reading(
    loader: Any, most_batches: int | None, shuffled: bool, spare: bool
) -> Reading:
    """The first batches of a loader, without a sampler's padding, and `shuffled` if possible.

    A `spare` loader is one that training does not read, so its iterable data set need not be
    copied.
    """
    # Accelerate's wrapper passes `isinstance`, but has none of a DataLoader's attributes itself.
    if not issubclass(type(loader), DataLoader):
        source = loader if spare or isinstance(loader, list | tuple) else _independent(loader)
        return Reading(islice(source, most_batches))
    twin = copy.copy(loader)
    plan = None
    # Persistent workers keep their random state from one epoch to the next.
    vars(twin).update(_iterator=None, persistent_workers=False)
    if isinstance(loader.dataset, IterableDataset):
        if not (spare or loader.num_workers):  # A worker has a copy of its own.
            vars(twin)["dataset"] = _independent(loader.dataset)
    elif loader.batch_sampler is None:
        vars(twin)["sampler"] = _independent(loader.sampler)
    else:
        sampler = _independent(loader.batch_sampler)
        plan = _plan(sampler, most_batches, shuffled)
        vars(twin)["batch_sampler"] = sampler if plan is None else plan
    order = None if plan is None else list(chain.from_iterable(plan))
    numbered = order is not None and all(isinstance(i, int | np.integer) for i in order)
    return Reading(_first(twin, most_batches), order if numbered else None)


def _first(loader: DataLoader, count: int | None) -> Iterator[Any]:
    yield from islice(loader, count)  # A generator, so that no worker starts before it is needed.


def _plan(batch_sampler: Any, most: int | None, shuffled: bool) -> list[list[Any]] | None:
    """The example indices of each batch, or None if they cannot be listed in advance."""
    sampler = getattr(batch_sampler, "sampler", None)
    if type(batch_sampler) is BatchSampler and isinstance(sampler, Sized):
        size = batch_sampler.batch_size
        order = _order(sampler)[: most and most * size]
        return list(BatchSampler(_shuffled(order) if shuffled else order, size, drop_last=False))
    if not isinstance(batch_sampler, Sized) or (
        sampler is not None and not isinstance(sampler, Sized)
    ):
        return None
    padding = []
    if isinstance(sampler, DistributedSampler):
        sampler.set_epoch(0)
        padding = list(sampler)[_share(sampler) :]
    batches = islice(batch_sampler, most or len(batch_sampler))  # type: ignore[call-overload]
    plan = [kept for batch in batches if (kept := [i for i in batch if i not in padding])]
    return _shuffled(plan) if shuffled else plan


def _shuffled(items: list[Any]) -> list[Any]:
    return [items[place] for place in draws.generator().permutation(len(items))]


def _share(sampler: DistributedSampler) -> int:
    """How many of a rank's examples are not padding."""
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


def _order(sampler: Any) -> list[Any]:
    """The examples for this rank to read."""
    if type(sampler) is RandomSampler and len(sampler) == len(sampler.data_source):
        return _shuffled(list(range(len(sampler))))
    if not isinstance(sampler, DistributedSampler):
        return list(islice(sampler, len(sampler)))
    if type(sampler) is DistributedSampler:
        # Blocks, so that the ranks' rows join up in the data set's order.
        everything = np.arange(len(sampler.dataset))  # type: ignore[arg-type]
        return _shuffled(np.array_split(everything, sampler.num_replicas)[sampler.rank].tolist())
    # Lightning's wrapper of a user's sampler keeps the epoch's draws in its data set.
    sampler.epoch, sampler.dataset = 0, copy.copy(sampler.dataset)
    for name, value in vars(sampler.dataset).items():
        vars(sampler.dataset)[name] = _independent(value)
    return list(sampler)[: _share(sampler)]


def _shared(value: Any) -> bool:
    """Whether a copy of an iterable data set or a sampler may share `value` with the original."""
    if isinstance(value, Tensor | np.ndarray):
        return (value.numel() if isinstance(value, Tensor) else value.size) > _MAX_STATE_ENTRIES
    if isinstance(value, type | FunctionType | ModuleType | nn.Module | random.SystemRandom):
        return True
    if isinstance(value, Dataset):
        return not isinstance(value, IterableDataset)
    if hasattr(type(value), "__getitems__"):  # A Hugging Face data set.
        return True
    stateful = list | tuple | dict | set | deque | Iterator | torch.Generator | np.random.Generator
    if isinstance(value, stateful | np.random.RandomState | str | bytes | int | float):
        return False
    return not hasattr(value, "__dict__") or type(value).__name__ == "Trainer"


def _independent(source: Any) -> Any:
    """A deep copy that shares the data. Iterating over it does not advance `source`."""
    shared = []
    stream = io.BytesIO()

    class Saver(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not _shared(value):
                return None
            shared.append(value)
            return len(shared) - 1

    class Loader(pickle.Unpickler):
        def persistent_load(self, number: Any) -> Any:
            return shared[number]

    try:
        Saver(stream).dump(source)
        stream.seek(0)
        return Loader(stream).load()
    except Exception as error:
        raise InputError(
            f"reading the {type(source).__name__} would consume items that training needs, and "
            f"it cannot be copied ({error}); pass a separate loader="
        ) from error
