"""Newton's method for a wide graph, where every new point costs a matrix inverse."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ...objectives.base import Expansion, Restriction
from ..nodes import Node
from ..problem import Problem
from ..working_set import working_set
from .newton import Newton


@dataclass(frozen=True)
class GraphSettings:
    margin: float = 0.015
    """An edge joins the working set if it would enter within this share of λ. The margin is
    narrow because spare edges merge the graph's blocks, whose inverses cost their size cubed."""
    slack: float = 1.3
    """The working set is chosen anew once it is this many times the support, for that reason."""
    growth: int = 2
    """The edges that may join at a time, for each coordinate of the support. Under a common
    factor most pairs violate their bound at first, and few of them enter."""


GRAPH = GraphSettings()


class GraphNewton(Newton):
    """It keeps its working set tight, and builds a new one directly at the guess."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.screens = True
        self.margin = 1 - GRAPH.margin
        self.slack = GRAPH.slack

    def room(self, waiting: int, node: Node) -> int:
        return GRAPH.growth * len(node.index)

    def _prepare(self, index: Tensor, start: Node, guess: Tensor | None, lam: float) -> None:
        x = start.on(index)
        penalty = self.problem.termwise.restrict(index)
        continues = start is self.node

        def expand(loss: Restriction) -> Expansion:
            # The values are compared, since a guess that is not positive definite has no slope.
            if guess is not None and continues:
                ahead = loss.at(penalty.projected(guess, x))
                if ahead.value() + lam * penalty.change(x, ahead.x) < self.point.value():
                    return ahead
            return self.point if continues and loss is self.point.loss else loss.at(x)

        if continues and index is self.work.index:
            self.point = expand(self.work.loss)
        else:
            self.work = working_set(self.problem, index, expand, self.precision)
            self.point = self.work.solver.anchor
