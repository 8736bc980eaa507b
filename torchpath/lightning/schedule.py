"""When to trace: as the user asked, and whenever a monitor is about to read the score."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from lightning.pytorch import Trainer

from .. import inputs
from ..networks.layers import is_a
from ..runtime.notices import warn
from .module_steps import callbacks_of


class Moment(Enum):
    """Where in a run a trace can take place."""

    BATCH_END = auto()
    VALIDATION = auto()
    EPOCH_END = auto()
    TRAINING_END = auto()
    EVALUATION = auto()
    """`trainer.validate` or `trainer.test`."""
    TRAINING_START = auto()

    @property
    def last(self) -> bool:
        """Whether the Trainer has left its training loop, or never entered it."""
        return self in (Moment.TRAINING_END, Moment.EVALUATION)

    @property
    def before_averaging(self) -> bool:
        """Whether the module holds the weights of training, and not their average."""
        return self in (Moment.BATCH_END, Moment.EPOCH_END)


def training_is_over(trainer: Trainer, moment: Moment) -> bool:
    """Whether no optimizer step is to follow, as far as that can be known."""
    if moment.last or 0 <= trainer.max_steps <= trainer.global_step:
        return True
    if moment is Moment.TRAINING_START:
        return False
    epoch_over = moment is Moment.EPOCH_END or trainer.is_last_batch
    epochs = trainer.current_epoch + epoch_over
    may_stop = epochs >= (trainer.min_epochs or 0)
    may_stop = may_stop and trainer.global_step >= (trainer.min_steps or 0)
    return epochs == trainer.max_epochs or (trainer.should_stop and may_stop)


@dataclass
class Schedule:
    name: str
    """The prefix of the metrics."""
    epochs: int
    steps: int | None
    traced_step: int | None = None
    """The Trainer's step at the last trace of this run."""
    first_step: int = 0
    at_start: bool = False
    max_traces: int | None = None

    def __post_init__(self) -> None:
        self.epochs = inputs.count("every_n_epochs", self.epochs, 1)
        if self.steps is not None:
            self.steps = inputs.count("every_n_steps", self.steps, 1)
        if self.max_traces is not None:
            self.max_traces = inputs.count("max_traces", self.max_traces, 1)

    @property
    def clock(self) -> str:
        return "step" if self.steps or self.at_start else "epoch"

    @property
    def last_step(self) -> int:
        return self.traced_step or self.first_step

    def reached_max_traces(self, traces: int) -> bool:
        return self.max_traces is not None and traces >= self.max_traces

    def begin(self, trainer: Trainer) -> None:
        self.first_step = trainer.global_step
        self.traced_step = None
        for monitor in self.monitors(trainer):
            who = f"{type(monitor).__name__} monitors {monitor.monitor!r}"
            if self.max_traces is not None:
                message = "which is set to its worst value once training continues after max_traces"
                message += "; monitor a metric that the network itself logs"
            elif _setting(monitor, "_train_time_interval"):
                message = (
                    "on a timer (train_time_interval), and so may read the score of earlier weights"
                )
            elif self.steps or self.epochs > 1:
                message = (
                    "so a path is also traced whenever it reads that metric, outside the schedule"
                )
            else:
                continue
            warn(f"{who}, {message}")

    def monitors(self, trainer: Trainer) -> list[Any]:
        """The callbacks and schedulers that read one of this callback's metrics."""
        watchers = [*vars(trainer)["callbacks"], *trainer.lr_scheduler_configs]
        prefix = f"{self.name}/"
        return [w for w in watchers if str(getattr(w, "monitor", "")).startswith(prefix)]

    def due(self, trainer: Trainer, moment: Moment, closes: bool) -> bool:
        """Whether to trace at this moment. If `closes`, the run must end with a trace."""
        step = trainer.global_step
        if step == self.traced_step or trainer.sanity_checking:
            return False
        if moment is Moment.TRAINING_START:
            return self.at_start
        monitors = self.monitors(trainer)
        # The last trace precedes the last validation and checkpoint, so that they include it.
        over = closes and training_is_over(trainer, moment)
        if moment is Moment.BATCH_END:
            if step == self.first_step:  # Gradients are still being accumulated for the first step.
                return False
            due = self.steps is not None and step // self.steps > self.last_step // self.steps
            readers = monitors + (callbacks_of(trainer, "ModelCheckpoint") if over else [])
            return due or any(_reads_step(reader, trainer) for reader in readers)
        due = not self.steps and trainer.current_epoch % self.epochs == 0
        if moment is Moment.VALIDATION:
            due = due and trainer.is_last_batch
            return over or due or any(_reads_this_epoch(monitor, trainer) for monitor in monitors)
        return over or due or any(_reads_at_epoch_end(monitor, trainer) for monitor in monitors)


def _setting(monitor: Any, name: str) -> Any:
    """Lightning's monitors have no public attribute that says when they read."""
    return getattr(monitor, name, None)


def logged_step(trainer: Trainer, moment: Moment) -> int:
    """The step as Lightning's loggers count it: the number of batches with an optimizer step.

    During validation Lightning has not yet counted the last batch. A trace uses the same count, so
    that it is logged at the same step as the validation metrics.
    """
    steps = vars(trainer.fit_loop.epoch_loop)["_batches_that_stepped"]
    return steps + (moment is Moment.BATCH_END)


def _reads_step(monitor: Any, trainer: Trainer) -> bool:
    every = _setting(monitor, "_every_n_train_steps")
    step = trainer.global_step
    if getattr(monitor, "interval", None) == "step":  # A learning rate scheduler.
        every = monitor.frequency
        step = trainer.fit_loop.epoch_loop.batch_idx + 1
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
