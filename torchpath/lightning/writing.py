"""When the selected solution goes into the layer."""

from __future__ import annotations

from dataclasses import dataclass

from lightning.pytorch import LightningModule, Trainer
from torch import nn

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

    def resume(self, trainer: Trainer, module: LightningModule, results: Results) -> None:
        """Keep the zeros of a head that came from a checkpoint."""
        if results.mask is not None and not averagers(trainer):
            head.mask(self.target(module), results.mask)

    def write(
        self, trainer: Trainer, module: LightningModule, results: Results, last: bool
    ) -> None:
        # An average of heads that have different zeros has none, and it would replace this one.
        self.deferred = bool(averagers(trainer)) and not last
        if results.solution is not None and not self.deferred:
            results.mask = head.write(self.target(module), results.solution)
            results.fingerprint = fingerprint(module)
