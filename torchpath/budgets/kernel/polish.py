"""L-BFGS on a kernel model's centres and weights, where the rows are few enough for full batches.

Few centres often do best close together, with large weights of opposite signs. Adam is too slow to
follow the narrow valley that leads there.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import lbfgs
from .expansion import CentreModel, Parameters
from .settings import KERNEL


def polish(model: CentreModel, ridge: float, poll: Callable[[], None]) -> None:
    """Improve the model in place. Its metric stays as it is."""
    steps = min(KERNEL.polish_steps, KERNEL.polish_rows // len(model.sampler))
    if steps < KERNEL.polish_steps // 4:  # So few would gain nothing on Adam's thousands.
        return
    # The columns change most in the first steps, so the weights are then whitened again.
    for count in (steps // 3, steps - steps // 3):
        _Round(model, ridge, poll).run(count)


class _Round:
    """Its variable is the change of the parameters, scaled so that the Hessian is near I."""

    def __init__(self, model: CentreModel, ridge: float, poll: Callable[[], None]) -> None:
        self.model = model
        self.ridge = ridge
        self.poll = poll
        self.scales = model.scales(ridge, KERNEL.polish_damping)
        sampler = model.sampler
        self.tiles = [
            (model.metric(model.coordinates(sampler.numbers[part])), rows)
            for part, rows in sampler.tiles(len(model.centres))
        ]
        self.start = model.parameters()

    def run(self, steps: int) -> None:
        model = self.model
        start = torch.cat([torch.zeros_like(part).flatten() for part in self.start])
        stopping = lbfgs.Stopping(steps, KERNEL.polish_nats * float(self.scales.nat), patience=5)
        x = lbfgs.minimise(self._value_and_gradient, start, stopping, memory=20).x
        model.centres, model.weights, model.bias = self._moved(x)

    def _moved(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The centres' coordinates, the weights and the bias."""
        model = self.model
        parts = x.split([part.numel() for part in self.start])
        centres, weights, bias = map(Tensor.view_as, parts, self.start)
        centres = model.centres + model.metric.preimage(self.scales.length * centres)
        change = self.scales.whitening.T @ weights
        bias = model.bias + bias * model.sampler.shifts - self.scales.mean @ change
        return centres.clamp(*model.box), model.weights + change, bias

    def _value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        model = self.model
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            centres, weights, bias = self._moved(x)
            tracked = [model.metric(centres), weights, bias]
        at = Parameters(*(part.detach() for part in tracked))

        gradient = model.ridge_gradient(at, self.ridge)
        value = (gradient.weights.double() * at.weights).sum() / 2
        for points, rows in self.tiles:
            self.poll()
            eta, own, _ = model.loss_gradient(at, points, rows)
            value += rows.value(eta) / (model.sampler.slope_unit * model.sampler.eta_unit)
            gradient = gradient.plus(own)
        return value, torch.autograd.grad(tracked, x, gradient)[0]
