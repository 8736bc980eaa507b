"""One trace from start to end: gather, solve, log and write. A failure only warns."""

from __future__ import annotations

import gc
import traceback
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from ..errors import InputError
from ..inputs.arrays import common_device
from ..modules import KernelLayer
from ..networks.collector import Request
from ..networks.layers import find_layer
from ..networks.rows import Rows
from ..networks.streams import random_streams_kept
from ..runtime.notices import warn
from .gathering import Source, Terminated, give_way, shards_in, shows_progress
from .probe import Probe, Result
from .reporting import Reporter
from .results import Mailbox, Results
from .schedule import Moment, Schedule, logged_step, training_is_over
from .steps import callbacks_of
from .weights import averaged, averagers, fingerprint
from .writing import Writer

_MODULES: weakref.WeakKeyDictionary[Tracer, Any] = weakref.WeakKeyDictionary()
"""The module that each tracer last ran on. It is kept apart, so that a tracer can be pickled."""


@dataclass(eq=False)
class Tracer:
    """The parts of one callback."""

    request: Request
    train: Source
    validation: Source
    probe: Probe
    schedule: Schedule
    reporter: Reporter
    writer: Writer | None
    mailbox: Mailbox = field(default_factory=Mailbox)
    restored: bool = False
    """Whether the results have just come from a checkpoint."""
    overdue: bool = False
    """Whether that checkpoint came just before an epoch's trace, which Lightning then skips."""
    failed: bool = False
    """Whether the last trace has failed."""
    _results: Results = field(default_factory=Results)
    tempered: bool = False
    """Whether the head was last written in a form for training to go on from."""
    outdated: bool = False
    """Whether training has taken a step since the last trace."""

    @property
    def results(self) -> Results:
        self._results = self.mailbox.receive(self._kernel) or self._results
        return self._results

    @property
    def _kernel(self) -> Any:
        """A kernel of the user's own, whose code no checkpoint holds."""
        layer = None
        if (module := self._module) is not None:
            with suppress(InputError):
                layer = find_layer(module, self.request.layer)
        own = layer.kernel if isinstance(layer, KernelLayer) else None
        return self.probe.recipe.given.get("kernel", own)

    @property
    def _module(self) -> LightningModule | None:
        return _MODULES[self]() if self in _MODULES else None

    @property
    def device(self) -> torch.device:
        """Where the network is, or the host if that has no float64 or there is no network."""
        weights = None if self._module is None else next(self._module.parameters(), None)
        return common_device(weights=weights)

    @property
    def is_spent(self) -> bool:
        """Whether `max_traces` allows no more."""
        return self.schedule.is_spent(len(self.results.history))

    def current_results(self) -> Results:
        """The results. If the head has trained on since its write, the solution is that head."""
        results = self.results
        module = self._module
        if self.outdated and self._trains_through and module is not None:
            assert self.writer is not None and results.solution is not None
            results.solution = self.writer.read(module, results.solution)
            results.fingerprint = fingerprint(module) if self.is_spent else None
        return results

    @property
    def _trains_through(self) -> bool:
        """Whether the network's head is a model that this callback has written."""
        if self.writer is None or self.writer.deferred:
            return False
        return self.results.mask is not None and self.results.solution is not None

    def restore(self, state: dict[str, Any]) -> None:
        self.mailbox.receive(self._kernel)  # What it holds is older.
        self._results = Results.of(state, self._kernel)
        self.restored = True
        self.overdue = state.get("overdue", False)
        self.outdated = False

    def setup(self, module: LightningModule) -> None:
        """Start afresh on another model, of which the old results say nothing."""
        if self in _MODULES and self._module is not module and not self.restored:
            self._results = Results()
        _MODULES[self] = weakref.ref(module)

    def prepare(self, trainer: Trainer, module: LightningModule) -> None:
        """Refuse what cannot work, once even the layers of `configure_model` exist."""
        self.reporter.check(trainer)
        if self.writer is not None:
            early = self.schedule.at_start or self.schedule.max_traces is not None
            self.writer.check(trainer, module, trains_through=early)
        self._probe_of(module, traces=0)

    def begin(self, trainer: Trainer, module: LightningModule) -> None:
        self.schedule.begin(trainer)
        self.tempered = False
        if self.restored and self.results.history:  # The run had its start before the checkpoint.
            self.schedule.traced_step = trainer.global_step if self.schedule.at_start else None
        if self.writer is not None:
            self.writer.resume(trainer, module, self.results, self.restored)
            if self._has_data(trainer):
                self.writer.study(trainer, module, self.train)
        self.restored = False

    def _has_data(self, trainer: Trainer) -> bool:
        """Whether the rows can be read. If not, each trace says why, and training goes on."""
        try:
            self.train.resolved(trainer)
        except InputError:
            return False
        return True

    def note_step(self, trainer: Trainer) -> None:
        """After an optimizer step, stop showing the metrics of a model that is no longer there."""
        if self.outdated or trainer.global_step == self.schedule.last_step:
            return
        self.outdated = True
        if self._trains_through or self.is_spent:
            monitored = {monitor.monitor for monitor in self.schedule.monitors(trainer)}
            self.reporter.retire(trainer, monitored, for_good=self.is_spent)

    def amend(self, trainer: Trainer, module: LightningModule, state: dict[str, Any]) -> bool:
        """Put a deferred head into a checkpoint's averaged weights, and say whether it went in."""
        if self.writer is None or not self.writer.deferred or self.outdated or self.failed:
            return False
        if not callbacks_of(trainer, "WeightAveraging"):
            return False  # Training would resume from these weights.
        assert self.results.solution is not None
        self.writer.write_into(state, module, self.results.solution)
        return True

    def finish(self, trainer: Trainer, module: LightningModule) -> None:
        if self.writer is not None and self.writer.deferred:
            with self._only_warning(trainer):
                self.writer.write(trainer, module, self.results, last=True)
        sizes = self.probe.select
        traces = len(self.results.history)
        if isinstance(sizes, list) and 0 < traces < len(sizes) and not trainer.should_stop:
            warn(
                f"{self} has ended at size {sizes[traces - 1]}, after {traces} of the "
                f"{len(sizes)} sizes in select; trace more often, or train for longer"
            )

    def release(self, module: LightningModule) -> None:
        """Leave no hook on the module."""
        with suppress(InputError):  # The run may have ended because of the layer.
            self.current_results()
        self.outdated = False
        if self.writer is not None:
            self.writer.release(module)

    def validates(self, trainer: Trainer) -> bool:
        """Whether there are validation data to score the model on, or have to be."""
        if self.probe.select == "validation" or self.validation.loader is not None:
            return True
        return trainer.state.fn == "fit" and trainer.enable_validation

    def due(self, trainer: Trainer, module: LightningModule, moment: Moment) -> bool:
        if moment is Moment.EVALUATION:
            return self._due_outside_fit(trainer, module)
        if moment is Moment.TRAINING_END and self._repeats(trainer, moment):
            return True
        if self.is_spent:
            return False
        if moment is Moment.TRAINING_START and self.overdue:
            self.overdue = False
            return True
        # A state of version 1 has no solution to bring up to date at the end.
        closes = self.results.solution is not None or not self.results.history
        if moment is not Moment.TRAINING_END:
            return self.schedule.due(trainer, moment, closes)
        if not closes:
            return False
        if self.failed and trainer.global_step == self.schedule.traced_step:
            return False
        return self._has_changed(trainer, module) or trainer.global_step != self.schedule.last_step

    def awaits_epoch_end(self, trainer: Trainer, module: LightningModule) -> bool:
        """Whether an epoch's last batch is done, and its trace is still to come."""
        return (
            trainer.training
            and trainer.is_last_batch
            and self.due(trainer, module, Moment.EPOCH_END)
        )

    def _repeats(self, trainer: Trainer, moment: Moment) -> bool:
        """Whether training has stopped early, just after a head was written to train on from."""
        return self.tempered and moment.last and trainer.global_step == self.schedule.traced_step

    def _has_changed(self, trainer: Trainer, module: LightningModule) -> bool:
        return all(shards_in(trainer).gather(self.results.fingerprint != fingerprint(module)))

    def _due_outside_fit(self, trainer: Trainer, module: LightningModule) -> bool:
        results = self.results
        self.restored = False
        if self.train.loader is not None and not self.is_spent:
            self.prepare(trainer, module)
            return self._has_changed(trainer, module)
        if not results.history:
            warn(f"pass loader= to {self}, to trace outside fit")
        elif results.fingerprint not in (None, fingerprint(module)):
            remedy = "max_traces allows no more" if self.is_spent else "pass loader= to trace again"
            warn(
                f"the solution of {self} is that of the weights at step "
                f"{results.history[-1]['step']}, and not of these; {remedy}"
            )
        return False

    def trace(
        self,
        trainer: Trainer,
        module: LightningModule,
        found: list[Rows | Exception],
        moment: Moment,
    ) -> None:
        """Trace on the training rows and any validation rows that were `found`."""
        results = self.results
        traces = len(results.history) - self._repeats(trainer, moment)
        self.schedule.traced_step = trainer.global_step
        self.failed = True
        self.tempered = False
        self.reporter.withdraw(trainer, validated=len(found) > 1)
        with self._only_warning(trainer):
            with shards_in(trainer).together():
                result = self._solved(trainer, module, found, moment, traces)
            self._warn_if_unscored(result.unscored)

            del results.history[traces:]
            clock = {"epoch": trainer.current_epoch, "step": trainer.global_step}
            results.add(result.path, result.solution, clock | result.metrics)
            results.fingerprint = fingerprint(module)
            self.failed = False
            self.outdated = False
            self.tempered = result.tempered

            step = logged_step(trainer, moment)
            self.reporter.log(trainer, result.metrics, step)
            if self.writer is not None:
                self.writer.write(trainer, module, results, moment.last)
            self.reporter.draw(trainer, results, result.held_out, self.schedule.clock, step)
            results.leave_device()

    def _solved(
        self,
        trainer: Trainer,
        module: LightningModule,
        found: list[Rows | Exception],
        moment: Moment,
        traces: int,
    ) -> Result:
        train = _unwrapped(found[0])
        held = found[1] if len(found) > 1 else None
        probe = self._probe_of(module, traces)
        temper = None
        if self.writer is not None:
            rehearsal = self.writer.study(trainer, module, self.train)
            self.writer.keep_sample(module, train.features)
            probe = replace(probe, class_weights=self.writer.usage.class_weights)
            if not (training_is_over(trainer, moment) or averagers(trainer)):
                temper = partial(self.writer.trainable, rehearsal)
        poll = partial(give_way, trainer)
        return probe.run(train, held, shards_in(trainer), poll, shows_progress(trainer), temper)

    def _probe_of(self, module: LightningModule, traces: int) -> Probe:
        layer = find_layer(module, self.request.layer)
        return self.probe.at(layer if self.request.source == "input" else None, traces)

    def _warn_if_unscored(self, cause: Exception | None) -> None:
        """The Trainer's own validation data need not suit the loss, so that alone is no fault."""
        if cause and (self.validation.loader is not None or not isinstance(cause, InputError)):
            warn(f"{self} has no held-out score: {cause!r}")

    @contextmanager
    def _only_warning(self, trainer: Trainer) -> Iterator[None]:
        try:
            yield
        except Terminated:
            pass
        except Exception as error:
            warn(f"{self} at epoch {trainer.current_epoch} failed, and training goes on: {error!r}")

    def __str__(self) -> str:
        return f"PathCallback[{self.reporter.name}]"


