"""What a caller asks of a budget, and how its problems and its answers are made."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..losses.base import Loss, objective_of
from ..objectives.base import Objective
from ..penalties.base import Penalty, flattened
from ..results.solution import Solution, State
from ..solvers.nodes import Node
from ..solvers.problem import Counts, Problem
from .tuning.folds import Splitting


@dataclass(frozen=True)
class Request:
    """Models of some rising `sizes`. The fields without a comment are `sparsify`'s arguments."""

    penalty: Penalty
    sizes: list[int]
    per_output: bool
    ridge: float | None
    move: bool
    splitting: Splitting
    """How rows are held out for cross-validation."""
    counts: Counts
    """Every problem adds to these, so that one progress bar and one poll see all the work."""
    knots: Callable[[Loss, Penalty, int], Sequence[Node]]
    """Traces a path to a number of terms, for a loss that no descent can solve."""
    objective_of: Callable[[Loss], Objective] = objective_of
    """Gives the working form of a loss. A family may put an approximation in its place."""

    def bind(self, loss: Loss) -> Problem:
        """The problem of a loss that is derived from the caller's."""
        objective = self.objective_of(loss)
        flat, terms = flattened(self.penalty, objective.parametrization, objective.device)
        problem = Problem(objective, flat, terms)
        problem.counts = self.counts
        return problem

    @property
    def wants_tuning(self) -> bool:
        return self.ridge is None and self.sizes[-1] > 0


def solution_of(problem: Problem, node: Node, ridge: float) -> Solution:
    """A node at λ = 0 as a solution that reports its ridge."""
    terms = replace(problem.terms, ridge=float(ridge))
    return Solution(State(node, problem.parametrization, terms, problem))


def polling(work: Problem | Request) -> Callable[[], None]:
    """A function that reports one more step to the progress bar or callback. They may raise."""
    counts = work.counts

    def poll() -> None:
        if counts.poll is not None:
            counts.poll(0.0)

    return poll
