"""A kernel model on a fixed sample of its rows and of its candidates for support vectors."""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.draws import generator
from ...losses.base import replaced
from ...losses.linear_model import LinearModel, traits_of

_ROWS_PER_CLASS = 20
"""A sample has about so many rows of each class at least."""


class Sampler:
    """Draws from `loss`. A larger sample contains every smaller one.

    `allowed` and `required` say which coefficients may be, and which must be, among the candidates.
    """

    def __init__(self, loss: LinearModel, allowed: Tensor, required: Tensor) -> None:
        self.loss = loss
        self.allowed = allowed
        self.required = required
        self.drawn = torch.from_numpy(generator().random(len(loss.weights)))
        self.drawn = self.drawn.to(loss.weights.device)

    def candidates(self, count: int) -> Tensor:
        """The numbers of `count` allowed candidates, besides the required ones."""
        keys = self.drawn.repeat(1 + len(self.allowed) // len(self.drawn))[: len(self.allowed)]
        order = keys.masked_fill(self.required, -1.0).masked_fill(~self.allowed, 2.0).argsort()
        count = min(count + int(self.required.sum()), int(self.allowed.sum()))
        return order[:count].sort().values

    def with_candidates(self, loss: LinearModel, count: int) -> LinearModel:
        """`loss` with `count` candidates, unless the user has named them."""
        return loss if loss.centres is not None else replaced(loss, centres=self.candidates(count))

    def with_rows(self, loss: LinearModel, count: int) -> LinearModel:
        """`loss` on about `count` rows, and on its candidates. Rare classes are drawn more often.

        A row keeps its weight, unless it was likelier to be drawn than others.
        """
        usual = min(1.0, count / int((loss.weights > 0).sum()))
        chance = loss.weights.new_tensor(usual)
        if (strata := traits_of(loss).strata) is not None:
            chance = (_ROWS_PER_CLASS / strata.bincount()[strata]).clamp(usual, 1.0)
        kept = self.drawn < chance
        if loss.centres is not None and loss.centres.ndim == 1:
            kept[loss.centres] = True
        return replaced(loss, weights=loss.weights * kept * usual / chance)
