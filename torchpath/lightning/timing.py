"""Whether a callback traces now: by its schedule, and by what has changed since its last trace."""

from __future__ import annotations

from lightning.pytorch import LightningModule, Trainer

from ..runtime.notices import warn
from .runner import shards_in
from .schedule import Moment
from .tracer import Tracer
from .weights import fingerprint


def is_due(tracer: Tracer, trainer: Trainer, module: LightningModule, moment: Moment) -> bool:
    if moment is Moment.EVALUATION:
        return _is_due_outside_fit(tracer, trainer, module)
    if moment is Moment.TRAINING_END and tracer.repeats(trainer, moment):
        return True
    if tracer.reached_max_traces:
        return False
    if moment is Moment.TRAINING_START and tracer.overdue:
        tracer.overdue = False
        return True

    schedule = tracer.schedule
    # A version 1 state has a history but no solution, so it needs no final trace.
    closes = tracer.results.solution is not None or not tracer.results.history
    if moment is not Moment.TRAINING_END:
        return schedule.due(trainer, moment, closes)
    if not closes or (tracer.failed and trainer.global_step == schedule.traced_step):
        return False
    return _has_changed(tracer, trainer, module) or trainer.global_step != schedule.last_step


def awaits_epoch_end(tracer: Tracer, trainer: Trainer, module: LightningModule) -> bool:
    """Whether an epoch's last batch is done, and its trace is still to come."""
    last_batch_done = trainer.training and trainer.is_last_batch
    return last_batch_done and is_due(tracer, trainer, module, Moment.EPOCH_END)


def _has_changed(tracer: Tracer, trainer: Trainer, module: LightningModule) -> bool:
    return all(shards_in(trainer).gather(tracer.results.fingerprint != fingerprint(module)))


def _is_due_outside_fit(tracer: Tracer, trainer: Trainer, module: LightningModule) -> bool:
    results = tracer.results
    tracer.restored = False
    if tracer.train.loader is not None and not tracer.reached_max_traces:
        tracer.prepare(trainer, module)
        return _has_changed(tracer, trainer, module)

    if not results.history:
        warn(f"pass loader= to {tracer}, to trace outside fit")
    elif results.fingerprint not in (None, fingerprint(module)):
        remedy = (
            "max_traces allows no more traces"
            if tracer.reached_max_traces
            else "pass loader= to trace again"
        )
        warn(
            f"the solution of {tracer} is that of the weights at step "
            f"{results.history[-1]['step']}, and not of the current weights; {remedy}"
        )
    return False
