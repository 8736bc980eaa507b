"""What all losses of a linear predictor share: data, standardizing, intercept and ridge."""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .. import inputs, labels
from ..errors import InputError
from ..inputs import Data
from ..linalg.design import Columns, stored
from ..links import LINKS, Elementwise
from ..objectives.base import Sample
from ..objectives.fits import Fit, RowFit
from ..objectives.linear import LinearObjective
from ..readouts import LinearReadout
from ..shards import Shards
from .base import Loss
from .unscaled import Unscaled

Rows = Tensor | slice


class LinearModel(Loss):
    """Σᵢ wᵢ·rows(ηᵢ, yᵢ) / Σᵢ wᵢ + βᵀRβ, with η = Xβ + intercept + offset.

    X is (n, p): dense, sparse or a data frame. `weights` (n,) count rows, so a weight of 2 equals
    a repeated row. `offset` has the shape of η. `standardize` applies the penalty and the ridge to
    columns of unit population variance. `ridge` is a number r, for R = rI, or a (p, p) matrix.
    With a `process_group`, X and y are this rank's rows.

    A subclass writes `_rows`, and `_slope` and `_bend` if it has them in closed form.
    """

    features: Tensor
    y: Tensor
    weights: Tensor
    offset: Tensor | None
    ridge: Tensor

    classes: list[Any] | None = None
    outputs = 1
    _link: str | Elementwise | None = "identity"
    _dispersion = 0.0
    _residual = False
    """Whether the loss depends on y − η alone."""
    _centred = False
    """Whether the columns are centred even without an intercept."""
    _smooth = True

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
        process_group: Any = None,
    ) -> None:
        super().__init__(1)
        self.intercept, self.standardize = bool(intercept), bool(standardize)
        self.names, self._shards = inputs.column_names(X), Shards(process_group)
        with self._shards.together():
            device = inputs.common_device(X=X, y=y, weights=weights, offset=offset)
            self.register_buffer("features", inputs.features("X", X, device))
            self.size, rows = self.features.shape
            self.register_buffer("weights", inputs.sample_weights(weights, rows, device))
            if len(set(self._shards.gather(self.size))) > 1:
                raise InputError("X has a different number of columns on different ranks")
            if not self._shards.sum(self.weights.detach().sum()) > 0:
                raise InputError("X has no rows" if not rows else "weights are all zero")
            self.register_buffer("y", self._response(y))
            self.register_buffer("offset", self._offset(offset))
            self.register_buffer("ridge", self._ridge(ridge))

    def _rows(self, eta: Tensor, y: Tensor) -> Tensor:
        """The loss of each row."""
        raise NotImplementedError

    def _slope(self, eta: Tensor, y: Tensor) -> Tensor:
        """The derivative of each row's loss in its η."""
        return torch.func.grad(lambda eta: self._rows(eta, y).sum())(eta)

    def _bend(self, eta: Tensor, y: Tensor) -> Tensor:
        """The second derivative: in the shape of η, or (n, outputs, outputs)."""
        if eta.ndim == 1:
            return torch.func.grad(lambda eta: self._slope(eta, y).sum())(eta)
        return torch.func.jacrev(lambda eta: self._slope(eta, y).sum(0))(eta).movedim(0, 1)

    def _fit(self, y: Tensor, weights: Tensor, rows: Rows) -> Fit:
        """The mean loss of some rows, whose responses and normalised weights are given."""
        fit = RowFit(self._rows, self._slope, self._bend, y, weights)
        fit.closed_form = type(self)._bend is not LinearModel._bend
        return fit

    def _response(self, y: Data) -> Tensor:
        return inputs.per_row("y", y, len(self.weights), self.weights.device)

    def _require(self, y: Tensor, valid: Tensor, rule: str, name: str = "y") -> None:
        inputs.require(name, y, valid | (self.weights == 0), rule)

    def _mean(self, values: Tensor, weights: Tensor) -> Tensor:
        return self._shards.sum(weights @ values) / self._shards.sum(weights.sum())

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        """A guess at the intercept of the empty model."""
        assert isinstance(self._link, str)
        return LINKS[self._link].link(self._mean(y, weights))

    def _strata(self) -> Tensor | None:
        """The codes by which folds are stratified."""
        return None

    def _offset(self, offset: Data) -> Tensor | None:
        if offset is None:
            return None
        rows, device = len(self.weights), self.weights.device
        values = inputs.per_row("offset", offset, rows, device, self.outputs > 1)
        if self.outputs > 1 and values.shape != (rows, self.outputs):
            raise InputError(f"offset must have one column per output: ({rows}, {self.outputs})")
        return values

    def _ridge(self, ridge: Data) -> Tensor:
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

    def _kept(self) -> tuple[Rows, Tensor, Tensor]:
        """The rows that count, their normalised weights, and the sum of the weights."""
        weights, rows = self.weights.double(), self._counted()
        total = weights.sum() if not self._shards else self._shards.sum(weights.sum())
        return rows, weights[rows] / total, total

    def _counted(self) -> Rows:
        positive = self.weights > 0
        differentiable = self.weights.requires_grad and torch.is_grad_enabled()
        return slice(None) if differentiable or positive.all() else positive.nonzero()[:, 0]

    def _moments(self, columns: Columns, weights: Tensor, spread: bool) -> tuple[Tensor, Tensor]:
        """Each column's mean, and its variance if `spread` (else 1), or 0 if it is constant."""
        # Where an intercept makes up for it, the centre is a mere change of coordinates.
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._centred):
            mean = self._shards.sum(columns.correlate(weights))
        with torch.no_grad():
            varies = self._shards.max(columns.witnesses()).sum(0) > 0
        if not spread:
            return mean, varies.double()
        return mean, self._shards.sum(columns.spread(mean, weights)) * varies

    def _design(self, rows: Rows, weights: Tensor) -> tuple[Columns, Columns | None, LinearReadout]:
        """The raw columns, the matrix in the ridge, and the readout."""
        columns = stored(self.features.double(), None if isinstance(rows, slice) else rows)
        mean, variance = self._moments(columns, weights, self.standardize)
        factor = torch.where(variance > 0, variance, 1.0).rsqrt()
        if self.intercept or self._centred:
            factor = factor * (variance > 0)
        else:
            mean = torch.zeros_like(mean)
        coupling = stored(self.ridge.double()) if self.ridge.ndim else None
        return columns, coupling, self._readout(mean, factor, rows, weights)

    def _readout(
        self, center: Tensor, factor: Tensor, rows: Rows, weights: Tensor
    ) -> LinearReadout:
        baseline = center.new_zeros(self.outputs)
        if self.intercept:
            with torch.no_grad():
                baseline += self._baseline(self.y[rows], weights)
                if self.offset is not None:
                    baseline -= self._mean(self.offset[rows].double(), weights)
        shape = (len(center), self.names, self.outputs, self.intercept)
        return LinearReadout(*shape, center, factor, baseline, self._link, self.classes)

    def _sample(self, total: float) -> Sample:
        return Sample(total, total, self._dispersion, self.outputs)

    def _objective(self) -> LinearObjective:
        rows, weights, total = self._kept()
        columns, coupling, readout = self._design(rows, weights)
        y = (self.y.double() if self.y.is_floating_point() else self.y)[rows].clone()
        shift = readout.baseline.squeeze(0) + (0 if self.offset is None else self.offset[rows])
        # Shifting y once spares every later residual the rounding of a large mean.
        y, offset = (y - shift, None) if self._residual else (y, shift)
        ridge: Tensor | None = None
        if self.ridge.requires_grad or self.ridge.any():
            ridge = weights.new_ones(()) if self.ridge.ndim else self.ridge.double().clone()
        fit, sample = self._fit(y, weights, rows), self._sample(float(total.detach()))
        return LinearObjective(readout, columns, fit, offset, ridge, coupling, sample, self._shards)

    def forward(self, coef: Tensor, intercept: Tensor | float = 0.0) -> Tensor:
        """The loss at coefficients (p,) or (outputs, p) in the caller's units."""
        return self._unscaled(self._fit).value(coef, intercept)

    def gradient(self, coef: Tensor) -> Tensor:
        return self._unscaled(self._fit).gradient(coef)

    def hessian(self, coef: Tensor) -> Tensor:
        return self._unscaled(self._fit).hessian(coef)

    def _unscaled(self, fit: Callable[[Tensor, Tensor, Rows], Fit]) -> Unscaled:
        rows, weights, _ = self._kept()
        columns, coupling, readout = self._design(rows, weights)
        everything = torch.arange(columns.count, device=columns.device)
        origin = readout.center if self._centred else torch.zeros_like(readout.center)
        ridge = self.ridge.double()
        if coupling is not None and (ridge.requires_grad or ridge.any()):
            ridge = coupling.take(everything) * (1.0 if ridge.ndim else ridge)
        return Unscaled(
            columns.block(everything, origin, torch.ones_like(origin), False),
            fit(self.y[rows], weights, rows),
            0.0 if self.offset is None else self.offset[rows],
            torch.where(readout.factor > 0, readout.factor, 1.0),
            ridge,
            self._shards.sum,
        )


