"""Fits on a given support under a budget's shrinkage: rough ones to compare, and an exact one."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.factors import Indefinite
from ..objectives.base import Expansion
from ..objectives.plan import Smoothness
from ..penalties.box import Box
from ..results.refits import Refit, plain, ridged, ridged_accuracy, takes_ridge
from ..solvers.nodes import Node
from ..solvers.problem import Problem, nonempty
from . import lbfgs
from .curvature import inverse_blocks, inverse_times
from .request import polling
from .rows import loss_unit
from .saliency import saliency
from .settings import SEARCH
from .shrinkage import Shrinkage


class RoughFit(NamedTuple):
    """A rough fit, with the loss's expansion and its value there."""

    node: Node
    point: Expansion
    loss: float


class Fitter:
    """Fits `problem`'s loss with no penalty but its bounds and the `shrinkage`."""

    def __init__(self, problem: Problem, shrinkage: Shrinkage, unit: float) -> None:
        """`unit` is the slope beside which errors are measured."""
        self.problem = problem
        self.objective = problem.objective
        self.shrinkage = shrinkage
        self.unit = unit
        self.intercepts = (problem.allowed & (problem.terms.term < 0)).nonzero()[:, 0]
        self.origin = self.objective.origin()
        self.poll = polling(problem)

    def _curvature(self, index: Tensor) -> Tensor:
        """The ridge's second derivative in each coordinate."""
        if not takes_ridge(self.problem):
            return self.origin.new_zeros(len(index))
        return 2 * self.shrinkage.strengths(index) * (self.problem.terms.term[index] >= 0)

    def _linear_term(self, index: Tensor) -> Tensor:
        linear_term = self.shrinkage.linear_term
        return self.origin.new_zeros(len(index)) if linear_term is None else linear_term[index]

    def value(self, fit: RoughFit) -> float:
        """The loss and the shrinkage, by which supports are compared."""
        index = fit.node.index
        x = fit.node.values
        return fit.loss + float(x @ (self._curvature(index) * x / 2 + self._linear_term(index)))

    def tolerance(self, fit: RoughFit) -> float:
        """The gain in `value` that is not worth another step."""
        return SEARCH.rough_tolerance * loss_unit(self.objective, fit.loss)

    def gradient(self, fit: RoughFit) -> Tensor:
        """The slope of `value` in every coordinate that is zero."""
        self.problem.counts.passes += 1
        gradient = fit.point.certified(exact=False)[1]
        return (
            gradient
            if self.shrinkage.linear_term is None
            else gradient + self.shrinkage.linear_term
        )

    def softened(self, node: Node) -> Node:
        """A node drawn toward the origin.

        A sharp fit has little curvature, which understates what a term is worth, and what is left
        of it after pruning is confidently wrong.
        """
        values = torch.lerp(self.origin[node.index], node.values, SEARCH.softening)
        return Node(node.lam, node.index, values, node.direction)

    def saliency(self, fit: RoughFit, spared: int) -> Tensor:
        """A rank for each coordinate of the fit's node. The best `spared` terms may tie."""
        index = fit.node.index
        point = fit.point.loss.metric(self.softened(fit.node).values)
        return saliency(self.problem, index, fit.node.values, point, self._curvature(index), spared)

    def adapt(self, fit: RoughFit) -> None:
        """Let a ridge that was not given follow the size of a fit's coefficients."""
        self.shrinkage = self.shrinkage.adapted(self.problem, fit.node, fit.loss)

    def at(self, node: Node) -> RoughFit:
        """A node as it is."""
        index = nonempty(node.index)
        point = self.objective.restrict(index).at(node.on(index))
        loss = float(point.value()) if self.objective.has_value else 0.0
        return RoughFit(Node(node.lam, index, point.x, point.x.sign()), point, loss)

    def rough(self, start: Node, support: Tensor) -> RoughFit:
        """A fit on the increasing coordinates `support`, good enough to rank its terms."""
        smooth = self.objective.smoothness in (Smoothness.SMOOTH, Smoothness.QUADRATIC)
        bounded = isinstance(self.problem.penalty, Box)
        if smooth and self.objective.has_value and not bounded:
            with suppress(Indefinite):
                if (fit := self._quasi_newton(start, support)) is not None:
                    return fit
        return self.at(self.exact(start, support, SEARCH.rough_accuracy).node)

    def _quasi_newton(self, start: Node, support: Tensor) -> RoughFit | None:
        """L-BFGS about the inverse Hessian at the start. None if that cannot be had.

        It stops by the loss that is left to gain, which a gradient hides among collinear columns.
        """
        index = torch.cat([support, self.intercepts]).sort().values
        restriction = self.objective.restrict(index)
        anchor = restriction.embedded(None, start.on(index))  # type: ignore[arg-type]
        if not anchor.value().isfinite():  # Taking edges out can leave a graph indefinite.
            anchor = restriction.at(self.origin[index])
        curvature = self._curvature(index)
        linear_term = self._linear_term(index)
        blocks = inverse_blocks(anchor, self.objective.shape(index), curvature)
        if blocks is None:
            return None
        last = anchor

        def function(x: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal last
            self.poll()
            last = anchor if x is anchor.x else anchor.moved(x)
            pull = curvature * x
            return last.value() + x @ (pull / 2 + linear_term), last.gradient + pull + linear_term

        first = RoughFit(start, anchor, float(anchor.value()))
        steps = 2 if self.objective.smoothness is Smoothness.QUADRATIC else SEARCH.rough_steps
        stopping = lbfgs.Stopping(steps, self.tolerance(first))
        found = lbfgs.minimise(function, anchor.x, stopping, partial(inverse_times, blocks))
        x = found.x
        point = last if last.x is x else anchor.moved(x)
        loss = found.value - float(x @ (curvature * x / 2 + linear_term))
        return RoughFit(Node(self.unit, index, x, x.sign()), point, loss)

    @property
    def _accuracy(self) -> float:
        """A tuned model is no better for its last digits. A given ridge may be compared."""
        finest = ridged_accuracy(self.problem)
        return finest if self.shrinkage.ceiling is None else max(finest, SEARCH.final_accuracy)

    def exact(self, start: Node, support: Tensor, accuracy: float | None = None) -> Refit:
        """The minimum on `support`, by default as accurately as the problem allows."""
        problem = self.problem
        if not takes_ridge(problem):
            return plain(problem, support)
        ridge = self.shrinkage.strengths(support)
        accuracy = accuracy or self._accuracy
        return ridged(
            problem, start, support, ridge, self.unit, accuracy, self.shrinkage.linear_term
        )
