"""Simulate the next few training steps of a network, and leave it and its optimizers unchanged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..errors import InputError
from .batches import UnpackedBatch, first_tensor
from .evaluation import undisturbed
from .head import Head
from .runner import Calls, Runner
from .shrinking import Losses

BatchLoss = Callable[[Calls, UnpackedBatch], Tensor]
"""Runs the network on a batch, and returns the loss to minimize."""


@dataclass(frozen=True)
class TrialSettings:
    steps: int = 8
    """Enough steps to detect a learning rate that is too high for the head."""
    margin: float = 2.0
    """Multiplies the learning rate, since real training must be stable on every batch."""


SETTINGS = TrialSettings()


class _SgdUpdate(NamedTuple):
    """How SGD updates one parameter."""

    rate: float
    momentum: float


def trial_losses(
    runner: Runner, layer: Head, batches: list[UnpackedBatch], objective: BatchLoss
) -> Losses:
    """The mean loss in evaluation mode, and in training mode with simulated SGD updates.

    Adaptive optimizers are not simulated, because their steps do not grow with the head's weights.
    Every call draws the same dropout masks.
    """
    # Batch normalization cannot train on a last batch of one row.
    usable = [batch for batch in batches if not _has_one_row(batch)] or batches
    batches = list(islice(cycle(usable), SETTINGS.steps))

    def loss_of(calls: Calls, batch: UnpackedBatch) -> Tensor:
        runner.poll()
        torch.clear_autocast_cache()  # It holds casts of the weights before the last update.
        with runner.autocast():
            return objective(calls, batch)

    with undisturbed(runner.model), runner.calls() as calls:
        in_evaluation = [loss_of(calls, batch) for batch in batches]

    in_training = []
    pruned = layer.weight.detach() == 0
    with (
        undisturbed(runner.model),
        runner.calls() as calls,
        _training_copies(runner) as updates,
        torch.set_grad_enabled(bool(updates)),
    ):
        for name, part in runner.model.named_modules():
            part.training = name in runner.training
        velocities = {parameter: torch.zeros_like(parameter) for parameter in updates}
        for batch in batches:
            loss = loss_of(calls, batch)
            in_training.append(loss.detach())
            if updates:
                loss.backward()  # Reentrant gradient checkpointing refuses autograd.grad.
                _step(updates, velocities)
                layer.weight.data.masked_fill_(pruned, 0)
    return Losses(_mean(in_evaluation), _mean(in_training))


def _has_one_row(batch: UnpackedBatch) -> bool:
    first = first_tensor(batch.named)
    return isinstance(first, Tensor) and not first.is_nested and first.shape[:1] == (1,)


@contextmanager
def _training_copies(runner: Runner) -> Iterator[dict[Tensor, _SgdUpdate]]:
    """Put a copy in the place of each parameter that SGD trains, and detach the others.

    The originals get no gradient, so none of their hooks runs, and DDP does not notice.
    """
    wanted = dict(_sgd_parameters(runner.optimizers))
    originals = [
        (table, name, parameter)
        for table in (vars(part)["_parameters"] for part in runner.model.modules())
        for name, parameter in table.items()
        if wanted and parameter is not None and parameter.requires_grad
    ]
    if any(type(parameter) is not nn.Parameter for *_, parameter in originals):
        raise InputError("steps of SGD cannot be simulated on sharded parameters")

    copies: dict[Tensor, Tensor] = {}
    try:
        for table, name, parameter in originals:
            if parameter not in copies:
                trained = parameter in wanted
                values = parameter.detach().clone() if trained else parameter.detach()
                copies[parameter] = nn.Parameter(values, requires_grad=trained)
            table[name] = copies[parameter]
        yield {copy: wanted[original] for original, copy in copies.items() if original in wanted}
    finally:
        for table, name, parameter in originals:
            table[name] = parameter
        torch.clear_autocast_cache()


def _sgd_parameters(optimizers: list[Any]) -> Iterator[tuple[Tensor, _SgdUpdate]]:
    for optimizer in optimizers:
        while hasattr(optimizer, "optimizer"):  # Fabric and Accelerate wrap theirs.
            optimizer = optimizer.optimizer
        if not isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD):
            continue
        for group in optimizer.param_groups:
            # A warm-up, a cycle or a restart may bring the rate up to its largest.
            rate = max(float(group.get(key, 0.0)) for key in ("lr", "initial_lr", "max_lr"))
            update = _SgdUpdate(SETTINGS.margin * rate, group.get("momentum", 0.0))
            yield from ((parameter, update) for parameter in group["params"])


@torch.no_grad()
def _step(updates: dict[Tensor, _SgdUpdate], velocities: dict[Tensor, Tensor]) -> None:
    for parameter, (rate, momentum) in updates.items():
        if parameter.grad is not None:
            velocity = velocities[parameter].mul_(momentum).add_(parameter.grad)
            parameter.sub_(velocity, alpha=rate)
            parameter.grad = None


def _mean(losses: list[Tensor]) -> float:
    return float(torch.stack(losses).float().mean().nan_to_num(torch.inf, torch.inf))
