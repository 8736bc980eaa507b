"""The loss of a linear model as a function of its linear predictor η alone."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Smoothness
from .curvatures import Coupled, Curvature, Diagonal

RowFunction = Callable[[Tensor, Tensor], Tensor]


class Fit(ABC):
    """A mean loss in η, of shape (rows,) or (rows, outputs)."""

    weights: Tensor
    """Each row's share of the mean."""
    closed_form = True
    smoothness = Smoothness.SMOOTH

    @abstractmethod
    def value(self, eta: Tensor) -> Tensor: ...

    @abstractmethod
    def gradient(self, eta: Tensor) -> Tensor: ...

    @abstractmethod
    def curvature(self, eta: Tensor) -> Curvature: ...

    def gradients(self, etas: Tensor) -> Tensor:
        """The gradient at each of several η, of shape (points, rows)."""
        return torch.stack([self.gradient(eta) for eta in etas])

    def metric(self, eta: Tensor) -> Curvature:
        """A curvature that shows the units of η, even where the loss is flat."""
        return self.curvature(eta)

    def take(self, rows: Tensor | slice, dtype: torch.dtype) -> Fit:
        """The terms of some rows, for an η in `dtype`."""
        raise NotImplementedError


class RowFit(Fit):
    """Σᵢ weightᵢ·row_value(ηᵢ, yᵢ), given its first and second derivative in η."""

    def __init__(
        self,
        row_value: RowFunction,
        derivative: RowFunction,
        second_derivative: RowFunction,
        y: Tensor,
        weights: Tensor,
    ) -> None:
        self.row_value = row_value
        self.derivative = derivative
        self.second_derivative = second_derivative
        self.y = y
        self.weights = weights

    def take(self, rows: Tensor | slice, dtype: torch.dtype) -> Fit:
        part = copy.copy(self)
        y = self.y[rows]
        part.y = y.to(dtype) if y.is_floating_point() else y
        part.weights = self.weights[rows].to(dtype)
        return part

    def _weigh(self, values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values * self.weights
        return values * self.weights.view(-1, *[1] * (values.ndim - 1))

    def value(self, eta: Tensor) -> Tensor:
        return self._weigh(self.row_value(eta, self.y)).sum()

    def gradient(self, eta: Tensor) -> Tensor:
        return self._weigh(self.derivative(eta, self.y))

    def gradients(self, etas: Tensor) -> Tensor:
        if not self.closed_form or self.y.ndim > 1:
            return super().gradients(etas)
        # A user's derivative is promised vectors, so the points are laid end to end.
        slopes = self.derivative(etas.flatten(), self.y.repeat(len(etas)))
        return slopes.view(etas.shape) * self.weights

    def curvature(self, eta: Tensor) -> Curvature:
        entries = self._weigh(self.second_derivative(eta, self.y))
        return Diagonal(entries) if entries.ndim == eta.ndim else Coupled(entries)


class SplineFit(RowFit):
    """Rows that are quadratic between `knots` (rows, M), with `curvatures` (rows, M + 1)."""

    smoothness = Smoothness.PIECEWISE_QUADRATIC

    def __init__(
        self,
        row_value: RowFunction,
        derivative: RowFunction,
        y: Tensor,
        weights: Tensor,
        knots: Tensor,
        curvatures: Tensor,
    ) -> None:
        super().__init__(row_value, derivative, self._second_derivative, y, weights)
        self.knots = knots
        self.curvatures = curvatures

    def pieces(self, eta: Tensor) -> Tensor:
        """The piece that each row is in: (rows, 1)."""
        return (eta[:, None] > self.knots).sum(1, keepdim=True)

    def _second_derivative(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.curvatures.gather(1, self.pieces(eta))[:, 0]

    def metric(self, eta: Tensor) -> Curvature:
        return Diagonal(self.weights * self.curvatures.amax(1))


class KinkFit(Fit):
    """Σᵢ max(aboveᵢ·r, belowᵢ·r) for the residuals r = y − η, with below ≤ 0 ≤ above."""

    smoothness = Smoothness.PIECEWISE_LINEAR

    def __init__(self, y: Tensor, below: Tensor, above: Tensor) -> None:
        self.y = y
        self.below = below
        self.above = above
        self.weights = above - below

    def value(self, eta: Tensor) -> Tensor:
        return (eta - self.y) @ self.gradient(eta)

    def gradient(self, eta: Tensor) -> Tensor:
        return -torch.where(self.y > eta, self.above, self.below)

    def curvature(self, eta: Tensor) -> Curvature:
        return Diagonal(torch.zeros_like(eta))

    def metric(self, eta: Tensor) -> Curvature:
        return Diagonal(self.above - self.below)


class RowLoss(NamedTuple):
    """The loss of a single output as functions of (η, y), entry by entry in any shape."""

    value: Callable[[Tensor, Tensor], Tensor]
    derivative: Callable[[Tensor, Tensor], Tensor]
    second_derivative: Callable[[Tensor, Tensor], Tensor]
    baseline: Callable[[Tensor, Tensor], Tensor]
    """A guess at the intercept, from y and the weights of one problem."""
    quadratic: bool
    """Whether the loss is (η − y)²/2."""
