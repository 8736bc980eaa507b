"""Kernels, for the `kernel=` of any linear model.

A kernel is an nn.Module that maps (m, d) and (n, d) points to an (m, n) matrix. A parameter may be
a number, a tensor or an nn.Parameter; `torchpath.solve` is differentiable in the last two.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from . import inputs
from .errors import InputError
from .inputs.state import snapshot

__all__ = ["RBF", "Laplacian", "Linear", "Polynomial", "Sobolev"]

EXPANDABLE = 1e4
"""Up to this gamma·‖a‖², expanding ‖a − b‖² into products costs an RBF under 1e-11 of its value."""
_DIRECT = 2**16
"""Up to this many differences, forming them is as fast as the expansion, and more accurate."""


def _hold(module: nn.Module, name: str, value: float | Tensor | None, ends: str = "()") -> None:
    if value is not None:
        inputs.number(name, value, ends=ends)
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value is None or isinstance(value, Tensor):
        module.register_buffer(name, value)
    else:
        module.register_buffer(name, torch.tensor(value, dtype=torch.float64, device="cpu"))


class _Scaled(nn.Module):
    """A kernel with an inverse bandwidth `gamma`, which the training data set if it is None."""

    gamma: Tensor | None

    def __init__(self, gamma: float | Tensor | None = None) -> None:
        super().__init__()
        _hold(self, "gamma", gamma)

    def _spread(self, variance: Tensor) -> Tensor:
        return variance.sum()

    def _gamma(self) -> Tensor:
        if self.gamma is None:
            raise InputError("gamma is None: give one, or let a loss choose it from X")
        return self.gamma


class RBF(_Scaled):
    """exp(−gamma·‖a − b‖²). By default 1/gamma is the total variance of the inputs."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        if not torch.compiler.is_compiling() and a.numel() * len(b) <= _DIRECT:
            return ((a[:, None] - b).square().sum(2) * -self._gamma()).exp_()
        # Centring first keeps the expanded square accurate far from the origin.
        origin = b.detach()[:: 1 + len(b) // 16].median(0).values
        gamma, near, others = self._gamma(), a - origin, b - origin
        lengths = near.square().sum(1)
        squares = torch.addmm(others.square().sum(1), near, others.T, alpha=-2).add_(
            lengths[:, None]
        )
        if not torch.compiler.is_compiling() and (far := gamma * lengths > EXPANDABLE).any():
            direct = torch.cdist(a[far], b, compute_mode="donot_use_mm_for_euclid_dist")
            squares = squares.index_put((far,), direct.square())
        return (squares.clamp_min_(0) * -gamma).exp_()


class Laplacian(_Scaled):
    """exp(−gamma·‖a − b‖₁). By default 1/gamma is the sum of the inputs' standard deviations."""

    def _spread(self, variance: Tensor) -> Tensor:
        return variance[variance > 0].sqrt().sum()

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return (torch.cdist(a, b, p=1) * -self._gamma()).exp_()


class Polynomial(_Scaled):
    """(gamma·aᵀb + coef0)^degree. By default 1/gamma is the total variance of the inputs."""

    coef0: Tensor

    def __init__(
        self, degree: int = 3, gamma: float | Tensor | None = None, coef0: float | Tensor = 1.0
    ) -> None:
        super().__init__(gamma)
        self.degree = inputs.count("degree", degree, 1)
        _hold(self, "coef0", coef0, "[)")

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return (self._gamma() * (a @ b.T) + self.coef0) ** self.degree


class Linear(nn.Module):
    """aᵀb."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b.T


class Sobolev(nn.Module):
    """The second-order Sobolev kernel on [0, 1], without the constants; summed over the inputs.

    k₁(a)k₁(b) + k₂(a)k₂(b) − k₄(|a − b|), where k_r is the r-th Bernoulli polynomial over r!. Its
    squared norm is (∫f′)² + ∫(f″)², the cubic smoothing spline's.
    """

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        if not torch.compiler.is_compiling():
            for points in (b, a):
                inside = (points >= 0) & (points <= 1)
                inputs.require("X", points, inside, "the Sobolev kernel needs inputs in [0, 1]")
        a, b = a - 0.5, b - 0.5
        gram = a @ b.T + (a.square() - 1 / 12) @ (b.square() - 1 / 12).T / 4
        for left, right in zip(a.unbind(1), b.unbind(1), strict=True):
            square = ((left[:, None] - right).abs() - 0.5).square()
            gram = gram - (square.square() - square / 2 + 7 / 240) / 24
        return gram


class _Function(nn.Module):
    """A plain function as a kernel. It may compute in NumPy."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        values = self.function(a, b)
        return values if isinstance(values, Tensor) else a.new_tensor(values)


def is_built_in(kernel: nn.Module) -> bool:
    return type(kernel) in (RBF, Laplacian, Polynomial, Linear, Sobolev)


def as_module(kernel: Any) -> nn.Module:
    if isinstance(kernel, nn.Module):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise InputError(f"kernel must be like tp.kernels.RBF(), not {kernel!r}")
    return _Function(kernel)


def frozen(kernel: nn.Module, device: torch.device, variance: Tensor | None = None) -> nn.Module:
    """A float64 copy in evaluation mode. Any gamma of None is set from the inputs' `variance`."""
    twin = snapshot(kernel, device)
    kind = parametrize.type_before_parametrizations(twin)
    if kind is not type(twin) and kind in (RBF, Laplacian, Polynomial):
        # With its parametrization worked out, the kernel can be saved and pickled.
        twin = kind(**{name: getattr(twin, name) for name in inspect.signature(kind).parameters})
    for part in twin.modules():
        part.training = False
        if variance is not None and isinstance(part, _Scaled) and part.gamma is None:
            spread = part._spread(variance)
            part.gamma = 1 / torch.where(spread > 0, spread, 1.0)
    return twin
