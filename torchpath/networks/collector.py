"""Collect the rows of one or more layers in one pass over a model's batches."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.hooks import RemovableHandle

from .. import inputs
from ..errors import InputError
from ..runtime.notices import warn
from ..runtime.state import without_autocast
from .axes import Channels, declared_time_first
from .batches import IGNORED, UNPACK, UnpackedBatch, first_tensor
from .layer_rows import AXES, LayerRows, by_position, flat_rows, pooled_rows, position_rows
from .layers import enclosing, find_layer
from .padding import Padding, padded, real_positions

_MAX_BUFFERED_BATCHES = 16
"""Most batches to buffer while waiting for one whose shape reveals the example axis."""
_MIN_SORTED_TARGETS = 16
"""Fewest targets for the warning about sorted data. Fewer could be sorted by chance."""


@dataclass(frozen=True)
class LayerRequest:
    """Which tensor of which layer to read, and how to treat its sequence or spatial positions."""

    layer: str
    source: str = "input"
    axes: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.layer, str):
            raise InputError("layer must be a submodule's name, as in model.named_modules()")
        inputs.choice("source", self.source, ("input", "output"))
        inputs.choice("axes", self.axes, AXES)


class _Seen(NamedTuple):
    x: Tensor | None
    real: Tensor | None
    """The real positions of a packed or nested tensor."""
    masks: list[tuple[str, Tensor]]
    moment: int


class Collector:
    """Collects the rows of one layer. `rows` raises any error later, so other layers continue."""

    def __init__(
        self,
        model: nn.Module,
        request: LayerRequest,
        limit: int | None,
        sink: Callable[[LayerRows], None] | None = None,
        room: float = math.inf,
        differentiable: bool = False,
    ) -> None:
        """Rows are passed to `sink` if given. Otherwise they are kept, on the host above `room`
        bytes.
        """
        self.request = request
        self.limit = limit
        self.sink = sink
        self.room = room
        self.differentiable = differentiable
        self.layer = find_layer(model, request.layer)
        self.time_first = declared_time_first(enclosing(model, request.layer))
        self.may_be_time_first = any(declared_time_first([m]) for m in model.modules())
        losses = (m for m in model.modules() if isinstance(m, nn.CrossEntropyLoss | nn.NLLLoss))
        self.ignored = {IGNORED, *(loss.ignore_index for loss in losses)}
        self.seen: list[_Seen] = []
        self.waiting: list[tuple[_Seen, UnpackedBatch]] = []
        self.parts: list[LayerRows] = []
        self.sunk = array("q")  # The example of each row that has gone to the sink.
        self.device = torch.device("cpu")
        self.started = False
        self.count = 0
        self.examples = 0
        self.channel_axis: int | None = None
        self.error: InputError | None = None

    @property
    def done(self) -> bool:
        return self.error is not None or (self.limit is not None and self.count >= self.limit)

    def hook(self, padding: Padding, channels: Channels) -> RemovableHandle:
        def record(value: Any) -> None:
            found = first_tensor(value)
            x, real = (None, None) if found is None else padded(found)
            # Copy it, since this layer or the next may modify it in place.
            x = None if x is None else x.clone()
            x = x if x is None or self.differentiable else x.detach()
            self.seen.append(_Seen(x, real, padding.candidates({}), len(channels.calls)))

        if self.request.source == "output":
            return self.layer.register_forward_hook(lambda _, __, output: record(output))
        return self.layer.register_forward_pre_hook(
            lambda _, args, kwargs: record((args, kwargs)), with_kwargs=True, prepend=True
        )

    def add(self, batch: UnpackedBatch, padding: Padding, channels: Channels) -> None:
        """Add the rows from the forward pass that has just run."""
        if self.done or (batch.filler and self.started):
            return
        try:
            if len(self.seen) != 1 or (x := self.seen[0].x) is None:
                raise InputError(
                    f"layer {self.request.layer!r} must get one tensor per batch, but ran "
                    f"{len(self.seen)} times; name a layer that runs once"
                )
            seen = self.seen[0]
            seen = seen._replace(masks=seen.masks + padding.candidates(batch.named))
            seen.masks.sort(key=lambda mask: mask[0] == "padding_idx")
            if self.channel_axis is None and x.ndim > 2:
                unasked = seen.real is not None or self.request.axes == "flatten"
                self.channel_axis = (
                    -1 if unasked else channels.axis(self.layer, x.shape, seen.moment)
                )
            self.waiting.append((seen, batch))
            if self._examples_found(seen, batch) or len(self.waiting) > _MAX_BUFFERED_BATCHES:
                self.convert()
        except InputError as error:
            self.error = error

    def _examples_found(self, seen: _Seen, batch: UnpackedBatch) -> bool:
        """Decide whether sequences have time first. It is unclear if batch size equals length."""
        x = seen.x
        known = first_tensor((batch.targets, batch.named))
        assert x is not None
        if x.ndim != 3 or self.channel_axis == 1 or seen.real is not None:
            self.time_first = False
        elif x.shape[0] != x.shape[1] and isinstance(known, Tensor) and known.ndim:
            swapped = len(known) == x.shape[1]
            if swapped and self.time_first is False:
                raise InputError(
                    f"layer {self.request.layer!r} has time first in some batches and not in "
                    "others; pass a loader= whose batch size differs from its sequences' length"
                )
            self.time_first = swapped or bool(self.time_first)
        elif not self.may_be_time_first:
            self.time_first = bool(self.time_first)
        return self.time_first is not None

    @without_autocast()
    def convert(self) -> None:
        """Convert the buffered batches to rows."""
        if self.waiting and self.time_first is None:
            raise InputError(
                f"it is not clear whether layer {self.request.layer!r} has time or examples "
                "first; pass a loader= whose batch size differs from its sequences' length"
            )
        for seen, batch in self.waiting:
            rows, count = self._rows(seen, batch)
            y = rows.targets
            if y is not None and y.shape[1:].numel() == 1 and not y.is_floating_point():
                ignored = torch.tensor(list(self.ignored), device=y.device)
                rows = rows.take((y.reshape(-1, 1).long() != ignored).all(1))
            rows = rows.take(slice(0)) if batch.filler else rows
            self._keep(rows._replace(examples=rows.examples + self.examples))
            self.examples += 0 if batch.filler else count
        self.waiting = []

    def _keep(self, rows: LayerRows) -> None:
        wanted = None if self.limit is None else max(0, self.limit - self.count)
        self.started = True
        self.count += len(rows.features)
        rows = rows.take(slice(wanted))
        if self.sink is not None:
            self.sink(rows)
            self.sunk.extend(rows.examples.tolist())
            self.device = rows.examples.device
            return
        fitted = self.room >= 0
        # Count at least 4 bytes per entry, since a fit computes in float32 or wider.
        self.room -= rows.features.numel() * max(4, rows.features.element_size())
        if fitted and self.room < 0:
            self.parts = [part.to("cpu") for part in self.parts]
        self.parts.append(rows if self.room >= 0 else rows.to("cpu"))

    def _rows(self, seen: _Seen, batch: UnpackedBatch) -> tuple[LayerRows, int]:
        """A batch's rows, and the number of its examples."""
        x = seen.x
        y = batch.targets
        axes = self.request.axes
        assert x is not None
        if y is not None:
            if not isinstance(y, Tensor | PackedSequence):
                raise InputError(
                    f"the targets must be a tensor, not a {type(y).__name__}; {UNPACK}"
                )
            y = padded(y)[0].to(x.device)
            joined = x.ndim == 2 and y.ndim > 1 and len(y) != len(x) == y.shape[:2].numel()
            if joined and not self.may_be_time_first:
                x = x.unflatten(0, y.shape[:2])
        if x.ndim == 3 and self.time_first:
            x = x.transpose(0, 1)
            if y is not None and y.shape[:2] == (x.shape[1], len(x)) and len(y) != len(x):
                y = y.transpose(0, 1)
        if x.ndim < 3 or axes == "flatten":
            return flat_rows(x, y), len(x)
        x = x.movedim(self.channel_axis or -1, -1)
        real = seen.real if seen.real is not None or x.ndim > 3 else real_positions(seen.masks, x)
        if axes == "rows" or (axes == "auto" and (y is None or by_position(x, y))):
            return position_rows(x, y, real, batch.causal), len(x)
        return pooled_rows(x, y, real, "mean" if axes == "auto" else axes), len(x)

    def finish(self) -> None:
        """Convert the remaining batches, or raise the reason why there are no rows."""
        if self.error is not None:
            raise self.error
        self.convert()
        if not self.started:
            raise InputError("the loader gave no batches; a one-shot iterator may be used up")

    @without_autocast()
    def rows(self) -> LayerRows:
        """All the rows. If they were passed to a sink, only their example indices are returned."""
        self.finish()
        if self.sink is not None:
            examples = torch.tensor(self.sunk, dtype=torch.long, device=self.device)
            return LayerRows(examples.new_empty(len(examples), 0), None, examples)

        targets = [part.targets for part in self.parts if part.targets is not None]
        features = [part.features for part in self.parts]
        if any(len({t.shape[1:] for t in each}) > 1 for each in (features, targets)):
            raise InputError(
                f"the rows of layer {self.request.layer!r}, or their targets, differ in shape "
                "from batch to batch; pass axes='mean' to average over positions, or "
                "axes='rows' for one row per position"
            )
        examples = torch.cat([part.examples for part in self.parts])
        self.parts = []
        return LayerRows(torch.cat(features), torch.cat(targets) if targets else None, examples)


