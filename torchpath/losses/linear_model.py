"""The base class of linear models: data, standardization, intercept and ridge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .. import inputs, kernels
from ..errors import InputError
from ..inputs import Data
from ..inputs.frames import Labels
from ..linalg.designs import CHUNK, Design
from ..linalg.shards import Shards
from ..linalg.sparse import design_of
from ..linalg.standardized import Standardized, standardized_copy
from ..objectives.base import Sample
from ..objectives.fits import Fit, RowFit, RowLoss
from ..objectives.linear import LinearObjective
from ..objectives.parametrization import Elementwise, KernelParametrization, LinearParametrization
from ..runtime.state import copied_callable, full_precision, without_autocast
from . import kernel_design
from .base import Loss, replaced
from .derivatives import differentiating, require_slope
from .links import LINKS
from .unscaled import Unscaled

_BYTES_PER_COEFFICIENT = 120
"""A solver keeps about fifteen float64 vectors of this length: weights, gradients and masks."""
_PROBED_ROWS = 64
"""Number of rows on which a user's function is checked before fitting."""
RowIndex = Tensor | slice
KernelLike = Callable[[Tensor, Tensor], Any] | str


class LinearModel(Loss):
    """The base class of losses with a linear predictor η = Xβ + intercept + offset.

    The loss is Σᵢ wᵢ·loss(ηᵢ, yᵢ) / Σᵢ wᵢ + βᵀRβ, where w holds the sample weights and R is the
    ridge matrix.

    Args:
        X: the features, of shape (n, p): a tensor, an array, a data frame or a sparse matrix.
        y: the response of each row.
        weights: sample weights of shape (n,). A weight of 2 equals a repeated row.
        offset: a fixed term that is added to η, of the same shape as η.
        intercept: whether to fit an unpenalised intercept.
        standardize: whether to apply the penalty and the ridge to columns scaled to unit variance
            (with divisor n). Coefficients are still returned in the units of X. With a kernel, the
            kernel's inputs are standardized instead.
        ridge: a number r, which gives R = rI, or a (p, p) matrix R. With a kernel it must be a
            number, and R = rK.
        kernel: a module or function that maps points of shapes (m, d) and (n, d) to an (m, n)
            matrix. Its Gram matrix K replaces X, so there is one coefficient for each training row.
            With "precomputed", X is K itself, and a new row is given as its kernel values against
            the training rows.
        centres: the candidates for support vectors. By default, all training rows. Give row
            indices, or a number of rows to draw at random with a fixed seed. You may also give
            points of shape (m, p), and the model then has one coefficient for each point.
        copy: whether to copy X. If False, a tensor, array or memory map of floats or small integers
            is read in place, and must not change while the loss or its results are in use. If X is
            on the host and y is on a GPU, the computation runs on the GPU, on one block of X at a
            time.
        process_group: for distributed data. X and y then hold the rows of this rank. With a kernel,
            the rows of all ranks are gathered.
    """

    # A subclass writes `_value`, and `_derivative` and `_second_derivative` if it has closed forms.
    features: Tensor
    y: Tensor
    weights: Tensor
    offset: Tensor | None
    ridge: Tensor
    kernel: nn.Module | None
    centres: Tensor | None

    classes: list[Any] | None = None
    index: Labels | None = None
    """The row labels, used to align a Series of groups or folds."""
    outputs = 1
    precomputed = False
    _link: str | Elementwise | None = "identity"
    _dispersion = 0.0
    _residual = False
    """Whether the loss depends on y − η alone."""
    _quadratic = False
    """Whether the loss is ‖y − η‖²/2."""
    _centred = False
    """Whether the columns are centred even without an intercept."""
    _smooth = True
    _on_host: tuple[str, ...] = ()
    """The buffers that stay on the host when the loss moves to a device."""

    @without_autocast()
    def __init__(
        self,
        X: Data,
        y: Data,
        *,
        weights: Data = None,
        offset: Data = None,
        intercept: bool = True,
        standardize: bool = False,
        ridge: Data = 0.0,
        kernel: KernelLike | None = None,
        centres: Data = None,
        copy: bool = True,
        process_group: Any = None,
    ) -> None:
        super().__init__(1)
        self.intercept = bool(intercept)
        self.standardize = bool(standardize)
        self.names = inputs.column_names(X)
        inputs.warn_of_categories(X)
        self._shards = Shards(process_group)
        with self._shards.together():
            self.index, given = inputs.by_rows(X, y=y, weights=weights, offset=offset)
            y, weights, offset = given
            self._shards.require_same(
                column_names=self.names,
                intercept=self.intercept,
                standardize=self.standardize,
                having_an_offset=offset is not None,
            )
            if kernel is not None and self._shards:
                X, y, weights, offset = self._shards.stacked(
                    X=X, y=y, weights=weights, offset=offset
                )
                self.index = None
        self._shards = self._shards if kernel is None else Shards()
        with self._shards.together():
            home, device = inputs.devices(X, copy, y=y, weights=weights, offset=offset)
            self.register_buffer("features", inputs.features("X", X, home, bool(copy)))
            if kernel is None and inputs.stays_on_host(X, copy):
                self._on_host = ("features",)
            self.size, rows = self.features.shape
            self.register_buffer("weights", inputs.sample_weights(weights, rows, device))
            self._shards.require_same(number_of_columns=self.size)
            if not self._shards.sum(self.weights.detach().sum()) > 0:
                raise InputError("X has no rows" if not rows else "weights are all zero")
            self.register_buffer("y", self._response(y))
            self.register_buffer("offset", self._offset(offset))
            self.register_buffer("ridge", self._ridge(ridge, kernel is not None))
            self._hold_kernel(kernel, centres, bool(copy))
            shape = (self.size, self.outputs)
            advice = "use fewer features, outputs or centres"
            inputs.require_memory("the coefficients", shape, _BYTES_PER_COEFFICIENT, device, advice)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Called by `to`, `cuda` and similar methods. Keeps the buffers in `_on_host` there."""
        if not self._on_host or fn(self.weights[:0]).is_cpu:
            return super()._apply(fn, recurse)
        features = self.features
        self._buffers["features"] = None
        try:
            return super()._apply(fn, recurse)
        finally:
            self.features = features

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Loading writes in place, and the data may be shared with results or with the caller.
        self._buffers.update({k: v.clone() for k, v in self._buffers.items() if v is not None})
        if self.classes and (y := state_dict.get(prefix + "y")) is not None and y.ndim == 2:
            state_dict[prefix + "y"] = y.argmax(1)  # Earlier releases stored classes one-hot.
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _hold_kernel(self, kernel: KernelLike | None, centres: Data, copy: bool) -> None:
        self.precomputed = isinstance(kernel, str)
        self.kernel = None if kernel is None or self.precomputed else kernels.as_module(kernel)
        if kernel is None and centres is not None:
            raise InputError("centres applies only to a kernel model; give kernel= too")
        centres = by_label("centres", centres, self.index, self.names)
        self.register_buffer("centres", kernel_design.centres(centres, self.weights, self.size))
        if self.precomputed and self._free_centres is not None:
            raise InputError(
                "centres must be row numbers, not points, when the kernel is precomputed"
            )
        if kernel is not None:
            device = self.weights.device
            in_place = not (copy or self.precomputed or self.features.is_sparse)
            if not (in_place and self.features.device == device):
                advice = "use fewer rows or columns"
                inputs.require_memory("a kernel's inputs", self.features.shape, 24, device, advice)
                points = self.features.to_dense().to(device)
                self.features = points if points.is_floating_point() else points.float()
            self.size = len(self.weights if self._free_centres is None else self._free_centres)
        if isinstance(kernel, str):
            checks = self.standardize, bool(self.ridge > 0)
            self.features = kernel_design.precomputed(kernel, self.features, *checks)

    @property
    def _free_centres(self) -> Tensor | None:
        return self.centres if self.centres is not None and self.centres.ndim == 2 else None

    def _value(self, eta: Tensor, y: Tensor) -> Tensor:
        """The loss of each row."""
        raise NotImplementedError

    def _derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        """The derivative of each row's loss in its η."""
        return torch.func.grad(lambda eta: self._value(eta, y).sum())(eta)

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        """The second derivative: in the shape of η, or (n, outputs, outputs)."""
        if eta.ndim == 1:
            return torch.func.grad(lambda eta: self._derivative(eta, y).sum())(eta)
        return torch.func.jacrev(lambda eta: self._derivative(eta, y).sum(0))(eta).movedim(0, 1)

    @full_precision()
    def _require_derivatives(self, name: str, level: float = 0.0) -> None:
        """Check the two derivatives of a user's function `name` on some rows, near η = `level`."""
        counted = (self.weights > 0).nonzero()[:, 0]
        y = self.y[counted[:: 1 + len(counted) // _PROBED_ROWS]]
        if not len(y):  # A rank may have no rows.
            return
        eta = self.weights.new_full((len(y), self.outputs), level).squeeze(1)
        with differentiating(name):
            slope = partial(self._derivative, y=y)
            require_slope(name, lambda eta: self._value(eta, y).sum(), slope, eta)
            self._second_derivative(eta, y)

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> Fit:
        """The mean loss of some rows, whose responses and normalised weights are given."""
        fit = RowFit(self._value, self._derivative, self._second_derivative, y, weights)
        fit.closed_form = type(self)._second_derivative is not LinearModel._second_derivative
        return fit

    def _response(self, y: Data) -> Tensor:
        return inputs.per_row("y", y, len(self.weights), self.weights.device)

    def _require(self, y: Tensor, valid: Tensor, rule: str, name: str = "y") -> None:
        inputs.require(name, y, valid | (self.weights == 0), rule)

    def _mean(self, values: Tensor, weights: Tensor) -> Tensor:
        return self._shards.sum(weights @ values) / self._shards.sum(weights.sum())

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        """An initial value for the intercept of the model with no features."""
        assert isinstance(self._link, str)
        return LINKS[self._link].link(self._mean(y, weights))

    def _degenerate(self, baseline: Tensor) -> str:
        """Explain why `baseline` is not finite, which can happen in a fold or a subsample."""
        return "in these rows, y is always at the edge of its range"

    def _strata(self) -> Tensor | None:
        """The codes by which folds are stratified."""
        return None

    def _offset(self, offset: Data) -> Tensor | None:
        if offset is None:
            return None
        shape = (len(self.weights), self.outputs) if self.outputs > 1 else (len(self.weights),)
        return inputs.offset(
            inputs.by_class("offset", offset, self.classes, 1), shape, self.weights.device
        )

    def _ridge(self, ridge: Data, scalar: bool) -> Tensor:
        if scalar:
            inputs.number("ridge", ridge)
        ridge = by_label("ridge", ridge, self.index, self.names)
        values = inputs.dense("ridge", ridge, self.weights.device)
        if values.ndim == 0:
            inputs.require("ridge", values, values >= 0, "it cannot be negative")
            return values
        if values.shape != (self.size, self.size):
            raise InputError(
                f"ridge has shape {tuple(values.shape)}, but must be a number "
                f"or a {self.size}×{self.size} matrix"
            )
        return inputs.semidefinite("ridge", values)

    def _kept(self) -> tuple[RowIndex, Tensor, Tensor]:
        """The rows in use, their normalised weights, and the sum of the weights."""
        weights = self.weights.double()
        rows = self._counted()
        total = weights.sum() if not self._shards else self._shards.sum(weights.sum())
        return rows, weights[rows] / total, total

    def _counted(self) -> RowIndex:
        positive = self.weights > 0
        differentiable = self.weights.requires_grad and torch.is_grad_enabled()
        return slice(None) if differentiable or positive.all() else positive.nonzero()[:, 0]

    def _moments(self, columns: Design, weights: Tensor, spread: bool) -> tuple[Tensor, Tensor]:
        """Each column's mean, and its variance if `spread` (else 1), or 0 if it is constant."""
        # With an intercept, centring only changes the coordinates, so it needs no gradient.
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._centred):
            mean = self._shards.sum(columns.rmatvec(weights))
        with torch.no_grad():
            varies = self._shards.max(columns.extremes).sum(0) > 0
        if not spread:
            return mean, varies.double()
        return mean, self._shards.sum(columns.squares(weights, mean)) * varies

    def _stored(self, rows: Tensor | None) -> Design:
        design = design_of(self.features, self.weights.device)
        return design if rows is None else design.take(rows)

    def _design(
        self, rows: RowIndex, weights: Tensor
    ) -> tuple[Design, Design | None, LinearParametrization]:
        """The raw columns, the matrix in the ridge, and the parametrization."""
        if self.kernel is not None or self.precomputed:
            return self._kernel_design(rows, weights)
        columns = self._stored(None if isinstance(rows, slice) else rows)
        mean, variance = self._moments(columns, weights, self.standardize)
        factor = torch.where(variance > 0, variance, 1.0).rsqrt()
        if self.intercept or self._centred:
            factor = factor * (variance > 0)
        else:
            mean = torch.zeros_like(mean)
        coupling = design_of(self.ridge.double()) if self.ridge.ndim else None
        return columns, coupling, self._parametrization(mean, factor, rows, weights)

    def _kernel_design(
        self, rows: RowIndex, weights: Tensor
    ) -> tuple[Design, Design | None, KernelParametrization]:
        some = None if isinstance(rows, slice) else rows
        device = weights.device
        free = self._free_centres
        kernel = None
        center = weights.new_zeros(0)
        factor = weights.new_zeros(0)
        gram: Callable[[Tensor | None], Design] = self._stored
        if self.kernel is not None:
            points = self._stored(some)
            variance = self._moments(points, weights, spread=True)[1]
            factor = torch.where(self.standardize & (variance > 0), variance, 1.0).rsqrt()
            center = points.rmatvec(weights) if self.standardize else torch.zeros_like(factor)
            kernel = kernels.frozen(self.kernel, device, variance * factor.square(), self.names)
            sides = self.features, self.features if free is None else free.T
            matrix = kernel_design.Gram(kernel, *sides, center, factor)
            gram = partial(matrix.design, candidates=self.centres if free is None else None)
        columns = gram(some)
        coupling = None
        if self.ridge.requires_grad or self.ridge > 0:
            coupling = columns if some is None else gram(None)
            if kernel is not None and free is not None:
                coupling = kernel_design.Gram(kernel, sides[1], sides[1], center, factor).design()
        mean = kernel_design.means(columns, weights, exact=self._centred)
        candidates = (self.weights > 0).double() if free is None else torch.ones_like(mean)
        if self.centres is not None and free is None:
            candidates *= torch.zeros_like(candidates).index_fill(0, self.centres, 1.0)
        linear = self._parametrization(
            mean * (self.intercept or self._centred), candidates, rows, weights
        )
        parametrization = KernelParametrization(
            **vars(linear),
            kernel=kernel,
            rows=torch.arange(self.size, device=device),
            points=None if kernel is None else sides[1].T,
            on_rows=free is None,
            input_center=center,
            input_factor=factor,
        )
        return columns, coupling, parametrization

    def _parametrization(
        self, center: Tensor, factor: Tensor, rows: RowIndex, weights: Tensor
    ) -> LinearParametrization:
        baseline = center.new_zeros(self.outputs)
        if self.intercept:
            with torch.no_grad():
                baseline += self._baseline(self.y[rows], weights)
                if not baseline.isfinite().all():
                    raise InputError(f"{self._degenerate(baseline)}, so no finite intercept fits")
                if self.offset is not None:
                    baseline -= self._mean(self.offset[rows].double(), weights)
        shape = (len(center), self.names, self.outputs, self.intercept)
        return LinearParametrization(
            *shape,
            center,
            factor,
            baseline,
            self._link,
            self.classes,
            has_offset=self.offset is not None,
        )

    def _sample(self, total: float) -> Sample:
        return Sample(total, total, self._dispersion, self.outputs)

    def _frozen(self) -> Self:
        # Copying a network's method would copy the network.
        changes = {
            name: copied_callable(value)
            for name, value in vars(self).items()
            if callable(value) and not isinstance(getattr(value, "__self__", None), nn.Module)
        }
        if self.kernel is not None:
            changes["kernel"] = kernels.frozen(self.kernel, self.weights.device)
        return replaced(self, **changes)

    def _objective(self) -> LinearObjective:
        rows, weights, total = self._kept()
        columns, coupling, parametrization = self._design(rows, weights)
        y = (self.y.double() if self.y.is_floating_point() else self.y)[rows].clone()
        shift = parametrization.baseline.squeeze(0) + (
            0 if self.offset is None else self.offset[rows]
        )
        # Shift y once, so that a large mean adds no rounding error to later residuals.
        y, offset = (y - shift, None) if self._residual else (y, shift)
        ridge: Tensor | None = None
        if self.ridge.requires_grad or self.ridge.any():
            ridge = weights.new_ones(()) if self.ridge.ndim else self.ridge.double().clone()
        fit = self._fit(y, weights, rows)
        sample = self._sample(float(total.detach()))
        counted = float(self._shards.sum((self.weights > 0).sum()))
        sample = replace(sample, mean_weight=sample.total / counted)
        return LinearObjective(
            parametrization, columns, fit, offset, ridge, coupling, sample, self._shards
        )

    def forward(self, coef: Tensor, intercept: Tensor | float = 0.0) -> Tensor:
        """The loss at coefficients of shape (p,) or (outputs, p), in the original units of X."""
        return unscaled(self, self._fit).value(coef, intercept)

    def gradient(self, coef: Tensor) -> Tensor:
        return unscaled(self, self._fit).gradient(coef)

    def hessian(self, coef: Tensor) -> Tensor:
        return unscaled(self, self._fit).hessian(coef)


def by_label(name: str, value: Any, rows: Labels | None, columns: Labels | None) -> Any:
    """A linear model's argument `name`, in the order of X's rows or columns if it has labels."""
    if name == "ridge" or (name == "centres" and getattr(value, "ndim", 0) == 2):
        return inputs.by_feature(name, value, columns)
    if name == "centres" and "bool" not in str(getattr(value, "dtype", "")):
        return value  # These are row numbers.
    return inputs.by_row(name, value, rows)


def unscaled(loss: LinearModel, fit: Callable[[Tensor, Tensor, RowIndex], Fit]) -> Unscaled:
    """The loss in the original units of X, with `fit` in place of its own."""
    rows, weights, _ = loss._kept()
    columns, coupling, parametrization = loss._design(rows, weights)
    everything = torch.arange(columns.count, device=columns.device)
    origin = parametrization.center if loss._centred else torch.zeros_like(parametrization.center)
    ridge = loss.ridge.double()
    ones = torch.ones_like(origin)
    return Unscaled(
        Standardized(columns, origin, ones, False)
        if columns.rows * columns.count > CHUNK
        else standardized_copy(columns, everything, origin, ones, False),
        fit(loss.y[rows], weights, rows),
        0.0 if loss.offset is None else loss.offset[rows],
        torch.where(parametrization.factor > 0, parametrization.factor, 1.0),
        ridge.new_ones(()) if ridge.ndim else ridge,
        coupling,
        loss._shards.sum,
    )


class Traits(NamedTuple):
    """The private properties of a linear model that scores and splines need."""

    link: str | Elementwise | None
    centred: bool
    residual: bool
    smooth: bool
    counted: RowIndex
    """The rows of positive weight."""
    strata: Tensor | None
    fit: Callable[[Tensor, Tensor, RowIndex], Fit]


def traits_of(loss: LinearModel) -> Traits:
    flags = loss._centred, loss._residual, loss._smooth
    return Traits(loss._link, *flags, loss._counted(), loss._strata(), loss._fit)


def row_loss(loss: LinearModel) -> RowLoss | None:
    """None unless the model is a smooth loss of one output per row, with at most a plain ridge."""
    plain = loss.kernel is None and not (loss.precomputed or loss.ridge.ndim or loss._centred)
    if not (plain and loss.outputs == 1 and loss._smooth and type(loss)._fit is LinearModel._fit):
        return None

    def shaped(function: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda eta, y: function(eta.flatten(), y.flatten()).view(eta.shape)

    value, derivative, second = map(
        shaped, (loss._value, loss._derivative, loss._second_derivative)
    )
    return RowLoss(value, derivative, second, loss._baseline, loss._quadratic)


def sums_over_rows(kind: type) -> bool:
    """Whether every knot of this class of loss can be traced with its rows on several ranks."""
    return not issubclass(kind, LinearModel) or kind._smooth
