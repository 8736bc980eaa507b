"""When to solve on a working set, and how large it is. This changes costs, and never answers."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..objectives.plan import Smoothness
from .nodes import Node
from .problem import Problem, strongest


@dataclass(frozen=True)
class ScreeningSettings:
    small: int = 100
    """On a grid of up to this many coordinates, screening costs more calls than it saves."""
    small_by_knots: int = 256
    """The same for a path of knots, where every knot must be checked."""
    small_quadratic: int = 1024
    """The same, for each output, for a quadratic. Its steps read only its Gram matrix."""
    nearly_all: float = 0.8
    """A working set with a larger share of the coordinates saves less than its checks cost."""
    margin: float = 0.97
    """A coordinate joins the working set if it is predicted to enter above this share of λ. The
    margin covers the usual error of the secant."""
    growth: int = 32
    """A working set takes in at most this many coordinates, plus as many as are active, at a time.
    Most of a larger group of violators would stay at zero."""
    growth_per_output: int = 4
    """Further coordinates for each output, since every output needs terms of its own."""
    collinear_growth: float = 0.25
    """The share of the active coordinates that counts toward growth in a kernel model. Most of its
    columns that come near their bound never enter."""


SCREENING = ScreeningSettings()


def screens(problem: Problem, by_knots: bool) -> bool:
    """Whether a problem is solved on working sets."""
    objective = problem.objective
    small = SCREENING.small_by_knots if by_knots else SCREENING.small
    # A penalty that is known only by its `prox` has costly steps, even on a Gram matrix.
    if objective.smoothness is Smoothness.QUADRATIC and not problem.terms.by_user:
        small = SCREENING.small_quadratic * (1 if by_knots else objective.outputs)
    return problem.count > small and problem.penalty.has_terms


def worth_screening(problem: Problem, count: int) -> bool:
    """Whether a working set of `count` coordinates is cheaper than all of them."""
    return 0 < count <= SCREENING.nearly_all * problem.count


def screen(problem: Problem, node: Node, entry: Tensor, count: int, required: Tensor) -> Tensor:
    """A mask of the node's terms, the `required` ones, and the `count` that are next to enter.

    `entry` holds the λ at which each coordinate would enter.
    """
    penalty = problem.termwise
    waiting = (entry * problem.allowed).index_fill_(0, node.index, 0.0)
    keep = strongest(waiting, count) | required | penalty.unpenalised
    keep = penalty.whole_terms(keep.index_fill_(0, node.index, True)) & problem.allowed
    return keep if worth_screening(problem, int(keep.sum())) else problem.allowed
