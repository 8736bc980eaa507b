"""Shrink a model until training can go on from it.

The most accurate sparse head has large weights. They multiply the noise of any dropout before the
head, and the curvature that SGD meets in the layers below it. A ridge on the same terms cures both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..results.refits import takes_ridge
from ..results.solution import Solution, state_of
from ..solvers.origin import origin

_HARMLESS = 0.1
"""Training does no harm if it raises the loss by less than this share of what the head gains."""
_FIRST_SHARE = 0.1
"""The first ridge costs this share of what the head gains, at the weights that it has."""
_RIDGE_RATIO = 4.0
_MOST_RIDGES = 10


class Losses(NamedTuple):
    """The network's own loss with some model as its head."""

    at_rest: float
    in_training: float


def tempered(solution: Solution, rehearse: Callable[[Solution], Losses | None]) -> Solution:
    """`solution` if training copes with it, or else the ridge refit under which it does best."""
    problem = state_of(solution).problem
    if problem is None or not (solution.active and takes_ridge(problem)):
        return solution
    losses = rehearse(solution)
    if losses is None:
        return solution
    gain = problem.value(origin(problem)[0]) - problem.value(state_of(solution).node)
    best = solution
    least = losses.in_training

    refits = _refits(solution, gain)
    # A larger ridge only raises the loss at rest, so nothing beyond this point can do better.
    while least > losses.at_rest + _HARMLESS * gain and (refit := next(refits, None)):
        losses = rehearse(refit)
        if losses is None:
            break
        if losses.in_training < least:
            best = refit
            least = losses.in_training
    return best


def _refits(solution: Solution, gain: float) -> Iterator[Solution]:
    """The fits on the solution's terms, under ever larger ridges."""
    node, _, terms, *_ = state_of(solution)
    weights = node.values[terms.term[node.index] >= 0]
    ridge = _FIRST_SHARE * gain / float(weights.square().sum())
    for _ in range(_MOST_RIDGES if ridge > 0 else 0):
        solution = solution.refit(ridge=ridge)
        yield solution
        ridge *= _RIDGE_RATIO
