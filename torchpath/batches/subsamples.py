"""Draw subsamples of a loss's rows.

Every rank draws among the rows of all the ranks and keeps its own part, so a subsample does not
depend on how many ranks there are.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.shards import Shards
from ..losses.base import shards_of
from ..losses.linear_model import LinearModel, traits_of
from ..validation.folds import dealt


def halves(loss: Any, count: int, draws: np.random.Generator) -> Tensor:
    """Masks (subsamples, rows), in complementary pairs, that halve every class."""
    shards = shards_of(loss)
    strata = traits_of(loss).strata if isinstance(loss, LinearModel) else None
    counted, own = _of_all_ranks(loss.weights > 0, shards)
    codes = np.zeros(len(counted)) if strata is None else _of_all_ranks(strata, shards)[0]
    pairs = math.ceil(count / 2)
    first = np.array([dealt(2, codes, counted, draws)[own] == 0 for _ in range(pairs)])
    return torch.from_numpy(np.concatenate([first, ~first])).to(loss.weights.device)


def small_subsamples(loss: Any, count: int, draws: np.random.Generator) -> list[np.ndarray]:
    """The row numbers of StARS's subsamples: 10·√n of the n rows, and at most four fifths."""
    counted, own = _of_all_ranks(loss.weights > 0, shards_of(loss))
    rows = np.flatnonzero(counted)
    length = max(2, int(min(10 * math.sqrt(len(rows)), 0.8 * len(rows))))
    drawn = (np.sort(draws.permutation(rows)[:length]) for _ in range(count))
    return [some[(some >= own.start) & (some < own.stop)] - own.start for some in drawn]


def _of_all_ranks(values: Tensor, shards: Shards) -> tuple[np.ndarray, slice]:
    """Every rank's values in one array, and where this rank's lie in it."""
    parts = shards.gather(values.cpu().numpy())
    start = sum(map(len, parts[: shards.rank]))
    return np.concatenate(parts), slice(start, start + len(values))
