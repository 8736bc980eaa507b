"""The fit on a support with no penalty."""

from __future__ import annotations

from ..errors import InputError
from ..objectives.plan import Smoothness
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem
from .polyhedral import Polyhedral


def refit(whole: Problem, node: Node) -> tuple[Problem, Node]:
    """The unpenalised problem on the support of `node`, and its solution."""
    problem = whole.unpenalised(node.support())
    if problem.objective.smoothness is Smoothness.PIECEWISE_LINEAR:
        return problem, next(Polyhedral(problem).nodes(lambda first: 0.0))
    try:
        return problem, origin(problem)[0]
    except InputError as error:
        raise InputError(
            "the active features have no finite unpenalised fit, as when they separate the "
            "classes; refit a smaller model, or add a ridge"
        ) from error
