"""Predict the next solutions from the last ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..objectives.plan import Smoothness
from .nodes import Node
from .problem import Problem


@dataclass(frozen=True)
class PredictionSettings:
    steps: int = 3
    """After several λ are solved together, the secant spans this many steps, to average out the
    knots between them."""
    least_share: float = 0.3
    """A step shorter than this share of the secant does not replace it, because the errors of the
    solves would dominate its slope."""


PREDICTION = PredictionSettings()


class Secant:
    """The line through an `older` solution and the `last` one.

    `earlier` holds solutions on other coordinates, such as a shortlist that proved too short. At
    their λ, their steps replace the extrapolation.
    """

    def __init__(self, problem: Problem, start: Node, earlier: Sequence[Node] = ()) -> None:
        self.last = start
        self.older = start
        self.steps = 1
        """The number of steps that the secant was made to span."""
        self.earlier = {node.lam: node for node in earlier}
        self.convex = problem.penalty.convex
        self.smooth = problem.objective.smoothness is Smoothness.SMOOTH

    def extend(self, nodes: Sequence[Node]) -> None:
        """Move on to the last of some new solutions."""
        lam = nodes[-1].lam
        step = abs(self.last.lam - lam)
        if step * self.steps >= PREDICTION.least_share * abs(self.older.lam - lam):
            self.steps = min(len(nodes), PREDICTION.steps)
            self.older = [self.last, *nodes][len(nodes) - self.steps]
        self.last = nodes[-1]

    def ahead(self, lambdas: Sequence[float], in_logs: bool = False) -> list[float]:
        """How far each λ lies beyond the last solution, in lengths of the secant.

        The extrapolation goes at most one length for each λ. A concave penalty gets none, because
        its path may jump.
        """
        last = self.last.lam
        older = self.older.lam
        if older == last or math.inf in (older, last) or not self.convex:
            return [0.0] * len(lambdas)
        if in_logs and min(last, older, *lambdas) > 0:
            shares = [math.log(last / lam) / math.log(older / last) for lam in lambdas]
        else:
            shares = [(last - lam) / (older - last) for lam in lambdas]
        return [max(-len(lambdas), min(len(lambdas), share)) for share in shares]

    def guesses(self, lambdas: Sequence[float], index: Tensor) -> Tensor | None:
        """The predicted solutions on `index`, one row for each λ. None if they equal the last.

        The path of a quadratic is linear in λ. Over several steps, that of a smooth loss is closer
        to linear in log λ.
        """
        before = self.earlier.get(self.last.lam)
        after = [self.earlier[lam] for lam in lambdas if lam in self.earlier]
        if before is not None and len(after) == len(lambdas) and self.convex:
            steps = torch.stack([node.on(index) for node in after]) - before.on(index)
            return self.last.on(index) + steps

        ahead = self.ahead(lambdas, in_logs=self.smooth and len(lambdas) > 1)
        if not any(ahead):
            return None
        x = self.last.on(index)
        return torch.addr(x, x.new_tensor(ahead), x - self.older.on(index))

    def expected(self, lambdas: Sequence[float]) -> list[Tensor]:
        """The supports that the `earlier` solutions have at these λ."""
        return [self.earlier[lam].index for lam in lambdas if lam in self.earlier]
