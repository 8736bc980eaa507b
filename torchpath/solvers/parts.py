"""The two interfaces of the solvers' loop, and what passes between them.

A `Method` minimises on a working set. A `Check` finds the coordinates that the set lacks.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..objectives.base import Expansion
from .nodes import Node
from .prediction import Secant
from .problem import Problem, strongest
from .screening import SCREENING, screens
from .systems import WarmStart


class Retry(Exception):
    """A method has failed and has changed its own plan. The loop starts the step again."""


@dataclass(frozen=True)
class Minima:
    """The minima at one or more λ on the working set `index`."""

    index: Tensor
    nodes: list[Node]
    gradients: Tensor
    """The loss's gradient on the working set at each minimum: (len(nodes), len(index))."""
    whole_gradients: Callable[[], Tensor]
    """Makes a pass over the data, and returns the gradients in every coordinate."""
    inexact: bool = False
    """Whether `gradients` are only as good as float32, so that a pass must confirm them."""
    expansion: Expansion | None = None
    """The loss near the minimum, if there is one λ."""
    curvature: Tensor | None = None
    """An estimate of the Hessian's diagonal on the working set, if the method has one."""


@dataclass(frozen=True)
class Candidates:
    """Coordinates, and the λ under which each cannot stay at zero. 0 stands for never."""

    lambdas: Tensor
    index: Tensor | None = None
    """The coordinates, in any order. None stands for all."""

    def without(self, known: Tensor) -> Candidates:
        """These candidates, with 0 for the increasing coordinates `known`."""
        if self.index is None:
            return Candidates(self.lambdas.index_fill(0, known, 0.0))
        return Candidates(self.lambdas.masked_fill(contains(known, self.index), 0.0), self.index)

    def count_above(self, threshold: float) -> int:
        return int((self.lambdas > threshold).count_nonzero())

    def first(self, count: int) -> Tensor:
        """About `count` coordinates that enter first, with any that tie."""
        if not (count and len(self.lambdas)):
            return self.lambdas.new_zeros(0, dtype=torch.long)
        places = strongest(self.lambdas, count).nonzero()[:, 0]
        return places if self.index is None else self.index[places]


def contains(known: Tensor, index: Tensor) -> Tensor:
    """A mask of the coordinates `index` that are among the increasing coordinates `known`."""
    if not len(known):
        return torch.zeros_like(index, dtype=torch.bool)
    return known[torch.searchsorted(known, index).clamp_max_(len(known) - 1)] == index


class Method(ABC):
    """Minimises loss + λ·penalty on a working set, and says how large a set suits it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.screens = screens(problem, by_knots=False)
        """False if the working set should always be every coordinate."""
        self.margin = SCREENING.margin
        """A coordinate joins the set if it is predicted to enter above this share of λ."""
        self.slack = torch.inf
        """The set is chosen anew once it is this many times as large as the support."""

    def width(self, start: Node, lambdas: Sequence[float]) -> int:
        """How many of the next `lambdas` it solves together from `start`. 0 declines them."""
        return 1

    def first_accuracy(self, index: Tensor, accuracy: float) -> float:
        """The accuracy of the first solve on a new working set, which shows what the set lacks."""
        return accuracy

    @abstractmethod
    def minimise(
        self,
        index: Tensor,
        start: Node,
        guesses: Tensor | None,
        lambdas: Sequence[float],
        accuracy: float,
    ) -> Minima:
        """The minima on the coordinates `index`, or on more, to a KKT error of accuracy·λ.

        `guesses` has a row for each λ, extrapolated from `start`. If `start` is the last node
        that this method returned, it continues from its own state. It fails by `Halt` or
        `PathError`, or by `Retry` if another attempt may succeed.
        """

    def confirms(self, minima: Minima) -> bool:
        """Whether checked minima are final. If not, `minimise` is called again to improve them."""
        return True

    def room(self, waiting: int, node: Node) -> int:
        """How many coordinates to add to a node's support, if `waiting` of them would enter."""
        objective = self.problem.objective
        active = int((~self.problem.penalty.free[node.index]).sum())
        share = SCREENING.collinear_growth if objective.collinear else 1
        growth = SCREENING.growth + SCREENING.growth_per_output * objective.outputs
        return min(waiting, growth + int(active * share)) + objective.spare(active)

    def held(self) -> list[Tensor]:
        """The coordinates that the next working set must keep, for this method to reuse work."""
        return []

    def warm_start(self) -> WarmStart | None:
        """The work so far, for any problem with the same coordinates. It holds no data."""
        return None


class Check(ABC):
    """Finds the λ at which the coordinates outside a working set would enter."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def begin(self, start: Node, gradient: Tensor | None = None) -> bool:
        """Start at a node, whose whole `gradient` may be known. False if that is not finite."""

    @abstractmethod
    def predict(
        self, secant: Secant, lambdas: Sequence[float], index: Tensor | None
    ) -> Candidates | None:
        """The candidates that are expected at the last of the next `lambdas`.

        None if there is no reason to change the working set `index`.
        """

    @abstractmethod
    def entering(self, minima: Minima, accuracy: float) -> Candidates | None:
        """The candidates at the minima, scaled to their last λ. None if no check is needed."""

    def accept(self, secant: Secant) -> None:
        """Take note that the loop has moved on to the end of this secant."""
        return
