"""Choose a given number of terms: take a larger lasso's, and prune them between refits.

The lasso's first terms are chosen under heavy shrinkage, so they predict badly. A few times as many
hold a much better set (van de Geer, Bühlmann and Zhou 2011).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import Halt, PathError
from ..linalg.factors import Indefinite
from ..solvers.continuation import Budget, Continuation
from ..solvers.grid import Grid
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem, nonempty
from ..solvers.proximal_newton import ProximalGrid
from ..trackers.refit import LEAST_NORM, Refit, default_ridge, plain, ridged, takes_ridge
from .importance import importance

POOL = 3
"""The lasso goes on to this many times the size."""
_PRUNING, _EXCHANGES = (2.0, 1.4, 1.0), 2
"""The multiples of the size that are left after each round, and the rounds of exchange after."""
_FEW, _BRIEF = 40, ((1.6, 1.0), 0)
"""The same beyond so many terms, where no one of them matters much and more rounds gain nothing."""
_NEWCOMERS = 0.5
"""An exchange lets this share of the size in by their gradients, and prunes as many again."""
_SOFTENED = 0.6
"""A sharp fit has little curvature, which understates what a term is worth, and what is left of it
after pruning is confidently wrong. So both are taken at this share of its coefficients."""
_ROUGH = 0.15
"""The accuracy of a fit that only ranks its terms."""
_STEP, _DEPTH = 0.7, 1e-4
"""λ falls by this factor, to at most this share of the first knot."""
_REFILLS = 10
"""Rounds that replace the terms that a refit has left at a bound of zero."""


def loose_path(problem: Problem, most: int, accuracy: float) -> Iterator[Node]:
    """Solutions that only rank the terms, down to one with `most` of them or as far as
    there are."""
    node, gradient = origin(problem)
    yield node
    solver: Continuation = (
        ProximalGrid(problem, node) if problem.terms.by_user else Grid(problem, node, gradient)
    )
    with suppress(Halt, PathError, Indefinite):
        for _ in range(math.ceil(math.log(_DEPTH, _STEP)) if 0 < node.lam < math.inf else 0):
            if problem.size(node) >= most:
                return
            node = solver.solve(_STEP * node.lam, accuracy, Budget(most, problem.size))
            yield node


class Selection:
    """`size` terms in all, or for each output. A `ridge` of None is the default one."""

    def __init__(self, problem: Problem, size: int, per_output: bool, ridge: float | None) -> None:
        self.problem, self.size, self.ridge, self.term = problem, size, ridge, problem.terms.term
        self.outputs = problem.objective.outputs if per_output else 1
        self.candidates = problem.allowed & (self.term >= 0)
        self.forced = self.candidates & (problem.terms.weights == 0)

    def best(self, worth: Tensor, multiple: float) -> Tensor:
        """The coordinates of the terms that are worth most, among those worth at least 0."""
        count = max(self.size, round(multiple * self.size))
        worth = worth.masked_fill(~self.candidates, -1.0).masked_fill_(self.forced, math.inf)
        if self.problem.terms.labels is None:
            table = worth.view(-1, self.outputs)
        else:
            totals = worth.new_full((int(self.term.max()) + 2,), -1.0)
            present = totals.scatter_reduce(0, self.term + 1, worth, "amax") >= 0
            table = totals.zero_().index_put_((self.term + 1,), worth.clamp_min(0), accumulate=True)
            table = table.where(present, -1.0)[:, None]
        top = table.argsort(dim=0, descending=True, stable=True)[:count]
        chosen = torch.zeros_like(table, dtype=torch.bool).scatter_(0, top, True) & (table >= 0)
        chosen = chosen.view(-1) if self.problem.terms.labels is None else chosen[self.term + 1, 0]
        return (chosen & self.candidates).nonzero()[:, 0]

    def fitted(self, start: Node, support: Tensor, unit: float, accuracy: float) -> Refit:
        problem = self.problem
        if not takes_ridge(problem):
            return plain(problem, support)
        if self.ridge is None:
            ridge = default_ridge(problem, support)
        else:
            ridge = LEAST_NORM * problem.objective.information(support) + self.ridge
        return ridged(problem, start, support, ridge, unit, accuracy)

    def widened(self, node: Node, multiple: float) -> Tensor:
        """The node's terms, and those of steepest gradient, up to this multiple of the size."""
        problem, gradient = self.problem, self.problem.gradient(node)
        pull = gradient.abs() if problem.terms.by_user else problem.separable.entry_lambda(gradient)
        return self.best(pull.index_fill(0, node.support(), math.inf), multiple)

    def _pruned(self, fit: Refit, multiple: float, unit: float) -> Refit:
        worth = torch.full_like(self.problem.terms.weights, -1.0)
        soft = self.problem.objective.origin()[fit.node.index].lerp(fit.node.values, _SOFTENED)
        worth[fit.node.index] = importance(fit, soft).where(fit.node.values != 0, -1.0)
        support = self.best(worth, multiple)
        unchanged = len(support) == int(self.candidates[fit.node.support()].sum())
        return (
            fit if unchanged else self.fitted(replace(fit.node, values=soft), support, unit, _ROUGH)
        )

    def largest(self, node: Node, multiple: float) -> Tensor:
        """The terms that are largest in standardized units, made up by gradient if too few."""
        support = node.support()
        worth = torch.full_like(self.problem.terms.weights, -1.0)
        worth[self.widened(node, multiple)] = 0.0
        worth[support] = node.on(support).square() * self.problem.objective.information(support)
        return self.best(worth, multiple)

    def run(self, pool: Node, unit: float, accuracy: float) -> Refit:
        """From a solution with about `POOL` times the size, whose λ is about `unit`."""
        fit = self.fitted(pool, self.largest(pool, POOL), unit, _ROUGH)
        many = self.size * self.outputs > _FEW
        pruning, exchanges = _BRIEF if many else (_PRUNING, _EXCHANGES)
        for multiple in pruning:
            fit = self._pruned(fit, multiple, unit)
        for _ in range(exchanges * takes_ridge(self.problem)):
            wider = self.fitted(fit.node, self.widened(fit.node, 1 + _NEWCOMERS), unit, _ROUGH)
            other = self._pruned(wider, 1.0, unit)
            if not _value(other) < _value(fit) or torch.equal(other.node.index, fit.node.index):
                break
            fit = other
        support = self.widened(fit.node, 1.0)
        for _ in range(_REFILLS):
            fit, tried = self.fitted(fit.node, support, unit, accuracy), support
            if len(support) == int(self.candidates[fit.node.support()].sum()):
                break
            if torch.equal(support := self.widened(fit.node, 1.0), tried):
                break
        return fit


def _value(fit: Refit) -> float:
    """The loss with its ridge."""
    problem, node = fit
    index = nonempty(node.index)
    x = node.on(index)
    ridge = node.lam * problem.penalty.restrict(index).change(torch.zeros_like(x), x)
    return float(problem.objective.restrict(index).at(x).value() + ridge)
