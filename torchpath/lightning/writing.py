"""When the selected solution goes into the layer."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from ..errors import InputError
from ..networks import head
from ..networks.layers import find_layer
from .results import Results
from .weights import averagers, fingerprint


@dataclass
class Writer:
    layer: str
    deferred: bool = False
    """Whether a solution is waiting for the end of training."""

    def target(self, module: LightningModule) -> nn.Linear:
        return head.writable(module, find_layer(module, self.layer))

    def resume(
        self, trainer: Trainer, module: LightningModule, results: Results, restored: bool
    ) -> None:
        """Keep the zeros of a head from a checkpoint, or from an earlier run and any
        edits since."""
        if results.mask is not None and not averagers(trainer):
            layer = self.target(module)
            head.mask(layer, results.mask if restored else layer.weight != 0)

    def release(self, module: LightningModule) -> None:
        with suppress(InputError):  # The run may have ended because there is no such layer.
            head.release(find_layer(module, self.layer))

    def write(
        self, trainer: Trainer, module: LightningModule, results: Results, last: bool
    ) -> None:
        # An average of heads that have different zeros has none, and it would replace this one.
        self.deferred = bool(averagers(trainer)) and not last
        if results.solution is not None and not self.deferred:
            results.mask = head.write(self.target(module), results.solution)
            results.fingerprint = fingerprint(module)
