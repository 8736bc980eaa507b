"""When the selected solution goes into the layer, and in what form."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from ..errors import InputError
from ..linalg.shards import Shards
from ..networks import head, transfer
from ..networks.layers import find_layer
from ..networks.usage import Usage
from ..results.solution import Solution
from ..runtime.state import full_precision
from .gathering import Source, Terminated, shards_in
from .rehearsal import BATCHES, Rehearsal
from .results import Results
from .steps import callbacks_of, is_a
from .tempering import Losses, tempered
from .weights import averagers, fingerprint

_SAMPLE_ROWS = 4096
"""At most so many rows of features are kept, to set the normalization of a kernel layer."""
_MOMENTA = ("momentum_buffer", "exp_avg")
"""The parts of an optimizer's state that would go on moving a head as they moved the last."""


@dataclass
class Writer:
    layer: str
    deferred: bool = False
    """Whether a solution is waiting for the end of training."""
    usage: Usage = Usage()  # noqa: RUF009 (It is frozen.)
    training: frozenset[str] = frozenset()
    """The names of the submodules that train in training mode."""
    sample: Tensor | None = None
    """Some rows of the last trace's features, on the host, if the layer needs them."""

    def target(self, module: LightningModule) -> head.Head:
        return head.writable(module, find_layer(module, self.layer))

    def check(self, trainer: Trainer, module: LightningModule, trains_through: bool) -> None:
        """Refuse a layer that cannot be written, or that another callback has a claim on."""
        if is_a(trainer.strategy, "FSDPStrategy"):
            raise InputError(
                "write=True cannot write a layer that FSDP shards; use callback.solution.module() "
                "as the head"
            )
        layer = self.target(module)
        for pruning in callbacks_of(trainer, "ModelPruning"):
            pruned = vars(pruning).get("_parameters_to_prune", ())
            if any(owner is layer for owner, _ in pruned):
                raise InputError(
                    f"write=True and ModelPruning would both mask {self.layer!r}; give "
                    "ModelPruning parameters_to_prune= without that layer"
                )
        if trains_through and averagers(trainer):
            raise InputError(
                "under weight averaging the head is written only at the end, so at_start and "
                "max_traces cannot be used with write=True; average in a run of its own"
            )

    def resume(
        self, trainer: Trainer, module: LightningModule, results: Results, restored: bool
    ) -> None:
        """Keep the zeros of a head from a checkpoint, or from an earlier run and any edits."""
        self.training = frozenset(name for name, part in module.named_modules() if part.training)
        if results.mask is not None and not averagers(trainer):
            layer = self.target(module)
            head.mask(layer, results.mask if restored else layer.weight != 0)

    def release(self, module: LightningModule) -> None:
        with suppress(InputError):  # The run may have ended because there is no such layer.
            head.release(find_layer(module, self.layer))

    def study(self, trainer: Trainer, module: LightningModule, source: Source) -> Rehearsal:
        """Learn how the network uses the layer now. A temperature may have been trained."""
        with shards_in(trainer).together():
            batches = source.sample(trainer, module, BATCHES)
            rehearsal = Rehearsal(trainer, module, batches, self.training)
            self.usage = rehearsal.usage(self.layer, self.target(module))
        return rehearsal

    def keep_sample(self, module: LightningModule, features: Tensor) -> None:
        if not isinstance(self.target(module), torch.nn.Linear):
            self.sample = features[:: 1 + len(features) // _SAMPLE_ROWS].to("cpu", copy=True)

    def trainable(self, rehearsal: Rehearsal, solution: Solution) -> Solution:
        """A model on the solution's terms from which training can go on."""
        layer = self.target(rehearsal.module)
        before = {name: tensor.clone() for name, tensor in transfer.tensors_of(layer).items()}
        try:
            return tempered(solution, partial(self._rehearsed, rehearsal))
        finally:
            head.release(layer)
            held = transfer.tensors_of(layer)
            for name in held:
                held[name].copy_(before[name])
            if "weight_mask" in before:
                head.mask(layer, before["weight_mask"])

    def _rehearsed(self, rehearsal: Rehearsal, solution: Solution) -> Losses | None:
        """The losses with this head, as a mean over the ranks; None if any cannot work them out."""
        shards = shards_in(rehearsal.trainer)
        self._put(self.target(rehearsal.module), solution, shards)
        try:
            local = Losses(rehearsal.loss_at_rest(), rehearsal.loss_in_training())
        except Terminated:
            raise
        except Exception:  # A step may need its Trainer's own state, or batches of another form.
            local = None
        found = shards.gather(local)
        if None in found:
            return None
        return Losses(*(sum(values) / len(found) for values in zip(*found, strict=True)))

    @full_precision()
    def _put(self, layer: head.Head, solution: Solution, shards: Shards) -> Tensor:
        kept = transfer.write(layer, solution, self.usage, self.sample)
        if shards:  # Each rank has its own sample of the rows.
            shards.broadcast(list(transfer.tensors_of(layer).values()))
        head.mask(layer, kept)
        return kept

    def write(
        self, trainer: Trainer, module: LightningModule, results: Results, last: bool
    ) -> None:
        # An average of heads that have different zeros has none, and it would replace this one.
        self.deferred = bool(averagers(trainer)) and not last
        if results.solution is None or self.deferred:
            return
        layer = self.target(module)
        results.mask = self._put(layer, results.solution, shards_in(trainer))
        results.fingerprint = fingerprint(module)
        _forget_momentum(trainer, layer)

    def write_into(
        self, state: dict[str, Any], module: LightningModule, solution: Solution
    ) -> None:
        """Put a deferred solution into a state dict of the module, and not into the module."""
        layer = self.target(module)
        twin = copy.deepcopy(layer)
        transfer.write(twin, solution, self.usage, self.sample)
        prefix = next(name for name, part in module.named_modules() if part is layer)
        state.update(twin.state_dict(prefix=f"{prefix}."))

    def read(self, module: LightningModule, written: Solution) -> Solution:
        return transfer.read(self.target(module), written, self.usage)


@full_precision()
def _forget_momentum(trainer: Trainer, layer: head.Head) -> None:
    for optimizer in trainer.optimizers:
        for parameter in layer.parameters():
            for name, value in optimizer.state.get(parameter, {}).items():
                if name in _MOMENTA and isinstance(value, Tensor):
                    value.zero_()
