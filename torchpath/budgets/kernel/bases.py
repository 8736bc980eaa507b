"""Kernel values between rows and centres, with their gradients in both."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from ...errors import NoGradientError
from ...objectives.parametrization import KernelParametrization

Pullback = Callable[[Tensor], tuple[Callable[[], Tensor], Tensor]]
"""Maps a gradient in the values, which it may overwrite, to those in the points and the centres.
The first is seldom needed, so it is computed on demand."""

_LEAST_EXPONENT = -30.0
"""Smaller values would give subnormal products, which slow a CPU many times over."""


class BasisFunction(Protocol):
    def __call__(self, points: Tensor, centres: Tensor) -> Tensor:
        """The kernel's values: (points, centres)."""

    def linearized(self, points: Tensor, centres: Tensor) -> tuple[Tensor, Pullback]:
        """The values, and their vector-Jacobian product."""


class Gaussian:
    """exp(−‖point − centre‖²), in closed form."""

    def __call__(self, points: Tensor, centres: Tensor) -> Tensor:
        exponents = torch.addmm(centres.square().sum(1), points, centres.T, beta=-1, alpha=2)
        exponents -= points.square().sum(1, keepdim=True)
        return exponents.clamp_(_LEAST_EXPONENT, 0).exp_()

    def linearized(self, points: Tensor, centres: Tensor) -> tuple[Tensor, Pullback]:
        values = self(points, centres)

        def pullback(gradient: Tensor) -> tuple[Callable[[], Tensor], Tensor]:
            pulls = gradient.mul_(values)
            return lambda: _pulled(points, pulls, centres), _pulled(centres, pulls.T, points)

        return values, pullback


def _pulled(own: Tensor, pulls: Tensor, others: Tensor) -> Tensor:
    """2·Σⱼ pullsᵢⱼ·(othersⱼ − ownᵢ)."""
    return (own * pulls.sum(1, keepdim=True)).addmm_(pulls, others, beta=-2, alpha=2)


class Differentiated:
    """Any kernel, through autograd."""

    def __init__(self, kernel: nn.Module) -> None:
        self.kernel = kernel

    def __call__(self, points: Tensor, centres: Tensor) -> Tensor:
        return self.kernel(points, centres).to(points.dtype)

    def linearized(self, points: Tensor, centres: Tensor) -> tuple[Tensor, Pullback]:
        points = points.detach().requires_grad_()
        centres = centres.detach().requires_grad_()
        with torch.enable_grad():
            values = self(points, centres)

        def pullback(gradient: Tensor) -> tuple[Callable[[], Tensor], Tensor]:
            def by(side: Tensor) -> Tensor:
                return torch.autograd.grad(values, side, gradient, retain_graph=True)[0]

            return lambda: by(points), by(centres)

        return values.detach(), pullback


def movable(model: KernelParametrization) -> bool:
    """Whether autograd can differentiate the kernel in its centres."""
    if model.kernel is None or model.points is None:
        return False
    points = (model.points[:2].double() - model.input_center) * model.input_factor
    try:
        values, pullback = Differentiated(model.kernel).linearized(points, points)
        _, gradient = pullback(torch.ones_like(values))
    except (RuntimeError, TypeError, NoGradientError):
        return False
    return bool(gradient.isfinite().all())
