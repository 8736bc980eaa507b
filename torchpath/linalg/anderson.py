"""Anderson's method (1965), which speeds up an iteration that converges linearly."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from .batched import solve_each


class Anderson:
    """Mixes the last `memory` + 1 points of each of several independent iterations."""

    def __init__(self, memory: int) -> None:
        self.history: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory + 1)

    def clear(self) -> None:
        """Forget the points so far, because the iteration has changed."""
        self.history.clear()

    def mixed(self, point: Tensor, step: Tensor) -> Tensor:
        """The mixture of the last points whose steps most nearly cancel.

        `step` led to `point`. Both have a row for each iteration.
        """
        self.history.append((point, step))
        if len(self.history) == 1:
            return point.clone()
        points, steps = (
            torch.stack(part, 1).diff(dim=1) for part in zip(*self.history, strict=True)
        )
        normal = steps @ steps.mT
        normal.diagonal(dim1=1, dim2=2).mul_(1 + 1e-8).add_(1e-300)
        shares = solve_each(normal, steps @ step[..., None])
        return point - (shares.mT @ points)[:, 0]
