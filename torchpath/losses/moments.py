"""Weighted means and covariances: of complete data, of data with missing values, and of ranks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.dense import TILE, Dense
from ..linalg.designs import chunk_length
from ..linalg.products import symmetric_product
from ..linalg.shards import Shards

_WELL_COVERED = 0.5
"""A pair's correlation is not shrunk if it has this fraction of the best-covered pair's rows.

If missing values are spread evenly over the columns, every pair is above this fraction.
"""
_MIN_TILE_ROWS = 256
_CONSTANT = 1e-12
"""A variable is constant on a pair's rows if it has less than this fraction of its variance there.
"""


class Moments(NamedTuple):
    mean: Tensor
    covariance: Tensor
    rows: float
    """The total weight of the rows. With missing values, its mean over the pairs of variables.

    A pair whose correlation was shrunk counts as having the `_WELL_COVERED` number of rows.
    """


def _tiles(data: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield blocks of rows as (columns, rows) in float64, with their weights."""
    height = chunk_length(data.shape[1], least=_MIN_TILE_ROWS)
    for rows, counts in zip(data.split(height), weights.split(height), strict=True):
        yield rows.T.double(), counts


def complete(data: Tensor, weights: Tensor, shards: Shards) -> Moments:
    """The moments of (rows, columns) with no missing values. The divisor is the total weight."""
    total = shards.sum(weights.sum())
    mean = shards.sum(Dense(data.T).rmatvec(weights)) / total
    covariance = mean.new_zeros(len(mean), len(mean))
    for columns, counts in _tiles(data, weights):
        covariance = covariance + symmetric_product(counts.mul, columns - mean[:, None])
    covariance = shards.sum(covariance) / total
    return Moments(mean, (covariance + covariance.T) / 2, float(total.detach()))


def pairwise(data: Tensor, weights: Tensor, shards: Shards) -> Moments:
    """The moments of a table in which NaN marks missing values.

    Each correlation uses the rows in which both variables are observed, and is shrunk if there are
    few. Each mean and variance uses all observed values. The result can be indefinite.
    """
    size = data.shape[1]
    counts = shards.sum(weights @ (~data.isnan()).double())
    mean = (shards.sum(weights @ data.double().nan_to_num(0.0)) / counts).nan_to_num(0.0)
    sums = mean.new_zeros(4, size, size)
    for columns, tile_weights in _tiles(data, weights):
        present = ~columns.isnan() * tile_weights
        centred = (columns - mean[:, None]).nan_to_num(0.0)
        sums[0] += (~columns.isnan()).double() @ present.T
        sums[1] += centred @ present.T
        sums[2] += centred.square() @ present.T
        sums[3] += centred @ (centred * tile_weights).T

    # Entry (j, k) of `first` and `spread` describes variable j on the rows where k is observed too.
    together, first, second, products = shards.sum(sums)
    first = first / together
    spread = second / together - first.square()
    variances = spread.diagonal().nan_to_num(0.0).clamp_min(0)
    spread = spread.where(spread > _CONSTANT * variances[:, None], torch.nan)
    correlations = (products / together - first * first.T) * (spread * spread.T).rsqrt()
    correlations = correlations.nan_to_num(0.0).clamp(-1, 1)

    edges = ~torch.eye(size, dtype=torch.bool, device=data.device)
    pair_rows = together.detach()
    if size > 1:
        enough = _WELL_COVERED * pair_rows[edges].max()
        # Weights with a mean below 1 are not counts, so they do not determine the sampling error.
        mean_weight = shards.sum(weights.detach().sum()) / shards.sum((weights > 0).sum())
        unit = mean_weight.clamp_max(1.0)
        correlations = _shrunk(correlations, pair_rows / unit, enough / unit).where(
            edges, correlations
        )
        pair_rows = pair_rows[edges].clamp_min(enough)

    covariance = (correlations + correlations.T) / 2 * torch.outer(variances, variances).sqrt()
    return Moments(mean, covariance, max(1.0, float(pair_rows.mean())))


def _shrunk(correlations: Tensor, rows: Tensor, enough: Tensor) -> Tensor:
    """Soft-threshold correlations by their sampling error in excess of that for `enough` rows.

    All pairs share one λ, so spurious correlations of rarely observed pairs would otherwise enter
    first. Among m pairs, the largest is about √(2·log m) standard errors.
    """

    def standard_error(count: Tensor) -> Tensor:
        return (count - 1).clamp_min(1).rsqrt()

    deviations = math.sqrt(2 * math.log(correlations.numel() / 2))
    threshold = deviations * (standard_error(rows) - standard_error(enough)).clamp_min(0)
    return correlations - correlations.clamp(-threshold, threshold)


def rank_scores(data: Tensor, weights: Tensor) -> Tensor:
    """Each value's weighted rank in its column, standardized to mean 0 and variance 1.

    Ties get their mean rank, and NaN stays NaN. A row of zero weight gets the rank it would have.
    """
    columns = data.T.double().contiguous()
    gaps = columns.isnan()
    present = ~gaps * weights
    values = columns.masked_fill(gaps, torch.inf)
    ordered, order = values.sort(1)
    below = torch.nn.functional.pad(present.gather(1, order).cumsum(1), (1, 0))
    ends = (torch.searchsorted(ordered, values, right=right) for right in (False, True))
    total = below[:, -1:]
    ranks = sum(below.gather(1, end) for end in ends) - total
    deviation = ((present * ranks.square()).sum(1, keepdim=True) / total).sqrt()
    return (ranks / deviation).nan_to_num(0.0, 0.0, 0.0).masked_fill(gaps, torch.nan).T


def extremes(data: Tensor, weights: Tensor) -> Tensor:
    """(largest, −smallest) of each column's observed values, over the rows of positive weight."""
    found = weights.new_full((2, data.shape[1]), -torch.inf, dtype=torch.float64)
    height = max(_MIN_TILE_ROWS, TILE // max(1, data.shape[1]))
    for rows, counts in zip(data.detach().split(height), weights.split(height), strict=True):
        rows = rows[counts > 0]
        if len(rows):
            rows = rows if rows.is_floating_point() else rows.double()
            high = rows.nan_to_num(-torch.inf).amax(0)
            low = rows.nan_to_num(torch.inf).amin(0)
            found = found.maximum(torch.stack([high, -low]))
    return found


def about(mean: Tensor, data: Tensor, weights: Tensor, otherwise: Tensor) -> Tensor:
    """The second moments about `mean`. A pair that is never observed gets `otherwise`."""
    centred = (data - mean).nan_to_num(0.0)
    present = (~data.isnan()).double()
    together = present.T * weights @ present
    return (centred.T * weights @ centred / together).where(together > 0, otherwise)
