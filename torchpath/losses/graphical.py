"""The Gaussian graphical model."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..inputs.frames import Labels
from ..linalg.dense import Dense
from ..linalg.shards import Shards
from ..linalg.squares import symmetrized
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.graphical import GraphObjective
from ..runtime.state import without_autocast
from . import moments
from .base import Loss, replaced
from .scaling import warn_if_badly_scaled

_NEGLIGIBLE = 1e-15
_ROUNDING = 1e-6
"""Asymmetry that is accepted without a full check, relative to the smallest variance."""


class GaussianGraphical(Loss):
    """The Gaussian graphical model. With the lasso penalty, this is the graphical lasso.

    The loss is tr(SΩ) − log det Ω. S is the sample covariance of X, with divisor n. Ω is the p×p
    precision matrix, which a solution returns as `coef`. The penalty applies to both triangles of
    Ω, so it counts each edge twice.

    Args:
        X: the data, of shape (n, p).
        weights: sample weights of shape (n,). A weight of 2 equals a repeated row.
        standardize: whether to apply the penalty on the correlation scale. `coef` is still returned
            in the units of X.
        penalize_diagonal: whether to add λ·Σ Ωᵢᵢ to the penalty, as R's glasso does by default.
        process_group: for distributed data. X then holds the rows of this rank.
        correlation: "pearson" or "spearman". With "spearman", S holds rank correlations. The graph
            is then invariant to increasing transformations of the columns, but the model cannot
            compute the density of new rows.
        missing: "pairwise" treats NaN as a missing value. Each correlation is computed from the
            rows in which both variables are observed, and is shrunk towards zero if there are few
            such rows. Information criteria use the mean number of these rows as the sample size.
            For a new row with missing values, the model gives the marginal density of the observed
            entries.
    """

    index: Labels | None = None
    penalize_diagonal = False
    correlation = "pearson"
    missing: str | None = None
    _takes_constants = False
    data: Tensor | None
    weights: Tensor | None
    covariance: Tensor | None

    @without_autocast()
    def __init__(
        self,
        X: Data,
        *,
        weights: Data = None,
        standardize: bool = False,
        penalize_diagonal: bool = False,
        process_group: Any = None,
        correlation: str = "pearson",
        missing: str | None = None,
    ) -> None:
        super().__init__(1)
        self._shards = Shards(process_group)
        self.penalize_diagonal = bool(penalize_diagonal)
        self.correlation = correlation
        self.missing = missing
        with self._shards.together():
            self._check_options()
            self.index, (weights,) = inputs.by_rows(X, weights=weights)
            device = inputs.common_device(X=X, weights=weights)
            inputs.warn_of_categories(X)
            columns = self._columns(X, device)
            inputs.require_memory(
                "the covariance", (len(columns),) * 2, 96, device, "use fewer variables"
            )
            data = columns.to_dense().T
            if len(data) == data.shape[1] > 2 and torch.allclose(data, data.T, atol=0):
                warnings.warn(
                    "X is square and symmetric, but it is read as rows of data; for a covariance "
                    "or correlation matrix use GaussianGraphical.from_covariance",
                    stacklevel=4,
                )
            weights = inputs.sample_weights(weights, len(data), device)
            self._hold(X, data.shape[1], standardize, data, weights, None)
            self._shards.require_same(number_of_columns=self.size, column_names=self.names)
            if self._shards.sum((weights > 0).sum()) < 2:
                raise InputError("X needs at least two rows of positive weight for a covariance")
            if not (self._takes_constants or (self.penalize_diagonal and not standardize)):
                self._refuse_constants("X", self._constant())
            if not standardize and correlation == "pearson":
                warn_if_badly_scaled(self._variances(), lambda: self._moments().covariance)

    def _check_options(self) -> None:
        inputs.choice("correlation", self.correlation, ["pearson", "spearman"])
        if self.missing is not None:
            inputs.choice("missing", self.missing, ["pairwise"])
        if self.correlation == "spearman" and self._shards:
            raise InputError(
                'correlation="spearman" needs all the rows in one process, so it cannot be used '
                "with process_group"
            )

    def _columns(self, X: Data, device: torch.device) -> Tensor:
        """X as (variables, rows), with missing values as NaN."""
        columns = inputs.features("X", X, device, finite=False)
        if columns.layout == torch.strided and columns.is_floating_point():
            rows = columns.T
            rule = 'values must be finite; if NaN marks missing values, pass missing="pairwise"'
            valid = ~rows.isinf() if self.missing else rows.isfinite()
            inputs.require("X", rows, valid, rule, inputs.column_names(X))
        return columns

    @classmethod
    def from_covariance(
        cls,
        S: Data,
        n_samples: float,
        mean: Data = None,
        *,
        standardize: bool = False,
        penalize_diagonal: bool = False,
    ) -> GaussianGraphical:
        """Build the loss from a covariance or correlation matrix.

        Args:
            S: the (p, p) matrix. It may be indefinite, as pairwise or rank correlations can be. The
                path then ends with `Stop.UNBOUNDED` when no positive definite matrix is within λ of
                S.
            n_samples: the number of rows from which S was computed.
            mean: the means of the variables. A solution needs them to score new rows.
            standardize: whether to apply the penalty on the correlation scale.
            penalize_diagonal: whether to add λ·Σ Ωᵢᵢ to the penalty.
        """
        values = inputs.by_feature("S", S, inputs.column_names(S))
        covariance = _symmetric(inputs.to_tensor("S", values, inputs.common_device(S=S)))
        loss = cls.__new__(cls)
        Loss.__init__(loss, 1, n_samples=inputs.number("n_samples", n_samples, 1))
        loss.penalize_diagonal = bool(penalize_diagonal)
        loss._hold(S, len(covariance), standardize, None, None, covariance)
        least = 0 if standardize or not penalize_diagonal else -math.ulp(0)
        loss._refuse_constants("S", covariance.diagonal() <= least)
        if mean is not None:
            values = inputs.dense(
                "mean", inputs.by_feature("mean", mean, loss.names), covariance.device
            )
            if values.shape != (loss.size,):
                raise InputError(
                    f"mean has shape {tuple(values.shape)}, but S has {loss.size} variables"
                )
            loss._buffers["mean"] = values
        if not standardize:
            warn_if_badly_scaled(covariance.diagonal().detach(), lambda: covariance)
        return loss

    def _hold(self, frame: Data, size: int, standardize: bool, *tensors: Tensor | None) -> None:
        self.names, self.size, self.standardize = inputs.column_names(frame), size, standardize
        for name, tensor in zip(("data", "weights", "covariance"), tensors, strict=True):
            self.register_buffer(name, tensor)

    def _constant(self) -> Tensor:
        assert self.data is not None and self.weights is not None
        rows = self.data.detach()[self.weights > 0]
        if self.missing and rows.is_floating_point() and len(rows):
            extremes = torch.stack([rows, -rows]).nan_to_num(-math.inf).amax(1).double()
        else:
            extremes = Dense(rows.T).extremes
        return self._shards.max(extremes).sum(0) <= 0

    def _variances(self) -> Tensor:
        """The variables' variances, without the cost of their covariance."""
        assert self.data is not None and self.weights is not None
        if self.missing:
            return self._moments().covariance.diagonal().detach()
        columns = Dense(self.data.detach().T)
        weights = self.weights.detach().double()
        weights = weights / self._shards.sum(weights.sum())
        mean = self._shards.sum(columns.rmatvec(weights))
        return self._shards.sum(columns.squares(weights, mean))

    def _refuse_constants(self, name: str, constant: Tensor) -> None:
        if constant.any():
            j = int(constant.nonzero()[0])
            label = f" ({self.names[j]!r})" if self.names else ""
            empty = " or empty" if self.missing else ""
            raise InputError(
                f"column {j}{label} of {name} is constant{empty}, so its precision is infinite; "
                "drop it"
            )

    def _table(self) -> Tensor:
        """The rows whose covariance is S."""
        assert self.data is not None and self.weights is not None
        if self.correlation == "pearson":
            return self.data
        return moments.rank_scores(self.data.detach(), self.weights.double())

    def _moments(self) -> moments.Moments:
        if self.data is None or self.weights is None:
            assert self.covariance is not None and self.n_samples is not None
            covariance = self.covariance.double()
            covariance = self._isolated(covariance, covariance.diagonal() == 0)
            mean = self._buffers.get("mean")
            mean = covariance.new_zeros(self.size) if mean is None else mean.double()
            return moments.Moments(mean, covariance, self.n_samples)
        estimate = moments.pairwise if self.missing else moments.complete
        found = estimate(self._table(), self.weights.double(), self._shards)
        return found._replace(covariance=self._isolated(found.covariance, self._constant()))

    def _isolated(self, covariance: Tensor, constant: Tensor) -> Tensor:
        """Give each constant variable a typical variance. With any variance it has no edges."""
        if not constant.any():
            return covariance
        covariance = covariance * torch.outer(~constant, ~constant)
        typical = (covariance.diagonal().detach().sum() / (~constant).sum()).nan_to_num(1.0)
        # A penalised diagonal adds λ to each variance, so a negligible one gives the true answer.
        share = _NEGLIGIBLE if self.penalize_diagonal and not self.standardize else 1.0
        return covariance + (constant * share * typical).diag()

    def forward(self, coef: Tensor) -> Tensor:
        """The loss at a positive definite (p, p) matrix."""
        return (self._moments().covariance * coef).sum() - torch.logdet(coef)

    def gradient(self, coef: Tensor) -> Tensor:
        return self._moments().covariance - torch.linalg.inv(coef).T

    def hessian(self, coef: Tensor) -> Tensor:
        inverse = torch.linalg.inv(coef)
        return torch.einsum("jk,li->ijkl", inverse, inverse)

    def _frozen(self) -> Self:
        return replaced(self)

    def _objective(self) -> GraphObjective:
        mean, covariance, total = self._moments()
        factor = covariance.diagonal().rsqrt() if self.standardize else torch.ones_like(mean)
        has_mean = self.correlation == "pearson" and (
            self.data is not None or "mean" in self._buffers
        )
        parametrization = GraphParametrization(
            self.size,
            self.names,
            mean,
            factor,
            self.penalize_diagonal,
            has_mean,
            takes_gaps=self.missing is not None,
        )
        if self.standardize:
            covariance = covariance * torch.outer(factor, factor)
        may_be_indefinite = self.data is None or self.missing is not None
        objective = GraphObjective(parametrization, covariance, total, may_be_indefinite)
        if self.weights is not None and objective.sample is not None:
            weights = self.weights.detach().double()
            mean_weight = self._shards.sum(weights.sum()) / self._shards.sum((weights > 0).sum())
            objective.sample = replace(objective.sample, mean_weight=float(mean_weight))
        return objective


