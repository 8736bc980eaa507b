"""What a budget of edges knows of graphs: their best forest, and their held-out loss."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg import triangle
from ..losses.base import objective_of, replaced
from ..losses.graphical import GaussianGraphical
from ..objectives.graphical import GraphObjective
from ..solvers.nodes import Node
from ..solvers.problem import Problem

_HELD_OUT = 5
"""One row in so many is held out to choose a teacher's λ."""


def best_forest(problem: Problem) -> Tensor:
    """The edges of the spanning tree of largest likelihood (Chow and Liu 1968), strongest first.

    The first k of them are the best forest with k edges.
    """
    objective = problem.objective
    assert isinstance(objective, GraphObjective)
    row, column = objective.parametrization.pairs
    scale = objective.covariance.diagonal().rsqrt()
    strength = (objective.covariance[row, column] * scale[row] * scale[column]).abs()
    strength = strength.where(problem.allowed & (row != column), -1.0)
    table = torch.empty_like(objective.covariance, dtype=torch.long)
    table[row, column] = table[column, row] = torch.arange(len(row), device=row.device)

    # Prim's algorithm: `link` is each outside variable's strongest edge into the tree.
    outside = torch.ones_like(scale, dtype=torch.bool)
    outside[0] = False
    link = table[0].clone()
    edges = []
    for _ in range(len(scale) - 1):
        joining = strength[link].where(outside, -2.0).argmax(0, keepdim=True)
        edges.append(link[joining])
        outside.index_fill_(0, joining, False)
        offered = table[joining][0]
        link = offered.where(strength[offered] > strength[link], link)
    tree = torch.cat(edges) if edges else link[:0]
    tree = tree[strength[tree] > 0]
    return tree[strength[tree].argsort(descending=True, stable=True)]


def held_out(loss: GaussianGraphical, whole: Problem) -> tuple[Problem, Callable[[Node], float]]:
    """A problem on most of the rows, and the function that scores its solutions on the others."""
    assert loss.weights is not None
    place = (loss.weights > 0).cumsum(0) % _HELD_OUT
    weights = loss.weights * (place != 1 + _HELD_OUT // 2)
    training = objective_of(replaced(loss, weights=weights))
    assert isinstance(training, GraphObjective) and isinstance(whole.objective, GraphObjective)
    assert training.sample is not None and whole.objective.sample is not None
    share = training.sample.total / whole.objective.sample.total
    part = whole.replaced(objective=training, parametrization=training.parametrization)
    scales = [each.parametrization.factor for each in (training, whole.objective)]
    ratio = scales[0] / scales[1]

    def risk(node: Node) -> float:
        """The loss of all the rows is a mixture of the two parts', which gives that of the rest."""
        row, column = triangle.pairs(node.index, len(ratio))
        values = node.values * ratio[row] * ratio[column]
        everything = whole.value(Node(node.lam, node.index, values, node.direction))
        seen = part.value(node) - 2 * float(ratio.log().sum())
        return (everything - share * seen) / (1 - share)

    return part, risk
