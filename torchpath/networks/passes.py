"""Gather the features of several layers in one pass over a loader, on one rank or on several."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .batches import Signature, Unpack, UnpackedBatch, leaves, moved
from .collector import Collector, LayerRequest, collect, warn_if_sorted
from .evaluation import undisturbed
from .layer_rows import LayerRows
from .loaders import Reading, independent_reading
from .placement import room_for_features
from .runner import Runner
from .streams import random_streams_kept


class Feed(NamedTuple):
    """A loader, and how much of it may be read."""

    loader: Any
    most_batches: int | None
    spare: bool
    """Whether it can be read without a copy, since training does not depend on its position."""


@dataclass(eq=False)
class RowSource:
    """A source of rows, and what earlier passes have found out about it."""

    loader: Any
    unpack: Unpack | None
    max_rows: int | None
    shuffled: bool = field(default=False, init=False)
    """Whether the data are known to exceed `max_rows`, so that a random sample is needed."""
    replicas: int = field(default=1, init=False)
    """How many ranks are known to read each row."""
    withheld: frozenset[str] = field(default=frozenset(), init=False)
    """The arguments of `forward` that training does not pass."""

    @contextmanager
    def opened(self, runner: Runner) -> Iterator[Feed]:
        yield Feed(self.loader, None, spare=True)

    def room(self, runner: Runner) -> float:
        """The bytes of features that may stay on the network's device."""
        return room_for_features(runner.device)

    def gather(
        self,
        runner: Runner,
        requests: list[LayerRequest],
        sink: Callable[[LayerRows], None] | None = None,
    ) -> list[LayerRows | InputError]:
        """This rank's rows for each request, or the error that prevented them.

        `examples` holds indices into the data set if the loader exposes them, and otherwise numbers
        the examples in order of arrival. If there is a `sink`, it receives the rows, and the result
        has no features.
        """
        repeatable = sink is None and not isinstance(self.loader, Iterator)
        if not repeatable:
            self.shuffled = self.max_rows is not None

        while True:
            reader = _Pass(self, runner)
            collectors = reader.collectors(requests, sink)
            reports = runner.shards.gather(reader.run(collectors))

            sums = [report.checksum for report in reports]
            same = [[a != 0 and math.isclose(a, b, rel_tol=1e-9) for b in sums] for a in sums]
            replicas = min(map(sum, same))
            unsampled = any(report.unsampled for report in reports)
            too_few = replicas > self.replicas and any(report.cut_short for report in reports)
            self.shuffled = self.shuffled or unsampled
            self.replicas = max(replicas, self.replicas)

            if not (repeatable and (unsampled or too_few)):
                rank = runner.shards.rank
                duplicate = any(same[rank][:rank])
                return [reader.rows(collector, duplicate) for collector in collectors]

    def sample(self, runner: Runner, count: int) -> list[UnpackedBatch]:
        """Some batches, drawn at random if possible. Every rank gets the same number."""
        return _Pass(self, runner).sample(count)


class _Report(NamedTuple):
    """How a pass went on one rank."""

    checksum: float
    cut_short: bool
    unsampled: bool
    """Whether `max_rows` kept the first rows, although a random sample was possible."""


