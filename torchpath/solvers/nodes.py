"""The solution at one λ, in the flat coordinates of a loss."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Node:
    """The solution at `lam`, on the coordinates `index` that are active just below it.

    A coordinate that enters here has the value 0. Two nodes with one λ mark a jump.
    """

    lam: float
    index: Tensor
    values: Tensor
    direction: Tensor
    """What the penalty needs, beside `index`, to rebuild the active set."""
    knot: bool = True
    """False for a waypoint inside a curved segment."""
    kkt: float | None = None
    """The violation of the optimality conditions, if it cannot be recomputed from the values."""
    slopes: Tensor | None = None
    """How the values move as λ falls, here and at the next node: (2, len(index))."""
    restart: bool = False
    """Whether this is the node that a tracker was started from, which it replaces."""

    @classmethod
    def of(cls, lam: float, x: Tensor, kkt: float | None = None) -> Node:
        """The node that holds the nonzero entries of x."""
        index = x.nonzero()[:, 0]
        return cls(lam, index, x[index], x[index].sign(), kkt=kkt)

    def dense(self, size: int) -> Tensor:
        return self.values.new_zeros(size).index_copy_(0, self.index, self.values)

    def on(self, index: Tensor, values: Tensor | None = None) -> Tensor:
        """The node's values (or others like them) at the coordinates `index`."""
        values = self.values if values is None else values
        if not len(self.index):
            return values.new_zeros(len(index))
        place = torch.searchsorted(self.index, index).clamp_max_(len(self.index) - 1)
        return values[place] * (self.index[place] == index)

    def support(self) -> Tensor:
        return self.index[self.values != 0]
