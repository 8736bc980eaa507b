"""Kernel models of a given size: pursuit chooses the support vectors, and then they may move."""

from __future__ import annotations

from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..losses.base import objective_of, replaced
from ..losses.linear_model import LinearModel, traits_of
from ..objectives.linear import LinearObjective

_RIDGE = 0.01
"""The default ridge is this over the rows, as an SVM's would be at C = 50."""
_CANDIDATES = {True: (2, 50), False: (10, 1000)}
"""So many candidates for each support vector, and at least so many. If the centres will move, the
choice matters little."""
_ROWS, _ROWS_PER_CENTRE, _ROWS_PER_CLASS = 2000, 20, 20
"""A pursuit that only starts the centres reads about so many rows."""


def kernel_ridge(objective: LinearObjective, ridge: float | None) -> float:
    """The r of r·βᵀKβ that is added to the loss's own."""
    assert objective.sample is not None
    rows = objective.sample.observations / objective.sample.mean_weight
    return _RIDGE * objective.curvature / rows if ridge is None else ridge


def narrowed(loss: LinearModel, size: int, moving: bool, required: Tensor) -> LinearModel:
    """The loss on a fixed sample of its candidates, and of its rows if the centres are `moving`."""
    draws, weights = np.random.default_rng(0), loss.weights
    model = cast(LinearObjective, objective_of(loss)).parametrization
    drawn = torch.from_numpy(draws.random(len(weights))).to(weights.device)
    changes = {}
    if loss.centres is None:
        each, least = _CANDIDATES[moving]
        order = drawn.masked_fill(required, -1.0).masked_fill(model.factor == 0, 2.0).argsort()
        count = min(max(least, each * size) + int(required.sum()), int((model.factor > 0).sum()))
        changes["centres"] = order[:count].sort().values
    if moving and (loss.centres is None or loss.centres.ndim == 1):
        chance = weights.new_tensor(max(_ROWS, _ROWS_PER_CENTRE * size) / len(weights))
        if (strata := traits_of(loss).strata) is not None:
            chance = torch.maximum(chance, _ROWS_PER_CLASS / strata.bincount()[strata])
        kept = (drawn < chance).index_fill_(
            0, cast(Tensor, changes.get("centres", loss.centres)), True
        )
        changes["weights"] = weights * kept / chance.clamp_max(1)
    return replaced(loss, **changes)
