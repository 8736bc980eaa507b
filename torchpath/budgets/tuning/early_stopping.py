"""End a sequence of fits with less and less regularization, once they stop improving."""

from __future__ import annotations

import math

from .settings import TUNING


class EarlyStopping:
    """Follows the held-out losses of the fits. `nat` is the difference that counts as one nat."""

    def __init__(self, patience: int, nat: float) -> None:
        self.patience = patience
        self.nat = nat
        self.losses: list[float] = []
        self.least = math.inf
        self.stalled = 0

    def improves(self, loss: float) -> bool:
        """Record the next fit's loss, and say whether it is the least so far."""
        loss = loss if math.isfinite(loss) else math.inf
        self.losses.append(loss)
        improved = loss < self.least
        self.stalled = 0 if improved else self.stalled + 1
        self.least = min(self.least, loss)
        return improved

    @property
    def should_stop(self) -> bool:
        overfitted = self.losses[-1] > self.least + TUNING.clearly_worse * self.nat
        return overfitted or self.stalled >= self.patience

    @property
    def best(self) -> int:
        """The number of the best fit."""
        return self.losses.index(self.least)
