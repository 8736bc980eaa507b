"""Sums over groups of coordinates.

None uses index_add, which on CUDA sums in no fixed order: ranks that differ in the last bit sooner
or later take different branches.
"""

from __future__ import annotations

import torch
from torch import Tensor

TINY = 1e-300
"""Stands in for a length of zero in a denominator."""
_DENSE = 2**14
"""Up to this many entries, one product with the matrix of memberships is the quickest sum."""


class Partition:
    """Coordinates split into groups, which are numbered in the order of their labels."""

    def __init__(self, label: Tensor) -> None:
        _, self.group, self.sizes = label.unique(return_inverse=True, return_counts=True)
        self.membership: Tensor | None = None
        groups = torch.arange(len(self.sizes), device=label.device)
        if len(label) * len(groups) <= _DENSE:
            self.membership = (self.group[:, None] == groups).double()
            return
        # Groups of one size form a table. There are at most √(2·coordinates) different sizes.
        by_size = (-self.sizes).argsort(stable=True)
        widths, counts = self.sizes[by_size].unique_consecutive(return_counts=True)
        self.tables = torch.stack([counts, widths], 1).tolist()
        place = by_size.argsort()
        order = place[self.group].argsort(stable=True)
        in_order = bool((order.diff() > 0).all() & (place.diff() > 0).all())
        self.orders = None if in_order else (order, place)

    def total(self, v: Tensor) -> Tensor:
        """The sum over each group."""
        if self.membership is not None:
            return v @ self.membership
        v = v if self.orders is None else v.index_select(-1, self.orders[0])
        parts = v.split([count * width for count, width in self.tables], -1)
        sums = [
            part.unflatten(-1, shape).sum(-1)
            for part, shape in zip(parts, self.tables, strict=True)
        ]
        total = torch.cat(sums, -1)
        return total if self.orders is None else total.index_select(-1, self.orders[1])

    def each(self, per_group: Tensor) -> Tensor:
        return per_group.index_select(-1, self.group)

    def completed(self, index: Tensor) -> Tensor:
        """Every coordinate of the groups that have one among `index`."""
        touched = torch.zeros_like(self.sizes, dtype=torch.bool)
        return self.each(touched.index_fill_(0, self.group[index], True)).nonzero()[:, 0]

    def sum(self, v: Tensor) -> Tensor:
        """For each coordinate, the sum over its group."""
        return self.each(self.total(v))

    def mean(self, v: Tensor) -> Tensor:
        return self.total(v) / self.sizes

    def polar(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """For each coordinate, its group's length and its entry of the group's direction."""
        length = self.sum(v.square()).clamp_min(TINY).sqrt()
        return length, v / length
