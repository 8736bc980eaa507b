"""Kernels, for the `kernel=` of any linear model.

A kernel is an nn.Module that maps (m, d) and (n, d) points to an (m, n) matrix. A parameter may be
a number, a tensor or an nn.Parameter; `torchpath.solve` is differentiable in the last two.
"""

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


def _hold(module: nn.Module, name: str, value: Any, ends: str = "()", wide: bool = False) -> None:
    if (
        wide
        and getattr(value, "ndim", int(isinstance(value, list | tuple))) == 1
        and len(value) > 1
    ):
        value = (
            value if isinstance(value, Tensor) else inputs.dense(name, value, torch.device("cpu"))
        )
        inputs.require(name, value, (value >= 0) & value.isfinite(), "it cannot be negative")
    elif value is not None:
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

    _by_column = False

    def __init__(self, gamma: inputs.Data = None) -> None:
        super().__init__()
        _hold(self, "gamma", gamma, wide=self._by_column)

    def _spread(self, variance: Tensor) -> Tensor:
        return variance.sum()

    def _gamma(self) -> Tensor:
        gamma = self.gamma
        if gamma is None:
            raise InputError("gamma is None: give one, or let a loss choose it from X")
        return gamma


def _eager() -> bool:
    """False while a kernel is scripted, traced or exported, when its values cannot steer it."""
    if torch.jit.is_scripting():
        return False
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing())


class RBF(_Scaled):
    """exp(−Σ gamma·(a − b)²), with one gamma or one for each column.

    By default 1/gamma is the total variance of the inputs.
    """

    __constants__ = ("_direct", "_expandable")
    _by_column, _direct, _expandable = True, _DIRECT, EXPANDABLE

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        gamma = self._gamma()
        if gamma.numel() > 1:
            a, b, gamma = a * gamma.sqrt(), b * gamma.sqrt(), gamma.new_ones([1])[0]
        if _eager() and a.numel() * b.shape[0] <= self._direct:
            return ((a[:, None] - b).square().sum(2) * -gamma).exp()
        # Centring on a median keeps the expanded square accurate far from the origin.
        some = b.detach()[:: 1 + b.shape[0] // 16].sort(0)[0]
        origin = some[some.shape[0] // 2]
        near, others = a - origin, b - origin
        lengths = (near * near).sum(1)
        squares = (
            torch.addmm((others * others).sum(1), near, others.t(), alpha=-2) + lengths[:, None]
        )
        if _eager():
            far = gamma * lengths > self._expandable
            if bool(far.any()):
                direct = torch.cdist(
                    a[far].double(), b.double(), compute_mode="donot_use_mm_for_euclid_dist"
                )
                squares = squares.index_put([far], direct.square().to(squares.dtype))
        return (squares.clamp_min(0) * -gamma).exp()


class Laplacian(_Scaled):
    """exp(−Σ gamma·|a − b|), with one gamma or one for each column.

    By default 1/gamma is the sum of the inputs' standard deviations.
    """

    _by_column = True

    def _spread(self, variance: Tensor) -> Tensor:
        return variance[variance > 0].sqrt().sum()

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = a * self._gamma(), b * self._gamma()
        if _eager() and a.element_size() >= 4:  # cdist has no half precision, and ONNX no cdist.
            return (-torch.cdist(a, b, p=1.0)).exp()
        return (-(a[:, None] - b).abs().sum(2)).exp()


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
        return (self._gamma() * (a @ b.t()) + self.coef0) ** self.degree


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
        if not torch.jit.is_scripting() and _eager():
            _require_unit_cube(a, b)
        a, b = a - 0.5, b - 0.5
        gram = a @ b.T + (a.square() - 1 / 12) @ (b.square() - 1 / 12).T / 4
        for j in range(b.shape[1]):
            square = ((a[:, j, None] - b[:, j]).abs() - 0.5).square()
            gram = gram - (square.square() - square / 2 + 7 / 240) / 24
        return gram


@torch.jit.unused
def _require_unit_cube(a: Tensor, b: Tensor) -> None:
    for points in (b, a):
        inside = (points >= 0) & (points <= 1)
        inputs.require("X", points, inside, "the Sobolev kernel needs inputs in [0, 1]")


class _Function(nn.Module):
    """A plain function as a kernel. It may compute in NumPy."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        try:
            values = self.function(a, b)
        except TypeError:
            if a.requires_grad or b.requires_grad:
                raise
            values = self.function(a.cpu().numpy(), b.cpu().numpy())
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
    count = twin._gamma().numel() if variance is not None and isinstance(twin, _Scaled) else 1
    if variance is not None and count not in (1, len(variance)):
        raise InputError(f"gamma has {count} entries, but X has {len(variance)} columns")
    return twin
