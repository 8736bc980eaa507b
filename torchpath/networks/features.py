"""`gather_features`: a layer's features over a loader, for any training loop."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

from torch import Tensor, nn

from .. import inputs
from ..inputs.files import replacing
from .batches import Signature, Unpack, UnpackedBatch, moved
from .collector import Collector, LayerRequest, collect, warn_if_sorted
from .evaluation import undisturbed
from .spool import Spool, mapped


def gather_features(
    model: nn.Module,
    layer: str,
    batches: Iterable[Any],
    *,
    max_rows: int | None = None,
    axes: str = "auto",
    unpack: Unpack | None = None,
    source: str = "input",
    file: str | os.PathLike[str] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Run a network over some batches, and collect a layer's features and the targets.

    The network runs in evaluation mode. Its state and the states of all random number generators
    are restored afterwards. Padding positions and rows whose target is −100 are omitted.

    Args:
        model: the network.
        layer: the name of a submodule, as in `model.named_modules()`.
        batches: a loader, or any iterable of batches.
        max_rows: stop after this many rows.
        axes: how to treat sequence or spatial positions. "rows" gives one row for each position.
            "mean" averages over the positions. "first" and "last" take one position. "flatten"
            concatenates all positions into one row. "auto" means "rows" if there is a target for
            each position or there are no targets, and "mean" otherwise.
        unpack: a function that maps a batch to (inputs, targets). A tuple of inputs is passed to
            the model as positional arguments, and a dictionary as keyword arguments.
        source: "input" for the first tensor that the layer receives, or "output" for the first
            tensor that it returns.
        file: a .npy file to which the features are written, batch by batch. They are then returned
            as a memory map, which a loss can read in place with `copy=False`.

    Returns:
        The features, of shape (rows, features), and the targets, which are None if the batches have
        none. Both are on the layer's device, or on the CPU if `file` is given.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> import torchpath as tp
        >>> net = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))
        >>> batches = [(torch.randn(8, 4), torch.arange(8) % 2)] * 3
        >>> X, y = tp.gather_features(net, "2", batches)
        >>> X.shape, y.shape
        (torch.Size([24, 16]), torch.Size([24]))
    """
    limit = None if max_rows is None else inputs.count("max_rows", max_rows, 1)
    signature = Signature.of(model)
    device = next((t.device for t in chain(model.parameters(), model.buffers())), None)

    def forward(batch: UnpackedBatch) -> None:
        model(*moved(batch.args, device), **moved(batch.kwargs, device))

    with undisturbed(model, batches), ExitStack() as stack:
        spool = None if file is None else Spool(stack.enter_context(replacing(file)))
        sink = None if spool is None else spool.add
        collector = Collector(model, LayerRequest(layer, source, axes), limit, sink=sink)
        read = (signature.read(batch, unpack) for batch in batches)
        collect(model, [collector], _while_wanted(read, collector), [forward])
        if spool is None:
            features, targets, _ = collector.rows()
        else:
            collector.finish()
            spool.header()
            targets = spool.targets
    if collector.done:
        warn_if_sorted(targets)
    return features if file is None else mapped(file), targets


def _while_wanted(
    batches: Iterator[UnpackedBatch], collector: Collector
) -> Iterator[UnpackedBatch]:
    for batch in batches:
        yield batch
        if collector.done:
            return
