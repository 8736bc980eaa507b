"""The leading principal components of a design, which precondition a ridge regression."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.designs import Design
from ...linalg.draws import generator
from ...linalg.products import symmetric_product
from ...objectives.linear import LinearObjective
from .settings import LINEAR

_NEGLIGIBLE = 1e-11
"""A component with under this share of the mean variance is rounding error."""


class Components(NamedTuple):
    """The covariance is about axes·diag(variances)·axesᵀ, and `rest` in every other direction."""

    axes: Tensor
    variances: Tensor
    rest: float
    complete: bool
    """Whether the axes span every row exactly."""


def components_of(columns: Design, objective: LinearObjective) -> Components:
    """The components of some columns on the objective's rows, by randomized subspace iteration
    (Halko, Martinsson and Tropp 2011). Long tables are sampled."""
    total = objective.shards.sum
    weights = objective.fit.weights
    variances = total(columns.squares(weights))
    sampled = objective.rows > LINEAR.component_rows
    if sampled:
        drawn = generator().random(columns.rows) < LINEAR.component_rows / objective.rows
        rows = torch.from_numpy(drawn).to(weights.device).nonzero()[:, 0]
        columns = columns.take(rows)
        weights = weights[rows] / total(weights[rows].sum())

    rank = _affordable_rank(columns, objective)
    basis = None if rank == columns.count else _dominant_subspace(columns, weights, rank, objective)
    scores = columns.tile(slice(None), torch.float64) if basis is None else columns.matvec(basis).T
    gram = total(symmetric_product(weights.mul, scores))
    if sampled:
        # A rare column may be constant in the sample, which would make its steps far too long.
        missed = (variances - 2 * total(columns.squares(weights))).clamp_min(0)
        gram += missed.diag() if basis is None else basis.T * missed @ basis

    values, vectors = torch.linalg.eigh(gram)
    kept = values > _NEGLIGIBLE * values.mean()
    values = values[kept]
    axes = vectors[:, kept] if basis is None else basis @ vectors[:, kept]
    spans = rank == columns.count or rank >= objective.rows
    left = 0.0 if spans else float(variances.sum() - values.sum()) / (columns.count - rank)
    return Components(axes, values, max(0.0, left), spans and not sampled)


def _affordable_rank(columns: Design, objective: LinearObjective) -> int:
    """So many axes that a product with them costs no more than one with the columns."""
    everything = torch.arange(columns.count, device=columns.device)
    entries = sum(objective.shards.gather(columns.stored(everything)))
    return max(1, min(LINEAR.components, columns.count, entries // columns.count))


def _dominant_subspace(
    columns: Design, weights: Tensor, rank: int, objective: LinearObjective
) -> Tensor:
    drawn = generator().standard_normal((columns.count, rank))
    images = columns.matvec(torch.from_numpy(drawn).to(weights.device))
    if not objective.shards:  # Without this step, faint components would be lost to rounding.
        images = torch.linalg.qr(images * weights.sqrt()[:, None]).Q / weights.sqrt()[:, None]
    return torch.linalg.qr(objective.shards.sum(columns.rmatvec(images * weights[:, None]))).Q
