"""The fitted loss as a function of a network's weights, for loops whose own loss cannot be run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .. import losses
from ..errors import InputError
from ..losses.linear_model import LinearModel, traits_of
from ..runtime.state import without_autocast
from .batches import UnpackedBatch
from .collector import Collector, LayerRequest, collect
from .head import Head
from .options import class_labels
from .parameters import predictor
from .runner import Calls
from .usage import Usage


@dataclass(frozen=True, eq=False)
class HeadLoss:
    """`loss` on the outputs of `layer`, with the default reduction of torch's criteria."""

    model: nn.Module
    request: LayerRequest
    layer: Head
    usage: Usage
    loss: LinearModel

    def __call__(self, calls: Calls, batch: UnpackedBatch) -> Tensor:
        request = replace(self.request, source="output")
        collector = Collector(self.model, request, None, differentiable=True)
        collect(self.model, [collector], [batch._replace(filler=False)], calls.to_layer)
        outputs, targets, _ = collector.rows().to(self.loss.weights.device)
        if targets is None:
            raise InputError("the batches have no targets; pass unpack= to say where they are")

        with without_autocast():
            classes = self.loss.classes or []
            scores = self.usage.applied(outputs.double())
            eta = predictor(self.layer, scores, classes, self.loss.outputs).squeeze(1)
            if classes:
                return self._of_labels(eta, class_labels(targets))
            return self._of_values(eta, targets.double().reshape(eta.shape))

    def has_targets(self, targets: Tensor | None) -> bool:
        """Whether the loss has the gathered `targets`, which a user's function may have changed."""
        y = self.loss.y
        if targets is None:
            return False
        # Neither can be compared: a loss with the rows of all ranks, or a Binomial, whose constant
        # labels are smoothed.
        if len(y) != len(targets) or isinstance(self.loss, losses.Binomial):
            return True
        targets = targets.to(y.device)
        if self.loss.classes:
            known, codes = self._encoded(class_labels(targets))
            return bool(known.all()) and torch.equal(codes.double(), y.double())
        return targets.numel() == y.numel() and torch.allclose(targets.reshape(y.shape).to(y), y)

    def _encoded(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Which labels are classes of the loss, and each in the form that the loss holds."""
        labels = labels.double()
        matches = labels[:, None] == labels.new_tensor(self.loss.classes)
        codes = matches.int().argmax(1)
        return matches.any(1), 2 * codes.double() - 1 if self.loss.outputs == 1 else codes

    def _of_labels(self, eta: Tensor, labels: Tensor) -> Tensor:
        known, codes = self._encoded(labels)
        weights = known.double()  # A class that the fitted rows lack has no weight.
        if not weights.any():
            raise InputError("the targets of a batch are not the classes of the fitted model")
        if self.usage.class_weights is not None:
            weights = weights * self.usage.class_weights.to(weights.device)[labels.long()]
        return self._mean(eta, codes, weights)

    def _of_values(self, eta: Tensor, y: Tensor) -> Tensor:
        value = self._mean(eta, y, torch.ones(len(y)).to(y)) / self.loss.outputs
        return 2 * value if isinstance(self.loss, losses.LeastSquares) else value

    def _mean(self, eta: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return traits_of(self.loss).fit(y, weights / weights.sum(), slice(None)).value(eta)
