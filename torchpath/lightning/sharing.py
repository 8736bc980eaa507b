"""Let the callbacks that are due at the same moment share their passes over the data."""

from __future__ import annotations

import gc
import traceback
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from ..networks.layer_rows import LayerRows
from ..networks.streams import random_streams_kept
from .gathering import Source
from .runner import TrainerRunner
from .schedule import Moment
from .timing import is_due
from .tracer import Tracer
from .weights import averaged


def trace_together(
    first: Tracer, later: list[Tracer], trainer: Trainer, module: LightningModule, moment: Moment
) -> None:
    """Trace for `first`, and for those of the `later` ones that are due and can share its pass."""
    group = [first]
    # A head that is written changes the features of the callbacks that follow.
    for other in later if first.writer is None else ():
        if other.train.key == first.train.key and is_due(other, trainer, module, moment):
            group.append(other)
        if other.writer is not None:
            break

    passes: dict[Any, tuple[Source, list[Tracer]]] = {"training": (first.train, group)}
    for tracer in group:
        if tracer.validates(trainer):
            passes.setdefault(tracer.validation.key, (tracer.validation, []))[1].append(tracer)

    found: dict[Tracer, list[LayerRows | Exception]] = {tracer: [] for tracer in group}
    with random_streams_kept(), averaged(trainer, module, moment.before_averaging):
        for source, members in passes.values():
            rows = _gathered(source, members, TrainerRunner.of(trainer, module))
            for tracer in members:
                found[tracer].append(rows.pop(0))
        for tracer in group:
            tracer.trace(trainer, module, found.pop(tracer), moment)

    # Free the reference cycles of solvers and tracebacks, since training needs the memory.
    if first.device.type != "cpu" or any(tracer.failed for tracer in group):
        gc.collect()


def _gathered(
    source: Source, tracers: list[Tracer], runner: TrainerRunner
) -> list[LayerRows | Exception]:
    try:
        with runner.shards.together():
            return [*source.gather(runner, [tracer.request for tracer in tracers])]
    except Exception as error:
        traceback.clear_frames(error.__traceback__)
        return [error] * len(tracers)
