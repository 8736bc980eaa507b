"""Kernels for the `kernel=` argument of any linear model.

A kernel is an nn.Module that maps two sets of points, of shapes (m, d) and (n, d), to an (m, n)
matrix. A kernel's parameter may be a number, a tensor or an nn.Parameter. `torchpath.solve` is
differentiable with respect to tensors and nn.Parameters.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from . import inputs
from .errors import InputError, NoGradientError
from .inputs.frames import Labels, feature_order
from .runtime.state import copied_callable, snapshot

__all__ = ["RBF", "Laplacian", "Linear", "Polynomial", "Sobolev"]

EXPANDABLE = 1e4
"""Largest gamma·‖a‖² for which expanding ‖a − b‖² keeps an RBF's relative error below 1e-11."""
_MAX_DIRECT_DIFFERENCES = 2**16
"""Most differences that are formed directly, which is then as fast as the expansion.

The direct form is also more accurate.
"""
_BACKWARD_ENTRIES = 2**24
"""Most differences in one call of cdist, whose backward pass on CUDA stores all of them."""


def _hold(module: nn.Module, name: str, value: Any, ends: str = "()", wide: bool = False) -> None:
    if (
        wide
        and getattr(value, "ndim", int(isinstance(value, list | tuple))) == 1
        and len(value) > 1
    ):
        value = (
            value if isinstance(value, Tensor) else inputs.dense(name, value, torch.device("cpu"))
        )
        inputs.require(
            name, value, (value >= 0) & value.isfinite(), "it cannot be negative", entry="column"
        )
    elif value is not None:
        inputs.number(name, value, ends=ends)
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif value is None or isinstance(value, Tensor):
        module.register_buffer(name, value)
    else:
        module.register_buffer(name, torch.tensor(value, dtype=torch.float64, device="cpu"))


class _Scaled(nn.Module):
    """A kernel with an inverse bandwidth `gamma`. If None, it is set from the training data."""

    gamma: Tensor | None

    _by_column = False

    def __init__(self, gamma: inputs.Data = None) -> None:
        super().__init__()
        _hold(self, "gamma", gamma, wide=self._by_column)
        if (labels := inputs.row_labels(gamma)) is not None:
            self._labels = labels  # Kept until a loss has matched them to its columns.

    def _spread(self, variance: Tensor) -> Tensor:
        return variance.sum()

    def _fit_to(self, variance: Tensor, names: Labels | None) -> None:
        """Set a default gamma from the columns' variance, or reorder a labelled one by `names`."""
        labels = vars(self).pop("_labels", None)
        if self.gamma is None:
            spread = self._spread(variance)
            self.gamma = 1 / torch.where(spread > 0, spread, 1.0)
        elif labels is not None and (order := feature_order("gamma", labels, names)) is not None:
            self.gamma = self.gamma[order]

    def _gamma(self) -> Tensor:
        gamma = self.gamma
        if gamma is None:
            raise InputError(
                "gamma is None; set it, or pass the kernel to a loss, which sets it from X"
            )
        return gamma


def _eager() -> bool:
    """False during scripting, tracing or export, when the code cannot branch on tensor values."""
    if torch.jit.is_scripting():
        return False
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing())


def _products(a: Tensor, b: Tensor) -> Tensor:
    """abᵀ in the dtype of `a`. The in-place call bypasses autocast, which can overflow."""
    return a.new_zeros([a.shape[0], b.shape[0]]).addmm_(a, b.t().to(a.dtype))


