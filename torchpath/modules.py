"""Ordinary PyTorch modules: the float64 forms of solutions, and a trainable kernel layer."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from . import inputs, kernels
from .errors import InputError
from .linalg import draws
from .runtime.state import full_precision, snapshot

__all__ = ["KernelLayer", "from_state_dict"]

_KERNELS: Any = (
    type(None),
    kernels.RBF,
    kernels.Laplacian,
    kernels.Polynomial,
    kernels.Linear,
    kernels.Sobolev,
)
"""A state dict stores a kernel's index in this tuple, or −1 for a custom kernel. Only append."""

GAMMA_POWERS = {kernels.RBF: 2, kernels.Laplacian: 1, kernels.Polynomial: 2}
"""Multiplying a kernel's inputs by s multiplies its gamma by this power of s."""
_INITIAL_GAMMA = 0.5
"""Initial gamma times the number of inputs. A kernel this wide gives every row a gradient."""
_INITIAL_CENTRE_STD = 0.5
"""The standard deviation of a new layer's centres, which suits inputs of about unit size."""
_INITIAL_OUTPUT_SCALE = 1.0
"""The typical size of a new layer's outputs."""
_LEAST_VARIANCE = 1e-10
"""Added to the variance of a centre's kernel values, which is tiny for a wide kernel."""
_REFERENCE_ROWS = 256
"""Number of random inputs that standardize a new layer's kernel values, to within about 5%."""


