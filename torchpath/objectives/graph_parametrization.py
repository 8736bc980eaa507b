"""From a graph's flat coordinates to its precision matrix, edges and densities."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..linalg import triangle
from ..linalg.marginals import marginal_terms
from ..modules import GaussianDensity, log_density
from .parametrization import Parametrization


@dataclass(frozen=True, eq=False)
class GraphParametrization(Parametrization):
    """Coordinates are the upper triangle of the standardized precision matrix, row by row."""

    mean: Tensor
    factor: Tensor
    penalize_diagonal: bool = False
    has_mean: bool = True
    """False if `mean` is only a placeholder, as for a given covariance or for ranks."""
    takes_gaps: bool = False
    """Whether NaN in a new row is a missing entry, and not an error."""

    noun = "edges"

    @property
    def size(self) -> int:
        return self.features * (self.features + 1) // 2

    def log_choices(self, candidates: int) -> float:
        return 2 * math.log(self.features)  # Foygel and Drton (2010).

    @property
    def pairs(self) -> Tensor:
        """The row and column of each coordinate: (2, size)."""
        return torch.triu_indices(self.features, self.features, device=self.mean.device)

    def multiplicity(self, device: torch.device) -> Tensor:
        twice = torch.full((self.size,), 2.0, dtype=torch.float64, device=device)
        return twice.index_fill_(0, triangle.diagonal(self.features, device), 0.0)

    def spread(self, name: str, values: Tensor) -> Tensor:
        if values.shape != (self.features, self.features):
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but a graph on {self.features} variables "
                f"needs a {self.features}×{self.features} matrix, with one entry per edge"
            )
        rule = "the entry across the diagonal differs, but an edge has one weight"
        inputs.require(name, values, torch.isclose(values, values.T, 1e-6, 0.0), rule)
        return ((values + values.T) / 2)[tuple(self.pairs)]

    def penalised(self, x: Tensor) -> Tensor:
        upper = x.new_zeros(self.features, self.features).index_put(tuple(self.pairs), x).triu(1)
        return upper + upper.T

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # A gradient needs every entry, and otherwise the few that are not zero will do.
        index = torch.arange(len(x), device=x.device) if x.requires_grad else x.nonzero()[:, 0]
        values = self.coefficients(index, x[index])
        return triangle.unpacked(index, values, self.features), self.mean

    def encode(self, coef: Tensor, intercept: Tensor) -> Tensor:
        return (coef / torch.outer(self.factor, self.factor))[tuple(self.pairs)]

    def coefficients(self, index: Tensor, values: Tensor) -> Tensor:
        row, column = triangle.pairs(index, self.features)
        return values * (self.factor[row] * self.factor[column])  # As bounds were divided.

    def index(self, coordinate: int) -> Any:
        # Counted from its end, the triangle has rows of 1, 2, 3, ... entries.
        from_end = self.size - 1 - coordinate
        below = (math.isqrt(8 * from_end + 1) - 1) // 2
        last = self.features - 1
        return last - below, last - (from_end - below * (below + 1) // 2)

    def name(self, coordinate: int) -> str:
        return "–".join(self.feature_name(i) for i in self.index(coordinate))

    def score(self, coef: Tensor, intercept: Tensor, X: inputs.Data) -> Tensor:
        self._require_mean()
        if not self.takes_gaps:
            new = self._new_columns(X, self.features, coef.device).to_dense().T
            return log_density(new.double(), intercept, coef)

        new = inputs.features("X", X, coef.device, finite=False).to_dense().T.double()
        no_rows = X[:0] if inputs.column_names(X) else new[:0]
        self._new_columns(no_rows, self.features, coef.device)  # Checks the names and the number.
        inputs.require("X", new, ~new.isinf(), "values must be finite, or NaN for a gap")
        distances, log_constants = marginal_terms(new - intercept, coef)
        return log_constants - distances / 2

    def module(self, coef: Tensor, intercept: Tensor) -> nn.Module:
        self._require_mean()
        return GaussianDensity(intercept, coef)

    def _require_mean(self) -> None:
        if not self.has_mean:
            raise InputError(
                "this graph has no density for rows: it is one of rank correlations, or "
                "from_covariance was given no mean="
            )
