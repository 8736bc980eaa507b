"""Write a sparse model into a network's last layer, in a form that training can continue from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..linalg.shards import Shards
from ..losses.base import Loss, unwrapped
from ..losses.linear_model import LinearModel
from ..results.solution import Solution
from ..runtime.notices import warn
from ..runtime.state import full_precision
from . import masking, parameters, trial_steps
from .batches import UnpackedBatch
from .collector import LayerRequest
from .evaluation import values_kept
from .head import Head, writable
from .head_loss import HeadLoss
from .layers import find_layer
from .passes import RowSource
from .runner import Calls, Runner, Terminated
from .shrinking import Losses, shrunk_until_stable
from .trial_steps import BatchLoss
from .usage import Usage, find_usage

_SAMPLE_ROWS = 4096
"""The rows that set a kernel layer's standardization. They give its statistics to about 2%."""


def sample_for(layer: Head, features: Tensor) -> Tensor | None:
    """The rows of the layer's inputs that a write needs, on the host."""
    if isinstance(layer, nn.Linear):
        return None
    return features[:: 1 + len(features) // _SAMPLE_ROWS].to("cpu", copy=True)


@full_precision()
def write(
    layer: Head, solution: Solution, usage: Usage, sample: Tensor | None, shards: Shards
) -> Tensor:
    """Write `solution` on every rank, mask its zeros, and return the mask of kept weights."""
    _put(layer, solution, usage, sample, shards)
    kept = (layer.weight != 0).cpu()
    masking.hold(layer, kept)
    return kept


@full_precision()
def _put(
    layer: Head, solution: Solution, usage: Usage, sample: Tensor | None, shards: Shards
) -> None:
    parameters.write(layer, solution, usage, sample)
    if shards:  # Each rank has its own sample of the rows.
        shards.broadcast(list(parameters.tensors_of(layer).values()))
    torch.clear_autocast_cache()  # It may hold casts of the old weights.


@dataclass(frozen=True, eq=False)
class HeadTrial:
    """A few batches for testing candidate heads, and how the network uses the head's outputs."""

    runner: Runner
    request: LayerRequest
    layer: Head
    batches: list[UnpackedBatch]
    usage: Usage

    @classmethod
    def of(cls, runner: Runner, request: LayerRequest, source: RowSource) -> HeadTrial:
        """Raises InputError if no model can be written into the layer."""
        with runner.shards.together():
            layer = writable(runner.model, find_layer(runner.model, request.layer))
            batches = source.sample(runner, trial_steps.SETTINGS.steps)
            usage = find_usage(runner, request.layer, layer, batches)
        return cls(runner, request, layer, batches, usage)

    def trainable(
        self, solution: Solution, loss: Loss, targets: Tensor | None, sample: Tensor | None
    ) -> Solution:
        """A model on the solution's terms from which training can continue."""
        model = unwrapped(loss)
        objectives: list[BatchLoss] = [_training_loss]
        if isinstance(model, LinearModel):
            head_loss = HeadLoss(self.runner.model, self.request, self.layer, self.usage, model)
            if all(self.runner.shards.gather(head_loss.has_targets(targets))):
                objectives.append(head_loss)

        with values_kept(parameters.tensors_of(self.layer).values()):
            return shrunk_until_stable(solution, partial(self._try_out, objectives, sample))

    def _try_out(
        self, objectives: list[BatchLoss], sample: Tensor | None, solution: Solution
    ) -> Losses | None:
        """The losses with this head, averaged over the ranks, or None if they cannot be computed.

        `objectives` is reduced to the first one that works, so that later heads are compared with
        it.
        """
        shards = self.runner.shards
        _put(self.layer, solution, self.usage, sample, shards)

        for objective in list(objectives):
            found = shards.gather(self._losses(objective))
            errors = [result for result in found if isinstance(result, str)]
            if not errors:
                objectives[:] = [objective]
                return Losses(*(sum(values) / len(found) for values in zip(*found, strict=True)))
        warn(
            f"the trial steps before writing {self.request.layer!r} failed ({errors[0]}), so its "
            "weights may be too large for dropout or SGD; if the loss diverges, lower the "
            "learning rate"
        )
        return None

    def _losses(self, objective: BatchLoss) -> Losses | str:
        try:
            return trial_steps.trial_losses(self.runner, self.layer, self.batches, objective)
        except Terminated:
            raise
        except Exception as error:  # A step may depend on the loop's state, or need other batches.
            return repr(error)


def _training_loss(calls: Calls, batch: UnpackedBatch) -> Tensor:
    if calls.training_loss is None:
        raise InputError("there is no training step to run, and loss= changes the targets")
    return calls.training_loss(batch)
