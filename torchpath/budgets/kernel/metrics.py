"""Linear maps from a model's coordinates to the points that its basis function sees."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .settings import KERNEL


class Metric:
    """The identity, for a kernel that is not learned."""

    is_learned = False

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def __call__(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def refresh(self) -> None:
        """Bring `preimage` up to date."""

    def preimage(self, change: Tensor) -> Tensor:
        """A change of coordinates that changes the points by about `change`."""
        return change

    def gradients(self, coordinates: Tensor, by_points: Tensor) -> list[Tensor]:
        """The gradients in the metric's parameters."""
        return []

    def descend(self, steps: list[Tensor]) -> None:
        """Subtract steps of about unit size, one for each of the gradients."""


class Bandwidths(Metric):
    """A factor for each coordinate, with the points' total variance as a parameter of its own.

    At a fixed total, one factor can grow only at the cost of others, so useless ones fade.

    Args:
        variances: those of the coordinates.
        total: the points' total variance at the start.
        rows: the effective number of rows.
        centres: the number of centres.
    """

    is_learned = True

    def __init__(self, variances: Tensor, total: float, rows: float, centres: int) -> None:
        super().__init__(variances.dtype)
        self.variances = variances
        self.ceiling = math.log(total) / 2
        self.log_scale = variances.new_full((1,), self.ceiling)
        self.log_factors = torch.zeros_like(variances)
        self.factor_rate = KERNEL.bandwidth_rate * _rate_share(rows, len(variances))
        # A narrower kernel lets the centres fit noise, so the scale rises only as the rows allow.
        self.ceiling_rate = KERNEL.bandwidth_rate * _rate_share(rows, centres * len(variances))
        self._update()

    def _update(self) -> None:
        factors = self.log_factors.exp()
        parts = factors.square() * self.variances
        total = parts.sum()
        self.factors = factors * (self.log_scale.exp() * total.rsqrt())
        self.shares = parts / total

    def __call__(self, coordinates: Tensor) -> Tensor:
        return coordinates * self.factors

    def refresh(self) -> None:
        squares = self.factors.square()
        self.inverse = self.factors / (squares + KERNEL.damping**2 * squares.mean())

    def preimage(self, change: Tensor) -> Tensor:
        return change * self.inverse

    def gradients(self, coordinates: Tensor, by_points: Tensor) -> list[Tensor]:
        by_logs = (coordinates * by_points).sum(0) * self.factors
        by_scale = by_logs.sum(0, keepdim=True)
        return [by_scale, by_logs - by_scale * self.shares]

    def descend(self, steps: list[Tensor]) -> None:
        self.ceiling += self.ceiling_rate
        self.log_scale.sub_(steps[0], alpha=KERNEL.bandwidth_rate).clamp_(max=self.ceiling)
        self.log_factors.sub_(steps[1], alpha=self.factor_rate)
        self._update()


class Projection(Bandwidths):
    """Bandwidths, and then a matrix that mixes the coordinates, which have this `covariance`."""

    def __init__(self, covariance: Tensor, total: float, rows: float, centres: int) -> None:
        width = len(covariance)
        self.covariance = covariance
        self.mixing = torch.eye(width, min(width, KERNEL.directions)).to(covariance)
        self.mixing_rate = KERNEL.projection_rate * _rate_share(rows, self.mixing.numel())

        # Steps are whitened, so that directions of low variance are learned as fast as others.
        variances, axes = torch.linalg.eigh(covariance)
        self.whitening = axes * (width * (variances / variances.mean() + KERNEL.damping)).rsqrt()
        super().__init__(covariance.diagonal(), total, rows, centres)

    def _update(self) -> None:
        factors = self.log_factors.exp()[:, None]
        matrix = factors * self.mixing
        covariances = self.covariance @ matrix
        total = (covariances * matrix).sum()
        scale = self.log_scale.exp() * total.rsqrt()
        self.factors = factors * scale
        self.matrix = matrix * scale
        self.shares = covariances / (total * scale)

    def __call__(self, coordinates: Tensor) -> Tensor:
        return coordinates @ self.matrix

    def refresh(self) -> None:
        gram = self.matrix.T @ self.matrix
        gram.diagonal().add_(KERNEL.damping**2 * gram.diagonal().mean())
        self.inverse = torch.linalg.solve_ex(gram, self.matrix.T).result

    def preimage(self, change: Tensor) -> Tensor:
        return change @ self.inverse

    def gradients(self, coordinates: Tensor, by_points: Tensor) -> list[Tensor]:
        by_matrix = coordinates.T @ by_points
        by_scale = (by_matrix * self.matrix).sum()[None]
        by_matrix.addcmul_(self.shares, by_scale, value=-1)  # The other parameters keep the total.
        by_logs = (by_matrix * self.matrix).sum(1)
        by_mixing = self.whitening.T @ (by_matrix * self.factors)
        return [by_scale, by_logs, by_mixing]

    def descend(self, steps: list[Tensor]) -> None:
        self.mixing.addmm_(self.whitening, steps[2], alpha=-self.mixing_rate)
        super().descend(steps)


def _rate_share(rows: float, parameters: int) -> float:
    """The share of their full rate at which parameters are learned. Slow learning regularizes."""
    return min(1.0, rows / (KERNEL.rows_per_parameter * parameters))
