"""A loss of one output on a working set, at all the points of a window together.

Tables of coefficients are (points, working set), so that each gradient is a matrix product.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.dense import Dense
from ..linalg.products import symmetric_product
from .fits import Fit, RowFit
from .linear import LinearObjective
from .plan import Smoothness
from .quadratic import Quadratic

_FLOORS = {torch.float32: 1e-6, torch.float64: 1e-11}
"""The share of a Hessian's diagonal that is added to it, to outweigh its rounding."""


class WindowLoss(ABC):
    """A loss on the features `index`. If it is `inexact`, rough gradients are in float32."""

    index: Tensor
    inexact = False
    quadratic = False

    @property
    def floor(self) -> float:
        return _FLOORS[torch.float32 if self.inexact else torch.float64]

    @abstractmethod
    def gradients(self, points: Tensor, rough: bool) -> Tensor:
        """The gradient on the working set at each point."""

    @abstractmethod
    def hessian(self, x: Tensor) -> Tensor:
        """The Hessian at one point."""

    @abstractmethod
    def whole_gradients(self, points: Tensor) -> Tensor:
        """The gradient in every coordinate, at the points of the last exact `gradients`."""


class GramWindowLoss(WindowLoss):
    """A quadratic whose Gram matrix is already formed."""

    quadratic = True

    def __init__(self, loss: Quadratic, index: Tensor) -> None:
        self.loss = loss
        self.index = index

    def gradients(self, points: Tensor, rough: bool) -> Tensor:
        return torch.addmm(self.loss.origin.gradient, points, self.loss.matrix)

    def hessian(self, x: Tensor) -> Tensor:
        return self.loss.matrix

    def whole_gradients(self, points: Tensor) -> Tensor:
        return self.loss.gradients(points)


class SmoothWindowLoss(WindowLoss):
    """A smooth loss on a copy of its features."""

    def __init__(self, objective: LinearObjective, index: Tensor, single: bool) -> None:
        self.objective = objective
        self.index = index
        self.design = objective.design.formed(index)
        self.sum = objective.shards.sum
        self.inexact = (
            single and isinstance(self.design, Dense) and isinstance(objective.fit, RowFit)
        )
        self.ridge: Tensor | None = None
        if objective.ridge is not None:
            self.ridge = 2 * objective.ridge * (index < objective.design.raw.count)
        self._latest: Tensor | None = None
        """The slope in every row's η, at the points of the last exact gradient."""

    @cached_property
    def _single(self) -> tuple[Tensor, Fit, Tensor | None]:
        """The features, the fit and the offset in float32."""
        objective = self.objective
        offset = None if objective.offset is None else objective.offset.float()
        fit = objective.fit.take(slice(None), torch.float32)
        return self.design.tile(slice(None), torch.float32), fit, offset

    def _predictors(self, points: Tensor) -> Tensor:
        eta = self.design.matvec(points.T).T
        return eta if self.objective.offset is None else eta.add_(self.objective.offset)

    def gradients(self, points: Tensor, rough: bool) -> Tensor:
        if rough:
            features, fit, offset = self._single
            eta = points.float() @ features
            local = (
                fit.gradients(eta if offset is None else eta.add_(offset)) @ features.T
            ).double()
        else:
            self._latest = self.objective.fit.gradients(self._predictors(points))
            local = self.design.rmatvec(self._latest.T).T
        total = self.sum(local)
        return total if self.ridge is None else total.addcmul_(points, self.ridge)

    def hessian(self, x: Tensor) -> Tensor:
        curvature = self.objective.fit.curvature(self._predictors(x[None])[0])
        if self.inexact:
            local = symmetric_product(curvature.diagonal().float().mul, self._single[0])
        else:
            local = self.design.gram(curvature.times, None)
        return self._with_ridge(self.sum(local.double()))

    def _with_ridge(self, hessian: Tensor) -> Tensor:
        return hessian if self.ridge is None else hessian + self.ridge.diag()

    def whole_gradients(self, points: Tensor) -> Tensor:
        assert self._latest is not None
        whole = self.sum(self.objective.design.rmatvec(self._latest.T)).T
        return whole if self.ridge is None else whole.index_add(1, self.index, points * self.ridge)


class QuadraticWindowLoss(SmoothWindowLoss):
    """Least squares. No step reads X, and the Gram matrix of a `previous` window is extended."""

    quadratic = True

    def __init__(
        self, objective: LinearObjective, index: Tensor, previous: WindowLoss | None
    ) -> None:
        super().__init__(objective, index, single=False)
        zero = objective.fit.weights.new_zeros(1, len(index))
        self.linear = super().gradients(zero, rough=False)
        weigh = objective.fit.curvature(self._predictors(zero)[0]).times
        if isinstance(previous, QuadraticWindowLoss):
            place = torch.searchsorted(previous.index, index).clamp_max_(len(previous.index) - 1)
            new = (previous.index[place] != index).nonzero()[:, 0]
            rows = self.sum(self.design.gram(weigh, new))
            self.gram: Tensor = previous.gram.index_select(0, place).index_select(1, place)
            self.gram.index_copy_(0, new, rows).index_copy_(1, new, rows.T)
        else:
            self.gram = self.sum(self.design.gram(weigh, None))
        self._hessian = self._with_ridge(self.gram)

    def gradients(self, points: Tensor, rough: bool) -> Tensor:
        return torch.addmm(self.linear, points, self._hessian)

    def hessian(self, x: Tensor) -> Tensor:
        return self._hessian

    def whole_gradients(self, points: Tensor) -> Tensor:
        self._latest = self.objective.fit.gradients(self._predictors(points))
        return super().whole_gradients(points)


def window_loss(
    objective: LinearObjective, index: Tensor, previous: WindowLoss | None
) -> WindowLoss:
    """The kind of `WindowLoss` that suits an objective."""
    if objective.smoothness is Smoothness.QUADRATIC:
        return QuadraticWindowLoss(objective, index, previous)
    return SmoothWindowLoss(objective, index, objective.closed_form and objective.fits_float32)
