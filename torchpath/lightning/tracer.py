"""One trace from start to end: gather, solve, log and write. A failure only warns."""

from __future__ import annotations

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
from ..networks.collector import LayerRequest
from ..networks.layer_rows import LayerRows
from ..networks.layers import find_layer
from ..networks.placement import fit_on_device_or_host
from ..networks.runner import Terminated
from ..networks.writing import sample_for
from ..results.solution import Solution
from ..runtime.notices import warn
from . import monitors, writing
from .gathering import Source
from .module_steps import callbacks_of
from .probe import Probe, TraceResult
from .reporting import HELD_OUT_METRICS, Reporter
from .results import Mailbox, Results
from .runner import TrainerRunner, shards_in, shows_progress
from .schedule import Moment, Schedule, logged_step, training_is_over
from .weights import averagers, fingerprint
from .writing import Writer

_MODULES: weakref.WeakKeyDictionary[Tracer, Any] = weakref.WeakKeyDictionary()
"""The module that each tracer last ran on, stored outside the tracer so that it can be pickled."""


@dataclass(eq=False)
class Tracer:
    """The parts of one callback."""

    request: LayerRequest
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
    shrunk: bool = False
    """Whether the last written head was shrunk so that training can continue from it."""
    outdated: bool = False
    """Whether training has taken a step since the last trace."""

    @property
    def results(self) -> Results:
        self._results = self.mailbox.receive(self._kernel) or self._results
        return self._results

    @property
    def _kernel(self) -> Any:
        """A custom kernel, whose code a checkpoint cannot store."""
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
        """The network's device, or the CPU if that device has no float64 or there is no network."""
        weights = None if self._module is None else next(self._module.parameters(), None)
        return common_device(weights=weights)

    def solutions(self) -> list[Solution | None]:
        kernel = self._kernel
        archive = self.results.archived()
        return [entry.solution(kernel) if entry else None for entry in archive]

    @property
    def reached_max_traces(self) -> bool:
        """Whether the number of traces has reached `max_traces`."""
        return self.schedule.reached_max_traces(self.results.traces)

    def current_results(self) -> Results:
        """The results. If a written head has been trained since, the solution reflects that."""
        results = self.results
        module = self._module
        if self.outdated and self._has_written_head and module is not None:
            assert self.writer is not None and results.solution is not None
            results.solution = self.writer.read(module, results.solution)
            results.fingerprint = fingerprint(module) if self.reached_max_traces else None
        return results

    @property
    def _has_written_head(self) -> bool:
        """Whether the network's head is a model that this callback has written."""
        if self.writer is None or self.writer.deferred:
            return False
        return self.results.mask is not None and self.results.solution is not None

    @property
    def _cuts_remain(self) -> bool:
        """Whether a list of sizes has more to write."""
        sizes = self.probe.select
        unfinished = isinstance(sizes, list) and self.results.traces < len(sizes)
        return unfinished and self.writer is not None and not self.reached_max_traces

    def restore(self, state: dict[str, Any]) -> None:
        self.mailbox.receive(self._kernel)  # Discard any results that are older than this state.
        self._results = Results.of(state, self._kernel)
        self.restored = True
        self.overdue = state.get("overdue", False)
        self.outdated = False

    def setup(self, module: LightningModule) -> None:
        """Discard the old results if the callback is now attached to another module."""
        if self in _MODULES and self._module is not module and not self.restored:
            self._results = Results()
        _MODULES[self] = weakref.ref(module)

    def prepare(self, trainer: Trainer, module: LightningModule) -> None:
        """Validate the options. This runs after `configure_model` has built its layers."""
        self.reporter.check(trainer)
        if self.writer is not None:
            early = self.schedule.at_start or self.schedule.max_traces is not None
            self.writer.check(trainer, module, trains_through=early)
        self._probe_of(module, traces=0)

    def begin(self, trainer: Trainer, module: LightningModule) -> None:
        self.schedule.begin(trainer)
        self.shrunk = False
        if self.restored and self._exceeds_budget():
            self.results.inherited = len(self.results.history)
        elif self.restored and self.results.history:  # The initial trace ran before the checkpoint.
            self.schedule.traced_step = trainer.global_step if self.schedule.at_start else None
        if self.writer is not None:
            self.writer.resume(trainer, module, self.results, self.restored)
            if self._has_data(trainer):
                self.writer.head_trial(trainer, module, self.request, self.train)
        self.restored = False

    def _exceeds_budget(self) -> bool:
        """Whether the last model is larger than this callback would have made it."""
        results = self.results
        size = self.probe.size_at(results.traces - 1)
        if size is None or results.solution is None or not results.traces:
            return False
        outputs = len(torch.atleast_2d(results.solution.coef)) if self.probe.per_output else 1
        return results.history[-1]["size"] > size * outputs

    def _has_data(self, trainer: Trainer) -> bool:
        """Whether the rows can be read. If not, each trace warns, and training continues."""
        try:
            self.train.feed(trainer)
        except InputError:
            return False
        return True

    def note_step(self, trainer: Trainer) -> None:
        """After an optimizer step, stop reporting the metrics of the outdated model."""
        if self._cuts_remain:
            monitors.suspend_early_stopping(trainer)

        if self.outdated or trainer.global_step == self.schedule.last_step:
            return
        self.outdated = True
        if self._has_written_head or self.reached_max_traces:
            self.reporter.drop_outdated(
                trainer, self._monitored(trainer), for_good=self.reached_max_traces
            )

    def write_into_checkpoint(
        self, trainer: Trainer, module: LightningModule, state: dict[str, Any]
    ) -> bool:
        """Write a deferred head into a checkpoint's averaged weights. Return whether it did."""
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
        # Early stopping needs no warning if the callback only observes.
        harmless = self.writer is None and trainer.should_stop
        sizes = self.probe.select
        traces = self.results.traces
        if isinstance(sizes, list) and 0 < traces < len(sizes) and not harmless:
            warn(
                f"the model of {self.request.layer!r} has ended at size {sizes[traces - 1]}, after "
                f"{traces} of the {len(sizes)} sizes in select; trace more often, or train longer"
            )

    def release(self, trainer: Trainer, module: LightningModule) -> None:
        """Remove the hooks from the module, and restore the other callbacks."""
        with suppress(InputError):  # The run may have ended because of the layer.
            self.current_results()
        self.outdated = False
        if self.writer is not None:
            writing.release(module, self.request.layer)
            monitors.resume_early_stopping(trainer)

    def validates(self, trainer: Trainer) -> bool:
        """Whether the model is scored on validation data, because they exist or are required."""
        if self.probe.select == "validation" or self.validation.loader is not None:
            return True
        return trainer.state.fn == "fit" and trainer.enable_validation

    def repeats(self, trainer: Trainer, moment: Moment) -> bool:
        """Whether to repeat the last trace: its head was shrunk, but training stopped early."""
        return self.shrunk and moment.last and trainer.global_step == self.schedule.traced_step

    def trace(
        self,
        trainer: Trainer,
        module: LightningModule,
        found: list[LayerRows | Exception],
        moment: Moment,
    ) -> None:
        """Trace on the training rows and any validation rows that were `found`."""
        results = self.results
        repeated = self.repeats(trainer, moment)
        traces = results.traces - repeated
        self.schedule.traced_step = trainer.global_step
        self.failed = True
        self.shrunk = False
        self.reporter.reset_to_worst(trainer, validated=len(found) > 1)
        with self._only_warning(trainer):
            with shards_in(trainer).together():
                result = self._solved(trainer, module, found, moment, traces)
            if result.unscored is not None:
                self._report_unscored(trainer, result.unscored)

            results.keep_first(results.inherited + traces)
            clock = {"epoch": trainer.current_epoch, "step": trainer.global_step}
            results.add(result.path, result.solution, clock | result.metrics)
            results.fingerprint = fingerprint(module)
            self.failed = False
            self.outdated = False
            self.shrunk = result.shrunk

            step = logged_step(trainer, moment)
            self.reporter.log(trainer, result.metrics, step)
            if self.writer is not None:
                self.writer.write(trainer, module, results, moment.last)
                resized = not traces or self.probe.size_at(traces) != self.probe.size_at(traces - 1)
                if resized and not repeated:
                    self._restart_monitors(trainer, moment)
                if not self._cuts_remain:
                    monitors.resume_early_stopping(trainer)
            self.reporter.draw(trainer, results, result.held_out, self.schedule.clock, step)
            results.leave_device()

    def _solved(
        self,
        trainer: Trainer,
        module: LightningModule,
        found: list[LayerRows | Exception],
        moment: Moment,
        traces: int,
    ) -> TraceResult:
        if isinstance(found[0], Exception):
            raise found[0]
        probe = self._probe_of(module, traces)
        shrink = None
        if self.writer is not None:
            trial = self.writer.head_trial(trainer, module, self.request, self.train)
            self.writer.sample = sample_for(trial.layer, found[0].features)
            probe = replace(probe, class_weights=trial.usage.class_weights)
            if not (training_is_over(trainer, moment) or averagers(trainer)):
                targets = found[0].targets
                shrink = partial(trial.trainable, targets=targets, sample=self.writer.sample)

        runner = TrainerRunner.of(trainer, module)
        parts = [part for part in found if isinstance(part, LayerRows)]
        failure = next((part for part in found if isinstance(part, Exception)), None)

        def fit(parts: list[LayerRows]) -> TraceResult:
            held = parts[1] if len(parts) > 1 else failure
            progress = shows_progress(trainer)
            return probe.run(parts[0], held, runner.shards, runner.poll, progress, shrink)

        return fit_on_device_or_host(fit, parts, runner.device, runner.shards)

    def _probe_of(self, module: LightningModule, traces: int) -> Probe:
        layer = find_layer(module, self.request.layer)
        return self.probe.at(layer if self.request.source == "input" else None, traces)

    def _report_unscored(self, trainer: Trainer, cause: Exception) -> None:
        """Warn that there is no held-out score, if one was wanted.

        The Trainer's own validation data need not suit the loss, so that alone causes no warning.
        """
        monitored = self._monitored(trainer)
        wanted = self.validation.loader is not None or not isinstance(cause, InputError)
        for key in HELD_OUT_METRICS:
            if f"{self.reporter.name}/{key}" in monitored:
                wanted = True
            else:
                self.reporter.drop(trainer, key)
        if wanted:
            warn(f"{self} has no held-out score: {cause!r}")

    def _monitored(self, trainer: Trainer) -> set[str]:
        return {monitor.monitor for monitor in self.schedule.monitors(trainer)}

    def _restart_monitors(self, trainer: Trainer, moment: Moment) -> None:
        """Reset the monitors, so that models from before a cut do not outrank those after it."""
        if not moment.last:
            monitors.restart(trainer)
        elif monitors.ranking_checkpoints(trainer):
            warn(
                f"{self.request.layer!r} was cut after the last checkpoint, so the best checkpoint "
                "has a larger head; call trainer.save_checkpoint after fit, or use PruningCallback"
            )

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
