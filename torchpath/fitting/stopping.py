"""End a path a few points after its information criterion's minimum."""

from __future__ import annotations

from ..objectives.graphical import GraphObjective
from ..results import criteria
from ..results.solution import Solution, state_of
from ..solvers.problem import Problem

_POINTS_PAST = 3
"""Points that must follow the criterion's minimum before the path ends."""
_LEAST_EDGES = 500
"""A graph's path always continues to this many edges, which costs almost nothing."""


class PastMinimum:
    """A `stop` rule for one grid: stop once `criterion` has passed its minimum and is not falling.

    The last points of a path have the most terms, and would take nearly all of its time.
    """

    def __init__(self, criterion: str) -> None:
        self.criterion = criterion
        self.points: list[tuple[float, int]] = []
        """The mean loss and the number of nonzero coefficients, at each point so far."""

    def __call__(self, solution: Solution) -> bool:
        node, parametrization, terms, problem, _ = state_of(solution)
        assert problem is not None and problem.objective.sample is not None
        size = int((terms.term[node.support()] >= 0).sum())
        self.points.append((problem.value(node), size))
        if len(self.points) <= _POINTS_PAST or size < _least_size(problem):
            return False

        values, sizes = node.values.new_tensor(self.points).T
        choices = parametrization.log_choices(problem.count)
        sample = problem.objective.sample
        scores = criteria.scores(self.criterion, values, sizes, problem.count, choices, sample, 0.5)
        passed = int(scores.argmin()) < len(scores) - _POINTS_PAST
        return passed and bool(scores[-1] >= scores[-2])


def _least_size(problem: Problem) -> int:
    """The size below which the path continues even if the criterion rises.

    A graph's first edges count fully in the criterion while they are still shrunk almost to zero,
    so the criterion can rise before it falls. If variables are collinear, the criterion decreases
    without bound as λ does, and only its first minimum is meaningful.
    """
    objective = problem.objective
    if not isinstance(objective, GraphObjective) or objective.dependent_variable is not None:
        return 0
    return max(_LEAST_EDGES, 2 * len(objective.covariance))
