"""Split rows into folds, and refuse a split that cannot work."""

from __future__ import annotations

import numbers
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import labels

Fold = tuple[Tensor, Tensor]
"""How often each row is in the training part, and in the held-out part."""


def split(folds: Any, groups: Any, strata: Tensor | None, weights: Tensor, seed: int) -> list[Fold]:
    """Folds from a count, a label per row, (train, test) pairs, or a scikit-learn splitter."""
    rows, device = len(weights), weights.device
    codes = np.zeros(rows, dtype=int) if strata is None else strata.cpu().numpy()
    if isinstance(folds, numbers.Integral):
        count = inputs.count("folds", folds, 2)
        fold = _assign(count, groups, codes, (weights > 0).cpu().numpy(), seed)
        pairs = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)]
    elif hasattr(folds, "split") and hasattr(folds, "get_n_splits"):
        group = None if groups is None else _codes("groups", groups, rows)
        pairs = list(folds.split(np.zeros((rows, 1)), codes, group))
        if group is not None and any(np.intersect1d(group[a], group[b]).size for a, b in pairs):
            warnings.warn(
                f"{type(folds).__name__} parts the rows of a group; give folds= a count, or a "
                "splitter such as GroupKFold",
                stacklevel=3,
            )
    elif groups is not None:
        raise InputError("groups has no effect on folds that are given outright; drop one of them")
    elif not hasattr(folds, "__iter__"):
        raise InputError(f"folds must be a count, a label per row or index pairs, not {folds!r}")
    else:
        given = folds if hasattr(folds, "shape") else list(folds)
        if isinstance(given, list) and given and isinstance(given[0], tuple | list):
            pairs = given
        else:
            fold = _codes("folds", given, rows)
            pairs = [
                (np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)
            ]
    if len(pairs) < 2:
        raise InputError(f"folds gives {len(pairs)} fold, but a standard error needs at least 2")
    return [(_counts(train, rows, device), _counts(test, rows, device)) for train, test in pairs]


def _codes(name: str, given: Any, rows: int) -> np.ndarray:
    values = labels.read(name, given, rows)
    return labels.encode(values, labels.distinct(name, values), torch.device("cpu")).numpy()


def _counts(index: Any, rows: int, device: torch.device) -> Tensor:
    if isinstance(index, list | tuple):
        index = [i.item() if isinstance(i, Tensor) else i for i in index]
    array = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
    if array.dtype == bool and array.shape == (rows,):
        array = np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= rows):
        raise InputError(f"folds must hold row numbers from 0 to {rows - 1}")
    return torch.tensor(np.bincount(array.astype(int), minlength=rows), device=device)


def _assign(
    count: int, groups: Any, codes: np.ndarray, counted: np.ndarray, seed: int
) -> np.ndarray:
    """A fold for each row, which spreads every stratum evenly and keeps groups whole."""
    random, rows = np.random.default_rng(inputs.count("seed", seed, 0)), len(codes)
    if groups is None:
        if counted.sum() < count:
            raise InputError(
                f"folds is {count}, but only {counted.sum()} rows have positive weight"
            )
        order = np.lexsort((random.random(rows), codes, ~counted))
        return order.argsort() % count
    group = _codes("groups", groups, rows)
    table = np.zeros((group.max() + 1, codes.max() + 1))
    np.add.at(table, (group, codes), counted)
    if table.any(1).sum() < count:
        raise InputError(f"folds is {count}, but groups has only {table.any(1).sum()} labels")
    # The weightiest group goes first, each to the fold that has least of its strata.
    table /= table.sum(0).clip(1)
    load, fold = np.zeros((count, table.shape[1])), np.zeros(len(table), dtype=int)
    for g in np.lexsort((random.random(len(table)), -table.sum(1))):
        fold[g] = np.lexsort((load.sum(1), load @ table[g]))[0]
        load[fold[g]] += table[g]
    return fold[group]