def _symmetric(S: Tensor) -> Tensor:
    """A validated float64 copy of S. The slower check runs only if S may be asymmetric."""
    if S.layout == torch.strided and S.ndim == 2 and S.shape[0] == S.shape[1] > 0:
        matrix, gap = symmetrized(S)
        if gap <= _ROUNDING * matrix.diagonal().abs().min():
            return matrix
    return inputs.symmetric("S", inputs.dense("S", S, S.device))


def held_out_covariance(
    loss: GaussianGraphical, train: Tensor, test: Tensor, clipped: bool = False
) -> Tensor:
    """The second moments of the rows with weight in `test`, about the mean of those in `train`.

    If `clipped`, each value is first clipped to the range of its column in the training rows.
    """
    training = replaced(loss, weights=train)
    mean, covariance, _ = training._moments()
    rows = (test > 0).nonzero()[:, 0]
    table = training._table()
    held_out = table[rows]
    if clipped:
        high, negated_low = loss._shards.max(moments.extremes(table, train))
        held_out = held_out.double().clamp(-negated_low, high)
    return moments.about(mean, held_out, test[rows], covariance)


def with_constants(X: Data, **options: Any) -> GaussianGraphical:
    """The loss for a layer's units, named by index. Constant units are allowed and get no edges."""
    loss = GaussianGraphical.__new__(GaussianGraphical)
    loss._takes_constants = True
    GaussianGraphical.__init__(loss, X, **options)
    loss.names = [str(unit) for unit in range(loss.size)]
    return loss
