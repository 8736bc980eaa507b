"""A teacher for any loss: the lasso whose λ predicts best."""

from __future__ import annotations

import math
from collections.abc import Callable

from ...losses.base import Loss
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ...validation import scores
from ..search import Search, Teacher
from .akaike import least_aic
from .folds import Fold
from .information import dispersion_of
from .lasso import HeldOut, LassoValidation
from .settings import TUNING


def lasso_teacher(
    loss: Loss, search: Search, held_out: Callable[[Fold], HeldOut]
) -> Teacher | None:
    """The lasso that predicts best. None if that is not known, or far larger than the budget.

    The terms of such a budget stand well above the noise, and need no teacher.
    """
    problem = search.problem
    sample = problem.objective.sample
    if sample is None:
        return None

    path = search.grouped_path
    if scores.holds_rows(loss):
        dispersion = dispersion_of(search)
        validation = LassoValidation(loss, path, search.request, held_out, dispersion, search.reach)
        if not validation.parts:
            return None
        # Far below the sampling error of the gradient, λ has no noise left to remove.
        least = TUNING.least_lambda * path.origin.lam / math.sqrt(sample.effective_rows)

        def gives_up(part: Problem, node: Node, loss: float) -> bool:
            return part.size(node) > search.reach or node.lam < least

        choice = validation.best(gives_up)
        steps = validation.steps_on_all_rows(choice)
    else:
        choice = least_aic(path, search.reach)
        steps = choice.steps

    if not choice.complete:
        return Teacher(None, search.reach)
    node = path.at(steps)
    return Teacher(problem.gradient(node), problem.size(node))
