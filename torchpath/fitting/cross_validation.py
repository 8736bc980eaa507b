"""Choose λ, and the ridge, by cross-validation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError, PathError
from ..inputs.state import full_precision
from ..losses import GaussianGraphical, Spline
from ..losses.base import Loss, objective_of, replaced, shards_of
from ..losses.linear_model import LinearModel, traits_of
from ..objectives.base import Smoothness
from ..penalties.base import Penalty
from ..results import plots
from ..results.criteria import warn_at_the_edge
from ..results.path import Path, curve_of
from ..results.solution import Solution
from . import binding, scores
from .folds import split
from .guide import Guide
from .tracing import guided_trace, trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The held-out `scores` (folds, λ) along `path`, which is fitted to all the rows.

    A fold whose path ended early scores NaN from there on, and those λ cannot be chosen.
    `by_ridge` maps each ridge that was tried to its own result; `ridge` is the best of them.
    """

    path: Path
    scores: Tensor
    score: str
    ridge: float | None = None
    by_ridge: dict[float, CrossValidation] = field(default_factory=dict)

    @property
    def lambdas(self) -> Tensor:
        return self.path.lambdas

    @property
    def mean(self) -> Tensor:
        return self.scores.mean(0)

    @property
    def standard_error(self) -> Tensor:
        return self.scores.std(0) / math.sqrt(len(self.scores))

    @property
    def _risk(self) -> Tensor:
        return (-self.mean if self.score in scores.RISING else self.mean).nan_to_num(
            math.inf, math.inf
        )

    @property
    def lambda_min(self) -> float:
        """The λ with the best mean score."""
        return float(self.lambdas[self._risk.argmin()])

    @property
    def lambda_1se(self) -> float:
        """The largest λ whose mean score is within a standard error of the best."""
        risk = self._risk
        bound = risk.min() + self.standard_error[risk.argmin()].nan_to_num()
        return float(self.lambdas[risk <= bound][0])

    @property
    def best(self) -> Solution:
        """The solution at `lambda_min`."""
        return self.path.at(self.lambda_min)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the mean score with its standard error."""
        marks = {"best": self.lambda_min, "one standard error": self.lambda_1se}
        name = f"held-out {self.score}"
        return plots.scores(self.lambdas, self.mean, self.standard_error, name, marks, ax)

    def __repr__(self) -> str:
        ridge = "" if self.ridge is None else f", ridge = {self.ridge:g}"
        return (
            f"CrossValidation({len(self.scores)} folds, {self.score} "
            f"{float(self.mean[self._risk.argmin()]):.6g} at lambda_min = {self.lambda_min:.6g}, "
            f"lambda_1se = {self.lambda_1se:.6g}{ridge})"
        )


@full_precision()
def cross_validate(
    loss: Loss,
    penalty: Penalty | None = None,
    folds: Any = 10,
    *,
    groups: inputs.Data = None,
    score: scores.Score = "deviance",
    ridges: Sequence[float] | None = None,
    lambdas: inputs.Data = 100,
    lambda_min_ratio: float | None = None,
    seed: int = 0,
) -> CrossValidation:
    """Fit a grid of λ without each fold in turn, and score it on that fold.

    Args:
        loss: a built-in loss.
        penalty: by default `Lasso()`.
        folds: a count (shuffled by `seed`, and stratified for classes and events), a label per
            row, (train, test) index pairs, or a scikit-learn splitter.
        groups: a label per row; the rows of a group stay in one fold.
        score: "deviance" (twice the mean loss), "error", "auc", "concordance", or a function of
            (linear predictor, y, normalised weights) to minimise, with classes numbered from 0.
        ridges: values to try in place of the loss's own ridge, on the same folds.
        lambdas: the grid, as for `trace`.
        lambda_min_ratio: where it ends. If the score is still improving at the default end, there
            is a warning.
        seed: that of the shuffle.
    """
    penalty = binding.checked(loss, penalty)
    data = loss.loss if isinstance(loss, Spline) else loss
    if (
        not isinstance(data, LinearModel | GaussianGraphical)
        or data.weights is None
        or shards_of(loss)
    ):
        raise InputError(
            "loss must be a built-in loss that holds all its rows, to be split in folds"
        )
    if not callable(score):
        inputs.choice("score", score, scores.NAMES)
    if lambdas is None:
        raise InputError("lambdas must be a count or a sequence: the folds share a grid")
    weights = data.weights.double()
    strata = traits_of(data).strata if isinstance(data, LinearModel) else None
    groups, folds = (
        inputs.by_row("groups", groups, data.index),
        inputs.by_row("folds", folds, data.index),
    )
    parts = [(weights * a, weights * b) for a, b in split(folds, groups, strata, weights, seed)]
    for k, (train, test) in enumerate(parts):
        scores.check(score, data, train, test, f"fold {k}")

    def variant(**changes: Any) -> Loss:
        changed = replaced(data, **changes)
        return changed if loss is data else replaced(loss, loss=changed)

    def run(**changes: Any) -> CrossValidation:
        path = trace(
            variant(**changes), penalty, lambdas=lambdas, lambda_min_ratio=lambda_min_ratio
        )
        table = weights.new_full((len(parts), len(path.lambdas)), math.nan)
        for k, (train, test) in enumerate(parts):
            solutions = _fit(variant(weights=train, **changes), penalty, path, k)
            if solutions:
                table[k, : len(solutions)] = scores.held_out(score, data, train, test, solutions)
        if not table.mean(0).isfinite().any():
            raise PathError("no λ has a finite score in every fold", path)
        return CrossValidation(path, table, score if isinstance(score, str) else "score")

    if ridges is None:
        best = run()
    else:
        values = _ridges(ridges, data)
        results = {r: replace(run(ridge=weights.new_tensor(r)), ridge=r) for r in values}
        best = replace(
            min(results.values(), key=lambda cv: float(cv._risk.min())), by_ridge=results
        )
    if (record := curve_of(best.path).record).default_end:
        warn_at_the_edge("held-out", best._risk, record, "pass a smaller lambda_min_ratio")
    return best


def _ridges(ridges: Sequence[float], loss: scores.DataLoss) -> list[float]:
    if (
        not isinstance(loss, LinearModel)
        or objective_of(loss).smoothness is Smoothness.PIECEWISE_LINEAR
    ):
        raise InputError(f"ridges does not apply to {type(loss).__name__}, which takes no ridge")
    values = inputs.dense("ridges", ridges, torch.device("cpu"))
    if values.ndim != 1 or not len(values):
        raise InputError(f"ridges must be a sequence of numbers, not {ridges!r}")
    inputs.require("ridges", values, values >= 0, "a ridge cannot be negative")
    return values.tolist()


def _fit(loss: Loss, penalty: Penalty, whole: Path, fold: int) -> list[Solution]:
    """The solutions at as many λ of the `whole` data's path as the fold's path reaches."""
    path: Path | None
    try:
        path = guided_trace(Guide(whole), loss, penalty, lambdas=curve_of(whole).lambdas)
    except PathError as error:
        warnings.warn(f"fold {fold} ends early: {error}", stacklevel=2)
        path = error.path
    except InputError as error:
        raise InputError(f"in the training rows of fold {fold}, {error}") from error
    if path is None or (curve := curve_of(path)).record.grid is None:
        return []
    return [curve.solution(node) for node in curve.points]
