"""Split rows into folds, and refuse a split that cannot work."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import labels


class Folds:
    """Iterates over (training, held-out) row weights, one fold at a time to save memory."""

    def __init__(self, pairs: Iterable[Any], weights: Tensor) -> None:
        self.weights = weights
        self.parts = list[tuple[np.ndarray | None, np.ndarray]]()
        for train, test in pairs:
            test = _rows(test, len(weights))
            train = None if train is None else _rows(train, len(weights))
            rest = (
                train is None
                or (np.bincount(np.append(train, test), minlength=len(weights)) == 1).all()
            )
            self.parts.append((None if rest else train, test))
        if len(self) < 2:
            raise InputError(f"folds gives {len(self)} fold, but a standard error needs at least 2")

    def reweighted(self, weights: Tensor) -> Folds:
        """The same split, with other row weights."""
        twin = copy.copy(self)
        twin.weights = weights
        return twin

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for train, test in self.parts:
            held = self._counts(test)
            yield (
                self.weights * (held == 0 if train is None else self._counts(train)),
                self.weights * held,
            )

    def _counts(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(np.bincount(rows, minlength=len(self.weights))).to(
            self.weights.device
        )


def split(folds: Any, groups: Any, strata: Tensor | None, weights: Tensor, seed: int) -> Folds:
    """Build folds from a count, row labels, held-out rows, (train, test) pairs or a splitter."""
    rows = len(weights)
    codes = np.zeros(rows, dtype=int) if strata is None else strata.cpu().numpy()
    if isinstance(folds, numbers.Integral):
        count = inputs.count("folds", folds, 2)
        fold = _assign(count, groups, codes, (weights > 0).cpu().numpy(), seed)
        return Folds(((None, np.flatnonzero(fold == k)) for k in range(count)), weights)
    if hasattr(folds, "split") and hasattr(folds, "get_n_splits"):
        group = None if groups is None else _codes("groups", groups, rows)
        found = Folds(folds.split(np.zeros((rows, 1)), codes, group), weights)
        masks = ([(part > 0).cpu().numpy() for part in fold] for fold in found)
        if group is not None and any(np.intersect1d(group[a], group[b]).size for a, b in masks):
            warnings.warn(
                (
                    f"{type(folds).__name__} splits the rows of a group between training and "
                    "held-out rows; pass a number as folds=, or a splitter such as GroupKFold"
                ),
                stacklevel=3,
            )
        return found
    if groups is not None:
        raise InputError(
            "groups has no effect when the folds are given explicitly; remove groups, or pass a "
            "number as folds="
        )
    if not hasattr(folds, "__iter__"):
        raise InputError(f"folds must be a count, a label per row or index pairs, not {folds!r}")
    given = folds if hasattr(folds, "shape") else list(folds)
    if isinstance(given, list) and given and _is_sequence(given[0]):
        paired = len(given[0]) == 2 and all(map(_is_sequence, given[0]))
        return Folds(given if paired else ((None, test) for test in given), weights)
    fold = _codes("folds", given, rows)
    return Folds(((None, np.flatnonzero(fold == k)) for k in np.unique(fold)), weights)


def _is_sequence(value: Any) -> bool:
    return (
        hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def _codes(name: str, given: Any, rows: int) -> np.ndarray:
    values = labels.read_groups(name, given, rows)
    return labels.encode(values, labels.distinct(name, values), torch.device("cpu")).numpy()


def _rows(index: Any, rows: int) -> np.ndarray:
    if isinstance(index, list | tuple):
        index = [i.item() if isinstance(i, Tensor) else i for i in index]
    array = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
    if array.dtype == bool and array.shape == (rows,):
        array = np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= rows):
        raise InputError(f"folds must hold row numbers from 0 to {rows - 1}")
    return array.astype(int).ravel()


def stratified_parts(
    count: int, codes: np.ndarray, counted: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Assign each row to one of `count` parts, balancing the `counted` rows of each stratum."""
    return np.lexsort((random.random(len(codes)), codes, ~counted)).argsort() % count


def _assign(
    count: int, groups: Any, codes: np.ndarray, counted: np.ndarray, seed: int
) -> np.ndarray:
    """Assign each row to a fold, balancing the strata and keeping each group in one fold."""
    random = np.random.default_rng(inputs.count("seed", seed, 0))
    rows = len(codes)
    if groups is None:
        if counted.sum() < count:
            raise InputError(
                f"folds is {count}, but only {counted.sum()} rows have positive weight"
            )
        return stratified_parts(count, codes, counted, random)
    group = _codes("groups", groups, rows)
    table = np.zeros((group.max() + 1, codes.max() + 1))
    np.add.at(table, (group, codes), counted)
    if table.any(1).sum() < count:
        raise InputError(f"folds is {count}, but groups has only {table.any(1).sum()} labels")
    # Assign the largest groups first, each to the fold that has the fewest rows of its strata.
    table /= table.sum(0).clip(1)
    load = np.zeros((count, table.shape[1]))
    fold = np.zeros(len(table), dtype=int)
    for g in np.lexsort((random.random(len(table)), -table.sum(1))):
        fold[g] = np.lexsort((load.sum(1), load @ table[g]))[0]
        load[fold[g]] += table[g]
    return fold[group]
