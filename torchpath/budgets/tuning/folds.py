"""The folds on which `sparsify` tunes itself.

They are `cross_validate`'s, except when the caller gives only a count. Copies of a row
then stay in one fold, so that no model is scored on a copy of its training rows, and a weight of 3
gives the same folds as three copies.
"""

from __future__ import annotations

import numbers
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import inputs
from ...errors import InputError
from ...inputs import labels
from ...linalg.draws import generator
from ...linalg.shards import Shards
from ...losses.base import Loss, shards_of
from ...losses.graphical import GaussianGraphical
from ...losses.linear_model import LinearModel, traits_of
from ...losses.strata import strata_of
from ...validation import scores
from ...validation.folds import split, stratified_parts
from .copies import numbered, row_hashes, row_positions

DEFAULT_FOLDS = 5


class Splitting(NamedTuple):
    """The `folds` and `groups` of `cross_validate`, in the order of the loss's rows."""

    folds: Any = DEFAULT_FOLDS
    groups: Any = None

    @property
    def by_count(self) -> bool:
        """Whether the folds are ours to draw. They are then alike, and some may be left out."""
        return isinstance(self.folds, numbers.Integral)


class Fold(NamedTuple):
    """The weights of this rank's training rows and of its held-out rows."""

    train: Tensor
    test: Tensor
    weight: float
    """The sum of the held-out weights over all the ranks."""
    rows: float
    """The effective number of independent held-out rows (Kish 1965)."""


def checked_splitting(loss: Loss, folds: Any, groups: Any) -> Splitting:
    """Refuse folds that cannot apply to this loss. Given folds are read once, and kept."""
    if isinstance(folds, Splitting):
        return folds
    if isinstance(folds, numbers.Integral):
        folds = inputs.count("folds", folds, 2)
        if groups is None:
            return Splitting(folds)
    if not scores.holds_rows(loss):
        raise InputError(f"folds and groups split rows, but this {type(loss).__name__} holds none")
    groups = inputs.by_row("groups", groups, loss.index)
    folds = inputs.by_row("folds", folds, loss.index)
    assert loss.weights is not None
    if isinstance(folds, int) and shards_of(loss):
        return Splitting(folds, groups)
    if shards_of(loss):
        raise InputError("with a process_group, folds must be a count; groups may be given too")

    parts = split(folds, groups, strata_of(loss), loss.weights.detach().double(), seed=0)
    if isinstance(folds, int):
        return Splitting(folds, groups)
    for number, (train, test) in enumerate(parts):
        scores.check("deviance", loss, train, test, f"fold {number}")
    return Splitting(parts)


def folds_of(loss: scores.DataLoss, splitting: Splitting) -> list[Fold]:
    """The folds of a loss with rows. There are none if no row can be held out."""
    assert loss.weights is not None
    weights = loss.weights.detach().double()
    if splitting.by_count:
        return _drawn(loss, weights, splitting)

    folds = []
    for train, test in splitting.folds.reweighted(weights):
        if train.any() and test.any():
            total = float(test.sum())
            folds.append(Fold(train, test, total, total**2 / float(test.square().sum())))
    # Inside the first fold of a split in time, no other fold is left.
    return folds or _drawn(loss, weights, Splitting(groups=splitting.groups))


def _drawn(loss: scores.DataLoss, weights: Tensor, splitting: Splitting) -> list[Fold]:
    """Stratified folds. Every rank deals all the rows, and keeps its own."""
    shards = shards_of(loss)
    counted = (weights > 0).cpu().numpy()
    counts = _joined(shards, weights.cpu().numpy()[counted])
    strata = _joined(shards, _strata(loss).cpu().numpy()[counted])
    if splitting.groups is None:
        unit = _copies(loss, counted, shards)
    else:
        given = labels.read_groups("groups", splitting.groups, len(counted))
        given = list(chain.from_iterable(shards.gather(list(compress(given, counted)))))
        codes = labels.encode(given, labels.distinct("groups", given), torch.device("cpu"))
        unit = codes.numpy()
    fold_of_row = _fold_of_unit(unit, strata, splitting.folds)[unit]

    start = sum(shards.gather(int(counted.sum()))[: shards.rank])
    folds = []
    for number in range(splitting.folds):
        held = fold_of_row == number
        # A class that the other folds lack could not be fitted, so its rows stay in training.
        held &= ~np.isin(unit, unit[~np.isin(strata, strata[~held])])
        if not held.any():
            continue
        mask = np.zeros_like(counted)
        mask[counted] = held[start : start + counted.sum()]
        test = weights * torch.from_numpy(mask).to(weights.device)
        rows = _effective_count(unit[held], counts[held])
        folds.append(Fold(weights - test, test, float(counts[held].sum()), rows))
    return folds


