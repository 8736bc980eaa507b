"""The method for a penalty that is known only by its value and its proximal operator."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...objectives.base import Expansion
from ...objectives.plan import plan
from ...penalties.proximal import Proximal
from ..nodes import Node
from ..parts import Method, Minima
from ..problem import Problem
from .proximal_descent import minimise


class ProximalNewton(Method):
    """Proximal Newton steps in float64, at one λ."""

    index: Tensor
    point: Expansion

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.penalty, Proximal)
        self.whole_penalty = problem.penalty
        self.node: Node | None = None
        """The last minimum, which `point` expands."""

    def minimise(
        self,
        index: Tensor,
        start: Node,
        guesses: Tensor | None,
        lambdas: Sequence[float],
        accuracy: float,
    ) -> Minima:
        (lam,) = lambdas
        if start is not self.node or index is not self.index:
            objective = self.problem.objective
            self.index = index
            self.penalty = self.whole_penalty.restrict(index)
            self.loss = objective.restrict(index, plan(objective.shape(index), torch.float64))
            self.point = self.loss.at(start.on(index))

        self.node = None
        first = self.point if guesses is None else self._lower(guesses[0], lam)
        point = minimise(self.loss, self.penalty, first, lam, accuracy, self.problem.counts)
        kept = (point.x != 0) | self.penalty.free
        self.point = point
        self.node = Node(lam, index[kept], point.x[kept], point.x[kept].sign())
        return Minima(
            index,
            [self.node],
            point.gradient[None],
            lambda: point.certified()[1][None],
            expansion=point,
        )

    def _lower(self, guess: Tensor, lam: float) -> Expansion:
        """The guess, stopped at zero where it changes sign, if that is below the current point."""
        x = self.point.x
        ahead = self.loss.at(guess.where((guess * x > 0) | self.penalty.free, 0.0))
        change = ahead.value() - self.point.value() + lam * self.penalty.change(x, ahead.x)
        return ahead if (change < 0) & ahead.gradient.sum().isfinite() else self.point
