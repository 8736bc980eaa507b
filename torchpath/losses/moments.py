"""The moments of a weighted table: plain, from the pairs that its gaps leave, or of its ranks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.dense import Dense
from ..linalg.designs import CHUNK
from ..linalg.products import symmetric_product
from ..linalg.shards import Shards

_SCARCE_SHARE = 0.1
"""A pair with under this share of the median pair's rows has no correlation to speak of."""
_LEAST_BAND = 256
_CONSTANT = 1e-12
"""A variable that keeps under this share of its variance on a pair's rows is constant there."""


class Moments(NamedTuple):
    mean: Tensor
    covariance: Tensor
    rows: float
    """The weight of the rows. With gaps, that of the rows which have both of a pair, on average."""


def _bands(data: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Some rows as (columns, rows) in float64, and their weights."""
    height = max(_LEAST_BAND, CHUNK // data.shape[1])
    for rows, counts in zip(data.split(height), weights.split(height), strict=True):
        yield rows.T.double(), counts


def complete(data: Tensor, weights: Tensor, shards: Shards) -> Moments:
    """The moments of (rows, columns) with no gaps. The covariance is divided by the rows."""
    total = shards.sum(weights.sum())
    mean = shards.sum(Dense(data.T).rmatvec(weights)) / total
    covariance = mean.new_zeros(len(mean), len(mean))
    for columns, counts in _bands(data, weights):
        covariance = covariance + symmetric_product(counts.mul, columns - mean[:, None])
    covariance = shards.sum(covariance) / total
    return Moments(mean, (covariance + covariance.T) / 2, float(total.detach()))


def pairwise(data: Tensor, weights: Tensor, shards: Shards) -> Moments:
    """The moments of a table whose gaps are NaN.

    Each correlation is that of the rows which have both its variables, and 0 if those are too few.
    Each mean and variance is that of all the variable's values. The result can be indefinite.
    """
    size = data.shape[1]
    counts = shards.sum(weights @ (~data.isnan()).double())
    mean = (shards.sum(weights @ data.double().nan_to_num(0.0)) / counts).nan_to_num(0.0)
    sums = mean.new_zeros(4, size, size)
    for columns, band_weights in _bands(data, weights):
        present = ~columns.isnan() * band_weights
        centred = (columns - mean[:, None]).nan_to_num(0.0)
        sums[0] += (~columns.isnan()).double() @ present.T
        sums[1] += centred @ present.T
        sums[2] += centred.square() @ present.T
        sums[3] += centred @ (centred * band_weights).T

    # Entry (j, k) of `first` and `spread` is of variable j, on the rows that have k too.
    together, first, second, products = shards.sum(sums)
    first = first / together
    spread = second / together - first.square()
    variances = spread.diagonal().nan_to_num(0.0).clamp_min(0)
    spread = spread.where(spread > _CONSTANT * variances[:, None], torch.nan)
    correlations = (products / together - first * first.T) * (spread * spread.T).rsqrt()
    correlations = correlations.nan_to_num(0.0).clamp(-1, 1)
    # Any two rows lie on a line, and such a pair would take the first edge.
    scarce = together < _SCARCE_SHARE * together.median()
    correlations = correlations.masked_fill(scarce.fill_diagonal_(False), 0.0)
    covariance = (correlations + correlations.T) / 2 * torch.outer(variances, variances).sqrt()
    rows = (together.sum() - together.trace()) / (size**2 - size) if size > 1 else together.sum()
    return Moments(mean, covariance, max(1.0, float(rows)))


def rank_scores(data: Tensor, weights: Tensor) -> Tensor:
    """Each value's rank in its column, among the rows by their weights, with mean 0 and variance 1.

    Ties share their mean rank, and gaps stay NaN. A row of no weight gets the rank it would have.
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


def about(mean: Tensor, data: Tensor, weights: Tensor, otherwise: Tensor) -> Tensor:
    """The mean products of a table's distances from `mean`; `otherwise` where no row has a pair."""
    centred = (data - mean).nan_to_num(0.0)
    present = (~data.isnan()).double()
    together = present.T * weights @ present
    return (centred.T * weights @ centred / together).where(together > 0, otherwise)
