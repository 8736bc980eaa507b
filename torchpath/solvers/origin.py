"""Where a path starts: the fit on the unpenalised coordinates, and the first knot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import Halt, InputError, PathError
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..penalties.base import Terms
from ..penalties.box import constraints
from . import corrector
from .descent import minimise
from .divergence import runs_away
from .grid import SizeLimit
from .nodes import Node
from .problem import Problem
from .shortlist import Shortlists
from .working_set import factored, working_set

_STAYED = 1e-9
"""A fit within this share of the loss's magnitude from its start cannot have run away."""


def origin(
    problem: Problem, end: Callable[[float], float] | None = None, limit: SizeLimit | None = None
) -> tuple[Node, Tensor]:
    """The fit on the unpenalised coordinates, placed at the first knot, and its gradient.

    If a grid down to `end(first knot)` is to follow, a costly pass prepares for that too.
    """
    if problem.origin is not None:
        return problem.origin
    penalty = problem.penalty
    index = problem.unpenalised_coordinates
    x = problem.objective.origin()[index]
    if len(index):
        x = _unpenalised_fit(problem, index, x)
    active = penalty.free[index] | (x != 0)
    index = index[active]
    x = x[active]
    node = Node(0.0, index, x, penalty.restrict(index).direction(x), knot=False)
    if end is not None and problem.shortlisted:
        gradient = problem.refined(node, Shortlists(problem).pilot(node, end, limit))
    else:
        gradient = problem.gradient(node)
    if not gradient.sum().isfinite():
        raise InputError("the loss's gradient is not finite where the path starts")
    node = above(problem.terms, node, max(penalty.first_knot(gradient * problem.allowed), 0.0))
    problem.origin = node, problem.gradient(node) if problem.terms.penalises_diagonal else gradient
    return problem.origin


def _unpenalised_fit(problem: Problem, index: Tensor, x: Tensor) -> Tensor:
    plain = problem.replaced(penalty=constraints(problem.penalty, torch.ones_like(problem.allowed)))
    smooth = problem.objective.has_value
    if not (smooth or plain.penalty.free[index].all()):
        raise InputError("an estimating equation cannot bound a coefficient that has weight 0")
    advice = "give them a positive penalty weight, or add a ridge"
    try:
        if not smooth:
            root = factored(plain, index, x)
            system = root.penalty.system(ActiveSet(root.penalty.free), x, root.solver.h)
            return corrector.correct(root, system, x, 0.0, float(root.tolerance.size(x)))[0].x
        work = working_set(plain, index, lambda loss: loss.at(x), torch.float64)
        scale = work.scale  # That at the start: far out, the curvature may have faded.
        start = work.loss.at(x) if work.plan.gram else work.solver.anchor
        fit = minimise(work, start, 0.0, 0.0)
        if scale @ (fit.x - x).abs() <= _STAYED * problem.magnitude or not runs_away(work, fit):
            return fit.x
    except (Halt, PathError, Indefinite, corrector.Diverged, corrector.Outside) as error:
        cause = f" ({error})" if str(error) else ""
        raise InputError(f"the unpenalised coefficients have no fit{cause}; {advice}") from error
    raise InputError(
        f"the unpenalised coefficients have no finite fit, as when they separate classes; {advice}"
    )


def above(terms: Terms, node: Node, lam: float) -> Node:
    """The solution at a larger λ, from one with no active term.

    Nothing moves but a graph's penalised diagonal, where 1/Ωᵢᵢ = Sᵢᵢ + λ·weight.
    """
    if not terms.penalises_diagonal:
        return replace(node, lam=lam)
    weights = terms.weights[node.index] * (terms.term[node.index] < 0)
    growth = 1 + weights * (lam - node.lam) * node.values
    return replace(node, lam=lam, values=node.values / growth)
