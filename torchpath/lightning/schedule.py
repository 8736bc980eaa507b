"""When to trace: as the user asked, and whenever a monitor is about to read the score."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from lightning.pytorch import Trainer

from .. import inputs
from .steps import is_a


class Moment(Enum):
    """Where in a run a trace can take place."""

    BATCH_END = auto()
    VALIDATION = auto()
    EPOCH_END = auto()
    TRAINING_END = auto()
    EVALUATION = auto()
    """`trainer.validate` or `trainer.test`."""

    @property
    def last(self) -> bool:
        """Whether no training follows."""
        return self in (Moment.TRAINING_END, Moment.EVALUATION)

    @property
    def before_averaging(self) -> bool:
        """Whether the module holds the weights of training, and not their average."""
        return self in (Moment.BATCH_END, Moment.EPOCH_END)


@dataclass
class Schedule:
    name: str
    """The prefix of the metrics."""
    epochs: int
    steps: int | None
    traced_step: int | None = None
    """The Trainer's step at the last trace of this run."""
    first_step: int = 0

    def __post_init__(self) -> None:
        self.epochs = inputs.count("every_n_epochs", self.epochs, 1)
        self.steps = None if self.steps is None else inputs.count("every_n_steps", self.steps, 1)

    @property
    def clock(self) -> str:
        return "step" if self.steps else "epoch"

    @property
    def last_step(self) -> int:
        return self.traced_step or self.first_step

    def begin(self, trainer: Trainer) -> None:
        self.first_step, self.traced_step = trainer.global_step, None
        for monitor in self._monitors(trainer):
            who = f"{type(monitor).__name__} monitors {monitor.monitor!r}"
            if _setting(monitor, "_train_time_interval"):
                message = "by the clock, and so may read the score of earlier weights"
            elif self.steps or self.epochs > 1:
                message = "so a path is also traced whenever it reads that, outside the schedule"
            else:
                continue
            warnings.warn(f"{who}, {message}", stacklevel=2)

    def _monitors(self, trainer: Trainer) -> list[Any]:
        watchers = [*vars(trainer)["callbacks"], *trainer.lr_scheduler_configs]
        prefix = f"{self.name}/"
        return [w for w in watchers if str(getattr(w, "monitor", "")).startswith(prefix)]

    def due(self, trainer: Trainer, moment: Moment) -> bool:
        """Whether to trace at a moment during training."""
        epoch, step, monitors = trainer.current_epoch, trainer.global_step, self._monitors(trainer)
        if step == self.traced_step or trainer.sanity_checking:
            return False
        if moment is Moment.BATCH_END:
            due = self.steps is not None and step // self.steps > self.last_step // self.steps
            return due or any(_reads_step(monitor, trainer) for monitor in monitors)
        last = epoch + 1 == trainer.max_epochs or 0 <= trainer.max_steps <= step
        due = not self.steps and (epoch % self.epochs == 0 or last or trainer.should_stop)
        if moment is Moment.VALIDATION:
            # What is validated, and then saved, must be the weights and the solution of this trace.
            due = due and (
                trainer.is_last_batch or trainer.should_stop or 0 <= trainer.max_steps <= step
            )
            return due or any(_reads_this_epoch(monitor, trainer) for monitor in monitors)
        return due or any(_reads_at_epoch_end(monitor, trainer) for monitor in monitors)


def _setting(monitor: Any, name: str) -> Any:
    """Lightning's monitors have no public attribute that says when they read."""
    return getattr(monitor, name, None)


def logged_step(trainer: Trainer, moment: Moment) -> int:
    """The batches that have stepped, which is how Lightning's loggers count with any optimizers.

    During validation Lightning has not yet counted the last, and a trace goes beside its metrics.
    """
    steps = vars(trainer.fit_loop.epoch_loop)["_batches_that_stepped"]
    return steps + (moment is Moment.BATCH_END)


def _reads_step(monitor: Any, trainer: Trainer) -> bool:
    every, step = _setting(monitor, "_every_n_train_steps"), trainer.global_step
    if getattr(monitor, "interval", None) == "step":  # A learning rate scheduler.
        every, step = monitor.frequency, trainer.fit_loop.epoch_loop.batch_idx + 1
    return bool(every) and step % every == 0


def _reads_this_epoch(monitor: Any, trainer: Trainer) -> bool:
    every = getattr(monitor, "every_n_epochs", 1)
    return bool(every) and (trainer.current_epoch + 1) % every == 0


def _reads_at_epoch_end(monitor: Any, trainer: Trainer) -> bool:
    asked = _setting(monitor, "_check_on_train_epoch_end")
    if is_a(monitor, "ModelCheckpoint"):
        asked = _setting(monitor, "_save_on_train_epoch_end")
        if asked is None:
            usual = trainer.val_check_interval == 1 and trainer.check_val_every_n_epoch == 1
            asked = usual or not trainer.enable_validation
    return asked is not False and _reads_this_epoch(monitor, trainer)
