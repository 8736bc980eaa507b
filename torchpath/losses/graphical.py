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
from ..inputs.state import without_autocast
from ..linalg.dense import Dense
from ..linalg.designs import CHUNK
from ..linalg.products import symmetric_product
from ..linalg.shards import Shards
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.graphical import GraphObjective
from .base import Loss, replaced

_NEGLIGIBLE = 1e-15


class GaussianGraphical(Loss):
    """tr(SΩ) − log det Ω, for the covariance S (divided by n) of the rows of X (n, p).

    The penalty falls on both triangles of the p×p precision matrix Ω, which is `coef`.

    Args:
        X: (n, p).
        weights: (n,) counts of rows.
        standardize: apply the penalty on the correlation scale. `coef` stays in the units of X.
        penalize_diagonal: add λ·Σ Ωᵢᵢ to the penalty, as R's glasso does by default.
        process_group: X is this rank's rows.
    """

    index: Labels | None = None
    penalize_diagonal = False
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
    ) -> None:
        super().__init__(1)
        self._shards, self.penalize_diagonal = Shards(process_group), bool(penalize_diagonal)
        with self._shards.together():
            self.index, (weights,) = inputs.by_rows(X, weights=weights)
            device = inputs.common_device(X=X, weights=weights)
            columns = inputs.features("X", X, device)
            inputs.require_memory(
                "the covariance", (len(columns),) * 2, 96, device, "use fewer variables"
            )
            data = columns.to_dense().T
            if len(data) == data.shape[1] > 2 and torch.allclose(data, data.T, atol=0):
                warnings.warn(
                    "X is square and symmetric, but it is read as rows of data; for a covariance "
                    "or "
                    "correlation matrix use GaussianGraphical.from_covariance",
                    stacklevel=4,
                )
            weights = inputs.sample_weights(weights, len(data), device)
            self._hold(X, data.shape[1], standardize, data, weights, None)
            self._shards.require_same(number_of_columns=self.size, column_names=self.names)
            if self._shards.sum((weights > 0).sum()) < 2:
                raise InputError("X needs at least two rows of positive weight for a covariance")
            if not (self._takes_constants or (self.penalize_diagonal and not standardize)):
                self._refuse_constants("X", self._constant())

    @classmethod
    def from_covariance(
        cls,
        S: Data,
        n_samples: float,
        *,
        standardize: bool = False,
        penalize_diagonal: bool = False,
    ) -> GaussianGraphical:
        """The loss of a (p, p) covariance or correlation matrix of `n_samples` rows.

        S may be indefinite, as pairwise or rank correlations can be. The path then ends where no
        positive definite matrix is within λ of it, with `Stop.UNBOUNDED`.
        """
        values = inputs.by_feature("S", S, inputs.column_names(S))
        covariance = inputs.symmetric("S", inputs.dense("S", values, inputs.common_device(S=S)))
        loss = cls.__new__(cls)
        Loss.__init__(loss, 1, n_samples=inputs.number("n_samples", n_samples, 1))
        loss.penalize_diagonal = bool(penalize_diagonal)
        loss._hold(S, len(covariance), standardize, None, None, covariance)
        least = 0 if standardize or not penalize_diagonal else -math.ulp(0)
        loss._refuse_constants("S", covariance.diagonal() <= least)
        return loss

    def _hold(self, frame: Data, size: int, standardize: bool, *tensors: Tensor | None) -> None:
        self.names, self.size, self.standardize = inputs.column_names(frame), size, standardize
        for name, tensor in zip(("data", "weights", "covariance"), tensors, strict=True):
            self.register_buffer(name, tensor)

    def _constant(self) -> Tensor:
        assert self.data is not None and self.weights is not None
        columns = Dense(self.data.detach()[self.weights > 0].T)
        return self._shards.max(columns.extremes).sum(0) <= 0

    def _refuse_constants(self, name: str, constant: Tensor) -> None:
        if constant.any():
            j = int(constant.nonzero()[0])
            label = f" ({self.names[j]!r})" if self.names else ""
            raise InputError(
                f"column {j}{label} of {name} is constant, so its precision is infinite; drop it"
            )

    def _moments(self) -> tuple[Tensor, Tensor, float]:
        """The mean, the covariance and the number of rows."""
        if self.data is None or self.weights is None:
            assert self.covariance is not None and self.n_samples is not None
            covariance = self.covariance.double()
            covariance = self._isolated(covariance, covariance.diagonal() == 0)
            return covariance.new_zeros(self.size), covariance, self.n_samples
        weights, add = self.weights.double(), self._shards.sum
        total = add(weights.sum())
        mean = add(Dense(self.data.T).rmatvec(weights)) / total
        covariance = mean.new_zeros(self.size, self.size)
        band = max(256, CHUNK // self.size)
        for rows, counts in zip(self.data.split(band), weights.split(band), strict=True):
            centred = rows.T.double() - mean[:, None]
            covariance = covariance + symmetric_product(counts.mul, centred)
        covariance = add(covariance) / total
        return (
            mean,
            self._isolated((covariance + covariance.T) / 2, self._constant()),
            float(total.detach()),
        )

    def _isolated(self, covariance: Tensor, constant: Tensor) -> Tensor:
        """Any variance leaves a constant variable without edges, so it is given a typical one."""
        if not constant.any():
            return covariance
        covariance = covariance * torch.outer(~constant, ~constant)
        typical = (covariance.diagonal().detach().sum() / (~constant).sum()).nan_to_num(1.0)
        # A penalised diagonal adds λ to each variance, so a negligible one gives the true answer.
        share = _NEGLIGIBLE if self.penalize_diagonal and not self.standardize else 1.0
        return covariance + (constant * share * typical).diag()

    def forward(self, coef: Tensor) -> Tensor:
        """The loss at a positive definite (p, p) matrix."""
        return (self._moments()[1] * coef).sum() - torch.logdet(coef)

    def gradient(self, coef: Tensor) -> Tensor:
        return self._moments()[1] - torch.linalg.inv(coef).T

    def hessian(self, coef: Tensor) -> Tensor:
        inverse = torch.linalg.inv(coef)
        return torch.einsum("jk,li->ijkl", inverse, inverse)

    def _frozen(self) -> Self:
        return replaced(self)

    def _objective(self) -> GraphObjective:
        mean, covariance, total = self._moments()
        factor = covariance.diagonal().rsqrt() if self.standardize else torch.ones_like(mean)
        parametrization = GraphParametrization(
            self.size, self.names, mean, factor, self.penalize_diagonal
        )
        if self.standardize:
            covariance = covariance * torch.outer(factor, factor)
        objective = GraphObjective(parametrization, covariance, total, self.data is None)
        if self.weights is not None and objective.sample is not None:
            counted = float(self._shards.sum((self.weights > 0).sum()))
            objective.sample = replace(objective.sample, mean_weight=total / counted)
        return objective


def with_constants(X: Data, **options: Any) -> GaussianGraphical:
    """The loss of a layer's units, named by number. A constant one is a variable with no edges."""
    loss = GaussianGraphical.__new__(GaussianGraphical)
    loss._takes_constants = True
    GaussianGraphical.__init__(loss, X, **options)
    loss.names = [str(unit) for unit in range(loss.size)]
    return loss
