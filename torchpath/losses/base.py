"""The base class of every loss."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..linalg.shards import Shards
from ..objectives.autograd import AutogradObjective
from ..objectives.base import Objective
from ..runtime.state import shallow_copy, snapshot
from .derivatives import differentiating, pattern, require_slope

Self = TypeVar("Self", bound="Loss")


class Loss(nn.Module):
    """The base class of losses: a smooth convex function of `size` coefficients.

    To define a loss, subclass it, store the data as buffers, and implement `forward(coef)`, which
    maps a tensor of shape (size,) to a scalar. The derivatives are computed with torch.func.
    Override `gradient` or `hessian` if you have a faster closed form.

    Only `coef` is fitted. An `nn.Parameter` of the loss is treated as data: it keeps its value, and
    `solve` is differentiable with respect to it. To fit the parameters of a module, use
    `tp.losses.ModuleLoss`.

    Args:
        size: the number of coefficients.
        n_samples: the number of rows, if the loss is a mean negative log-likelihood. `Path.select`
            needs it to compute information criteria.
    """

    _shards = Shards()

    def __init__(self, size: int, *, n_samples: float | None = None) -> None:
        super().__init__()
        self.size = inputs.count("size", size, 1)
        self.n_samples = None if n_samples is None else inputs.number("n_samples", n_samples, 1)

    def forward(self, coef: Tensor) -> Tensor:
        raise InputError(f"{type(self).__name__} must define forward(self, coef)")

    def gradient(self, coef: Tensor) -> Tensor:
        """The gradient of `forward`, in the shape of `coef`."""
        return torch.func.grad(self.forward)(coef)

    def hessian(self, coef: Tensor) -> Tensor:
        """The Jacobian of `gradient`."""
        # Reverse-over-reverse mode is several times faster than torch.func.hessian at these sizes.
        return torch.func.jacrev(self.gradient)(coef)

    def _objective(self) -> Objective:
        """Build the solvers' objective from a frozen copy. Built-in losses use closed forms."""
        device = self._device()
        value = _try_at_zero(f"{type(self).__name__}.forward", self.forward, self.size, device)
        if value.ndim:
            raise InputError(f"forward must return a scalar, but its shape is {tuple(value.shape)}")
        held = chain(self.named_buffers(), vars(self).items())
        for name, tensor in held if type(self).hessian is Loss.hessian else ():
            if isinstance(tensor, Tensor) and tensor.layout not in (
                torch.strided,
                torch.sparse_coo,
            ):
                raise InputError(
                    f"torch.func cannot differentiate through {name}, a compressed sparse matrix; "
                    "hold it as .to_sparse_coo()"
                )
        hessian = None if type(self).hessian is Loss.hessian else self.hessian
        name = type(self).__name__
        zero = value.new_zeros(self.size)
        with differentiating(name):
            require_slope(name, self.forward, self.gradient, zero)
            if hessian is None:
                _first_row(self.gradient, zero)
        gradient = self.gradient if _is_users(self, "gradient") else None
        return AutogradObjective(self.size, device, self.forward, gradient, hessian, self.n_samples)

    def _device(self) -> torch.device:
        held = chain(self.named_parameters(), self.named_buffers(), vars(self).items())
        return inputs.common_device(**{k: v for k, v in held if isinstance(v, Tensor)})

    def _frozen(self: Self) -> Self:
        """A copy that later training cannot change."""
        return snapshot(self, self._device())

    def _unwrapped(self) -> Loss:
        """The loss that holds the rows. A loss that wraps another one returns that one."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if not self._shards:
            state.pop("_shards", None)
        # A tensor inside a graph can be neither copied nor sent to another process.
        buffers = self._buffers.items()
        state["_buffers"] = {k: v if v is None or v.is_leaf else v.detach() for k, v in buffers}
        return state


def frozen(loss: Self) -> Self:
    return loss._frozen()


def unwrapped(loss: Loss) -> Loss:
    """The loss that holds the rows of `loss`: itself, or the loss that a `Spline` approximates."""
    return loss._unwrapped()


def objective_of(loss: Loss) -> Objective:
    """The solvers' objective for the current state of `loss`."""
    warn_of_overrides(loss)
    recipe = frozen(loss)._objective
    objective = recipe()
    objective.recipe = recipe
    return objective


