"""The spanning forest of largest likelihood, which a budget of edges should never lose to."""

from __future__ import annotations

import torch
from torch import Tensor

from ...objectives.graphical import GraphObjective
from ...solvers.problem import Problem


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