def trace_together(
    first: Tracer, later: list[Tracer], trainer: Trainer, module: LightningModule, moment: Moment
) -> None:
    """Trace for `first`, and for those of the `later` ones that are due and can share its pass."""
    group = [first]
    # A head that is written changes the features of the callbacks that follow.
    for other in later if first.writer is None else ():
        if other.train.key == first.train.key and other.due(trainer, module, moment):
            group.append(other)
        if other.writer is not None:
            break
    found: dict[Tracer, list[Rows | Exception]] = {tracer: [] for tracer in group}
    passes: dict[Any, tuple[Source, list[Tracer]]] = {"training": (first.train, group)}
    for tracer in group:
        if tracer.validates(trainer):
            passes.setdefault(tracer.validation.key, (tracer.validation, []))[1].append(tracer)
    with random_streams_kept(), averaged(trainer, module, moment.before_averaging):
        for source, members in passes.values():
            rows = _gathered(source, members, trainer, module)
            for tracer in members:
                found[tracer].append(rows.pop(0))
        for tracer in group:
            tracer.trace(trainer, module, found.pop(tracer), moment)
    # Solvers and the frames of errors hold tensors in cycles, and training needs their memory.
    if first.device.type != "cpu" or any(tracer.failed for tracer in group):
        gc.collect()


def _gathered(
    source: Source, tracers: list[Tracer], trainer: Trainer, module: LightningModule
) -> list[Rows | Exception]:
    try:
        with (shards := shards_in(trainer)).together():
            return [*source.gather(trainer, module, [t.request for t in tracers], shards)]
    except Exception as error:
        traceback.clear_frames(error.__traceback__)
        return [error] * len(tracers)


def _unwrapped(rows: Rows | Exception) -> Rows:
    if isinstance(rows, Exception):
        raise rows
    return rows
