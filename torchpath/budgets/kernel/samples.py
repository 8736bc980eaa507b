"""Importance samples of a loss's rows: minibatches, and larger samples for tuning."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...linalg.draws import generator
from ...losses.base import replaced
from ...losses.linear_model import LinearModel, traits_of
from ...objectives.fits import Fit, SplineFit
from ...objectives.linear import LinearObjective
from ...objectives.plan import tile_height
from ...results.refits import counted_rows
from ..rows import RowLosses
from .settings import KERNEL


class Minibatch(NamedTuple):
    """Some rows, weighted so that their loss is an unbiased estimate of the mean loss."""

    numbers: Tensor
    """Their places in X."""
    places: Tensor | slice
    """Their places among the rows of positive weight."""
    rows: RowLosses


class Sampler:
    """Draws rows by their weights and by how badly the empty model predicts them.

    So rare events are in every sample, and rare classes in every large one.
    """

    def __init__(self, loss: LinearModel, objective: LinearObjective) -> None:
        traits = traits_of(loss)
        self.loss = loss
        self.rows = RowLosses(objective)
        self.weights = objective.fit.weights
        self.numbers = torch.arange(len(loss.weights), device=objective.device)[traits.counted]
        self.strata = None if traits.strata is None else traits.strata[self.numbers]
        self.classes = 1 if self.strata is None else int(self.strata.max()) + 1
        self.is_separable = type(objective.fit).take is not Fit.take
        """Whether the loss is a sum over its rows. Cox's is not."""
        self.fit_of = traits.fit
        self.shifts = loss.intercept or traits.centred
        """Whether a constant in η is free, or has no effect."""

        self.count = counted_rows(objective)

        tiles = self.rows.tiles()
        self.slopes = torch.cat([rows.slopes(rows.null()).norm(dim=1) for rows in tiles])
        """The norm of each row's weighted gradient in the empty model."""
        self.curvature, dispersion, _ = self.rows.null_scale
        self.eta_unit = math.sqrt(dispersion / self.curvature)
        """The size of a typical error in η. In this unit, those of y do not matter."""
        self.slope_unit = self.eta_unit * self.curvature

        effective = self.slopes.sum().square() / self.slopes.square().sum()
        self.effective_rows = float(effective.nan_to_num(1.0))
        """Kish's effective sample size of the gradients. With rare events it is a few for each."""
        self.importance = self._importance()
        self._cumulative = self.importance.cumsum(0).cpu().numpy()

    def __len__(self) -> int:
        return len(self.weights)

    def _importance(self) -> Tensor:
        importance = self.weights + (self.slopes / self.slopes.sum()).nan_to_num(0.0)
        if self.strata is not None:
            members = self.strata.argsort(stable=True).split(self.strata.bincount().tolist())
            least = importance.sum() * KERNEL.rows_each / self.sample_size()
            for rows in members:
                importance[rows] *= (least / importance[rows].sum()).clamp_min(1.0)
        return importance / importance.sum()

    def sample_size(self, centres: int = 0) -> int:
        """The rows of a sample that serves every class, and so many centres."""
        return max(KERNEL.sample_rows, KERNEL.rows_each * max(self.classes, centres))

    def tiles(self, width: int) -> Iterator[tuple[slice, RowLosses]]:
        """All the rows, in ranges that suit tables of `width` columns if the loss is separable."""
        if not self.is_separable:
            yield slice(None), self.rows
            return
        height = tile_height(width, width, self.weights.device)
        for start in range(0, len(self), height):
            part = slice(start, start + height)
            yield part, self._taken(part, self.weights[part])

    def chances(self, count: int) -> Tensor:
        """Each row's probability to be in a sample of at most about `count` distinct rows."""
        if len(self) <= count:
            return torch.ones_like(self.weights)
        return (count * self.importance).clamp_max(1.0)

    def information_share(self, chances: Tensor) -> float:
        """The variance of the gradient of all the rows, over that of a sample."""
        squares = self.slopes.square()
        return float((squares.sum() / (squares / chances).sum()).nan_to_num(1.0))

    def _drawn(self, chances: Tensor) -> Tensor:
        """A mask of the rows in a sample. It holds every sample that has smaller chances."""
        return torch.from_numpy(generator().random(len(self))).to(chances.device) < chances

    def sample(self, count: int) -> Minibatch:
        """At most about `count` distinct rows."""
        chances = self.chances(count)
        index = self._drawn(chances).nonzero()[:, 0]
        weights = (self.weights / chances)[index]
        return Minibatch(self.numbers[index], index, self._taken(index, weights / weights.sum()))

    def sampled_loss(self, chances: Tensor, also: Tensor | None = None) -> LinearModel:
        """The loss with weight on a sample only, and on the rows `also`."""
        factors = torch.zeros_like(self.loss.weights)
        factors[self.numbers] = (chances.mean() / chances).to(factors)
        kept = torch.zeros_like(factors, dtype=torch.bool)
        kept[self.numbers] = self._drawn(chances)
        if also is not None:
            kept[also] = True
        return replaced(self.loss, weights=self.loss.weights * factors * kept)

    def batches(self, count: int, random: np.random.Generator) -> Iterator[Minibatch]:
        """`count` minibatches. Each is all the rows if they are few."""
        size = KERNEL.batch
        if len(self) <= size:
            yield from [Minibatch(self.numbers, slice(None), self.rows)] * count
            return
        # Systematic sampling visits each row as evenly as epochs do.
        marks = (np.arange(count * size) + random.random()) / (count * size)
        drawn = np.searchsorted(self._cumulative, marks).clip(max=len(self) - 1)
        index = torch.from_numpy(random.permutation(drawn)).to(self.weights.device)
        index = index.view(count, size).sort(1).values
        weights = self.weights[index] / (size * self.importance[index])
        for own, numbers, shares in zip(index, self.numbers[index], weights, strict=True):
            yield Minibatch(numbers, own, self._taken(own, shares))

    def _taken(self, index: Tensor | slice, weights: Tensor) -> RowLosses:
        rows = copy.copy(self.rows)
        if self.is_separable:
            rows.fit = rows.fit.take(index, torch.float64)
            rows.fit.weights = weights
        else:
            numbers = self.numbers[index]
            rows.fit = self.fit_of(self.loss.y[numbers], weights, numbers)
        if rows.offset is not None and self.loss.offset is not None:
            rows.offset = rows.offset[index]
        return rows


def curvatures(rows: RowLosses, eta: Tensor) -> Tensor:
    """The diagonal of the loss's Hessian in η, or a secant if the loss is piecewise quadratic."""
    if not isinstance(rows.fit, SplineFit):
        return rows.curvatures(eta)
    # Most rows may lie on a straight piece, so the secant spans a typical residual.
    residual = rows.value(eta) / rows.slopes(eta).abs().sum()
    step = residual.nan_to_num(0.0, 0.0) / 2 + 1e-9
    return (rows.slopes(eta + step) - rows.slopes(eta - step)) / (2 * step)
