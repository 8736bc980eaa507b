"""Run the module's own training step on a few batches, and leave no trace of having done so."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from ..errors import InputError
from ..networks.batches import Batch
from ..networks.evaluation import undisturbed, values_kept
from ..networks.head import Head
from ..networks.streams import random_streams_kept
from ..networks.usage import Usage, usage_of
from .gathering import give_way
from .steps import Steps, defines

BATCHES = 8
"""The batches of a rehearsal. Steps that are too long show within so many."""
_MARGIN = 2.0
"""Rehearsed steps are so many times longer than real ones, which must hold on every batch."""


@dataclass(frozen=True, eq=False)
class Rehearsal:
    trainer: Trainer
    module: LightningModule
    batches: list[Batch]
    training: frozenset[str]
    """The names of the submodules that are in training mode during a real step."""

    def usage(self, name: str, layer: Head) -> Usage:
        """What happens to the layer's outputs, by the first way to run the module that shows it."""
        with undisturbed(self.module), Steps(self.trainer, self.module) as steps:
            ways = [partial(steps.step, step) for step in self._steps] + [steps.forward]
            for way in ways if self.batches else ():
                try:
                    found = usage_of(name, layer, layer.out_features, partial(self._first, way))
                except InputError:
                    raise
                except Exception:  # A loader of the callback's own need not suit the steps.
                    continue
                if found is not None:
                    return found
        return Usage(class_weights=_class_weights(self.module, layer))

    @property
    def _steps(self) -> list[str]:
        """The steps that can be run. One with manual optimization might change the weights."""
        names = ["training_step"] if self.module.automatic_optimization else []
        return [name for name in [*names, "validation_step"] if defines(self.module, name)]

    def _first(self, way: Any) -> Any:
        with random_streams_kept(), self.trainer.precision_plugin.forward_context():
            return way(self.batches[0])

    def loss_at_rest(self) -> float:
        """The mean loss of the training step in evaluation mode, with no updates."""
        with self._staged(frozenset()) as steps:
            return _mean([self._loss(steps, batch) for batch in self.batches])

    def loss_in_training(self) -> float:
        """The mean loss of the next steps: with dropout, and with the updates of any SGD.

        An adaptive optimizer's steps do not grow with the head's weights, so they are left out.
        """
        groups = [group for group in self._sgd_groups() if group["params"]]
        parameters = [parameter for group in groups for parameter in group["params"]]
        velocities: dict[Tensor, Tensor] = {}
        losses = []
        with (
            self._staged(self.training) as steps,
            values_kept(parameters),
            torch.set_grad_enabled(bool(parameters)),
        ):
            for batch in self.batches:
                loss = self._loss(steps, batch)
                losses.append(loss.detach())
                if parameters:
                    gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
                    _step(groups, dict(zip(parameters, gradients, strict=True)), velocities)
        return _mean(losses)

    def _sgd_groups(self) -> Iterator[dict[str, Any]]:
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD):
                for group in optimizer.param_groups:
                    # A warm-up, a cycle or a restart may bring the rate up to its largest.
                    rate = max(float(group.get(key, 0.0)) for key in ("lr", "initial_lr", "max_lr"))
                    trained = [p for p in group["params"] if p.requires_grad]
                    yield group | {"params": trained, "lr": rate}

    @contextmanager
    def _staged(self, training: frozenset[str]) -> Iterator[Steps]:
        """These submodules in training mode. Every head is tried under the same dropout."""
        if "training_step" not in self._steps:
            raise InputError("a step with manual optimization cannot be rehearsed")
        with undisturbed(self.module), Steps(self.trainer, self.module) as steps:
            for name, part in self.module.named_modules():
                part.training = name in training
            yield steps

    def _loss(self, steps: Steps, batch: Batch) -> Tensor:
        give_way(self.trainer)
        # Entered for each step, since autocast keeps its casts of the weights until it is left.
        with self.trainer.precision_plugin.forward_context():
            result = steps.step("training_step", batch)
        return result["loss"] if isinstance(result, Mapping) else result


@torch.no_grad()
def _step(
    groups: list[dict[str, Any]], gradients: dict[Tensor, Tensor], velocities: dict[Tensor, Tensor]
) -> None:
    """One step of SGD with momentum."""
    for group in groups:
        for parameter in group["params"]:
            velocity = velocities.setdefault(parameter, torch.zeros_like(parameter))
            velocity.mul_(group.get("momentum", 0.0)).add_(gradients[parameter])
            parameter.data.sub_(velocity, alpha=_MARGIN * group["lr"])


def _mean(losses: list[Tensor]) -> float:
    return float(torch.stack(losses).float().mean().nan_to_num(torch.inf, torch.inf))


def _class_weights(module: nn.Module, layer: Head) -> Tensor | None:
    """The weights of a loss module that the network holds, if it has one with a class an output."""
    for part in module.modules():
        weights = part.weight if isinstance(part, nn.CrossEntropyLoss | nn.NLLLoss) else None
        if weights is not None and len(weights) == layer.out_features:
            return weights.detach().cpu().double()
    return None
