"""From a graph's flat coordinates to its precision matrix, edges and densities."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..modules import GaussianDensity, log_density
from .parametrization import Parametrization


@dataclass(frozen=True, eq=False)
class GraphParametrization(Parametrization):
    """Coordinates are the upper triangle of the standardized precision matrix, row by row."""

    mean: Tensor
    factor: Tensor
    penalize_diagonal: bool = False

    noun = "edges"

    @property
    def size(self) -> int:
        return self.features * (self.features + 1) // 2

    def log_choices(self, candidates: int) -> float:
        return 2 * math.log(self.features)  # Foygel and Drton (2010).

    @cached_property
    def pairs(self) -> Tensor:
        """The row and column of each coordinate: (2, size)."""
        return torch.triu_indices(self.features, self.features, device=self.mean.device)

    def multiplicity(self, device: torch.device) -> Tensor:
        return 2 * (self.pairs[0] != self.pairs[1]).double()

    def spread(self, name: str, values: Tensor) -> Tensor:
        if values.shape != (self.features, self.features):
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but a graph on {self.features} variables "
                f"needs a {self.features}×{self.features} matrix, with one entry per edge"
            )
        rule = "the entry across the diagonal differs, but an edge has one weight"
        inputs.require(name, values, torch.isclose(values, values.T, 1e-6, 0.0), rule)
        return ((values + values.T) / 2)[self.pairs[0], self.pairs[1]]

    def penalised(self, x: Tensor) -> Tensor:
        upper = x.new_zeros(self.features, self.features).index_put(tuple(self.pairs), x).triu(1)
        return upper + upper.T

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        upper = x.new_zeros(self.features, self.features).index_put(tuple(self.pairs), x)
        return (upper + upper.triu(1).T) * torch.outer(self.factor, self.factor), self.mean

    def encode(self, coef: Tensor, intercept: Tensor) -> Tensor:
        return (coef / torch.outer(self.factor, self.factor))[self.pairs[0], self.pairs[1]]

    def coefficients(self, index: Tensor, values: Tensor) -> Tensor:
        return values * self.factor[self.pairs[:, index]].prod(0)

    @cached_property
    def _host_pairs(self) -> Any:
        return self.pairs.T.cpu().numpy()

    def index(self, coordinate: int) -> Any:
        return tuple(self._host_pairs[coordinate].tolist())

    def name(self, coordinate: int) -> str:
        return "–".join(self.feature_name(i) for i in self.index(coordinate))

    def score(self, coef: Tensor, intercept: Tensor, X: inputs.Data) -> Tensor:
        new = self._new_columns(X, self.features, coef.device).to_dense().T
        return log_density(new.double(), intercept, coef)

    def module(self, coef: Tensor, intercept: Tensor) -> nn.Module:
        return GaussianDensity(intercept, coef)
