"""A kernel expansion while it is trained: its parameters, its gradients and their scales."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.factors import cholesky
from ..rows import RowLosses
from .samples import Sampler, curvatures
from .spaces import Space

_EXPANDABLE = 300.0
"""Up to this ‖z‖², expanding ‖x − z‖² in float32 leaves a relative error of under 1e-4."""


class Parameters(NamedTuple):
    """Or gradients in them. The centres are those that the basis function sees."""

    centres: Tensor
    weights: Tensor
    bias: Tensor

    def plus(self, other: Parameters) -> Parameters:
        return Parameters(*map(torch.add, self, other))


class Scales(NamedTuple):
    """What makes the loss about equally curved in all the parameters."""

    whitening: Tensor
    """RᵀR inverts the Hessian of the weights, for this R and for centred kernel values."""
    mean: Tensor
    """That of each centre's kernel values. It is zero if the model has no intercept."""
    length: Tensor
    """The kernel's width, or the spread of the rows if that is less."""
    noise: Tensor
    """A typical row's slope over its curvature: for least squares, the residuals' size."""
    nat: Tensor
    """The fall in the mean loss that gains one nat of log likelihood."""


class CentreModel:
    """η = basis(metric(rows), metric(centres))·weights + bias, in the sampler's units.

    The objective is the mean loss + ridge·βᵀKβ, in those units too.
    """

    def __init__(self, space: Space, sampler: Sampler, centres: Tensor) -> None:
        self.space = space
        self.sampler = sampler
        self.sample = sampler.sample(max(sampler.sample_size(), 4 * len(centres)))
        rows = space.coordinates.rows(self.sample.numbers)
        self.metric = space.first_metric(rows, centres, sampler.effective_rows)
        if self.metric(centres).square().sum(1).max() > _EXPANDABLE:
            self.metric = space.first_metric(
                rows.double(), centres.double(), sampler.effective_rows
            )
        self.dtype = self.metric.dtype

        self.centres = centres.to(self.dtype, copy=True)
        self.weights = self.centres.new_zeros(len(centres), sampler.loss.outputs)
        self.bias = self.centres.new_zeros(sampler.loss.outputs)
        low, high = torch.cat([rows, centres]).to(self.dtype).aminmax(dim=0)
        margin = space.margin * (high - low)
        self.box = low - margin, high + margin

    def ridge_share(self) -> float:
        """The share that this model needs of the ridge that suits a model with no budget.

        With fewer parameters than rows, the budget does part of the regularization.
        """
        parameters = self.parameters().centres.numel() + self.weights.numel()
        return min(1.0, parameters / self.sampler.effective_rows) ** 0.5

    def coordinates(self, numbers: Tensor) -> Tensor:
        return self.space.coordinates.rows(numbers).to(self.dtype)

    def parameters(self) -> Parameters:
        return Parameters(self.metric(self.centres), self.weights, self.bias)

    def eta(self, values: Tensor, at: Parameters) -> Tensor:
        """The predictions, in the loss's own units, from the kernel's values."""
        eta = torch.addmm(at.bias[:, None], at.weights.T, values.T).T
        return eta.double() * self.sampler.eta_unit

    def loss_gradient(
        self, at: Parameters, points: Tensor, rows: RowLosses
    ) -> tuple[Tensor, Parameters, Callable[[], Tensor]]:
        """The predictions of some rows, their loss's gradient, and its gradient in their points."""
        values, pullback = self.space.basis.linearized(points, at.centres)
        eta = self.eta(values, at)
        slopes = (rows.slopes(eta) / self.sampler.slope_unit).to(self.dtype)
        by_points, by_centres = pullback(slopes @ at.weights.T)
        return eta, Parameters(by_centres, values.T @ slopes, slopes.sum(0)), by_points

    def ridge_gradient(self, at: Parameters, ridge: float) -> Parameters:
        gram, pullback = self.space.basis.linearized(at.centres, at.centres)
        scaled = at.weights * (2 * ridge / self.sampler.curvature)
        return Parameters(pullback(scaled @ at.weights.T)[1], gram @ scaled, 0 * at.bias)

    def scales(self, ridge: float, damping: float) -> Scales:
        """The scales at the present parameters, from a sample of the rows."""
        sampler = self.sampler
        rows = self.sample.rows
        shares = rows.fit.weights
        self.metric.refresh()
        at = self.parameters()
        points = self.metric(self.coordinates(self.sample.numbers))
        values = self.space.basis(points, at.centres)
        length = points.var(0, correction=0).sum().sqrt().clamp_max(self.space.width)

        eta = self.eta(values, at)
        slope = (rows.slopes(eta).square().mean(1) / shares).sum().sqrt() / sampler.slope_unit
        curvature = curvatures(rows, eta).mean(1).sum() / sampler.curvature + 1e-6

        mean = shares @ values.double() * sampler.shifts
        centred = values - mean
        hessian = (centred.T * shares) @ centred
        gram = self.space.basis(at.centres, at.centres)
        hessian += 2 * ridge / (sampler.curvature * curvature) * gram
        factor = cholesky(hessian, damping * hessian.diagonal().mean() + 1e-12, checked=False)
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False).nan_to_num(0, 0, 0)
        noise = slope / curvature
        parts = whitening, mean, length, noise, slope * noise / sampler.count
        return Scales(*(part.to(self.dtype) for part in parts))
