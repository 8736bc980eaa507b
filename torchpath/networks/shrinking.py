"""Shrink a model until training can continue from it.

The most accurate sparse head has large weights. They amplify the noise of any dropout before the
head, and the curvature of the loss in the earlier layers. Refitting with a ridge reduces both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..results.refits import takes_ridge
from ..results.solution import Solution, state_of
from ..solvers.origin import origin


@dataclass(frozen=True)
class ShrinkingSettings:
    """The tuned numbers. A head's gain is the empty model's loss minus the head's loss."""

    harmless_share: float = 0.1
    """Training is stable if it raises the loss by less than this fraction of the gain.

    The noise between batches is smaller than that.
    """
    first_share: float = 0.1
    """The first ridge term is this fraction of the gain, since a smaller one changes little."""
    ridge_ratio: float = 4.0
    """Ratio of successive ridges. It can be coarse, as the training loss is flat near its minimum.
    """
    max_ridges: int = 10
    """Enough steps for the last ridge to give practically the empty model."""


SETTINGS = ShrinkingSettings()


class Losses(NamedTuple):
    """The network's mean loss on a few batches, with some model as its head."""

    in_evaluation: float
    in_training: float


def shrunk_until_stable(
    solution: Solution, try_out: Callable[[Solution], Losses | None]
) -> Solution:
    """`solution` if training is stable with it, or else the ridge refit that trains best."""
    problem = state_of(solution).problem
    if problem is None or not (solution.active and takes_ridge(problem)):
        return solution
    losses = try_out(solution)
    if losses is None:
        return solution

    gain = problem.value(origin(problem)[0]) - problem.value(state_of(solution).node)
    best = solution
    least = losses.in_training
    refits = _refits(solution, gain)
    # A larger ridge only raises the evaluation loss, so stop once that leaves nothing to gain.
    while least > losses.in_evaluation + SETTINGS.harmless_share * gain:
        refit = next(refits, None)
        losses = None if refit is None else try_out(refit)
        if refit is None or losses is None:
            break
        if losses.in_training < least:
            best = refit
            least = losses.in_training
    return best


def _refits(solution: Solution, gain: float) -> Iterator[Solution]:
    """The fits on the solution's terms, under increasing ridges."""
    node, _, terms, *_ = state_of(solution)
    weights = node.values[terms.term[node.index] >= 0]
    ridge = SETTINGS.first_share * gain / float(weights.square().sum())
    for _ in range(SETTINGS.max_ridges if ridge > 0 else 0):
        solution = solution.refit(ridge=ridge)
        yield solution
        ridge *= SETTINGS.ridge_ratio
