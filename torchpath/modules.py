"""The plain modules that a solution turns into. They compute in their own dtype, float64."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn


class Affine(nn.Module):
    """X ↦ X·weightᵀ + bias, of shape (rows,) for a vector of weights, else (rows, outputs)."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.detach().clone())
        self.bias = nn.Parameter(bias.detach().clone())

    def forward(self, X: Tensor) -> Tensor:
        return X.to(self.weight.dtype) @ self.weight.t() + self.bias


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

    def forward(self, X: Tensor) -> Tensor:
        basis = kernel_basis(
            X.to(self.weight.dtype), self.kernel, self.support, self.center, self.factor
        )
        return super().forward(basis)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The number of support vectors is part of the state.
        for name in ("weight", "support"):
            own, loaded = getattr(self, name), state_dict.get(prefix + name)
            if loaded is not None and loaded.shape != own.shape:
                own.data = own.new_empty(loaded.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def kernel_basis(
    X: Tensor, kernel: nn.Module | None, support: Tensor, center: Tensor, factor: Tensor
) -> Tensor:
    """The kernel between the rows of X and the support vectors: (rows, support vectors)."""
    if kernel is None:
        return X.index_select(-1, support)
    if not len(support):
        return X[..., :0]
    points = (X.reshape(-1, X.shape[-1]) - center) * factor
    return kernel(points, (support - center) * factor).reshape(*X.shape[:-1], len(support))


class GaussianDensity(nn.Module):
    """X ↦ the log density of each row under a normal law with this mean and precision matrix."""

    mean: Tensor
    precision: Tensor

    def __init__(self, mean: Tensor, precision: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean.detach().clone())
        self.register_buffer("precision", precision.detach().clone())

    def forward(self, X: Tensor) -> Tensor:
        return log_density(X.to(self.mean.dtype), self.mean, self.precision)


def log_density(X: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    centred = X - mean
    distance = ((centred @ precision) * centred).sum(-1)
    return (torch.linalg.slogdet(precision / (2 * torch.pi)).logabsdet - distance) / 2
