"""Draw subsamples of a loss's rows.

Integer weights and a binomial's trials count observations, so a subsample takes some of each row's
observations. With any other weights it takes whole rows.

Every rank samples from the rows of all ranks and keeps its own part, so a subsample does not depend
on the number of ranks.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.shards import Shards
from ..losses import Binomial
from ..losses.base import shards_of
from ..losses.strata import strata_of
from ..validation.folds import stratified_parts

_MAX_COUNT = 10**9
"""NumPy's limit on the population of a hypergeometric draw."""


class Halves(NamedTuple):
    """Subsamples in complementary pairs."""

    shares: Tensor
    """The fraction of each row's weight in each subsample: (subsamples, rows)."""
    y: Tensor | None = None
    """Each subsample's own responses, if a binomial's trials were split."""


def halves(loss: Any, count: int, draws: np.random.Generator) -> Halves:
    """At least `count` subsamples, each with half of the observations of every class."""
    shards = shards_of(loss)
    weights, own = _of_all_ranks(loss.weights, shards)
    strata = strata_of(loss)
    codes = np.zeros(len(weights)) if strata is None else _of_all_ranks(strata, shards)[0]
    pairs = range(math.ceil(count / 2))

    def on_device(table: np.ndarray) -> Tensor:
        return torch.from_numpy(table[:, own]).to(loss.weights.device)

    if _are_counts(weights) and not isinstance(loss, Binomial):
        first = np.array([_half_of_counts(weights, codes, draws) for _ in pairs])
        return Halves(on_device(np.concatenate([first, weights - first]) / weights.clip(1)))

    if _are_counts(weights):
        y = _of_all_ranks(loss.y, shards)[0]
        successes = y.reshape(len(y), -1) * weights[:, None]
        if _are_whole(successes):
            trials, successes = _halves_of_trials(weights, successes.round(), pairs, draws)
            responses = (successes / trials.clip(1)[..., None]).reshape(-1, *y.shape)
            return Halves(on_device(trials / weights.clip(1)), on_device(responses))

    first = np.array([stratified_parts(2, codes, weights > 0, draws) == 0 for _ in pairs])
    return Halves(on_device(np.concatenate([first, ~first])))


def small_subsamples(
    loss: Any, count: int, draws: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and weights of StARS's subsamples: 10·√n of n observations, and at most 0.8·n."""
    weights, own = _of_all_ranks(loss.weights, shards_of(loss))
    rows = np.flatnonzero(weights)
    has_counts = _are_counts(weights)
    total = weights.sum() if has_counts else len(rows)
    length = max(2, int(min(10 * math.sqrt(total), 0.8 * total)))

    subsamples = []
    for _ in range(count):
        if has_counts:
            drawn = draws.multivariate_hypergeometric(weights.astype(int), length).astype(float)
        else:
            drawn = weights * np.isin(np.arange(len(weights)), draws.permutation(rows)[:length])
        kept = np.flatnonzero(drawn[own])
        subsamples.append((kept, drawn[own][kept]))
    return subsamples


def _are_whole(values: np.ndarray) -> bool:
    # Successes are recomputed from proportions, so they have rounding errors.
    return np.allclose(values, values.round(), rtol=1e-12, atol=0)


def _are_counts(weights: np.ndarray) -> bool:
    """Whether some rows stand for several observations, and none for a fraction of one."""
    is_whole = np.array_equal(weights, weights.round())
    return is_whole and weights.max() > 1 and weights.sum() < _MAX_COUNT


def _half_of_counts(
    counts: np.ndarray, codes: np.ndarray, draws: np.random.Generator
) -> np.ndarray:
    """How many of each cell's observations are in a random half of every stratum."""
    half = np.zeros(len(counts))
    for code in np.unique(codes):
        population = counts[codes == code].astype(int)
        size = (population.sum() + draws.integers(2)) // 2
        half[codes == code] = draws.multivariate_hypergeometric(population, size)
    return half


def _halves_of_trials(
    trials: np.ndarray, successes: np.ndarray, pairs: range, draws: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The trials (subsamples, rows) and successes (subsamples, rows, outputs) of pairs of halves.

    The halves are stratified by the output with the rarest outcome.
    """
    failures = trials[:, None] - successes
    rarest = np.minimum(successes.sum(0), failures.sum(0)).argmin()
    cells = np.concatenate([successes[:, rarest], failures[:, rarest]])
    outcomes = np.arange(2).repeat(len(trials))
    drawn = np.array([_half_of_counts(cells, outcomes, draws).reshape(2, -1) for _ in pairs])

    first_trials = drawn.sum(1)
    populations = successes.astype(int), failures.astype(int)
    first_successes = draws.hypergeometric(*populations, first_trials.astype(int)[..., None])
    first_successes[..., rarest] = drawn[:, 0]
    return (
        np.concatenate([first_trials, trials - first_trials]),
        np.concatenate([first_successes, successes - first_successes]),
    )


def _of_all_ranks(values: Tensor, shards: Shards) -> tuple[np.ndarray, slice]:
    """The values of all ranks in one array, and the slice that holds this rank's values."""
    parts = shards.gather(values.detach().cpu().numpy())
    start = sum(map(len, parts[: shards.rank]))
    return np.concatenate(parts), slice(start, start + len(values))
