"""A set of coordinates, in whichever form its user needs."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor


class ActiveSet:
    """An immutable set of coordinates: a mask, an index on the device and a list on the host."""

    def __init__(self, mask: Tensor) -> None:
        self.mask = mask
        self.change: tuple[frozenset[int], int] | None = None

    def since(self, other: ActiveSet) -> tuple[list[int], list[int]]:
        """The coordinates that have left `other`, and those that have entered."""
        if self.change is not None and self.change[0] is other.members:
            j = self.change[1]
            return ([j], []) if j in other.members else ([], [j])
        return sorted(other.members - self.members), sorted(self.members - other.members)

    @cached_property
    def index(self) -> Tensor:
        return self.mask.nonzero()[:, 0]

    @cached_property
    def members(self) -> frozenset[int]:
        return frozenset(self.index.tolist())

    def toggled(self, j: int) -> ActiveSet:
        """This set with coordinate `j` added or removed, found without a read from the device."""
        result = ActiveSet(self.mask.clone())
        result.mask[j] = j not in self.members
        result.members = self.members ^ {j}
        result.change = (self.members, j)
        result.index = torch.nonzero_static(result.mask, size=len(result.members))[:, 0]
        return result
