"""What a caller asks of the solvers: a grid of λ, an accuracy, and any limit on the size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .nodes import Node

ACCURACY = 5e-7
"""The KKT error, over λ, at which a point of a grid is accepted: half of what is promised."""
WAYPOINT_ACCURACY = 0.15
"""The KKT error, over λ, of a point that is solved only as a warm start for the next."""
_MAX_LAMBDA_RATIO = 2.4
"""The largest ratio between consecutive λ. A longer step lets in many terms that leave again."""

Targets = Sequence[tuple[float, bool]]
"""Decreasing λ, and whether the solution at each is wanted or is only a waypoint."""


class SizeLimit(NamedTuple):
    """At most `terms` nonzero terms, as counted by `size`."""

    terms: int
    size: Callable[[Node], int]

    def exceeded(self, node: Node) -> bool:
        return self.size(node) > self.terms

    def far_exceeded(self, node: Node) -> bool:
        """Whether even a solution on a working set shows that the true one is too large."""
        return self.size(node) > 2 * self.terms + 32


def with_waypoints(start: float, targets: Targets) -> list[tuple[float, bool]]:
    """The targets, with evenly spaced waypoints across any gap that is too wide."""
    result = []
    for lam, wanted in targets:
        floor = lam or start / 64
        falls = math.inf > start > floor
        count = math.ceil(math.log(start / floor, _MAX_LAMBDA_RATIO)) if falls else 0
        result += [(start * (floor / start) ** (i / count), False) for i in range(1, count)]
        result.append((lam, wanted))
        start = min(start, lam)
    return result