def distinct_rows(loss: scores.DataLoss) -> int:
    """The number of rows of positive weight that differ in their features, over all the ranks."""
    assert loss.weights is not None
    hashes = row_hashes(scores.columns_of(loss))[(loss.weights > 0).cpu().numpy()]
    return len(np.unique(_joined(shards_of(loss), hashes)))


def independent_rows(loss: scores.DataLoss) -> float:
    """The effective number of rows over all the ranks (Kish 1965), with copies counted as one."""
    assert loss.weights is not None
    shards = shards_of(loss)
    hashes = _joined(shards, row_hashes(scores.columns_of(loss)))
    weights = _joined(shards, loss.weights.detach().double().cpu().numpy())
    return _effective_count(np.unique(hashes, return_inverse=True)[1], weights)


def _effective_count(unit: np.ndarray, weights: np.ndarray) -> float:
    totals = np.bincount(unit, weights)
    return float(totals.sum() ** 2 / (totals @ totals))


def _joined(shards: Shards, values: np.ndarray) -> np.ndarray:
    return np.concatenate(shards.gather(values))


def _strata(loss: scores.DataLoss) -> Tensor:
    """Each row's class, or whether it is an event. A nonzero count is an event too."""
    assert loss.weights is not None
    if (strata := strata_of(loss)) is not None:
        return strata
    if isinstance(loss, LinearModel) and traits_of(loss).link == "log" and loss.y.ndim == 1:
        return (loss.y > 0).long()
    return torch.zeros_like(loss.weights, dtype=torch.long)


def _copies(loss: scores.DataLoss, counted: np.ndarray, shards: Shards) -> np.ndarray:
    """A number for each counted row of every rank. Copies of a row share it."""
    columns = scores.columns_of(loss)
    assert loss.weights is not None
    positions = _joined(shards, row_positions(columns, loss.weights > 0, shards)[counted])
    cell = numbered(_joined(shards, row_hashes(columns)[counted]), positions)
    cells = cell.max() + 1
    if isinstance(loss, GaussianGraphical) or cells == len(cell):
        return cell

    # Rows with the same features and different targets are replicates, not copies. Holding them
    # out together would make the folds extrapolate. Class labels stay together if the other cells
    # can predict them, so that a table of counts gives the same model as its listed trials.
    predictable = cells > max(loss.size + 1, 2 * DEFAULT_FOLDS)
    if predictable and strata_of(loss) is not None:
        return cell
    targets = _joined(shards, row_hashes(loss.y.reshape(len(loss.y), -1).T)[counted])
    first = np.unique(cell, return_index=True)[1]
    varies = np.isin(cell, cell[targets != targets[first][cell]])
    return numbered(np.where(varies, cells + np.arange(len(cell)), cell), positions)


def _fold_of_unit(unit: np.ndarray, strata: np.ndarray, count: int) -> np.ndarray:
    """Deal the units into `count` folds, each as a member of the rarest stratum that it has."""
    span = strata.max() + 1
    unit_of_pair, stratum = np.divmod(np.unique(unit * span + strata), span)
    rarity = np.bincount(stratum).argsort(stable=True).argsort()
    rarest = np.full(unit.max() + 1, span)
    np.minimum.at(rarest, unit_of_pair, rarity[stratum])
    return stratified_parts(count, rarest, np.ones(len(rarest), dtype=bool), generator())