def warn_of_overrides(loss: Loss) -> None:
    """Warn if a user has overridden a method of a built-in loss that the solvers never call."""
    if type(loss)._objective is Loss._objective:
        return
    unread = ["forward", "hessian"] + ([] if isinstance(loss, EstimatingEquation) else ["gradient"])
    replaced_methods = [name for name in unread if _is_users(loss, name)]
    if replaced_methods:
        warnings.warn(
            f"{type(loss).__name__} has its own {' and '.join(replaced_methods)}, which the solver "
            "ignores: the solution and its kkt are those of the built-in loss. For a loss of your "
            "own, use tp.losses.Criterion or subclass tp.Loss",
            stacklevel=2,
        )


def _is_users(loss: Loss, method: str) -> bool:
    owner = next(kind for kind in type(loss).__mro__ if method in vars(kind))
    return method in vars(loss) or not owner.__module__.startswith(f"{__package__}.")


def shards_of(loss: Loss) -> Shards:
    """The ranks over which a loss's rows are spread."""
    return loss._shards


def replaced(loss: Self, /, **changes: Any) -> Self:
    """A shallow copy of `loss` that shares its data, with some attributes replaced."""
    twin = shallow_copy(loss)
    for name, value in changes.items():
        setattr(twin, name, value)
    return twin


class EstimatingEquation(Loss):
    """An estimating equation: a monotone function that replaces the gradient of a loss.

    The path solves 0 ∈ function(β) + λ·∂penalty(β), so pass the negative of a score function. The
    Jacobian of the function need not be symmetric, but its symmetric part must be positive
    definite.

    Args:
        function: maps coefficients of shape (size,) to a tensor of the same shape.
        size: the number of coefficients.
        device: the device of the function's data. It is not needed if the function is an nn.Module
            that stores its data.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        size: int,
        *,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(size)
        if not callable(function):
            raise InputError(f"function must be callable, not {function!r}")
        self.function = function
        if device is not None:
            self.register_buffer("anchor", torch.zeros((), device=device))

    def forward(self, coef: Tensor) -> Tensor:
        raise InputError("an estimating equation has no loss; call .gradient(coef)")

    def gradient(self, coef: Tensor) -> Tensor:
        return self.function(coef)

    def _objective(self) -> Objective:
        device = self._device()
        values = _try_at_zero("function", self.gradient, self.size, device)
        if values.shape != (self.size,):
            raise InputError(
                f"function must return shape ({self.size},), not {tuple(values.shape)}"
            )

        def combination(coef: Tensor) -> Tensor:
            return self.gradient(coef) @ pattern(coef)

        zero = torch.zeros_like(values)
        with differentiating("function"):
            require_slope("function", combination, torch.func.grad(combination), zero)
            _first_row(self.gradient, zero)
        return AutogradObjective(self.size, device, None, self.gradient)


def _first_row(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """One row of the Jacobian, computed with the same torch.func transforms as in the solvers."""
    unit = torch.eye(1, len(x), dtype=x.dtype, device=x.device)
    return torch.func.vmap(torch.func.vjp(function, x)[1])(unit)[0]


def _try_at_zero(
    name: str, function: Callable[[Tensor], Tensor], size: int, device: torch.device
) -> Tensor:
    try:
        result = function(torch.zeros(size, dtype=torch.float64, device=device))
    except RuntimeError as error:
        raise InputError(
            f"{name} fails on {size} float64 zeros on {device}: {error}. Check `size`, and hold "
            "data as buffers, which are converted to float64 for you"
        ) from error
    if not isinstance(result, Tensor) or result.dtype != torch.float64:
        raise InputError(f"{name} must return a float64 tensor when it is given one")
    if not result.isfinite().all():
        raise InputError(f"{name} is not finite at zero, where every path starts")
    return result
