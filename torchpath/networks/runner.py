"""How a training loop prepares batches and runs its network. Frameworks override this."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import nn

from ..linalg.shards import Shards
from .batches import UnpackedBatch, moved
from .collector import Call


class Calls(NamedTuple):
    """The ways to run a network on a batch, each list in the order in which to try them."""

    to_layer: list[Call]
    """The cheapest calls that reach a layer."""
    to_loss: list[Call]
    """Calls that show how the outputs of the last layer are used."""
    training_loss: Call | None = None
    """Returns the loss that training minimises, if the loop has a function for that."""


@dataclass(eq=False, kw_only=True)
class Runner:
    """A plain loop, which calls the model on the inputs of each batch."""

    model: nn.Module
    shards: Shards
    optimizers: list[Any]
    training: frozenset[str]
    """The names of the submodules that are in training mode during a step."""
    shares_buffers: bool
    """Whether the first rank's buffers are the model's, as under DDP."""
    bar: Callable[[Iterable[Any]], Iterable[Any]]
    """Shows the progress of a pass over the data."""

    @property
    def device(self) -> torch.device | None:
        tensors = chain(self.model.parameters(), self.model.buffers())
        return next((tensor.device for tensor in tensors), None)

    def prepared(self, batch: Any) -> Any:
        """A loader's batch, as the training step would get it."""
        return batch

    def autocast(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def poll(self) -> None:
        """Called at every batch and iteration. It may end the work by raising `Terminated`."""

    @contextmanager
    def calls(self) -> Iterator[Calls]:
        """Enter this inside `undisturbed`."""
        device = self.device

        def forward(batch: UnpackedBatch) -> Any:
            return self.model(*moved(batch.args, device), **moved(batch.kwargs, device))

        yield Calls([forward], [forward])


class Terminated(Exception):
    """The training loop has received SIGTERM, so the current fit must stop."""


def in_training_mode(model: nn.Module) -> frozenset[str]:
    return frozenset(name for name, part in model.named_modules() if part.training)
