"""The one rule for which coordinates to solve on. It changes the cost, and never an answer."""

from __future__ import annotations

from torch import Tensor

from ..objectives.plan import Smoothness
from .nodes import Node
from .problem import Problem, strongest

SMALL = 100
"""Up to so many coordinates on a grid, screening costs more calls than it saves."""
SMALL_BY_KNOTS = 256
"""Up to so many coordinates, a path of knots is not screened, as each knot would be checked."""
SMALL_QUADRATIC = 1024
"""Up to so many coordinates for each output, a quadratic is not screened."""
NEARLY_ALL = 0.8
"""A working set with more than this share of the coordinates saves less than its checks cost."""


def screens(problem: Problem, by_knots: bool) -> bool:
    objective = problem.objective
    small = SMALL_BY_KNOTS if by_knots else SMALL
    if objective.smoothness is Smoothness.QUADRATIC:
        small = SMALL_QUADRATIC * (1 if by_knots else objective.outputs)
    return problem.count > small


def screen(problem: Problem, node: Node, entry: Tensor, count: int, required: Tensor) -> Tensor:
    """A mask of the node's terms, the `required` ones, and the `count` that are next to enter.

    `entry` holds the λ at which each coordinate would.
    """
    penalty = problem.separable
    waiting = (entry * problem.allowed).index_fill_(0, node.index, 0.0)
    keep = strongest(waiting, count) | required | penalty.unpenalised
    keep = penalty.whole_terms(keep.index_fill_(0, node.index, True)) & problem.allowed
    return keep if 0 < keep.sum() <= NEARLY_ALL * problem.count else problem.allowed
