"""A model with no budget, whose shrinkage the rows have chosen."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .rows import Rows

_BLENDS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
"""The shares of the sparse teacher that are tried in a blend."""


class Unseen(NamedTuple):
    """A model's predictions `eta` of the rows `which`, each made without that row."""

    rows: Rows
    which: Tensor | slice
    eta: Tensor


@dataclass(frozen=True)
class Teacher:
    """All that a sparse model needs of a teacher is the loss's `gradient` at its coefficients."""

    gradient: Tensor
    risk: float
    """An estimate of its mean loss on new rows."""
    unseen: Unseen | None = None


def blend(dense: Teacher, sparse: Teacher) -> Teacher:
    """The mixture of two teachers that best predicts the rows which the dense one has not seen."""
    assert dense.unseen is not None and sparse.unseen is not None
    rows, index, first = dense.unseen
    second = sparse.unseen.eta[index]
    risks = [rows.risk(torch.lerp(first, second, share)) for share in _BLENDS]
    risk, share = min(zip(risks, _BLENDS, strict=True))
    gradient = torch.lerp(dense.gradient, sparse.gradient, share)
    return Teacher(gradient, risk)


class Turning:
    """Watches the risks of fits with ever less shrinkage, for the point where they turn up."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.least = math.inf
        self.since_least = 0

    def improves(self, risk: float, margin: float = 0.0) -> bool:
        """Record a risk, and say whether it is the least so far by some `margin`."""
        if risk < self.least - margin:
            self.least = risk
            self.since_least = 0
            return True
        self.since_least += 1
        return False

    @property
    def has_turned(self) -> bool:
        return self.since_least >= self.patience
