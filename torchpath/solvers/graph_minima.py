"""The minima of a wide graph: where its path starts, and the points below."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ..errors import Halt, Stop
from ..objectives.graphical import GraphObjective
from .continuation import Budget, Points, bridged
from .graph_grid import GraphGrid
from .graph_sizes import SizeSearch, Undecided
from .grid import ACCURACY
from .nodes import Node
from .origin import above, origin
from .problem import Problem

_SAMPLE = 2**16
"""About so many pairs of variables stand in for all, to tell where edges begin to enter."""
_MANY_EDGES = 200
"""From this size on, a search predicts the knots. Below it, bisection needs few, cheap solves."""
_FIRST_SHARE = 0.5
"""A search starts where this share of the size would have entered, if no edge affected another."""


def graph_origin(problem: Problem) -> Node:
    """The first point of the path, as `origin` finds it, but without a gradient in every pair."""
    if problem.origin is not None:
        return problem.origin[0]
    objective = cast(GraphObjective, problem.objective)
    unpenalised = int((problem.penalty.unpenalised & problem.allowed).count_nonzero())
    least = float(_sampled_entries(problem).max())
    if unpenalised > len(objective.diagonal) or not least > 0:
        return origin(problem)[0]
    precisions = 1 / objective.covariance.detach().diagonal()
    node = Node(0.0, objective.diagonal, precisions, torch.ones_like(precisions), knot=False)
    _, entry = GraphGrid(problem, node).waiting(least, node.index)
    return above(problem.terms, node, float(entry.max()))


def graph_minima(
    problem: Problem, start: Node | None, points: Points, accuracy: float, budget: Budget | None
) -> Iterator[Node]:
    """The minimum at each wanted point, from `start` or from the origin. Every λ is positive."""
    grid = None if start is None else GraphGrid(problem, start)
    if grid is None or not grid.point.gradient.sum().isfinite():
        start = graph_origin(problem)
        grid = GraphGrid(problem, start)
        higher = [lam for lam, wanted in points if wanted and lam >= start.lam]
        yield from (replace(above(problem.terms, start, lam), knot=True) for lam in higher)
        points = [point for point in points if point[0] < start.lam]
    if not points:
        return
    if budget is None:
        yield from grid.solutions(bridged(grid.node.lam, points), accuracy)
    else:  # A search for a size solves many times, and a grid's accuracy is enough to count edges.
        yield from _within_budget(grid, points, max(accuracy, ACCURACY), budget)


def _within_budget(
    grid: GraphGrid, points: Points, accuracy: float, budget: Budget
) -> Iterator[Node]:
    """The solutions at the wanted points. If the knots cannot be predicted, it bisects."""
    problem = grid.problem
    last = grid.node
    if budget.limit >= _MANY_EDGES and problem.penalty.convex:
        # A start at the first λ is only a guess, and any other is a solution.
        top = last.lam if points[0][0] < last.lam else math.inf
        search = SizeSearch(grid, budget, accuracy, _first_trial(problem, last, budget, top))
        for end in [lam for lam, wanted in points if wanted]:
            node = None
            with suppress(Undecided, Halt):
                node = search.between(top, end)
            if node is None:
                break
            yield node
            if node.lam > end:
                raise Halt(Stop.MAX_ACTIVE)
            last = node
            top = end
            points = [point for point in points if point[0] < end]
    if points:
        yield from GraphGrid(problem, last).solutions(bridged(last.lam, points), accuracy, budget)


def _first_trial(problem: Problem, start: Node, budget: Budget, top: float) -> float:
    """The λ at which a search begins."""
    if top == math.inf:
        return start.lam
    entry = _sampled_entries(problem)
    rank = _FIRST_SHARE * budget.limit * len(entry) / problem.parametrization.size
    return min(float(entry.topk(math.ceil(rank)).values[-1]), 0.99 * top) or 0.7 * top


def _sampled_entries(problem: Problem) -> Tensor:
    """For evenly spaced pairs, the λ at which each would enter a graph with no edges."""
    objective = cast(GraphObjective, problem.objective)
    size = problem.parametrization.size
    index = torch.arange(0, size, 1 + size // _SAMPLE, device=objective.device)
    entry = problem.separable.restrict(index).entry_lambda(objective.slopes_at(index))
    return entry * problem.allowed[index]
