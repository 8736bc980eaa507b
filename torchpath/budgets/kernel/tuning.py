"""Cross-validate the ridge of a kernel model with fixed centres, on a sample of the rows."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...linalg.dense import Dense
from ...linalg.standardized import Standardized
from ...losses.base import objective_of, replaced
from ...objectives.linear import LinearObjective
from ...results.refits import counted_rows
from ..linear.ridge import RidgeValidation
from ..request import Request, polling
from ..rows import classifies, loss_unit
from ..tuning.folds import folds_of
from .samples import Sampler

_NEGLIGIBLE = 1e-10
"""Eigenvalues of the centres' Gram matrix under this share of the largest are rounding."""


class RidgeChoice(NamedTuple):
    ridge: float
    """The r of r·βᵀKβ for all the rows, the loss's own included."""
    loss: float
    """The mean held-out loss in the sample."""


class RidgeTuner:
    """Judges every kernel on the same folds of one sample, whose places in X are `numbers`."""

    def __init__(self, sampler: Sampler, request: Request) -> None:
        self.sampler = sampler
        self.poll = polling(request)
        chances = sampler.chances(sampler.sample_size())
        sampled = sampler.sampled_loss(chances)
        self.numbers = (sampled.weights > 0).nonzero()[:, 0]
        self.folds = folds_of(sampled, request.splitting)
        self.share = sampler.information_share(chances)

        # The features come later. One column stands in for them, so that X is not read.
        linear = {"kernel": None, "precomputed": False, "centres": None, "names": None, "size": 1}
        column = sampled.weights[None]
        self.loss = replaced(sampled, features=column, ridge=0 * sampled.ridge, **linear)
        self.objective = cast(LinearObjective, objective_of(self.loss))

    def nat(self, choice: RidgeChoice) -> float:
        """The fall in a mean held-out loss that gains one nat of log likelihood on the sample."""
        dispersion = 2 * loss_unit(self.objective, choice.loss) / self.loss.outputs
        return (1.0 if classifies(self.objective) else dispersion) / counted_rows(self.objective)

    def best(self, values: Tensor, gram: Tensor) -> RidgeChoice:
        """For the kernel's `values` (sampled rows, centres) and the centres' Gram matrix."""
        eigenvalues, vectors = torch.linalg.eigh(gram)
        kept = eigenvalues > _NEGLIGIBLE * eigenvalues.abs().max()
        # Nyström's features, whose weights have the squared norm βᵀKβ (Williams and Seeger 2001).
        features = (vectors[:, kept] / eigenvalues[kept].sqrt()).T @ values.T
        if self.sampler.shifts:
            features -= (features @ self.objective.fit.weights)[:, None]

        fit = None
        if self.folds and len(features):
            ones = features.new_ones(len(features))
            design = Standardized(Dense(features), 0 * ones, ones, self.loss.intercept)
            fit = RidgeValidation(self.loss, self.objective, design, self.poll).best(self.folds)
        if fit is None:  # No row can be held out, so the prior is worth one row.
            return RidgeChoice(self.sampler.curvature / (2 * self.sampler.count), math.inf)
        # A ridge is a prior, whose weight in a mean loss falls as the information grows.
        return RidgeChoice(fit.ridge * self.share, fit.loss)
