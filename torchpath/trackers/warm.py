"""The minimum at one λ, from the solution of a problem that may differ in any way."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch

from ..errors import Halt, PathError
from ..linalg.factors import Indefinite
from ..objectives.base import Smoothness
from ..solvers.descent import minimise
from ..solvers.nodes import Node
from ..solvers.subproblem import Mode, Subproblem, WarmStart
from .problem import SOLVE_ACCURACY, Problem


def minimum(
    problem: Problem, lam: float, start: Node | None, warm_start: WarmStart | None = None
) -> tuple[Node, WarmStart | None]:
    """The solution, and what the next warm start can use of the work."""
    node = None if start is None else problem.admissible(start)
    if node is not None and warm_start is not None and _suits(problem, lam, node, warm_start):
        # The old Hessian may mislead, and then the search below starts afresh.
        with suppress(Halt, PathError, Indefinite):
            with torch.inference_mode() if problem.objective.closed_form else torch.no_grad():
                node, warm_start, optimal = _recalled(problem, lam, node, warm_start)
            if optimal:
                return node, warm_start
    try:
        node = problem.minimum(lam, node)
    except PathError:
        if start is None:
            raise
        # A start can lie so far out that the loss has no curvature left there.
        return minimum(problem, lam, None)
    return node, problem.warm_start


def _suits(problem: Problem, lam: float, start: Node, warm_start: WarmStart) -> bool:
    # A quadratic is known by its Hessian alone, so it cannot do with an old one.
    if problem.terms.by_user or not (
        lam and problem.penalty.convex and problem.objective.smoothness is Smoothness.SMOOTH
    ):
        return False
    index = warm_start.index
    if len(index) > 1.25 * len(start.index) + 96:  # Drawing a tighter working set soon pays.
        return False
    return index.device == problem.allowed.device and bool(problem.allowed[index].all())


def _recalled(
    problem: Problem, lam: float, start: Node, warm_start: WarmStart
) -> tuple[Node, WarmStart, bool]:
    """The minimum on the old working set, and whether it is that of the whole problem."""
    index, x = warm_start.index, start.on(warm_start.index)
    sub = Subproblem(problem.program, index, x, Mode.EXACT, replace(warm_start, x=x))
    found = minimise(sub, sub.solver.anchor, lam, SOLVE_ACCURACY)
    x, support = found.x, sub.penalty.support(found.x)
    node = Node(lam, index[support], x[support], sub.penalty.direction(x)[support])
    # The old Hessian's units say nothing of this problem's rounding, so none is allowed for.
    inside = sub.penalty.violation(x, found.gradient, lam) <= sub.tolerance(
        10 * SOLVE_ACCURACY * lam, 0
    )
    optimal, outside = bool(inside.all()), problem.allowed.index_fill(0, index, False)
    if optimal and outside.any():
        gradient = sub.certified(found)[1]
        violation = problem.penalty.violation(node.dense(len(outside)), gradient, lam)
        optimal = bool((violation[outside] <= 0).all())
    return node, sub.portable_warm_start(), optimal
