"""The dense teacher: the ridge regression that best predicts rows which it has not seen.

It is fitted on principal components, where the Hessian is nearly diagonal. Its ridge falls step by
step, and each fit is judged by leave-one-out, or by a held-out fifth where that costs too much.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.factors import Indefinite, cholesky
from ..linalg.products import symmetric_product
from ..objectives.plan import Smoothness, tile_height
from ..objectives.softmax import CrossEntropy
from . import lbfgs
from .rows import Rows, classifies, loss_unit
from .teacher import Turning, Unseen

_LEAVE_OUT_FLOPS = 3e8
"""With several outputs, rows are left out one by one if their leverages cost at most this."""
_HELD_OUT = 5
"""Otherwise one row in so many is held out."""
_FIRST_RIDGE = 10.0
"""The first ridge, over the mean curvature of the components."""
_RIDGE_STEP = 10**-0.5
_RIDGES = 24
_TOLERANCE = 1e-4
"""A fit ends when its steps gain under this share of the loss's unit."""
_LEAST_GAIN = 1e-3
"""A smaller ridge must lower the risk by this share of the loss's unit."""
_NEGLIGIBLE = {torch.float32: 1e-5, torch.float64: 1e-11}
"""Components with under this share of the mean variance are rounding."""
_COUPLED_COMPONENTS = 160
"""The components whose whole Hessian is factored for each of several outputs."""
_COPYING_COST = 0.5
"""The share that is added to the risk of a fit with as many degrees of freedom as rows."""


class Components(NamedTuple):
    """Principal components: `scores` (components, rows) are `axes`ᵀ times the columns."""

    scores: Tensor
    axes: Tensor
    variances: Tensor


class RidgeFit(NamedTuple):
    """The best fit, on the columns that were given. Tables are (columns, outputs)."""

    ridge: float
    gradient: Tensor
    """The gradient of the loss without the ridge."""
    risk: float
    unseen: Unseen


def precision(rows: Rows, rank: int) -> torch.dtype:
    """float32 where the columns of this `rank` are so many that some rows will be held out."""
    single = _holds_out(rows, rank) and rows.objective.closed_form
    return torch.float32 if single else torch.float64


def _holds_out(rows: Rows, rank: int) -> bool:
    objective = rows.objective
    if objective.outputs == 1 or objective.smoothness is Smoothness.QUADRATIC:
        return False
    return objective.outputs * objective.rows * rank**2 > _LEAVE_OUT_FLOPS


def principal_components(columns: Tensor, rows: Rows) -> Components:
    """The components of (columns, rows), from the smaller of its two Gram matrices."""
    weights = rows.fit.weights.to(columns.dtype)
    by_rows = columns.shape[1] < len(columns) and not rows.objective.shards
    if by_rows:
        weighted = columns * weights.sqrt()
        gram = symmetric_product(lambda band: band, weighted.T)
    else:
        gram = rows.sum(symmetric_product(weights.mul, columns))
    variances, vectors = torch.linalg.eigh(gram)
    kept = variances > _NEGLIGIBLE[columns.dtype] * variances.mean()
    variances = variances[kept]
    axes = weighted @ (vectors[:, kept] / variances.sqrt()) if by_rows else vectors[:, kept]
    return Components(axes.T @ columns, axes, variances)


def best_ridge(components: Components, rows: Rows, poll: Callable[[], None]) -> RidgeFit | None:
    """The ridge fit of least risk on some centred components. None if no fit has a finite one."""
    intercept = int(rows.objective.parametrization.intercept)
    scores = pad(components.scores, (0, 0, 0, intercept), value=1.0)
    whole = _Regression(scores, rows, slice(None), poll)
    judge = _HeldOut(whole) if _holds_out(rows, len(components.scores)) else _LeftOut(whole)
    ridge = judge.first_ridge * float(components.variances.mean()) * rows.null_curvature
    coef = scores.new_zeros(rows.objective.outputs, len(scores))
    turning = Turning(judge.patience)
    best = None
    for _ in range(_RIDGES):
        coef = judge.training.fitted(ridge, coef).x.view_as(coef)
        risk, unseen = judge.risk(ridge, coef)
        if turning.improves(risk, _LEAST_GAIN * loss_unit(rows.objective, risk) if best else 0.0):
            best = ridge, coef, risk, unseen
        if turning.has_turned:
            break
        ridge *= _RIDGE_STEP
    if best is None:
        return None

    ridge, coef, risk, unseen = best
    fit = whole.fitted(ridge, coef)
    coef = fit.x.view_as(coef)
    slopes = (fit.gradient.view_as(coef) - whole.prior(ridge) * coef).T
    gradient = components.axes @ slopes[: len(slopes) - intercept]
    return RidgeFit(ridge, gradient.double(), risk, unseen)