class Affine(nn.Module):
    """A linear model, X·weightᵀ + bias.

    The output has shape (rows,) if `weight` is a vector, and (rows, outputs) otherwise.
    """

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
    """A kernel model, f(x) = Σⱼ weightⱼ·kernel(x, supportⱼ) + bias, summed over support vectors.

    Inputs are first standardized as (X − center)·factor. If `kernel` is None, the kernel is
    precomputed: X holds the kernel values against every training row, and `support` holds the
    indices of the columns to use.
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
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript must skip the whole block.)
            if _autocasts(X):
                with torch.autocast(X.device.type, enabled=False):
                    return self.forward(X)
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
        # Modules and state dicts of the first releases do not record the kind of kernel.
        own = self._buffers.get("kind")
        kind = state_dict.pop(prefix + "kind", None)
        if own is not None:
            if kind is not None and kind.tolist() != own.tolist():
                raise InputError(
                    "the state dict was saved from a model with another kernel; use "
                    "tp.modules.from_state_dict"
                )
            state_dict[prefix + "kind"] = own
        # The number of support vectors is part of the state.
        for name in ("weight", "support"):
            held = getattr(self, name)
            loaded = state_dict.get(prefix + name)
            if loaded is not None and loaded.shape != held.shape:
                held.data = held.new_empty(loaded.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class KernelLayer(nn.Module):
    """A trainable kernel layer with a fixed number of support vectors, called centres.

    It computes f(x) = Σⱼ weightⱼ·kernel(x, centreⱼ) + bias. The centres, the weights and the
    bandwidth are trainable parameters. Each centre's kernel values are standardized with a fixed
    mean and standard deviation, so that ordinary learning rates work for the weights.

    A row's output does not depend on the rest of its batch, and is the same in training and
    evaluation mode. Autocast is disabled inside the layer, because half precision is too inaccurate
    for the kernel's distances.

    Args:
        in_features: the size of the last axis of the inputs.
        out_features: the number of outputs. All outputs share the same centres.
        centres: the number of support vectors.
        kernel: the kernel, by default `RBF()`. The layer trains a copy of it. If it has no `gamma`,
            the initial bandwidth suits inputs of about unit scale, and `torchpath.prune` later
            selects a new one. The parameters of a custom kernel are trained too.

    Attributes:
        centres: the support vectors, of shape (centres, in_features).
        log_bandwidth: the inputs are divided by exp(log_bandwidth), which is initially 1. It has
            one entry per input for RBF and Laplacian, and a single entry for Polynomial. It is None
            for other kernels.
        weight: the weights, of shape (out_features, centres).
        bias: the bias, of shape (out_features,).
        basis_mean: a buffer of shape (centres,) that is subtracted from the kernel values.
        basis_std: a buffer of shape (centres,) by which the result is divided. `torchpath.prune`
            sets both buffers from the data. Training does not change them.

    Example:
        >>> layer = KernelLayer(64, 10, centres=3)
        >>> layer(torch.randn(32, 64)).shape
        torch.Size([32, 10])
    """

    basis_mean: Tensor
    basis_std: Tensor

    def __init__(
        self, in_features: int, out_features: int, centres: int = 10, kernel: Any = None
    ) -> None:
        super().__init__()
        self.in_features = inputs.count("in_features", in_features, 1)
        self.out_features = inputs.count("out_features", out_features, 1)
        count = inputs.count("centres", centres, 1)
        given = kernels.RBF() if kernel is None else kernels.as_module(kernel)
        if isinstance(given, kernels.Sobolev):
            raise InputError(
                "a KernelLayer cannot use the Sobolev kernel, because training would move its "
                "centres out of the unit cube; use another kernel, such as tp.kernels.RBF()"
            )
        if isinstance(given, kernels.RBF) and getattr(given, "projection", None) is not None:
            raise InputError(
                "a KernelLayer takes no kernel with a projection; put an nn.Linear before the layer"
            )

        self.centres = nn.Parameter(torch.empty(count, self.in_features))
        self.has_default_gamma = type(given) in GAMMA_POWERS and given.gamma is None
        if type(given) in GAMMA_POWERS:
            self.kernel = _with_full_gamma(given, self.centres)
            self.log_bandwidth = nn.Parameter(torch.empty_like(self.kernel.get_buffer("gamma")))
        else:
            self.kernel = copy.deepcopy(given).to(self.centres)
            self.register_parameter("log_bandwidth", None)
        self.register_buffer("basis_mean", torch.empty(count))
        self.register_buffer("basis_std", torch.empty(count))
        self.weight = nn.Parameter(torch.empty(self.out_features, count))
        self.bias = nn.Parameter(torch.empty(self.out_features))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw new random centres and weights, and reset the bandwidth to its initial value."""
        nn.init.normal_(self.centres, std=_INITIAL_CENTRE_STD)
        nn.init.normal_(self.weight, std=_INITIAL_OUTPUT_SCALE / math.sqrt(len(self.centres)))
        nn.init.zeros_(self.bias)
        if self.log_bandwidth is not None:
            nn.init.zeros_(self.log_bandwidth)
        if not self.centres.is_meta:
            self._standardize()

    def _standardize(self) -> None:
        """Set `basis_mean` and `basis_std` from random inputs distributed like the centres."""
        noise = draws.generator().normal(
            0, _INITIAL_CENTRE_STD, (_REFERENCE_ROWS, self.in_features)
        )
        with full_precision():
            # Without the centres themselves, a narrow kernel would be zero on every row.
            rows = torch.cat([self.centres, self.centres.new_tensor(noise)])
            variance, mean = torch.var_mean(self.basis(rows), 0, correction=0)
            # A custom kernel may be undefined on these rows.
            self.basis_mean.copy_(mean.nan_to_num(0.0, 0.0, 0.0))
            self.basis_std.copy_(deviation(variance.nan_to_num(1.0, 1.0)))

    def forward(self, X: Tensor) -> Tensor:
        """Map inputs of shape (..., in_features) to outputs of shape (..., out_features)."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript must skip the whole block.)
            if _autocasts(X):
                with torch.autocast(X.device.type, enabled=False):
                    return self.forward(X)
        values = (self.basis(X.reshape(-1, X.shape[-1])) - self.basis_mean) / self.basis_std
        outputs = nn.functional.linear(values, self.weight, self.bias)
        return outputs.reshape(list(X.shape[:-1]) + [self.out_features])  # noqa: RUF005

    def basis(self, rows: Tensor) -> Tensor:
        """The kernel between some rows and the centres, before it is standardized."""
        rows = rows.to(self.centres.dtype)
        if self.log_bandwidth is None:
            return self.kernel(rows, self.centres)
        factor = (-self.log_bandwidth).exp()
        return self.kernel(rows * factor, self.centres * factor)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Earlier releases had a batch norm, whose running statistics give the same outputs.
        names = "running_mean", "running_var", "num_batches_tracked"
        mean, variance, _ = (state_dict.pop(f"{prefix}norm.{name}", None) for name in names)
        if mean is not None and variance is not None:
            state_dict[prefix + "basis_mean"] = mean
            state_dict[prefix + "basis_std"] = deviation(variance)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if (norm := state["_modules"].pop("norm", None)) is not None:
            self.register_buffer("basis_mean", norm.running_mean)
            self.register_buffer("basis_std", deviation(norm.running_var))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, centres={len(self.centres)}"


def deviation(variance: Tensor) -> Tensor:
    """A standard deviation of kernel values that is safe to divide by, in half precision too."""
    wide = torch.promote_types(variance.dtype, torch.float32)
    return (variance.to(wide) + _LEAST_VARIANCE).sqrt().to(variance.dtype)


def _with_full_gamma(kernel: Any, centres: Tensor) -> nn.Module:
    """A copy of a built-in kernel, with gamma as a buffer that is expanded to its full shape."""
    columns = centres.shape[1]
    twin = snapshot(kernel, centres.device, centres.dtype)
    gamma = centres.new_tensor(_INITIAL_GAMMA / columns) if twin.gamma is None else twin.gamma
    if gamma.numel() not in (1, columns):
        raise InputError(f"gamma has {gamma.numel()} entries, but in_features is {columns}")
    shape = () if isinstance(twin, kernels.Polynomial) else (columns,)
    del twin.gamma
    twin.register_buffer("gamma", gamma.detach().squeeze().expand(shape).clone())
    return twin


def trained_kernel(layer: KernelLayer) -> nn.Module:
    """A float64 copy of the layer's kernel, with the bandwidth that the layer has now."""
    with torch.no_grad():
        kernel: Any = kernels.frozen(layer.kernel, inputs.common_device(centres=layer.centres))
        if layer.log_bandwidth is not None:
            logarithm = layer.log_bandwidth.to(kernel.gamma.device).double()
            kernel.gamma = kernel.gamma * (-GAMMA_POWERS[type(kernel)] * logarithm).exp()
    return kernel


