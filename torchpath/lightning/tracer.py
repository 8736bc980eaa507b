"""One trace from start to end: gather, solve, log and write. A failure only warns."""

from __future__ import annotations

import gc
import traceback
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from ..errors import InputError
from ..linalg.shards import Shards
from ..networks.collector import Request
from ..networks.layers import find_layer
from ..networks.rows import Rows
from ..networks.streams import random_streams_kept
from .gathering import Source, Terminated, give_way, shows_progress
from .probe import Probe
from .reporting import Reporter
from .results import Mailbox, Results
from .schedule import Moment, Schedule, logged_step
from .steps import is_a
from .weights import averaged, fingerprint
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
    failed: bool = False
    """Whether the last trace did."""
    _results: Results = field(default_factory=Results)

    @property
    def results(self) -> Results:
        self._results = self.mailbox.receive(self.probe.kernel) or self._results
        return self._results

    def restore(self, state: dict[str, Any]) -> None:
        self.mailbox.receive(self.probe.kernel)  # What it holds is older.
        self._results, self.restored = Results.of(state, self.probe.kernel), True

    def setup(self, module: LightningModule) -> None:
        """The results of one model say nothing of another."""
        if self in _MODULES and _MODULES[self]() is not module and not self.restored:
            self._results = Results()
        _MODULES[self] = weakref.ref(module)

    def prepare(self, trainer: Trainer, module: LightningModule) -> None:
        """Refuse what cannot work, once even the layers of `configure_model` exist."""
        find_layer(module, self.request.layer)
        self.reporter.check(trainer)
        if self.writer is not None and is_a(trainer.strategy, "FSDPStrategy"):
            raise InputError(
                "write=True cannot write a layer that FSDP shards; use callback.solution.module() "
                "as the head"
            )
        if self.writer is not None and self.writer.target(module).bias is None:
            self.probe.drop_intercept()

    def begin(self, trainer: Trainer, module: LightningModule) -> None:
        self.schedule.begin(trainer)
        if self.writer is not None:
            self.writer.resume(trainer, module, self.results, self.restored)
        self.restored = False

    def finish(self, trainer: Trainer, module: LightningModule) -> None:
        if self.writer is not None and self.writer.deferred:
            with self._only_warning(trainer):
                self.writer.write(trainer, module, self.results, last=True)

    def release(self, module: LightningModule) -> None:
        """Leave no hook on the module."""
        if self.writer is not None:
            self.writer.release(module)

    def validates(self, trainer: Trainer) -> bool:
        """Whether there are validation data to score the model on, or have to be."""
        if self.probe.select == "validation" or self.validation.loader is not None:
            return True
        return trainer.state.fn == "fit" and trainer.enable_validation

    def due(self, trainer: Trainer, module: LightningModule, moment: Moment) -> bool:
        if not moment.last:
            return self.schedule.due(trainer, moment)
        results, moved = self.results, False
        if moment is Moment.TRAINING_END:
            if results.history and results.solution is None:
                return False  # A state of version 1 has no solution to keep up to date.
            if self.failed and trainer.global_step == self.schedule.traced_step:
                return False
            moved = trainer.global_step != self.schedule.last_step
        else:
            self.restored = False
            if self.train.loader is None:
                if not results.history:
                    warnings.warn(f"pass loader= to {self}, to trace outside fit", stacklevel=1)
                elif results.fingerprint not in (None, fingerprint(module)):
                    warnings.warn(
                        f"the solution of {self} is that of the weights at step "
                        f"{results.history[-1]['step']}, "
                        "and not of these; pass loader= to trace again",
                        stacklevel=1,
                    )
                return False
            self.prepare(trainer, module)
        return all(_shards(trainer).gather(results.fingerprint != fingerprint(module))) or moved

    def trace(
        self,
        trainer: Trainer,
        module: LightningModule,
        found: list[Rows | Exception],
        moment: Moment,
    ) -> None:
        """Trace on the training rows and any validation rows that were `found`."""
        results, shards = self.results, _shards(trainer)
        self.schedule.traced_step, self.failed = trainer.global_step, True
        self.reporter.withdraw(trainer, validated=len(found) > 1)
        with self._only_warning(trainer):
            with shards.together():
                poll, progress = partial(give_way, trainer), shows_progress(trainer)
                held = found[1] if len(found) > 1 else None
                result = self.probe.run(_unwrapped(found[0]), held, shards, poll, progress)
            if result.unscored and (
                self.validation.loader is not None or not isinstance(result.unscored, InputError)
            ):
                warnings.warn(f"{self} has no held-out score: {result.unscored!r}", stacklevel=1)
            clock = {"epoch": trainer.current_epoch, "step": trainer.global_step}
            results.add(result.path, result.solution, clock | result.metrics)
            results.fingerprint, self.failed = fingerprint(module), False
            self.reporter.log(trainer, result.metrics, step := logged_step(trainer, moment))
            if self.writer is not None:
                self.writer.write(trainer, module, results, moment.last)
            self.reporter.draw(trainer, results, result.held_out, self.schedule.clock, step)

    @contextmanager
    def _only_warning(self, trainer: Trainer) -> Iterator[None]:
        try:
            yield
        except Terminated:
            pass
        except Exception as error:
            where = f"{self} at epoch {trainer.current_epoch}"
            warnings.warn(f"{where} failed, and training goes on: {error!r}", stacklevel=1)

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
    if any(tracer.failed for tracer in group):
        gc.collect()  # An error's frames hold tensors in a cycle, and training needs their memory.


def _gathered(
    source: Source, tracers: list[Tracer], trainer: Trainer, module: LightningModule
) -> list[Rows | Exception]:
    try:
        with (shards := _shards(trainer)).together():
            return [*source.gather(trainer, module, [t.request for t in tracers], shards)]
    except Exception as error:
        traceback.clear_frames(error.__traceback__)
        return [error] * len(tracers)


def _unwrapped(rows: Rows | Exception) -> Rows:
    if isinstance(rows, Exception):
        raise rows
    return rows


def _shards(trainer: Trainer) -> Shards:
    return Shards(torch.distributed.group.WORLD if trainer.world_size > 1 else None)
