"""Adam on a kernel model's centres, weights and metric together, on minibatches."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.draws import generator
from .expansion import CentreModel, Parameters, Scales
from .samples import Minibatch
from .settings import KERNEL


class Adam:
    """Turns gradients into steps of about unit size (Kingma and Ba 2015).

    It works on one flat vector, so that a step takes few calls.
    """

    mean: Tensor
    square: Tensor

    def __init__(self) -> None:
        self.count = 0

    def steps(self, gradients: list[Tensor], rate: float) -> list[Tensor]:
        """Each row of the first gradient is scaled as a whole, which keeps its direction."""
        sizes = [gradient.numel() for gradient in gradients]
        flat = torch.cat([gradient.reshape(-1) for gradient in gradients])
        flat.nan_to_num_(0, 0, 0)  # A batch outside the loss's domain must not end the run.
        squares = flat.square()
        first = squares[: sizes[0]].view_as(gradients[0])
        first.copy_(first.sum(1, keepdim=True))

        if not self.count:
            self.mean = torch.zeros_like(flat)
            self.square = torch.zeros_like(flat)
        self.count += 1
        self.mean.lerp_(flat, 0.1)
        self.square.lerp_(squares, max(0.01, 1 / self.count))

        steps = (self.square + 1e-24).rsqrt_().mul_(self.mean).mul_(rate)
        return [step.view_as(g) for step, g in zip(steps.split(sizes), gradients, strict=True)]


class Descent:
    """Trains an expansion in stages. The host does not wait for the device at a step."""

    def __init__(self, model: CentreModel, poll: Callable[[], None]) -> None:
        self.model = model
        self.poll = poll
        self.random = generator()
        self.adam = Adam()
        steps = max(KERNEL.least_steps, KERNEL.steps_per_root * math.sqrt(len(model.sampler)))
        self.stage_steps = math.ceil(steps / KERNEL.stages)
        self.steps = self.stage_steps * KERNEL.stages
        # The ridge costs as much as a row for each centre, so with many it is applied less often.
        self.ridge_period = 1 + 4 * len(model.centres) // KERNEL.batch

    def stage(self, ridge: float) -> None:
        scales = self.model.scales(ridge, KERNEL.damping)
        for batch in self.model.sampler.batches(self.stage_steps, self.random):
            self.poll()
            gradient, by_metric = self._gradient(batch, ridge)
            self._step(gradient, by_metric, scales)

    def _gradient(self, batch: Minibatch, ridge: float) -> tuple[Parameters, list[Tensor]]:
        model = self.model
        rows = model.coordinates(batch.numbers)
        at = model.parameters()
        _, gradient, by_rows = model.loss_gradient(at, model.metric(rows), batch.rows)
        if self.adam.count % self.ridge_period == 0:
            gradient = gradient.plus(model.ridge_gradient(at, ridge * self.ridge_period))
        if not model.metric.is_learned:
            return gradient, []

        coordinates = torch.cat([rows, model.centres])
        by_points = torch.cat([by_rows(), gradient.centres])
        return gradient, model.metric.gradients(coordinates, by_points)

    def _step(self, gradient: Parameters, by_metric: list[Tensor], scales: Scales) -> None:
        model = self.model
        by_weights = torch.addr(gradient.weights, scales.mean, gradient.bias, alpha=-1)
        gradients = [gradient.centres, scales.whitening @ by_weights, gradient.bias, *by_metric]
        centres, weights, bias, *metric = self.adam.steps(gradients, self._schedule())

        moves = model.metric.preimage(centres)
        model.centres.addcmul_(moves, scales.length, value=-KERNEL.centre_rate).clamp_(*model.box)
        model.metric.descend(metric)

        rate = scales.noise * (KERNEL.weight_travel / self.steps)
        change = scales.whitening.T @ (weights * rate)
        model.weights -= change
        if model.sampler.shifts:
            model.bias.addcmul_(bias, rate, value=-1).addmv_(change.T, scales.mean)

    def _schedule(self) -> float:
        """A short warm-up, a plateau, and a linear decay to zero."""
        step = self.adam.count
        return min(1.0, (step + 1) / KERNEL.warmup_steps, (1 - step / self.steps) / KERNEL.decay)
