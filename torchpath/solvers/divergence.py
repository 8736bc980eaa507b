"""Tell a minimum from a gradient that fades away at infinity, and from an endless fall."""

from __future__ import annotations

import torch

from ..linalg.active import ActiveSet
from ..objectives.base import Expansion, Smoothness
from .systems import NewtonSystem
from .working_set import WorkingSet

_FADED = 1e-12
"""The share of its curvature at the origin that a direction keeps when only rounding is left."""
_FADED_ONWARD = 1e-11
"""The share of its curvature that counts as faded in the direction in which the path is going."""


def runs_away(work: WorkingSet[NewtonSystem], solution: Expansion) -> bool:
    """Whether an unpenalised "minimum" is only a gradient that fades away at infinity.

    Then the curvature along the way there has faded too.
    """
    if work.objective.smoothness is not Smoothness.SMOOTH:
        return False
    origin = work.objective.origin()[work.index]
    way = solution.x - origin
    before = way @ work.loss.at(origin).hvp(way)
    if way @ solution.hvp(way) < _FADED * before:
        return True
    # If only some rows separate, the fading is in the direction that Newton would go on in.
    solver = work.solver
    solver.refresh(solution)
    solver.factorize(ActiveSet(work.penalty.interior(solution.x)), None)
    start = work.loss.at(origin)
    onward = solver.solve(start.hvp(way))
    return bool(onward @ solution.hvp(onward) < _FADED_ONWARD * (onward @ start.hvp(onward)))


def unbounded(
    work: WorkingSet[NewtonSystem], point: Expansion, lam: float, slack: float = 0.0
) -> bool:
    """Whether the objective falls for ever along the ray through a point, at λ·(1 − slack)."""
    if not (work.objective.may_be_indefinite and work.penalty.homogeneous(point.x)):
        return False
    norm = work.penalty.change(torch.zeros_like(point.x), point.x)
    return bool(point.linear_part() + lam * (1 - slack) * norm <= 0) and work.objective.indefinite