class Classifier(LinearModel):
    """Labels of any kind. Two classes are held as ∓1 in sorted order, more as one-hot rows."""

    classes: list[Any]
    _link: str | None

    def _outputs(self, classes: int) -> int:
        if classes > 2:
            raise InputError(
                f"y has {classes} classes ({self.classes[:4]}…), but {type(self).__name__} "
                "takes two; use Multinomial"
            )
        return 1

    def _response(self, y: Data) -> Tensor:
        values = labels.read("y", y, len(self.weights))
        seen = set(compress(values, self.weights.tolist()))
        self.classes = labels.distinct("y", set().union(*self._shards.gather(seen)))
        if len(self.classes) < 2:
            raise InputError(
                f"y has the single class {self.classes[0]!r}, so no finite fit exists; "
                "give rows of at least two classes"
            )
        self.outputs = self._outputs(len(self.classes))
        codes = labels.encode(values, self.classes, self.weights.device)
        if self.outputs == 1:
            return 2 * codes.double() - 1
        return (codes[:, None] == torch.arange(self.outputs, device=codes.device)).double()

    def _baseline(self, y: Tensor, weights: Tensor) -> Tensor:
        if self._link is None:
            return weights.new_zeros(())
        return super()._baseline((y.double() + 1) / 2, weights)

    def _strata(self) -> Tensor:
        return (self.y > 0).long() if self.outputs == 1 else self.y.argmax(1)

    def _sample(self, total: float) -> Sample:
        separable = self._link is not None and not self.ridge.any()
        return Sample(total, total, responses=max(1, self.outputs - 1), separable=separable)