Call = Callable[[UnpackedBatch], Any]


def collect(
    model: nn.Module,
    collectors: list[Collector],
    batches: Iterable[UnpackedBatch],
    calls: list[Call],
) -> None:
    """Run every batch through the first of `calls` that works and reaches every layer."""
    padding = Padding(model)
    channels = Channels(model)

    def run(call: Call, batch: UnpackedBatch) -> bool:
        padding.clear()
        channels.calls.clear()
        for collector in collectors:
            collector.seen = []
        call(batch)
        return all(collector.seen for collector in collectors)

    with ExitStack() as stack:
        stack.enter_context(padding.watching())
        for collector in collectors:
            stack.enter_context(collector.hook(padding, channels))
        chosen = None
        for batch in _without_autocast(iter(batches)):
            if chosen is None:
                with channels.watching():
                    chosen = _first_that_works(calls, lambda call: run(call, batch))  # noqa: B023
            else:
                run(chosen, batch)
            for collector in collectors:
                collector.add(batch, padding, channels)


def _without_autocast(batches: Iterator[UnpackedBatch]) -> Iterator[UnpackedBatch]:
    """Load batches without autocast, as training does. It would refuse to stack some dtypes."""
    while True:
        with without_autocast():
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


def _first_that_works(calls: list[Call], run: Callable[[Call], bool]) -> Call:
    errors = []
    ran = []
    for call in calls:
        try:
            if run(call):
                return call
            ran.append(call)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            errors.append(error)
    if errors and (not ran or ran[0] is not calls[0]):
        raise InputError(f"the model fails on a batch ({errors[0]!r}); {UNPACK}") from errors[0]
    if len(calls) > 1:
        run(calls[0])
    return calls[0]


def warn_if_sorted(y: Tensor | None) -> None:
    """Warn if the targets are sorted. Call it when only the first rows of the data were read."""
    if (
        y is not None
        and y.ndim == 1
        and len(y) >= _MIN_SORTED_TARGETS
        and not (y[1:] < y[:-1]).any()
    ):
        warn(
            "max_rows took the first rows of data that are sorted by target; shuffle them, or "
            "raise max_rows"
        )
