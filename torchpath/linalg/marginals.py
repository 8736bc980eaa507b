"""The marginal distributions of a Gaussian, for rows with missing entries."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .designs import chunk_length


def marginal_terms(centred: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The squared Mahalanobis distance and log normalizing constant of each row's observed part.

    `centred` is (rows, variables), with NaN for a missing entry. The precision of the observed
    entries is the Schur complement of the missing ones, so only their small block is factored.
    """
    missing = centred.isnan()
    observed = centred.masked_fill(missing, 0.0)
    products = observed @ precision
    distances = (products * observed).sum(1)
    log_determinants = torch.logdet(precision).expand(len(centred))

    counts = missing.sum(1)
    for count in counts[counts > 0].unique().tolist():
        for rows in (counts == count).nonzero()[:, 0].split(chunk_length(count**2)):
            index = missing[rows].nonzero()[:, 1].view(len(rows), count)
            factor = torch.linalg.cholesky(precision[index[:, :, None], index[:, None]])
            coupling = products[rows].gather(1, index)[..., None]
            explained = torch.linalg.solve_triangular(factor, coupling, upper=False).square()
            distances = distances.index_add(0, rows, -explained.sum((1, 2)))
            pivots = factor.diagonal(dim1=1, dim2=2)
            log_determinants = log_determinants.index_add(0, rows, -2 * pivots.log().sum(1))

    dimensions = (len(precision) - counts).double()
    return distances, (log_determinants - dimensions * math.log(2 * math.pi)) / 2
