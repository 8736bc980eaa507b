"""Tell a minimum from a gradient that only fades away at infinity."""

from __future__ import annotations

from ..linalg.active import ActiveSet
from ..objectives.base import Expansion, Smoothness
from .subproblem import Subproblem

_FADED, _FADED_ONWARD = 1e-12, 1e-11
"""The share of its curvature at the origin that a direction keeps when only rounding is left."""


def runs_away(sub: Subproblem, solution: Expansion) -> bool:
    """Whether an unpenalised "minimum" is only a gradient that fades away at infinity.

    Then the curvature along the way there has faded too.
    """
    if sub.objective.smoothness is not Smoothness.SMOOTH:
        return False
    origin = sub.objective.origin()[sub.index]
    way = solution.x - origin
    before = way @ sub.loss.at(origin).product(way)
    if way @ solution.product(way) < _FADED * before:
        return True
    # If only some rows separate, the fading is in the direction that Newton would go on in.
    solver = sub.solver
    solver.refresh(solution)
    solver.follow(ActiveSet(sub.penalty.interior(solution.x)), None)
    start = sub.loss.at(origin)
    onward = solver.solve(start.product(way))
    return bool(
        onward @ solution.product(onward) < _FADED_ONWARD * (onward @ start.product(onward))
    )
