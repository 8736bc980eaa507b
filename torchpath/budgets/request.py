"""What a caller asks of a budget, and how its problems and its answers are made."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..losses.base import Loss, objective_of
from ..penalties.base import Penalty, flattened
from ..results.solution import Solution, State
from ..solvers.nodes import Node
from ..solvers.problem import Counts, Problem


@dataclass(frozen=True)
class Request:
    """Models of some rising `sizes`. The other fields but the last two are `sparsify`'s."""

    penalty: Penalty
    sizes: list[int]
    per_output: bool
    ridge: float | None
    move: bool
    counts: Counts
    """Every problem adds to these, so that one progress bar and one poll see all the work."""
    knots: Callable[[Loss, Penalty, int], Sequence[Node]]
    """Traces a path to a number of terms, for a loss that no descent can solve."""

    def bind(self, loss: Loss) -> Problem:
        """The problem of a loss that is derived from the caller's."""
        objective = objective_of(loss)
        flat, terms = flattened(self.penalty, objective.parametrization, objective.device)
        problem = Problem(objective, flat, terms)
        problem.counts = self.counts
        return problem


def solution_of(problem: Problem, node: Node, ridge: float) -> Solution:
    """A node at λ = 0 as a solution that reports its ridge."""
    terms = replace(problem.terms, ridge=float(ridge))
    return Solution(State(node, problem.parametrization, terms, problem))
