"""The most accurate model that we can find with a given number of terms.

Two things decide its accuracy: which terms are kept, and how strongly they are regularized.

- Cross-validation tunes a model with no budget, the teacher (`tuning/`). The sparse model is fitted
  to the teacher's predictions, which have little of the targets' noise (`shrinkage`).
- Terms enter by their gradients, and leave by backward elimination (`selection`).

A family applies these tools to one kind of problem. A new kind is a folder, and a line in
`family_of`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol, TypeVar

from ..losses.base import Loss
from ..losses.graphical import GaussianGraphical
from ..losses.linear_model import LinearModel
from ..results.solution import Solution
from ..solvers.problem import Problem
from .graph.family import GraphFamily
from .kernel.family import KernelFamily
from .layer.family import LayerFamily, is_layer
from .linear.family import linear_family
from .plain.family import PlainFamily
from .request import Request

Tuned = TypeVar("Tuned")


class Family(Protocol[Tuned]):
    """The budgets of one problem."""

    def tune(self, request: Request) -> Tuned:
        """Choose the regularization, once for all the request's sizes."""

    def models(self, tuning: Tuned, request: Request) -> Iterator[Solution]:
        """A model for each of the request's sizes."""


def family_of(loss: Loss, problem: Problem) -> Family[Any]:
    """The family that serves `problem`, which is `loss` with the caller's penalty."""
    if isinstance(loss, GaussianGraphical):
        return GraphFamily(loss, problem)
    if not isinstance(loss, LinearModel):
        return PlainFamily(loss, problem)
    if problem.parametrization.is_kernel:
        return KernelFamily(loss, problem)
    if is_layer(problem):
        return LayerFamily(loss, problem)
    return linear_family(loss, problem)
