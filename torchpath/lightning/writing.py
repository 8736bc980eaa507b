"""Write a head under a Trainer: conflicting callbacks, momentum and averaged weights."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from ..errors import InputError
from ..networks import masking, parameters, writing
from ..networks.collector import LayerRequest
from ..networks.head import USE_MODULE, Head, writable
from ..networks.layers import find_layer, is_a
from ..networks.runner import in_training_mode
from ..networks.usage import Usage
from ..networks.writing import HeadTrial
from ..results.solution import Solution
from ..runtime.notices import warn
from ..runtime.state import full_precision
from .gathering import Source
from .module_steps import callbacks_of
from .results import Results
from .runner import TrainerRunner, shards_in
from .weights import averagers, fingerprint

_MOMENTA = ("momentum_buffer", "exp_avg")
"""The optimizer state that is reset after a write, because its direction belongs to the old head.
"""


def head_of(module: LightningModule, name: str) -> Head:
    return writable(module, find_layer(module, name))


def require_writable(trainer: Trainer, module: LightningModule, name: str) -> None:
    """Refuse a layer that cannot be written, or that the strategy or a callback would overwrite."""
    if is_a(trainer.strategy, "FSDPStrategy"):
        raise InputError(f"a layer that FSDP shards cannot be written; {USE_MODULE}")
    if is_a(trainer.strategy, "DeepSpeedStrategy"):
        raise InputError(
            f"DeepSpeed's master weights would overwrite the sparse layer; {USE_MODULE}"
        )

    layer = head_of(module, name)
    for pruning in callbacks_of(trainer, "ModelPruning"):
        pruned = vars(pruning).get("_parameters_to_prune", ())
        if any(owner is layer for owner, _ in pruned):
            raise InputError(
                f"ModelPruning would mask {name!r} too; give it parameters_to_prune= without "
                "that layer"
            )


def release(module: LightningModule, name: str) -> None:
    with suppress(InputError):  # The run may have ended because there is no such layer.
        masking.release(find_layer(module, name))


@full_precision()
def forget_momentum(trainer: Trainer, layer: Head) -> None:
    for optimizer in trainer.optimizers:
        for parameter in layer.parameters():
            for name, value in optimizer.state.get(parameter, {}).items():
                if name in _MOMENTA and isinstance(value, Tensor):
                    value.zero_()


@dataclass
class Writer:
    """The part of a `PathCallback` that writes its solutions."""

    layer: str
    deferred: bool = False
    """Whether a solution is waiting for the end of training."""
    usage: Usage = Usage()  # noqa: RUF009 (It is frozen.)
    training: frozenset[str] = frozenset()
    """The names of the submodules that are in training mode during a step."""
    sample: Tensor | None = None
    """Some rows of the last trace's features, on the host, if the layer needs them."""

    def check(self, trainer: Trainer, module: LightningModule, trains_through: bool) -> None:
        require_writable(trainer, module, self.layer)
        if trains_through and averagers(trainer):
            raise InputError(
                "under weight averaging the head is written only at the end, so at_start and "
                "max_traces cannot be used with write=True; average the weights in a separate "
                "run"
            )
        if trainer.checkpoint_callbacks and callbacks_of(trainer, "StochasticWeightAveraging"):
            warn(
                f"under StochasticWeightAveraging, {self.layer!r} is written after the last "
                "checkpoint, so no checkpoint will hold the sparse head; call "
                "trainer.save_checkpoint after fit"
            )

    def resume(
        self, trainer: Trainer, module: LightningModule, results: Results, restored: bool
    ) -> None:
        """Restore the mask: from a checkpoint, or else from the layer's current zeros."""
        self.training = in_training_mode(module)
        if results.mask is not None and not averagers(trainer):
            layer = head_of(module, self.layer)
            masking.hold(layer, results.mask if restored else layer.weight != 0)

    def head_trial(
        self, trainer: Trainer, module: LightningModule, request: LayerRequest, source: Source
    ) -> HeadTrial:
        """Find how the network currently uses the layer. A temperature may have been trained."""
        trial = HeadTrial.of(TrainerRunner.of(trainer, module, self.training), request, source)
        self.usage = trial.usage
        return trial

    def write(
        self, trainer: Trainer, module: LightningModule, results: Results, last: bool
    ) -> None:
        # An average of heads with different zeros is dense, and it would replace this head.
        self.deferred = bool(averagers(trainer)) and not last
        if results.solution is None or self.deferred:
            return
        layer = head_of(module, self.layer)
        shards = shards_in(trainer)
        results.mask = writing.write(layer, results.solution, self.usage, self.sample, shards)
        results.fingerprint = fingerprint(module)
        forget_momentum(trainer, layer)

    def write_into(
        self, state: dict[str, Any], module: LightningModule, solution: Solution
    ) -> None:
        """Put a deferred solution into a state dict of the module, and not into the module."""
        layer = head_of(module, self.layer)
        twin = copy.deepcopy(layer)
        parameters.write(twin, solution, self.usage, self.sample)
        prefix = next(name for name, part in module.named_modules() if part is layer)
        state.update(twin.state_dict(prefix=f"{prefix}."))

    def read(self, module: LightningModule, written: Solution) -> Solution:
        return parameters.read(head_of(module, self.layer), written, self.usage)
