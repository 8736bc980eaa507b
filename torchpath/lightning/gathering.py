"""Gather the features of several callbacks in one pass, as the Trainer would feed the module."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from ..errors import InputError
from ..fitting.progress import delayed_bar
from ..linalg.shards import Shards
from ..networks.batches import Batch, Signature, Unpack, leaves, moved
from ..networks.collector import Collector, Request, collect, warn_if_sorted
from ..networks.evaluation import undisturbed
from ..networks.loaders import Reading, side_reading
from ..networks.rows import Rows
from ..networks.streams import random_streams_kept
from .placement import room_for_features
from .steps import calls, defines, is_a


class Terminated(Exception):
    """The Trainer has had SIGTERM, and needs the process back."""


def give_way(trainer: Trainer) -> None:
    if trainer.received_sigterm:
        raise Terminated


def shards_in(trainer: Trainer) -> Shards:
    return Shards(torch.distributed.group.WORLD if trainer.world_size > 1 else None)


def shows_progress(trainer: Trainer) -> bool:
    return trainer.is_global_zero and trainer.progress_bar_callback is not None


@dataclass(eq=False)
class Source:
    """The training or the validation rows of a callback."""

    loader: Any
    """None for the Trainer's own."""
    validation: bool
    unpack: Unpack | None
    max_rows: int | None
    shuffled: bool = field(default=False, init=False)
    """Whether the cap is known to cut the data short, so that it must take a random sample."""
    replicas: int = field(default=1, init=False)
    """How many ranks are known to read each row."""
    withheld: frozenset[str] = field(default=frozenset(), init=False)
    """The arguments of `forward` that training does not pass."""

    @property
    def key(self) -> tuple[Any, ...]:
        """Sources with the same key can share a pass."""
        return id(self.loader), self.unpack, self.max_rows

    def gather(
        self, trainer: Trainer, module: LightningModule, requests: list[Request], shards: Shards
    ) -> list[Rows | InputError]:
        """This rank's rows for each request, or why there are none."""
        while True:
            reader = _Pass(self, trainer, module, requests, shards)
            reports = shards.gather(reader.run())
            sums = [report.checksum for report in reports]
            same = [[a != 0 and math.isclose(a, b, rel_tol=1e-9) for b in sums] for a in sums]
            replicas = min(map(sum, same))
            rank = trainer.global_rank
            unfair = any(report.unfair for report in reports)
            too_few = replicas > self.replicas and any(report.cut_short for report in reports)
            self.shuffled, self.replicas = self.shuffled or unfair, max(replicas, self.replicas)
            if not (unfair or too_few):
                return [reader.rows(c, any(same[rank][:rank])) for c in reader.collectors]

    def sample(self, trainer: Trainer, module: LightningModule, count: int) -> list[Batch]:
        """Some batches, drawn at random if they can be. Every rank gets equally many."""
        return _Pass(self, trainer, module, [], shards_in(trainer)).sample(count)

    def resolved(self, trainer: Trainer) -> tuple[Any, int | None]:
        """The loader, and the Trainer's limit on its batches."""
        option = "val_loader=" if self.validation else "loader="
        loader = self.loader
        limit = 1.0
        if loader is None and self.validation:
            loader = trainer.val_dataloaders
            limit = trainer.limit_val_batches
            # Lightning asks for them only when it first validates.
            pending = vars(trainer.fit_loop.epoch_loop.val_loop)["_data_source"]
            loader = pending.dataloader() if loader is None and pending.is_defined() else loader
        elif loader is None:
            loader = trainer.train_dataloader
            limit = trainer.limit_train_batches
        if loader is None or not limit:
            raise InputError(f"the Trainer has no data to trace on or to select by; pass {option}")
        parts = loader.flattened if is_a(loader, "CombinedLoader") else loader
        parts = list(parts.values()) if isinstance(parts, Mapping) else parts
        if isinstance(parts, list | tuple) and parts and isinstance(parts[0], DataLoader):
            if len(parts) > 1:
                raise InputError(f"the Trainer has several loaders; choose one with {option}")
            loader = parts[0]
        if isinstance(loader, Iterator) and self.loader is None:
            raise InputError(
                f"the data are a one-shot iterator, which Lightning needs; pass {option}"
            )
        if isinstance(limit, int):
            return loader, limit
        return loader, None if limit == 1 else max(1, int(limit * len(loader)))


class _Report(NamedTuple):
    """How a pass went on one rank."""

    checksum: float
    cut_short: bool
    unfair: bool
    """Whether the cap took the first rows, where it could have taken a sample."""


