"""The solution at any λ between two nodes of a curved path."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ..errors import Halt, PathError
from ..linalg.factors import Indefinite
from ..solvers import corrector
from ..solvers.descent import minimise
from ..solvers.minima import minimum
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from ..solvers.working_set import factored
from .curved import Curved

POLISH = 3e-9
"""Above what the trackers leave at a knot, and under the 1e-8 that is promised."""
_SLOPE_ACCURACY = 1e-9
"""Of a slope that is read from the path: under the 1e-8 of its points."""


class Segment:
    """The smooth piece of a curved path that starts at the node `upper`."""

    def __init__(self, problem: Problem, upper: Node) -> None:
        self.upper = upper
        self.work = factored(problem, upper.index, upper.values)
        self.system = self.work.system(upper)

    def at(self, lam: float, guess: Tensor) -> Tensor:
        """The solution's values on the segment's coordinates."""
        work = self.work
        size = float(self.work.tolerance.size(guess))
        try:
            x = corrector.correct(work, self.system, guess, lam, size).expansion.x
        except (corrector.Diverged, corrector.Outside, Indefinite):
            try:
                *_, last = Curved(work, lam, "newton").steps(self.upper)
            except Halt as halt:
                raise PathError(f"the solution at λ = {lam:g} is out of reach: {halt}") from None
            x = last.x
        x = self.system.clean(x)
        if work.penalty.minimises:
            # A group that is nearly zero needs its direction to more digits than its equations see.
            x = minimise(work, work.loss.at(x), lam, POLISH).x
        return x

    def slope(self, lam: float, x: Tensor) -> Tensor:
        """How x moves as λ falls by 1."""
        expansion = self.work.loss.at(x)
        _, _, slope, K = self.system.equations(x, expansion.gradient, lam)
        return corrector.tangent(self.work, expansion, self.system, slope, K, _SLOPE_ACCURACY).dx


def between(problem: Problem, upper: Node, lam: float, guess: Tensor) -> Node:
    """The solution at `lam` on the curved segment below `upper`."""
    try:
        return Node(lam, upper.index, Segment(problem, upper).at(lam, guess), upper.direction)
    except PathError:
        if not problem.descends:
            raise
        return minimum(problem, lam, upper)


def polished(problem: Problem, node: Node) -> Node:
    """A knot, with the directions of any nearly vanishing groups made exact."""
    if problem.terms.labels is None or not (problem.penalty.minimises and node.lam):
        return node
    if not (support := problem.termwise.restrict(node.index).support(node.values)).any():
        return node
    work = factored(problem, node.index[support], node.values[support])
    x = minimise(work, work.at(node), node.lam, POLISH).x
    return replace(node, values=node.values.masked_scatter(support, x), kkt=None)
