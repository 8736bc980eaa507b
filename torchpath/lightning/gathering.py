"""Find the training or validation data of a Trainer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from ..errors import InputError
from ..networks import passes
from ..networks.layers import is_a
from ..networks.passes import Feed
from ..networks.placement import room_for_features
from ..networks.runner import Runner
from .runner import TrainerRunner


@dataclass(eq=False)
class Source(passes.RowSource):
    """A callback's training or validation data. If `loader` is None, the Trainer's are used."""

    validation: bool

    @property
    def key(self) -> tuple[object, ...]:
        """Sources with the same key can share a pass."""
        return id(self.loader), self.unpack, self.max_rows

    def room(self, runner: Runner) -> float:
        return room_for_features(runner.device)

    @contextmanager
    def opened(self, runner: Runner) -> Iterator[Feed]:
        assert isinstance(runner, TrainerRunner)
        trainer = runner.trainer
        feed = self.feed(trainer)
        stage = trainer.state.stage
        try:
            # Batch hooks read these flags to decide whether to augment the data.
            if self.validation:
                trainer.validating = True
            elif trainer.state.fn == "fit":
                trainer.training = True
            yield feed
        finally:
            trainer.state.stage = stage

    def feed(self, trainer: Trainer) -> Feed:
        """The loader, with the Trainer's limit on its batches."""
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
            raise InputError(
                f"the Trainer has no data for the callback to fit or validate on; pass {option}"
            )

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

        spare = self.loader is not None and self.loader is not trainer.train_dataloader
        if isinstance(limit, int):
            return Feed(loader, limit, spare)
        return Feed(loader, None if limit == 1 else max(1, int(limit * len(loader))), spare)