class _Regression:
    """mean loss + ridge·‖coef‖² on the rows `index`. `coef` is (outputs, components)."""

    def __init__(
        self, scores: Tensor, rows: Rows, index: Tensor | slice, poll: Callable[[], None]
    ) -> None:
        self.rows = rows
        self.poll = poll
        self.scores = scores[:, index]
        self.share = float(rows.sum(rows.fit.weights[index].sum()))
        """The part of the whole loss that these rows make up."""
        self.tiles = [(self.scores, rows)]
        if rows.objective.outputs > 1:
            self.tiles = list(self._tiles(rows.take(index)))

    def _tiles(self, rows: Rows) -> Iterator[tuple[Tensor, Rows]]:
        """Bands of rows, so that no table of all the rows by all the outputs is held."""
        scores = self.scores
        height = tile_height(1, rows.objective.outputs, scores.device)
        for start in range(0, max(1, scores.shape[1]), height):
            band = slice(start, start + height)
            yield scores[:, band], rows.take(band, scores.dtype)

    def prior(self, ridge: float) -> Tensor:
        """The ridge's curvature in each component. An intercept has none."""
        intercept = int(self.rows.objective.parametrization.intercept)
        return pad(self.scores.new_full((len(self.scores) - intercept,), 2 * ridge), (0, intercept))

    def curvatures(self, coef: Tensor) -> Tensor:
        """The diagonal of the loss's Hessian, in the shape of `coef`."""
        parts = (rows.curvatures((coef @ Z).T).T @ Z.square().T for Z, rows in self.tiles)
        return self.rows.sum(sum(parts, next(parts))) / self.share

    def fitted(self, ridge: float, start: Tensor) -> lbfgs.Trial:
        prior = self.prior(ridge)

        def function(x: Tensor) -> tuple[Tensor, Tensor]:
            self.poll()
            coef = x.view_as(start)
            total = x.new_zeros(len(x) + 1)  # The gradient and then the value, to be sent as one.
            for scores, rows in self.tiles:
                eta = (coef @ scores).T
                total[-1] += rows.value(eta)
                total[:-1].view_as(coef).addmm_(rows.slopes(eta).T, scores.T)
            total = self.rows.sum(total) / self.share
            pull = (prior * coef).view(-1)
            return total[-1] + pull @ x / 2, total[:-1] + pull

        curvatures = (self.curvatures(start) + prior).view(-1)
        scale = curvatures.clamp_min(1e-12 * curvatures.max()).reciprocal()
        x = start.reshape(-1)
        unit = 1.0 if classifies(self.rows.objective) else abs(float(function(x)[0]))
        stopping = lbfgs.Stopping(100, _TOLERANCE * unit, patience=2)
        return lbfgs.minimise(function, x, stopping, scale.mul)


class _LeftOut:
    """Judges a fit to all the rows by approximate leave-one-out."""

    def __init__(self, whole: _Regression) -> None:
        self.training = whole
        self.rows = whole.rows
        # A classifier's curvature counts as 1, and is really a fraction of that.
        self.first_ridge = _FIRST_RIDGE / (10 if classifies(self.rows.objective) else 1)
        self.quadratic = self.rows.objective.smoothness is Smoothness.QUADRATIC
        # The signal may lie in faint components, so a quadratic's cheap fits go far past a turn.
        self.patience = 8 if self.quadratic else 2

    def risk(self, ridge: float, coef: Tensor) -> tuple[float, Unseen]:
        eta = (coef @ self.training.scores).T
        try:
            leverage = self._leverage(ridge, coef, eta)
        except Indefinite:
            return math.inf, Unseen(self.rows, slice(None), eta)
        freedom = float(self.rows.sum((leverage * self.rows.curvatures(eta)).sum()))
        eta, hidden = self.rows.left_out(eta, leverage)
        risk = self.rows.risk(eta) + hidden
        # On wide data a ridge that copies the noise predicts as well as any, but teaches badly.
        share = freedom / (self.rows.count * self.rows.objective.outputs)
        return risk + _COPYING_COST * abs(risk) * share**2, Unseen(self.rows, slice(None), eta)

    def _leverage(self, ridge: float, coef: Tensor, eta: Tensor) -> Tensor:
        scores = self.training.scores
        prior = self.training.prior(ridge)
        if self.quadratic:
            diagonal = self.training.curvatures(coef[:1].expand_as(coef))[0] + prior
            return (diagonal.reciprocal() @ scores.square())[:, None]
        curvatures = self.rows.curvatures(eta).T
        # The components are in order of variance. With several Hessians to factor, only the
        # strongest are taken together. In the others the ridge rules, and the diagonal will do.
        faint = max(0, len(scores) - _COUPLED_COMPONENTS) if len(curvatures) > 1 else 0
        squares = scores[:faint].square()
        diagonals = self.rows.sum(curvatures @ squares.T) + prior[:faint]
        strong = [
            leverage(scores[faint:], own, prior[faint:].diag(), self.rows) for own in curvatures
        ]
        return (torch.stack(strong) + diagonals.reciprocal() @ squares).T


def leverage(columns: Tensor, curvatures: Tensor, prior: Tensor, rows: Rows) -> Tensor:
    """xᵀH⁻¹x for each row x of (columns, rows), where H = Σ curvature·xxᵀ + prior."""
    hessian = rows.sum(symmetric_product(curvatures.mul, columns)) + prior
    factor = cholesky(hessian, 1e-12 * hessian.diagonal() + 1e-300)
    return torch.linalg.solve_triangular(factor, columns, upper=False).square().sum(0)


class _HeldOut:
    """Judges a fit to most of the rows by the others, which are spread evenly over the classes."""

    first_ridge = _FIRST_RIDGE / 30
    patience = 1

    def __init__(self, whole: _Regression) -> None:
        fit = whole.rows.fit
        order = torch.arange(len(fit.weights), device=fit.weights.device)
        if isinstance(fit, CrossEntropy):
            order = fit.label[0].argsort(stable=True)
        held = torch.zeros_like(order, dtype=torch.bool)
        held[order[_HELD_OUT // 2 :: _HELD_OUT]] = True
        self.index = held.nonzero()[:, 0]
        self.rows = whole.rows.take(self.index)
        self.scores = whole.scores[:, self.index]
        self.training = _Regression(whole.scores, whole.rows, (~held).nonzero()[:, 0], whole.poll)

    def risk(self, ridge: float, coef: Tensor) -> tuple[float, Unseen]:
        eta = (coef @ self.scores).T.double()
        return self.rows.risk(eta), Unseen(self.rows, self.index, eta)