def _autocasts(X: Tensor) -> bool:
    return not X.is_meta and torch.is_autocast_enabled(X.device.type)


class GaussianDensity(nn.Module):
    """The log density of each row under a normal distribution with this mean and precision."""

    mean: Tensor
    precision: Tensor
    constant: Tensor

    def __init__(self, mean: Tensor, precision: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean.detach().clone())
        self.register_buffer("precision", precision.detach().clone())
        self._normalise()

    def _normalise(self) -> None:
        """Precompute the determinant, since ONNX and half precision have no operator for it."""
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
    """Rebuild a solution's module from its state dict.

    Args:
        state: the result of `solution.module().state_dict()`.
        kernel: the model's kernel, if it is a custom one. A state dict does not store code.

    Returns:
        A module that computes the same function as the original.

    Example:
        >>> import torchpath as tp
        >>> loss = tp.losses.LeastSquares([[0.0], [1.0], [2.0]], [0.0, 1.0, 3.0])
        >>> module = tp.modules.from_state_dict(tp.solve(loss, lam=0.1).module().state_dict())
        >>> round(module.weight.item(), 2)
        1.35
    """
    if set(state) == {"mean", "precision"}:
        return GaussianDensity(state["mean"], state["precision"])
    if set(state) == {"weight", "bias"}:
        return Affine(state["weight"], state["bias"])
    if not {"weight", "bias", "support", "center", "factor"} <= set(state):
        raise InputError(
            f"state has the keys {list(state)[:6]}; pass the result of "
            "solution.module().state_dict()"
        )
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