def _distances(a: Tensor, b: Tensor, p: float, most: int = _BACKWARD_ENTRIES) -> Tensor:
    """Pairwise p-norm distances, computed from the differences to avoid cancellation."""
    height = a.shape[0]
    if a.requires_grad or b.requires_grad:
        height = most // max(1, b.numel())
    parts = [
        torch.cdist(rows, b, p=p, compute_mode="donot_use_mm_for_euclid_dist")
        for rows in a.split(max(1, height))
    ]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class RBF(_Scaled):
    """The Gaussian (radial basis function) kernel, k(a, b) = exp(−Σⱼ gammaⱼ·(aⱼ − bⱼ)²).

    If neither argument is given, 1/gamma is the total variance of the training inputs. The
    exception is `sparsify`, which then learns the bandwidths and may also learn a projection.

    Args:
        gamma: the inverse bandwidth: one number, or one for each column.
        projection: a matrix A of shape (columns, directions). The kernel is then exp(−‖(a − b)A‖²).
            If `gamma` is also given, each column is multiplied by the square root of its gamma
            before the projection.
    """

    projection: Tensor | None

    __constants__ = ("_direct", "_expandable")
    _by_column = True
    _direct = _MAX_DIRECT_DIFFERENCES
    _expandable = EXPANDABLE

    def __init__(self, gamma: inputs.Data = None, projection: inputs.Data = None) -> None:
        super().__init__(1.0 if gamma is None and projection is not None else gamma)
        if isinstance(projection, nn.Parameter):
            self.register_parameter("projection", _checked_projection(projection))
        else:
            self.register_buffer("projection", _checked_projection(projection))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "projection"):  # The pickle is of an earlier release.
            self.register_buffer("projection", None)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Whether `sparsify` learns a projection depends on the data, so it is part of the state.
        gamma = state_dict.get(prefix + "gamma")
        projection = state_dict.get(prefix + "projection")
        own = self._buffers.get("gamma")
        involved = projection is not None or self.projection is not None
        if involved and gamma is not None and own is not None and "projection" in self._buffers:
            self.gamma = own.new_empty(gamma.shape)
            self.projection = None if projection is None else own.new_empty(projection.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _fit_to(self, variance: Tensor, names: Labels | None) -> None:
        super()._fit_to(variance, names)
        if self.projection is not None and len(self.projection) != len(variance):
            raise InputError(
                f"projection has {len(self.projection)} rows, but X has {len(variance)} columns"
            )

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        gamma = self._gamma()
        projection = self.projection
        if projection is not None:
            directions = projection.t() * gamma.sqrt()
            # Shift first: far from the origin, the products would lose precision.
            shift = b.detach()[:1].sum(0)
            a = _products(a - shift, directions)
            b = _products(b - shift, directions)
            gamma = gamma.new_ones([1])[0]

        # In half precision the squares could overflow, so gamma is applied first.
        if gamma.numel() > 1 or a.dtype == torch.float16:
            a = a * gamma.sqrt()
            b = b * gamma.sqrt()
            gamma = gamma.new_ones([1])[0]
        if _eager() and a.numel() * b.shape[0] <= self._direct:
            return ((a[:, None] - b).square().sum(2) * -gamma).exp()

        # Centring on a median keeps the expanded square accurate far from the origin.
        some = b.detach()[:: 1 + b.shape[0] // 16].sort(0)[0]
        origin = some[some.shape[0] // 2]
        near = a - origin
        others = (b - origin).to(near.dtype)
        lengths = (near * near).sum(1)
        squares = lengths[:, None] + (others * others).sum(1)
        squares.addmm_(near, others.t(), alpha=-2)  # In place, which autocast leaves alone.
        if _eager():
            far = gamma * lengths > self._expandable
            if bool(far.any()):
                # MPS has no float64.
                wide = torch.float32 if a.device.type == "mps" else torch.float64
                direct = _distances(a[far].to(wide), b.to(wide), 2.0)
                squares = squares.index_put([far], direct.square().to(squares.dtype))
        return (squares.clamp_min(0) * -gamma).exp()


def _checked_projection(projection: inputs.Data) -> Any:
    if projection is None:
        return None
    if not (isinstance(projection, Tensor) and projection.is_floating_point()):
        projection = inputs.dense("projection", projection, torch.device("cpu"))
    if projection.ndim != 2 or not projection.numel():
        raise InputError(
            f"projection has shape {tuple(projection.shape)}, but must be (columns, directions)"
        )
    inputs.require("projection", projection, projection.isfinite(), "it must be finite")
    return projection


class Laplacian(_Scaled):
    """The Laplacian kernel, k(a, b) = exp(−Σⱼ gammaⱼ·|aⱼ − bⱼ|).

    Args:
        gamma: the inverse bandwidth: one number, or one for each column. By default, 1/gamma is the
            sum of the standard deviations of the training inputs.
    """

    _by_column = True

    def _spread(self, variance: Tensor) -> Tensor:
        return variance[variance > 0].sqrt().sum()

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        a = a * self._gamma()
        b = b * self._gamma()
        if _eager() and a.element_size() >= 4:  # cdist has no half precision, and ONNX no cdist.
            return (-_distances(a, b, 1.0)).exp()
        return (-(a[:, None] - b).abs().sum(2)).exp()


class Polynomial(_Scaled):
    """The polynomial kernel, k(a, b) = (gamma·aᵀb + coef0)^degree.

    Args:
        degree: a positive integer.
        gamma: the scale of the inner product. By default, 1/gamma is the total variance of the
            training inputs.
        coef0: the constant term, which cannot be negative.
    """

    coef0: Tensor

    def __init__(
        self, degree: int = 3, gamma: float | Tensor | None = None, coef0: float | Tensor = 1.0
    ) -> None:
        super().__init__(gamma)
        self.degree = inputs.count("degree", degree, 1)
        _hold(self, "coef0", coef0, "[)")

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return (self._gamma() * _products(a, b) + self.coef0) ** self.degree


class Linear(nn.Module):
    """The linear kernel, k(a, b) = aᵀb."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return _products(a, b)


class Sobolev(nn.Module):
    """The second-order Sobolev kernel, for inputs in [0, 1].

    For one column it is k₁(a)k₁(b) + k₂(a)k₂(b) − k₄(|a − b|), where k_r is the r-th Bernoulli
    polynomial divided by r!. Constant functions are excluded. The squared norm of a function f is
    (∫f′)² + ∫(f″)², as for the cubic smoothing spline. With several columns, the kernel is the sum
    over the columns, which gives an additive model.
    """

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and _eager():
            _require_unit_cube(a, b)
        a = a - 0.5
        b = b - 0.5
        gram = _products(a, b) + _products(a.square() - 1 / 12, b.square() - 1 / 12) / 4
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
    """Wraps a plain function as a kernel. The first call detects whether it needs NumPy arrays."""

    takes_arrays: bool | None = None

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        if a.requires_grad or b.requires_grad:
            values = self._with_gradients(a, b)
        elif self.takes_arrays is False:
            values = self.function(a, b)
        elif self.takes_arrays:
            values = self._on_arrays(a, b)
        else:
            values = self._first_call(a, b)
        if isinstance(values, Tensor):
            return values
        return inputs.dense("kernel(a, b)", values, a.device, finite=False).to(a.dtype)

    def _with_gradients(self, a: Tensor, b: Tensor) -> Any:
        try:
            return self.function(a, b)
        except (TypeError, AttributeError, RuntimeError) as error:
            self(a[:1].detach(), b[:1].detach())  # Raises if gradients are not the cause.
            raise NoGradientError(
                f"kernel fails on points that need a gradient ({error}); write it in torch, or "
                "detach the inputs"
            ) from error

    def _on_arrays(self, a: Tensor, b: Tensor) -> Any:
        return self.function(a.cpu().numpy(), b.cpu().numpy())

    def _first_call(self, a: Tensor, b: Tensor) -> Any:
        wrong_kind = TypeError, AttributeError, ValueError, RuntimeError
        try:
            values = self.function(a, b)
        except (InputError, torch.OutOfMemoryError):
            raise
        except wrong_kind as error:
            try:
                values = self._on_arrays(a, b)
            except wrong_kind as other:
                raise InputError(
                    f"kernel fails on tensors ({error}) and on arrays ({other}); it must map "
                    f"points {tuple(a.shape)} and {tuple(b.shape)} to ({len(a)}, {len(b)})"
                ) from error
            self.takes_arrays = True
        else:
            self.takes_arrays = False
        return values


def is_built_in(kernel: nn.Module) -> bool:
    return type(kernel) in (RBF, Laplacian, Polynomial, Linear, Sobolev)


def without_learned_projection(kernel: Any) -> Any:
    """`kernel`, or a copy of it for which `sparsify` learns bandwidths but never a projection."""
    if not may_learn_projection(kernel):
        return kernel
    twin = RBF()
    vars(twin)["_bandwidths_only"] = True
    return twin


def may_learn_projection(kernel: Any) -> bool:
    return type(kernel) is RBF and kernel.gamma is None and "_bandwidths_only" not in vars(kernel)


def as_module(kernel: Any) -> nn.Module:
    if isinstance(kernel, nn.Module):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise InputError(f"kernel must be like tp.kernels.RBF(), not {kernel!r}")
    return _Function(kernel)


def frozen(
    kernel: nn.Module,
    device: torch.device,
    variance: Tensor | None = None,
    names: Labels | None = None,
) -> nn.Module:
    """A float64 copy in evaluation mode, which later changes to `kernel` do not affect.

    If the `variance` and `names` of the input columns are given, each default gamma is set from the
    variance, and each labelled gamma is reordered to match the names.
    """
    twin = snapshot(kernel, device)
    kind = parametrize.type_before_parametrizations(twin)
    if kind is not type(twin) and kind in (RBF, Laplacian, Polynomial):
        # Evaluate the parametrization, so that the kernel can be saved and pickled.
        twin = kind(**{name: getattr(twin, name) for name in inspect.signature(kind).parameters})
    for part in twin.modules():
        part.training = False
        vars(part).update({k: copied_callable(v) for k, v in vars(part).items() if callable(v)})
        if variance is not None and isinstance(part, _Scaled):
            part._fit_to(variance, names)
    count = twin._gamma().numel() if variance is not None and isinstance(twin, _Scaled) else 1
    if variance is not None and count not in (1, len(variance)):
        raise InputError(f"gamma has {count} entries, but X has {len(variance)} columns")
    return twin