class _Pass:
    """One reading of a source. Every rank calls the model equally often, as FSDP needs."""

    def __init__(self, source: RowSource, runner: Runner) -> None:
        self.source = source
        self.runner = runner
        self.shards = runner.shards
        self.cap = source.max_rows
        if self.cap:
            ranks = len(self.shards.gather(None))
            self.cap = math.ceil(self.cap * source.replicas / ranks)
        self.reading = Reading(())
        self.shuffled = source.shuffled
        self.checksum = 0.0
        self.exhausted = False

    def collectors(
        self, requests: list[LayerRequest], sink: Callable[[LayerRows], None] | None
    ) -> list[Collector]:
        room = self.source.room(self.runner) / len(requests)
        model = self.runner.model
        return [Collector(model, request, self.cap, sink, room) for request in requests]

    def run(self, collectors: list[Collector]) -> _Report:
        runner = self.runner
        with self._opened():
            self._share_buffers()
            with runner.autocast(), runner.calls() as calls:
                batches = self._in_step(self._own(collectors))
                collect(runner.model, collectors, batches, calls.to_layer)
        in_order = not self.shuffled and self.reading.order is not None
        return _Report(self.checksum, not self.exhausted, in_order and not self.exhausted)

    def sample(self, count: int) -> list[UnpackedBatch]:
        self.shuffled = True
        with self._opened():
            return list(self._in_step(islice(self.reading.batches, count)))

    @contextmanager
    def _opened(self) -> Iterator[None]:
        with (
            undisturbed(self.runner.model),
            self.source.opened(self.runner) as (loader, limit, spare),
            # The history names support vectors by row, so every pass must read the same rows.
            random_streams_kept(loader, replay=True),
        ):
            self.reading = independent_reading(loader, limit, self.shuffled, spare)
            if not self.shuffled and len(self.reading.order or ()) > (self.cap or math.inf):
                self.shuffled = True
                self.reading = independent_reading(loader, limit, self.shuffled, spare)
            yield

    def _share_buffers(self) -> None:
        """Broadcast rank 0's buffers, which are the ones saved. Batch norms differ across ranks."""
        if self.shards and self.runner.shares_buffers:
            buffers = self.runner.model.buffers()
            self.shards.broadcast([buffer for buffer in buffers if buffer.is_floating_point()])

    def _own(self, collectors: list[Collector]) -> Iterator[Any]:
        """Yield this rank's batches, on the host, while some collector needs more rows."""
        for batch in self.runner.bar(self.reading.batches):
            self.runner.poll()
            self.checksum += sum(map(_checksum, leaves(batch))) if self.shards else 0.0
            yield batch
            if all(collector.done for collector in collectors):
                full = [c for c in collectors if c.error is None]
                count = len(self.reading.order or ())
                self.exhausted = all(c.examples == count and c.count == c.limit for c in full)
                return
        self.exhausted = True

    def _in_step(self, own: Iterator[Any]) -> Iterator[UnpackedBatch]:
        """This rank's batches on its device, and then fillers while another rank has more."""
        last = None
        signature = Signature.of(self.runner.model)._replace(withheld=self.source.withheld)

        def prepared(raw: Any) -> UnpackedBatch:
            return signature.read(self.runner.prepared(raw), self.source.unpack)

        while True:
            raw = next(own, None)
            batch = None if raw is None else prepared(raw)
            going = batch is not None
            lacking = batch is None and last is None
            if self.shards:
                going, lacking = self.shards.max(torch.tensor([going, lacking]).int()).tolist()
            if not going:
                return
            # A rank with no rows runs another rank's batch, to find the shape of the features.
            if lacking:
                offered = self.shards.gather(moved(raw, torch.device("cpu")))
                last = batch or prepared(next(b for b in offered if b is not None))
            last = batch or last
            assert last is not None
            yield batch or last._replace(filler=True)

    def rows(self, collector: Collector, duplicate: bool) -> LayerRows | InputError:
        try:
            rows = collector.rows()
        except InputError as error:
            return error

        order = self.reading.order
        if order is None and not self.exhausted:
            warn_if_sorted(rows.targets)
        if order is not None and collector.examples <= len(order):
            numbers = torch.tensor(order, dtype=torch.long).to(rows.examples.device)[rows.examples]
            rows = rows._replace(examples=numbers)
            if collector.sink is None and (numbers[1:] < numbers[:-1]).any():
                rows = rows.take(numbers.argsort(stable=True))
        return rows.take(slice(0)) if duplicate else rows


def _checksum(leaf: Any) -> float:
    """A number for part of a batch, whose sum over batches does not depend on their order."""
    if isinstance(leaf, str):
        return zlib.crc32(leaf.encode())
    if not isinstance(leaf, Tensor) or leaf.layout != torch.strided or leaf.is_nested:
        return 0.0
    table = torch.atleast_1d(leaf).detach().cpu().unsqueeze(-1).flatten(1).double().nan_to_num()
    return float(table.sum(0) @ (2 + torch.arange(table.shape[1], device="cpu").double().sin()))
