"""Refit a given support without the penalty, keeping its bounds and an optional ridge."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import Halt, InputError, PathError
from ..linalg.factors import Indefinite
from ..objectives.base import Objective
from ..objectives.plan import Smoothness, plan
from ..penalties.box import constraints
from ..solvers.grid import ACCURACY
from ..solvers.minima import continuation, finest
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem
from ..trackers.polyhedral import Polyhedral

LEAST_NORM = 1e-8
"""A ridge of this fraction of the curvature selects the minimum-norm fit, with negligible bias."""
_UNKNOWN_ROWS = 1000
"""The number of rows that is assumed for a loss that does not report it."""


class Refit(NamedTuple):
    """The minimum `node` of `problem`. Its λ only sets the scale of the tolerance and the ridge."""

    problem: Problem
    node: Node

    def result(self, unit: float) -> Node:
        """The node at λ = 0. Its KKT error is the violation divided by `unit`."""
        kkt = self.node.kkt
        if kkt is None:
            kkt = self.problem.violation(self.node, inside=True) / unit
        return replace(self.node, lam=0.0, kkt=kkt)


def takes_ridge(problem: Problem) -> bool:
    objective = problem.objective
    return objective.has_value and objective.smoothness is not Smoothness.PIECEWISE_LINEAR


def counted_rows(objective: Objective) -> float:
    """The effective number of rows, which sets the strength of the default ridge."""
    return _UNKNOWN_ROWS if objective.sample is None else objective.sample.effective_rows


def default_ridge(problem: Problem, support: Tensor) -> Tensor:
    """The ridge of a unit-information prior (as strong as one row) for each coordinate."""
    return problem.objective.information(support) / (2 * counted_rows(problem.objective))


def ridged_accuracy(problem: Problem) -> float:
    """The tolerance of a fit with the default ridge, which is too ill-conditioned for less."""
    return max(finest(problem), ACCURACY / 100)


def ridged(
    whole: Problem,
    start: Node,
    support: Tensor,
    ridge: Tensor,
    unit: float,
    accuracy: float,
    linear_term: Tensor | None = None,
) -> Refit:
    """Minimise loss + Σ ridge·x² + linear_term·x on `support`, to an error of accuracy·unit.

    `ridge` has an entry for each coordinate of the support, and `linear_term` for every coordinate.
    """
    kept = (whole.terms.term < 0).index_fill(0, support, True)
    strength = torch.zeros_like(whole.terms.weights).index_copy(0, support, 2 * ridge / unit)
    slopes = None if linear_term is None else linear_term * kept / unit
    penalty = replace(constraints(whole.penalty, kept), ridge=strength, linear_term=slopes)
    problem = whole.replaced(penalty=penalty, allowed=kept & (whole.allowed | (strength > 0)))
    index = problem.allowed.nonzero()[:, 0]
    if not len(index):
        return Refit(problem, Node(unit, index, strength[:0], strength[:0]))
    x = problem.termwise.restrict(index).feasible(start.on(index))
    # Removing edges can make a precision matrix indefinite. If so, start from the origin.
    for guess in (x, problem.objective.origin()[index]):
        with suppress(Halt, PathError, Indefinite):
            start = Node(unit, index, guess, guess.sign())
            grid = continuation(problem, start, torch.zeros_like(strength))
            return Refit(problem, grid.solve(unit, accuracy))
    raise PathError("these terms have no fit inside the loss's domain; give a larger ridge")


def plain(whole: Problem, support: Tensor) -> Refit:
    """The minimum with no ridge. It raises InputError if there is none."""
    problem = whole.unpenalised(support)
    if problem.objective.smoothness is Smoothness.PIECEWISE_LINEAR:
        return Refit(problem, next(Polyhedral(problem).nodes(lambda first: 0.0)))
    return Refit(problem, origin(problem)[0])


def fit_on(whole: Problem, terms: list[int]) -> Node:
    """The fit on some terms, at λ = 0. It has the default ridge, if the loss takes one."""
    term = whole.terms.term
    support = torch.isin(term, term.new_tensor(terms)).nonzero()[:, 0]
    if not takes_ridge(whole):
        return plain(whole, support).result(1.0)
    start = origin(whole)[0]
    unit = start.lam or 1.0
    ridge = default_ridge(whole, support)
    return ridged(whole, start, support, ridge, unit, ridged_accuracy(whole)).result(unit)


def error_unit(whole: Problem, node: Node) -> float:
    """The divisor of a refit's KKT error: the node's λ, or the first knot if that is 0."""
    if node.lam or whole.objective.smoothness is Smoothness.PIECEWISE_LINEAR:
        return node.lam or 1.0
    return origin(whole)[0].lam or 1.0


def refit(whole: Problem, node: Node, ridge: float | None) -> Refit:
    """The fit on a node's support with no penalty, and with a ridge if given or needed."""
    objective = whole.objective
    support = node.support()
    support = support[whole.terms.term[support] >= 0]
    if ridge and not takes_ridge(whole):
        raise InputError("ridge does not apply to a piecewise linear loss or an equation")
    unit = error_unit(whole, node)
    accuracy = finest(whole)
    if ridge:
        strengths = node.values.new_full(support.shape, ridge)
        return ridged(whole, node, support, strengths, unit, accuracy)
    # With very many classes, some are nearly always separable, and proving it would be slow.
    if not (ridge is None and objective.separable and plan(objective.shape(support)).streamed):
        try:
            found = plain(whole, support)
        except InputError:
            cause = "they separate the classes" if objective.separable else "the rows are too few"
            fault = f"the active terms have no finite unpenalised fit, as when {cause}"
            if ridge is not None or not (takes_ridge(whole) and objective.separable):
                raise InputError(f"{fault}; refit a smaller model, or pass ridge=") from None
            advice = "so a small ridge is added; pass ridge= to set it"
            warnings.warn(f"{fault}, {advice}", stacklevel=3)
        else:
            if found.problem.allowed[support].all():
                return found
            if not takes_ridge(whole):
                message = "the refit is not unique; later dependent columns are left at zero"
                warnings.warn(message, stacklevel=3)
                return found
            least = LEAST_NORM * objective.information(support).mean().expand(len(support))
            return ridged(whole, node, support, least, unit, 0.0)
    return ridged(whole, node, support, default_ridge(whole, support), unit, ridged_accuracy(whole))
