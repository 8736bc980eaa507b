"""The minimum at one λ, from the solution of a problem that may differ in any way."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch

from .errors import Halt, InputError, PathError
from .linalg.factors import Indefinite
from .nodes import Node
from .problem import SHARP, Problem
from .solution import Solution
from .trackers.descent import minimise
from .trackers.subproblem import Memory


def minimum(problem: Problem, lam: float, start: Solution | None) -> tuple[Node, Memory | None]:
    """The solution, and what the next warm start can use of the work."""
    node = None if start is None else problem.admissible(_translated(problem, start))
    memory = None if start is None else start._memory
    if node is not None and memory is not None and _suits(problem, lam, node, memory):
        # The old Hessian may mislead, and then the search below starts afresh.
        with suppress(Halt, PathError, Indefinite):
            with torch.inference_mode() if problem.objective.closed_form else torch.no_grad():
                node, memory, optimal = _recalled(problem, lam, node, memory)
            if optimal:
                return node, memory
    screen = problem.screen(knots=False)
    try:
        node = problem.minimum(lam, node, screen)
    except PathError:
        if start is None:
            raise
        # A start can lie so far out that the loss has no curvature left there.
        return minimum(problem, lam, None)
    return node, None if screen.latest is None else screen.latest.memory()


def _translated(problem: Problem, start: Solution) -> Node:
    if not isinstance(start, Solution):
        raise InputError(f"start must be a Solution, not {type(start).__name__}")
    readout, device = problem.readout, problem.objective.device
    if type(start._readout) is not type(readout) or start._readout.size != readout.size:
        raise InputError(
            f"start has coefficients of shape {tuple(start.coef.shape)}, unlike this loss"
        )
    return Node.of(start.lam, readout.encode(start.coef.to(device), start.intercept.to(device)))


def _suits(problem: Problem, lam: float, start: Node, memory: Memory) -> bool:
    # A quadratic is known by its Hessian alone, so it cannot do with an old one.
    if not (lam and problem.rule.convex and problem.objective.shape == "smooth"):
        return False
    index = memory.index
    if len(index) > 1.25 * len(start.index) + 96:  # Drawing a tighter working set soon pays.
        return False
    return index.device == problem.allowed.device and bool(problem.allowed[index].all())


def _recalled(
    problem: Problem, lam: float, start: Node, memory: Memory
) -> tuple[Node, Memory, bool]:
    """The minimum on the old working set, and whether it is that of the whole problem."""
    index, x = memory.index, start.on(memory.index)
    sub = problem.subproblem(index, x, False, replace(memory, x=x))
    found = minimise(sub, sub.system.anchor, lam, SHARP)
    x, support = found.x, sub.rule.support(found.x)
    node = Node(lam, index[support], x[support], x[support].sign())
    # The old Hessian's units say nothing of this problem's rounding, so none is allowed for.
    inside = sub.rule.violation(x, found.gradient, lam) <= sub.tolerance(10 * SHARP * lam, 0)
    optimal, outside = bool(inside.all()), problem.allowed.index_fill(0, index, False)
    if optimal and outside.any():
        gradient = problem.objective.gradients(sub.original, x[None])[0]
        violation = problem.rule.violation(node.dense(len(outside)), gradient, lam)
        optimal = bool((violation[outside] <= 0).all())
    return node, sub.memory(), optimal
