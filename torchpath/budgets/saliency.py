"""What each term of a fit is worth, by the best estimate of the Hessian that can be afforded."""

from __future__ import annotations

from contextlib import suppress
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import triangle
from ..linalg.factors import Indefinite, cholesky
from ..linalg.products import symmetric_product
from ..objectives.base import Expansion
from ..objectives.graphical import GraphObjective
from ..objectives.linear import LinearObjective
from ..objectives.plan import tile_height
from ..objectives.restrictions import LinearRestriction
from ..solvers.problem import Problem
from .curvature import Block, inverse_blocks
from .elimination import eliminate_in_blocks, elimination_order, members_of
from .rows import RowLosses
from .settings import SEARCH


def saliency(
    problem: Problem, index: Tensor, x: Tensor, point: Expansion, ridge: Tensor, spared: int
) -> Tensor:
    """For each coordinate `index` of a fit x, a number that ranks its term. Higher is better.

    The curvature is the loss's at `point`, plus diag(`ridge`). The best `spared` of the
    penalised terms may be in any order.
    """
    objective = problem.objective
    kept = (problem.terms.term[index] < 0) | (problem.terms.weights[index] == 0)
    blocks = None
    with suppress(Indefinite):
        if objective.has_value:
            blocks = inverse_blocks(point, objective.shape(index), ridge)
        group = problem.terms.term[index].masked_fill(kept, -1)
        whole = blocks is not None and blocks[0].slots.shape == (1, len(index))
        if blocks is not None and whole:
            return _ranks(blocks[0].inverse[0], x[:, None], group, spared)
        if blocks is not None and problem.terms.labels is None:
            return _within_blocks(blocks, x, kept)
        shared = _by_shared_gram(problem, index, x, point, ridge, group, spared)
        if shared is not None:
            return shared
    if isinstance(objective, GraphObjective):
        return _partial_correlations(objective, index, x)
    return x.square() * (point.diagonal().abs() + ridge)


def _within_blocks(blocks: list[Block], x: Tensor, kept: Tensor) -> Tensor:
    size = len(x)
    x = pad(x, (0, 2))
    kept = pad(kept, (0, 2), value=True)
    found = torch.zeros_like(x)
    for slots, inverse in blocks:
        found[slots] = eliminate_in_blocks(inverse, x[slots], kept[slots])
    return found[:size]


def _ranks(inverse: Tensor, table: Tensor, group: Tensor, spared: int) -> Tensor:
    """For each row of the table, how many groups are eliminated before its own."""
    members = members_of(group)
    order = elimination_order(inverse, table, members, spared)
    ranks = table.new_zeros(len(table) + 1)
    ranks[members[order]] = torch.arange(len(order), 0, -1).to(table)[:, None]
    return ranks[:-1]


def _by_shared_gram(
    problem: Problem,
    index: Tensor,
    x: Tensor,
    point: Expansion,
    ridge: Tensor,
    group: Tensor,
    spared: int,
) -> Tensor | None:
    """Ranks for groups of whole features, as if every output had the outputs' mean Hessian."""
    objective = problem.objective
    if not isinstance(objective, LinearObjective) or problem.terms.labels is None:
        return None
    if objective.outputs == 1:
        return None
    features, place = (index // objective.outputs).unique_consecutive(return_inverse=True)
    by_feature = group.new_full(features.shape, -1).index_put_((place,), group)
    if len(features) > SEARCH.largest_gram or not torch.equal(by_feature[place], group):
        return None
    assert isinstance(point.loss, LinearRestriction)
    hessian = _mean_hessian(point.loss, point.x)
    hessian.diagonal().add_(ridge.new_zeros(len(features)).index_put_((place,), ridge))
    inverse = torch.cholesky_inverse(cholesky(hessian, 1e-6 * hessian.diagonal() + 1e-300))
    return _ranks(inverse, point.loss.table(x), by_feature, spared)[place]


def _mean_hessian(loss: LinearRestriction, x: Tensor) -> Tensor:
    """The mean over the outputs of their Hessians between a working set's features."""
    rows = RowLosses(cast(LinearObjective, loss.objective))
    table = loss.table(x)
    hessian = x.new_zeros(len(table), len(table))
    for band, tile in loss.design.tiles(tile_height(len(table), table.shape[1], x.device)):
        features = tile.double()
        curvatures = rows.take(band).curvatures((table.T @ features).T)
        hessian += symmetric_product(curvatures.mean(1).mul, features)
    hessian = rows.sum(hessian)
    return hessian if loss.ridge is None else hessian + loss.feature_ridge()


def _partial_correlations(objective: GraphObjective, index: Tensor, x: Tensor) -> Tensor:
    """Squared partial correlations: the saliencies, if every entry may make up for an edge."""
    row, column = triangle.pairs(index, objective.parametrization.features)
    diagonal = x.new_ones(objective.parametrization.features)
    diagonal[row[row == column]] = x[row == column]
    return x.square() / (diagonal[row] * diagonal[column])
