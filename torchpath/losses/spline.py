"""A smooth loss replaced by a quadratic spline, whose path is piecewise linear."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..objectives.fits import RowFit, SplineFit
from ..objectives.linear import LinearObjective
from ..runtime.state import full_precision
from .base import Loss, frozen, objective_of, replaced, shards_of
from .linear_model import LinearModel, RowIndex, traits_of, unscaled
from .minimax import FAR, Splines, minimax


class Spline(Loss):
    """A quadratic spline approximation of a smooth loss, whose path is piecewise linear.

    Each row's loss is replaced by the convex quadratic spline in η that has the smallest maximum
    error on `interval`. Outside the interval, the end pieces are extended. The path is exact for
    the spline, and `solution.polish()` returns the solution for the original `loss`.

    Args:
        loss: a smooth linear model with one output.
        knots: the number of knots of the spline. Their positions are optimized.
        interval: the range of η on which the spline is fitted. The default is [−5, 5]. It is [−2.5,
            2.5] for `Exponential`, and the range of log y for a log link.
        tails: "curved" for quadratic end pieces, or "straight" for linear ones that are parallel to
            the loss's asymptotes, as in Yuan and Zou. Straight tails are less accurate inside the
            interval, and more accurate outside it.

    Attributes:
        error: the largest absolute error of the spline on the interval.
    """

    table: Tensor
    tails = "curved"

    @full_precision()
    def __init__(
        self,
        loss: Loss,
        knots: int = 2,
        *,
        interval: Sequence[float] | None = None,
        tails: str = "curved",
    ) -> None:
        if not isinstance(loss, LinearModel) or not traits_of(loss).smooth or loss.outputs > 1:
            raise InputError(
                f"loss must be smooth and row-wise with one output, which {type(loss).__name__} "
                "is not; wrap a function of (prediction, target) in Criterion"
            )
        super().__init__(loss.size)
        self.loss = loss
        self._shards = shards_of(loss)
        inputs.choice("tails", tails, ("curved", "straight"))
        self.knots = inputs.count("knots", knots, 1 if tails == "curved" else 2)
        self.tails = tails
        with self._shards.together():
            self.interval = self._interval(interval)
            counted = loss.weights > 0
            responses, among = loss.y[counted].double().unique(return_inverse=True)
            splines, self.error = self._approximate(responses)
        table = torch.column_stack(tuple(splines))
        self.register_buffer("table", table.new_zeros(len(counted), table.shape[1]))
        self.table[counted] = table[among]

    def _interval(self, interval: Sequence[float] | None) -> tuple[float, float]:
        loss = self.loss
        link = traits_of(self.loss).link
        if interval is not None:
            interval = interval.tolist() if hasattr(interval, "tolist") else interval
            if not isinstance(interval, Sequence) or len(interval) != 2:
                raise InputError(f"interval must be a pair (low, high), not {interval!r}")
            low = inputs.number("interval[0]", interval[0], -torch.inf, ends="()")
            return low, inputs.number("interval[1]", interval[1], low, ends="()")
        if link == "log" and loss.intercept:
            counts = loss.y[loss.weights > 0].double()
            weights = loss.weights.double()
            mean = self._shards.sum(weights @ loss.y.double()) / self._shards.sum(weights.sum())
            both = torch.cat([counts, mean[None]])
            high, negative = self._shards.max(torch.stack([both.max(), -both.min()]))
            ends = torch.stack([torch.maximum(-negative, mean / 50), high]).log()
            return float(ends[0]) - 0.1, float(ends[1]) + 0.1
        return (-2.5, 2.5) if link == "half-logit" else (-5.0, 5.0)

    def _curves(self, responses: Tensor, eta: Tensor) -> Tensor:
        """The loss of each response at each η."""
        fit = traits_of(self.loss).fit(responses, torch.ones_like(responses), slice(None))
        assert isinstance(fit, RowFit)
        curves = fit.row_value(eta.repeat(len(responses)), responses.repeat_interleave(len(eta)))
        return curves.view(len(responses), len(eta))

    def _approximate(self, responses: Tensor) -> tuple[Splines, float]:
        middle = sum(self.interval) / 2
        half = (self.interval[1] - self.interval[0]) / 2
        fine = torch.linspace(-1, 1, 801, dtype=torch.float64, device=responses.device)
        t = fine[::4].contiguous()
        if not len(responses):  # A rank may have no rows.
            sizes = (0,), (0,), (0, self.knots), (0, self.knots + 1)
            return Splines(*map(t.new_zeros, sizes)), float(self._shards.max(t.new_zeros(())))
        curves = self._curves(responses, middle + half * t)
        if not curves.isfinite().all():
            raise InputError(f"loss is not finite on {self.interval}; give a narrower interval")
        if (curves.diff(n=2) < -1e-12 * curves.abs().amax(1, True)).any():
            raise InputError(f"loss is not convex on {self.interval}, so no convex spline fits it")
        if self.tails == "straight":
            far = t.new_tensor(FAR)
            t = torch.cat([-far.flip(0), t, far])
            curves = self._curves(responses, middle + half * t)
            bends = torch.stack([curves[:, :3].diff(n=2), curves[:, -3:].diff(n=2)]).abs()
            turn = curves[:, -2:].diff() - curves[:, :2].diff()
            if not (bends <= 1e-3 * turn).all():
                raise InputError(
                    "tails='straight' needs a loss with two asymptotes, such as Logistic"
                )
        # Curves that differ by a line and a factor, as in an exponential family, share a fit.
        level = curves.mean(1)
        slope = curves @ t / (t @ t)
        shapes = curves - level[:, None] - slope[:, None] * t
        size = shapes.abs().amax(1).clamp_min(1e-300)
        distinct, which = (
            (shapes / size[:, None]).round(decimals=7).unique(dim=0, return_inverse=True)
        )
        fits = [
            minimax(t, part, self.knots, self.tails == "straight") for part in distinct.split(256)
        ]
        unit = Splines(*map(torch.cat, zip(*fits, strict=True))).take(which)
        level = level + size * unit.level
        slope = (slope + size * unit.slope) / half
        curvatures = size[:, None] * unit.curvatures / half**2
        splines = Splines(
            level - slope * middle + curvatures[:, 0] * middle**2 / 2,
            slope - curvatures[:, 0] * middle,
            middle + half * unit.knots,
            curvatures,
        )
        eta = middle + half * fine
        error = t.new_zeros(())
        for part in torch.arange(len(responses), device=t.device).split(256):
            gap = splines.take(part).values(eta) - self._curves(responses[part], eta)
            error = torch.maximum(error, gap.abs().max())
        return splines, float(self._shards.max(error))

    def _fit(
        self, y: Tensor, weights: Tensor, rows: RowIndex, shift: Tensor | float = 0.0
    ) -> SplineFit:
        """The spline of each row, as a function of η − `shift`."""
        level, slope, knots, curvatures = self.table.double()[rows].split(
            [1, 1, self.knots, self.knots + 1], 1
        )
        splines = Splines(level[:, 0], slope[:, 0], knots, curvatures)
        return SplineFit(
            lambda eta, y: splines.values((eta + shift)[:, None])[:, 0],
            lambda eta, y: splines.slopes(eta + shift),
            y,
            weights,
            (knots.T - shift).T,
            curvatures,
        )

    def forward(self, coef: Tensor, intercept: Tensor | float = 0.0) -> Tensor:
        return unscaled(self.loss, self._fit).value(coef, intercept)

    def gradient(self, coef: Tensor) -> Tensor:
        return unscaled(self.loss, self._fit).gradient(coef)

    def hessian(self, coef: Tensor) -> Tensor:
        return unscaled(self.loss, self._fit).hessian(coef)

    def _frozen(self) -> Self:
        return replaced(self, loss=frozen(self.loss))

    def _unwrapped(self) -> Loss:
        return self.loss

    def _objective(self) -> LinearObjective:
        objective = objective_of(self.loss)
        traits = traits_of(self.loss)
        assert isinstance(objective, LinearObjective)
        rows = traits.counted
        exact = objective.fit
        assert isinstance(exact, RowFit)
        shift = self.loss.y[rows] - exact.y if traits.residual else 0.0
        return objective.approximated(self._fit(exact.y, exact.weights, rows, shift))
