"""The method for a penalty that is known only by its value and its proximal operator.

Each step minimises the loss's quadratic model plus the penalty (Lee, Sun and Saunders 2014).
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...errors import PathError
from ...objectives.base import Expansion
from ...objectives.plan import plan
from ...penalties.proximal import Proximal
from ..nodes import Node
from ..parts import Method, Minima
from ..problem import Problem
from .proximal_model import PROXIMAL, ProximalModel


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
        self.model: ProximalModel | None = None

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
            self.model = None
            self.penalty = self.whole_penalty.restrict(index)
            self.loss = objective.restrict(index, plan(objective.shape(index), torch.float64))
            self.point = self.loss.at(start.on(index))

        self.node = None
        first = self.point if guesses is None else self._lower(guesses[0], lam)
        point = self._descend(first, lam, accuracy)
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

    def _descend(self, point: Expansion, lam: float, accuracy: float) -> Expansion:
        penalty = self.penalty
        counts = self.problem.counts
        for _ in range(PROXIMAL.max_models):
            h = self.loss.metric(point.x).diagonal()
            size = h.sqrt() @ point.x.abs() + point.magnitude()
            rounding = PROXIMAL.gradient_rounding * float(h.max().sqrt() * size)
            tolerance = accuracy * lam + rounding + penalty.resolution(point.gradient)
            error = float(penalty.violation(point.x, point.gradient, lam).max())
            if error <= tolerance:
                return point

            counts.iterations += 1
            if counts.poll is not None:
                counts.poll(lam)
            self.model = model = ProximalModel(penalty, point, h, lam, self.model)
            target = model.minimum(max(tolerance / 2, error / PROXIMAL.reduction))
            if (lower := self._line_search(point, target, lam)) is None:
                break
            point = lower
        raise PathError(
            f"no minimum was found at λ = {lam:.6g}; is {type(penalty.source).__name__} convex, "
            "and its prox exact? Columns of very different sizes need standardize=True"
        )

    def _line_search(self, point: Expansion, target: Tensor, lam: float) -> Expansion | None:
        """Armijo's rule. A step is also accepted if rounding hides its decrease."""
        penalty = self.penalty
        value = float(point.value())
        size = float(point.magnitude() ** 2 + lam * penalty.value(point.x).abs())
        noise = PROXIMAL.value_rounding * size
        slope = point.gradient @ (target - point.x)
        predicted = float(slope + lam * penalty.change(point.x, target))
        for halvings in range(PROXIMAL.max_halvings):
            length = 0.5**halvings
            new = self.loss.at(torch.lerp(point.x, target, length))
            change = float(new.value() + lam * penalty.change(point.x, new.x)) - value
            sufficient = change <= PROXIMAL.armijo * length * predicted + noise
            if sufficient and new.gradient.sum().isfinite():
                return new
        return None
