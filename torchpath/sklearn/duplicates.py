"""Merge duplicate rows, so that a sample weight of 2 gives the same model as a repeated row."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import inputs
from ..budgets.tuning.copies import row_hashes
from ..validation.folds import split

_CPU = torch.device("cpu")


class MergedRows(NamedTuple):
    """The indices of the distinct rows, their total weights, and the folds over these rows."""

    rows: np.ndarray | slice
    weights: Any
    folds: Any


def merged_duplicates(X: np.ndarray, y: np.ndarray, weights: Any, folds: Any) -> MergedRows:
    """Merge identical rows and sort them, unless all rows are distinct and have weight 1.

    scikit-learn requires a weight of 2 to give exactly the same model as a repeated row.
    Minibatches are drawn by row index, so both inputs must be reduced to the same table.
    """
    counts = inputs.sample_weights(weights, len(y), _CPU)
    tables = (inputs.features("X", t.reshape(len(y), -1), _CPU, copy=False) for t in (X, y))
    keys = [row_hashes(table) for table in tables]
    parts = []
    if not isinstance(folds, numbers.Integral):  # Copies in different folds must stay apart.
        parts = [(a > 0, b > 0) for a, b in split(folds, None, None, torch.ones_like(counts), 0)]
        keys.append(row_hashes(torch.stack([mask for part in parts for mask in part])))

    counted = np.flatnonzero(counts.numpy() > 0)
    table = np.stack(keys, 1)[counted]
    _, first, copy_of = np.unique(table, axis=0, return_index=True, return_inverse=True)
    pairs = [(a.numpy(), b.numpy()) for a, b in parts]
    if not len(first) or (len(first) == len(y) and bool((counts == 1).all())):
        return MergedRows(slice(None), weights, pairs or folds)

    rows = counted[first]
    totals = np.bincount(copy_of.ravel(), counts.numpy()[counted])
    return MergedRows(rows, totals, [(a[rows], b[rows]) for a, b in pairs] or folds)
