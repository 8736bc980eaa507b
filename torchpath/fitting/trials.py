"""Fit one variant of a loss to all its rows and without each fold, and score the folds."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import inputs
from ..budgets.tuning.folds import Splitting
from ..errors import InputError, PathError
from ..losses.base import Loss, replaced
from ..penalties.base import Penalty
from ..results.path import Path, curve_of
from ..results.solution import Solution
from ..validation import scores
from ..validation.folds import Folds
from .solving import solve
from .sparsifying import sparsified
from .tracing import trace


@dataclass(frozen=True)
class CandidateModels:
    """The models that are compared: a grid of λ, or some `sizes`. See `cross_validate`."""

    penalty: Penalty | None
    lambdas: inputs.Data
    lambda_min_ratio: float | None
    sizes: list[int] | None
    sparsify: bool
    per_output: bool
    move: bool
    splitting: Splitting
    """The inner cross-validation folds of `sparsify`, within each fit."""

    def path(self, loss: Loss) -> Path:
        end = self.lambda_min_ratio
        return trace(loss, self.penalty, lambdas=self.lambdas, lambda_min_ratio=end, progress=False)

    def along(self, whole: Path, loss: Loss, fold: int) -> list[Solution]:
        """This fold's solutions at the λ values of the path `whole`, as far as it reaches them."""
        path: Path | None
        try:
            path = trace(loss, self.penalty, lambdas=curve_of(whole).lambdas, progress=False)
        except PathError as error:
            warnings.warn(f"fold {fold} ends early: {error}", stacklevel=2)
            path = error.path
        if path is None or (curve := curve_of(path)).record.grid is None:
            return []
        return [curve.solution(node) for node in curve.points]

    def of_sizes(self, loss: Loss) -> list[Solution]:
        assert self.sizes is not None
        if self.sparsify:
            return sparsified(
                loss,
                self.penalty,
                self.sizes,
                self.per_output,
                move=self.move,
                folds=self.splitting,
            )
        found: list[Solution] = []
        for size in self.sizes:
            start = found[-1] if found else None
            found.append(solve(loss, self.penalty, size=size, start=start, progress=False))
        return found


@dataclass(frozen=True)
class Trials:
    """The fits of one cross-validation. `data` holds the rows of `loss`, and `parts` the folds."""

    loss: Loss
    data: scores.DataLoss
    parts: Folds
    score: scores.Score
    candidates: CandidateModels
    count_fit: Callable[[], object]

    def run(self, **changes: Any) -> tuple[Path | None, list[Solution], Tensor]:
        """The path or else the solutions on all the rows, and the scores (folds, candidates).

        `changes` are attributes of the loss, such as another ridge.
        """
        whole = self._variant(**changes)
        path = self.candidates.path(whole) if self.candidates.sizes is None else None
        solutions = self.candidates.of_sizes(whole) if path is None else []
        self.count_fit()
        shape = len(self.parts), len(solutions if path is None else path.lambdas)
        table = self.parts.weights.new_full(shape, math.nan)
        for fold, (train, test) in enumerate(self.parts):
            found = self._on_fold(self._variant(weights=train, **changes), path, fold)
            if found:
                held_out = scores.held_out(self.score, self.data, train, test, found)
                table[fold, : len(found)] = held_out
            self.count_fit()
        if not table.mean(0).isfinite().any():
            raise PathError("no λ has a finite score in every fold", path)
        return path, solutions, table

    def _on_fold(self, loss: Loss, whole: Path | None, fold: int) -> list[Solution]:
        try:
            if whole is None:
                return self.candidates.of_sizes(loss)
            return self.candidates.along(whole, loss, fold)
        except InputError as error:
            raise InputError(f"in the training rows of fold {fold}, {error}") from error

    def _variant(self, **changes: Any) -> Loss:
        changed = replaced(self.data, **changes)
        return changed if self.loss is self.data else replaced(self.loss, loss=changed)