class _Pass:
    """One reading of a source. Every rank calls the model equally often, as FSDP needs."""

    def __init__(
        self,
        source: Source,
        trainer: Trainer,
        module: LightningModule,
        requests: list[Request],
        shards: Shards,
    ) -> None:
        self.source = source
        self.trainer = trainer
        self.module = module
        self.shards = shards
        self.cap = source.max_rows
        if self.cap:
            self.cap = math.ceil(self.cap * source.replicas / trainer.world_size)
        room = room_for_features(module.device) / max(1, len(requests))
        self.collectors = [Collector(module, request, self.cap, room=room) for request in requests]
        self.reading = Reading(())
        self.shuffled = source.shuffled
        self.checksum = 0.0
        self.exhausted = False

    def run(self) -> _Report:
        trainer = self.trainer
        module = self.module
        with self._opened():
            self._share_buffers()
            with trainer.precision_plugin.forward_context(), calls(trainer, module) as ways:
                collect(module, self.collectors, self._in_step(self._own()), ways)
        in_order = not self.shuffled and self.reading.order is not None
        return _Report(self.checksum, not self.exhausted, in_order and not self.exhausted)

    def sample(self, count: int) -> list[Batch]:
        self.shuffled = True
        with self._opened():
            return list(self._in_step(islice(self.reading.batches, count)))

    @contextmanager
    def _opened(self) -> Iterator[None]:
        trainer = self.trainer
        stage = trainer.state.stage
        loader, limit = self.source.resolved(trainer)
        # The history names support vectors by row, so every trace must read the same rows.
        with undisturbed(self.module), random_streams_kept(loader, replay=True):
            try:
                # Batch hooks look at these to decide whether to augment.
                if self.source.validation:
                    trainer.validating = True
                elif trainer.state.fn == "fit":
                    trainer.training = True
                self._open(loader, limit)
                yield
            finally:
                trainer.state.stage = stage

    def _open(self, loader: Any, limit: int | None) -> None:
        given = self.source.loader
        spare = given is not None and given is not self.trainer.train_dataloader
        self.reading = side_reading(loader, limit, self.shuffled, spare)
        if not self.shuffled and len(self.reading.order or ()) > (self.cap or math.inf):
            self.shuffled, self.reading = True, side_reading(loader, limit, True, spare)

    def _share_buffers(self) -> None:
        """Batch norms drift apart between steps. The first rank's are those that get saved."""
        model = self.trainer.strategy.model
        if self.shards and isinstance(model, DistributedDataParallel) and model.broadcast_buffers:
            self.shards.broadcast([b for b in self.module.buffers() if b.is_floating_point()])

    def _own(self) -> Iterator[Any]:
        """This rank's batches, on the host, for as long as some layer wants them."""
        shown = shows_progress(self.trainer)
        for batch in delayed_bar("gathering", shown, self.reading.batches, unit=" batches"):
            give_way(self.trainer)
            self.checksum += sum(map(_checksum, leaves(batch))) if self.shards else 0.0
            yield batch
            if all(collector.done for collector in self.collectors):
                full = [c for c in self.collectors if c.error is None]
                count = len(self.reading.order or ())
                self.exhausted = all(c.examples == count and c.count == c.limit for c in full)
                return
        self.exhausted = True

    def _in_step(self, own: Iterator[Any]) -> Iterator[Batch]:
        """This rank's batches on its device, and then fillers while another rank has more."""
        last = None
        signature = Signature.of(self.module)._replace(withheld=self.source.withheld)

        def prepared(raw: Any) -> Batch:
            trainer = self.trainer
            hook = "on_before_batch_transfer"
            data = vars(trainer).get("datamodule")
            before: Callable[..., Any] = getattr(data if defines(data, hook) else self.module, hook)
            raw = before(trainer.precision_plugin.convert_input(raw), 0)
            return signature.read(trainer.strategy.batch_to_device(raw), self.source.unpack)

        while True:
            raw = next(own, None)
            batch = None if raw is None else prepared(raw)
            going = batch is not None
            lacking = batch is None and last is None
            if self.shards:
                going, lacking = self.shards.max(torch.tensor([going, lacking]).int()).tolist()
            if not going:
                return
            if lacking:  # A rank with no rows borrows a batch, to learn their shape.
                offered = self.shards.gather(moved(raw, torch.device("cpu")))
                last = batch or prepared(next(b for b in offered if b is not None))
            last = batch or last
            assert last is not None
            yield batch or last._replace(filler=True)

    def rows(self, collector: Collector, duplicate: bool) -> Rows | InputError:
        try:
            rows = collector.rows()
            order = self.reading.order
        except InputError as error:
            return error
        if order is None and not self.exhausted:
            warn_if_sorted(rows.targets)
        if order is not None and collector.examples <= len(order):
            numbers = torch.tensor(order, dtype=torch.long).to(rows.examples.device)[rows.examples]
            if (numbers[1:] < numbers[:-1]).any():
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
