"""The path at given values of λ, each solved from where the last ones point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..errors import Halt, Stop
from ..linalg.active import ActiveSet
from ..objectives.base import Expansion, Smoothness
from .descent import minimise
from .nodes import Node
from .subproblem import Step, Subproblem

ACCURACY = 5e-7
"""The violation, over λ, at which a point of a grid is accepted."""


def bridged(start: float, lambdas: Sequence[float]) -> list[tuple[float, bool]]:
    """The grid (marked True), with waypoints across any gap wider than a factor of 2."""
    points = []
    for lam in lambdas:
        floor = lam or start / 64
        while start > 2 * floor:
            start /= 2
            points.append((start, False))
        points.append((lam, True))
        start = min(start, lam)
    return points


def steps(
    sub: Subproblem,
    trail: Sequence[Node],
    points: Sequence[tuple[float, bool]],
    accuracy: float,
    near: Node | None,
) -> Iterator[Step]:
    """Solve at each point, from the last nodes so far; the first from `near`, if given."""
    (older_lam, last_lam), older = (
        (node.lam for node in [trail[0], *trail][-2:]),
        trail[-2:][0].on(sub.index),
    )
    last = sub.at(trail[-1])
    for lam, wanted in points:
        start = last
        if near is not None:
            start, near = sub.at(near), None
        elif sub.penalty.convex and lam < last_lam < older_lam:
            start = _extrapolate(sub, older, last, (last_lam - lam) / (older_lam - last_lam), lam)
        older, older_lam, last_lam = last.x, last_lam, lam
        last = minimise(sub, start, lam, accuracy if wanted else 1e-2)
        if lam == 0 and runs_away(sub, last):
            raise Halt(Stop.SEPARATED if sub.objective.separable else Stop.SINGULAR)
        yield Step(lam, last.x, ActiveSet(sub.penalty.support(last.x)), last.x.sign(), wanted)


def _extrapolate(
    sub: Subproblem, older: Tensor, last: Expansion, ahead: float, lam: float
) -> Expansion:
    """A start further along the line through two solutions, if it is better than the last."""
    guess = torch.lerp(last.x, older, -min(1.0, ahead))
    guess.masked_fill_((sub.penalty.radial(guess, last.x) <= 0) & ~sub.penalty.free, 0)
    start = sub.loss.at(guess)
    change = (start.gradient + last.gradient) @ (guess - last.x) / 2
    return start if change + lam * sub.penalty.change(last.x, guess) < 0 else last


def runs_away(sub: Subproblem, solution: Expansion) -> bool:
    """Whether an unpenalised "minimum" is only a gradient that fades away at infinity.

    Then the curvature along the way there has faded too.
    """
    if sub.objective.smoothness is not Smoothness.SMOOTH:
        return False
    origin = sub.objective.origin()[sub.index]
    way = solution.x - origin
    before = way @ sub.loss.at(origin).product(way)
    if way @ solution.product(way) < 1e-12 * before:
        return True
    # If only some rows separate, the fading is in the direction that Newton would go on in.
    solver = sub.solver
    solver.refresh(solution)
    solver.follow(ActiveSet(sub.penalty.support(solution.x)), None)
    start = sub.loss.at(origin)
    onward = solver.solve(start.product(way))
    return bool(onward @ solution.product(onward) < 1e-11 * (onward @ start.product(onward)))
