"""The path at given values of λ, each solved from where the last ones point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch

from ..errors import Halt, Stop
from ..linalg.active import ActiveSet
from ..nodes import Node
from ..objectives.base import Expansion
from .descent import minimise
from .subproblem import Step, Subproblem

ACCURACY = 5e-7
"""The violation, over λ, at which a point of a grid is accepted."""


def bridged(start: float, lambdas: Sequence[float]) -> list[tuple[float, bool]]:
    """The grid with waypoints across any gap wider than a factor of 2, and which points are its own."""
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
    sub: Subproblem, trail: Sequence[Node], points: Sequence[tuple[float, bool]], accuracy: float
) -> Iterator[Step]:
    """Solve at each point, starting from the last nodes of the path so far."""
    history = [(node.lam, node.on(sub.index)) for node in trail[-2:]]
    for lam, wanted in points:
        solution = minimise(sub, _start(sub, history, lam), lam, accuracy if wanted else 1e-2)
        if lam == 0 and runs_away(sub, solution):
            raise Halt(Stop.SEPARATED if sub.objective.separable else Stop.SINGULAR)
        x = solution.x
        history = [history[-1], (lam, x)]
        yield Step(lam, x, ActiveSet(sub.rule.support(x)), x.sign(), wanted)


def _start(sub: Subproblem, history: list[tuple[float, torch.Tensor]], lam: float) -> Expansion:
    (older_lam, older), (last_lam, last) = history[0], history[-1]
    if sub.rule.convex and lam < last_lam < older_lam:
        guess = torch.lerp(last, older, max(-1.0, (lam - last_lam) / (older_lam - last_lam)))
        guess.masked_fill_((sub.rule.radial(guess, last) <= 0) & ~sub.rule.free, 0)
        expansion = sub.loss.at(guess)
        if expansion.gradient.sum().isfinite():
            return expansion
    return sub.loss.at(last)


def runs_away(sub: Subproblem, solution: Expansion) -> bool:
    """Whether an unpenalised "minimum" is only a gradient that fades away at infinity.

    Then the curvature along the way there has faded too.
    """
    if sub.objective.shape != "smooth":
        return False
    origin = sub.objective.origin()[sub.index]
    way = solution.x - origin
    before = way @ sub.loss.at(origin).product(way)
    if way @ solution.product(way) < 1e-12 * before:
        return True
    # If only some rows separate, the fading is in the direction that Newton would go on in.
    system = sub.system
    system.refresh(solution)
    system.follow(ActiveSet(sub.rule.support(solution.x)), None)
    start = sub.loss.at(origin)
    onward = system.solve(start.product(way))
    return bool(onward @ solution.product(onward) < 1e-11 * (onward @ start.product(onward)))
