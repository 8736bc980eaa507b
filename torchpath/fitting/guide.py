"""A path of one problem as the starting points for a like one: a fold, or a later epoch."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..results.path import Path, curve_of
from ..solvers.nodes import Node

_NEAR = 0.02
"""A solution whose λ is off by more than this share says less than extrapolation does."""


class Guide:
    """It holds the path's coefficients, and none of its data. It steers, and changes no result."""

    def __init__(self, path: Path) -> None:
        curve = curve_of(path)
        self.nodes = [node for node in curve.nodes if node.lam > 0]
        self.size, self.device = curve.parametrization.size, curve.nodes[0].values.device

    def scaled(self, first: float | None) -> Callable[[float], Node | None]:
        """The solution near any λ; with `first`, near the same share of the first knot."""
        scale = self.nodes[0].lam / first if first and self.nodes else 1.0

        def near(lam: float) -> Node | None:
            node = min(self.nodes, key=lambda node: abs(node.lam - lam * scale), default=None)
            return node if node and math.isclose(node.lam, lam * scale, rel_tol=_NEAR) else None

        return near
