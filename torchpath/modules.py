"""The plain modules that a solution turns into. They compute in their own dtype, float64."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from . import kernels
from .errors import InputError

__all__ = ["from_state_dict"]

_KERNELS: Any = (
    type(None),
    kernels.RBF,
    kernels.Laplacian,
    kernels.Polynomial,
    kernels.Linear,
    kernels.Sobolev,
)
"""A state dict holds a kernel's place in this list, or −1 for a user's own. Add only to its end."""


class Affine(nn.Module):
    """X ↦ X·weightᵀ + bias, of shape (rows,) for a vector of weights, else (rows, outputs)."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.detach().clone())
        self.bias = nn.Parameter(bias.detach().clone())

    def forward(self, X: Tensor) -> Tensor:
        return self._affine(X.to(self.weight.dtype))

    def _affine(self, X: Tensor) -> Tensor:
        if self.weight.dim() == 1:
            return (X @ self.weight[:, None]).squeeze(-1) + self.bias
        return X @ self.weight.t() + self.bias


class KernelExpansion(Affine):
    """X ↦ Σⱼ weightⱼ·kernel(x, supportⱼ) + bias, over the support vectors alone.

    Inputs are standardized as (X − center)·factor first. With no kernel, X holds the kernel's
    values against every training row, and `support` holds the columns to use.
    """

    support: Tensor
    center: Tensor
    factor: Tensor

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor,
        kernel: nn.Module | None,
        support: Tensor,
        center: Tensor,
        factor: Tensor,
    ) -> None:
        super().__init__(weight, bias)
        self.kernel = kernel
        for name, value in (("support", support), ("center", center), ("factor", factor)):
            self.register_buffer(name, value.detach().clone())
        number = _KERNELS.index(type(kernel)) if type(kernel) in _KERNELS else -1
        degree = kernel.degree if isinstance(kernel, kernels.Polynomial) else 0
        self.register_buffer("kind", torch.tensor([number, degree], device=weight.device))

    def forward(self, X: Tensor) -> Tensor:
        return self._affine(self.basis(X.to(self.weight.dtype)))

    def basis(self, X: Tensor) -> Tensor:
        """The kernel between the rows of X and the support vectors: (..., support vectors)."""
        if self.kernel is None:
            return X.index_select(-1, self.support)
        elif self.support.shape[0] == 0:  # TorchScript needs these as branches.
            return X[..., :0]
        else:
            points = (X.reshape(-1, X.shape[-1]) - self.center) * self.factor
            values = self.kernel(points, (self.support - self.center) * self.factor)
            return values.reshape(list(X.shape[:-1]) + [values.shape[1]])  # noqa: RUF005

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Modules and states of the first releases do not say what their kernel is.
        own, kind = self._buffers.get("kind"), state_dict.pop(prefix + "kind", None)
        if own is not None:
            if kind is not None and kind.tolist() != own.tolist():
                raise InputError(
                    "the state is that of another kernel; use tp.modules.from_state_dict"
                )
            state_dict[prefix + "kind"] = own
        # The number of support vectors is part of the state.
        for name in ("weight", "support"):
            held, loaded = getattr(self, name), state_dict.get(prefix + name)
            if loaded is not None and loaded.shape != held.shape:
                held.data = held.new_empty(loaded.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class GaussianDensity(nn.Module):
    """X ↦ the log density of each row under a normal law with this mean and precision matrix."""

    mean: Tensor
    precision: Tensor
    constant: Tensor

    def __init__(self, mean: Tensor, precision: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean.detach().clone())
        self.register_buffer("precision", precision.detach().clone())
        self._normalise()

    def _normalise(self) -> None:
        """The determinant is worked out beforehand, as ONNX and half precision have none."""
        constant = _log_constant(self.precision.detach().cpu().double())
        self.register_buffer("constant", constant.to(self.precision), persistent=False)

    def forward(self, X: Tensor) -> Tensor:
        centred = X.to(self.mean.dtype) - self.mean
        return self.constant - ((centred @ self.precision) * centred).sum(-1) / 2

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._normalise()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._normalise()


def _log_constant(precision: Tensor) -> Tensor:
    return torch.linalg.slogdet(precision / (2 * math.pi)).logabsdet / 2


def log_density(X: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    centred = X - mean
    return _log_constant(precision) - ((centred @ precision) * centred).sum(-1) / 2


def from_state_dict(state: Mapping[str, Tensor], kernel: Any = None) -> nn.Module:
    """The module that `solution.module().state_dict()` came from. Give a `kernel` of your own."""
    if set(state) == {"mean", "precision"}:
        return GaussianDensity(state["mean"], state["precision"])
    if set(state) == {"weight", "bias"}:
        return Affine(state["weight"], state["bias"])
    if not {"weight", "bias", "support", "center", "factor"} <= set(state):
        raise InputError(f"state has the keys {list(state)[:6]}, unlike that of solution.module()")
    own = {k.removeprefix("kernel."): v for k, v in state.items() if k.startswith("kernel.")}
    number, degree = state["kind"].tolist() if "kind" in state else (-1, 0)
    if kernel is not None:
        built = kernels.frozen(kernels.as_module(kernel), state["weight"].device)
        if getattr(built, "gamma", 0) is None:
            built.gamma = own["gamma"]
        built.to(state["weight"].dtype).load_state_dict(own)
    elif number < 0:
        raise InputError("the state does not say which kernel it has; pass kernel=")
    else:
        arguments = {name: value.detach().clone() for name, value in own.items()}
        built = _KERNELS[number](**arguments, **{"degree": degree} if degree else {})
    parts = (state[name] for name in ("support", "center", "factor"))
    return KernelExpansion(state["weight"], state["bias"], built, *parts)
