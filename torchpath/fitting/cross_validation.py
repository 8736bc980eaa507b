"""Choose λ or a size, and the ridge or the kernel, by cross-validation."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from .. import inputs
from .. import kernels as kernel_functions
from ..budgets.tuning.folds import Splitting
from ..errors import InputError
from ..losses.base import Loss, objective_of, shards_of, unwrapped
from ..losses.linear_model import LinearModel
from ..losses.strata import strata_of
from ..objectives.base import Smoothness
from ..penalties.base import Penalty
from ..results import plots
from ..results.criteria import warn_at_the_edge
from ..results.path import Path, curve_of
from ..results.solution import Solution, state_of
from ..runtime.state import full_precision
from ..solvers.failures import public_errors
from ..validation import scores
from ..validation.folds import Folds, split
from . import binding
from .progress import delayed_bar
from .sizes import require_sparsify
from .trials import CandidateModels, Trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes:
        path: the path fitted to all the rows. It is None if `sizes=` was given.
        scores: the held-out scores, of shape (folds, λ) or (folds, sizes). If a fold's path ended
            early, its remaining scores are NaN, and those λ cannot be selected.
        score: the name of the score.
        solutions: if `sizes=` was given, the model of each size, fitted to all the rows.
        ridge: the best value in `ridges=`.
        by_ridge: a dictionary from each value in `ridges=` to its own result.
        kernel: the best kernel in `kernels=`.
        by_kernel: the result for each kernel in `kernels=`, in the same order.
    """

    path: Path | None
    scores: Tensor
    score: str
    ridge: float | None = None
    by_ridge: dict[float, CrossValidation] = field(default_factory=dict)
    solutions: tuple[Solution, ...] = ()
    kernel: Any = None
    by_kernel: tuple[CrossValidation, ...] = ()

    @property
    def lambdas(self) -> Tensor:
        if self.path is None:
            return self.scores.new_tensor([solution.lam for solution in self.solutions])
        return self.path.lambdas

    @property
    def sizes(self) -> Tensor:
        """For each column of `scores`, the size of the model fitted to all the rows."""
        if self.path is None:
            return self.scores.new_tensor([len(s.active) for s in self.solutions]).long()
        return self.path.sizes

    @property
    def mean(self) -> Tensor:
        return self.scores.mean(0)

    @property
    def standard_error(self) -> Tensor:
        return self.scores.std(0) / math.sqrt(len(self.scores))

    @property
    def _risk(self) -> Tensor:
        return (-self.mean if self.score in scores.HIGHER_IS_BETTER else self.mean).nan_to_num(
            math.inf, math.inf
        )

    @property
    def lambda_min(self) -> float:
        """The λ with the best mean score."""
        return float(self.lambdas[self._risk.argmin()])

    @property
    def lambda_1se(self) -> float:
        """The largest λ whose mean score is within a standard error of the best."""
        return float(self.lambdas[self._within_error])

    @property
    def _within_error(self) -> int:
        risk = self._risk
        bound = risk.min() + self.standard_error[risk.argmin()].nan_to_num()
        return int((risk <= bound).nonzero()[0])

    @property
    def size_1se(self) -> int:
        """The size of the first model whose mean score is within a standard error of the best."""
        return int(self.sizes[self._within_error])

    @property
    def best(self) -> Solution:
        """The solution with the best mean score."""
        if self.path is None:
            return self.solutions[int(self._risk.argmin())]
        return self.path.at(self.lambda_min)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the mean score with its standard error."""
        if self.path is None:
            best = int(self._risk.argmin())
            (_, model, terms, *_) = state_of(self.best)
            chosen = int(self.sizes[best]), float(self.mean[best])
            return plots.by_size(
                self.sizes,
                self.mean,
                self.score,
                chosen,
                terms.noun(model),
                ax,
                self.standard_error,
            )
        marks = {"best": self.lambda_min, "one standard error": self.lambda_1se}
        name = f"held-out {self.score}"
        return plots.scores(self.lambdas, self.mean, self.standard_error, name, marks, ax)

    def __repr__(self) -> str:
        where = f"lambda_min = {self.lambda_min:.6g}, lambda_1se = {self.lambda_1se:.6g}"
        if self.path is None:
            where = f"size {len(self.best.active)}, size_1se = {self.size_1se}"
        ridge = "" if self.ridge is None else f", ridge = {self.ridge:g}"
        score = f"{self.score} {float(self.mean[self._risk.argmin()]):.6g}"
        return f"CrossValidation({len(self.scores)} folds, {score} at {where}{ridge})"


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
    sizes: Sequence[int] | None = None,
    sparsify: bool = False,
    kernels: Sequence[Any] | None = None,
    per_output: bool = False,
    move: bool = True,
    progress: bool = True,
) -> CrossValidation:
    """Select λ or the model size by cross-validation.

    For each fold, a grid of λ values or a list of sizes is fitted to the other folds, and scored on
    the held-out fold. The same candidates are also fitted to all the rows.

    Args:
        loss: a built-in loss, or a `ModuleLoss`.
        penalty: the penalty. The default is `Lasso()`.
        folds: the number of folds, a fold label for each row, a list of each fold's held-out rows,
            (train, test) index pairs, or a scikit-learn splitter. With a number, the rows are
            shuffled, and are stratified by class or by event.
        groups: a group label for each row. The rows of a group stay in the same fold.
        score: "deviance" (twice the mean loss), "error" (the misclassification rate), "auc",
            "concordance" (for `Cox`), or a function to minimize. The function receives the linear
            predictor, y and the normalised weights. Classes are numbered from 0.
        ridges: ridge strengths to try instead of the loss's own. All use the same folds.
        lambdas: the grid of λ, or its number of points, as for `trace`.
        lambda_min_ratio: the smallest λ of the grid, as a fraction of the first knot. With the
            default, a warning is issued if the score is still improving at the end of the grid.
        seed: the random seed for shuffling the rows.
        sizes: model sizes (numbers of nonzero terms) to try instead of a grid of λ.
        sparsify: whether to fit each size with `tp.sparsify`, instead of taking it from the path.
            `sparsify` is tuned again inside each fold, where it respects `groups` and any explicit
            `folds`.
        kernels: kernels to try instead of the loss's own. All use the same folds.
        per_output: with `sparsify`, whether each size applies to each class or output separately.
        move: with `sparsify`, whether a kernel's centres may move away from the training rows.
        progress: whether to show a progress bar if the computation takes over two seconds.

    Returns:
        A `CrossValidation`, with the scores of every fold and the models fitted to all the rows.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> import torchpath as tp
        >>> loss = tp.losses.LeastSquares(*load_diabetes(return_X_y=True))
        >>> tp.cross_validate(loss, folds=3, sizes=[1, 5], sparsify=True).size_1se
        5
    """
    binding.checked(loss, penalty)
    data = _data_of(loss)
    if not callable(score):
        inputs.choice("score", score, scores.NAMES)
    sizes = _sizes(sizes, sparsify, per_output)
    if lambdas is None:
        raise InputError(
            "lambdas must be a count or a sequence, because all folds use the same grid"
        )
    _check_kernels(kernels, data)
    ridges = None if ridges is None else _ridges(ridges, data)
    parts = _parts(data, folds, groups, seed, score)
    # The inner cross-validation of `sparsify` must keep dependent rows together too.
    inner = Splitting(groups=inputs.by_row("groups", groups, data.index))
    if not isinstance(folds, numbers.Integral):
        inner = inner._replace(folds=parts)
    candidates = CandidateModels(
        penalty, lambdas, lambda_min_ratio, sizes, sparsify, per_output, move, inner
    )

    fits = (len(parts) + 1) * len(ridges or [None]) * len(kernels or [None])
    with (
        delayed_bar("cross-validating", progress, total=fits, unit=" fits") as bar,
        public_errors(),
    ):
        trials = Trials(loss, data, parts, score, candidates, bar.update)
        best = _with_best_kernel(trials, kernels, ridges)
    if best.path and (curve := curve_of(best.path)).record.default_end:
        warn_at_the_edge("held-out", best._risk, curve, "pass a smaller lambda_min_ratio")
    return best


def _with_best_kernel(
    trials: Trials, kernels: Sequence[Any] | None, ridges: Sequence[float] | None
) -> CrossValidation:
    if kernels is None:
        return _with_best_ridge(trials, ridges)
    tried = []
    for kernel in kernels:
        result = _with_best_ridge(trials, ridges, kernel=kernel_functions.as_module(kernel))
        tried.append(replace(result, kernel=kernel))
    return replace(min(tried, key=_least_risk), by_kernel=tuple(tried))


def _with_best_ridge(
    trials: Trials, ridges: Sequence[float] | None, **changes: Any
) -> CrossValidation:
    if ridges is None:
        return _scored(trials, **changes)
    tried = {}
    for ridge in ridges:
        value = trials.parts.weights.new_tensor(ridge)
        tried[ridge] = replace(_scored(trials, ridge=value, **changes), ridge=ridge)
    return replace(min(tried.values(), key=_least_risk), by_ridge=tried)


def _scored(trials: Trials, **changes: Any) -> CrossValidation:
    path, solutions, table = trials.run(**changes)
    name = trials.score if isinstance(trials.score, str) else "score"
    return CrossValidation(path, table, name, solutions=tuple(solutions))


def _least_risk(result: CrossValidation) -> float:
    return float(result._risk.min())


def _data_of(loss: Loss) -> scores.DataLoss:
    """The loss that holds the rows."""
    data = unwrapped(loss)
    if not scores.holds_rows(data) or shards_of(loss):
        raise InputError(
            "loss must be a built-in loss that holds all its rows, so that they can be split "
            "into folds; for a model of your own, use tp.losses.ModuleLoss"
        )
    return data


def _parts(
    data: scores.DataLoss, folds: Any, groups: inputs.Data, seed: int, score: scores.Score
) -> Folds:
    """The weights of each fold's training rows and of its held-out rows."""
    assert data.weights is not None
    strata = strata_of(data)
    groups = inputs.by_row("groups", groups, data.index)
    folds = inputs.by_row("folds", folds, data.index)
    parts = split(folds, groups, strata, data.weights.double(), seed)
    for number, (train, test) in enumerate(parts):
        scores.check(score, data, train, test, f"fold {number}")
    return parts


def _sizes(sizes: Any, sparsify: bool, per_output: bool) -> list[int] | None:
    if sizes is not None:
        given = sizes if hasattr(sizes, "__iter__") else [sizes]
        sizes = sorted({inputs.count("sizes", size, 0) for size in given})
    if sizes == [] or (sparsify and sizes is None):
        raise InputError("give sizes=, a list of the numbers of terms to try")
    require_sparsify(sparsify, per_output)
    return cast(list[int] | None, sizes)


def _check_kernels(kernels: Sequence[Any] | None, data: scores.DataLoss) -> None:
    if kernels is None:
        return
    if not (getattr(data, "kernel", None) and isinstance(kernels, Sequence) and kernels):
        raise InputError("kernels must be a list of kernels, for a loss that has a kernel function")


def _ridges(ridges: Sequence[float], loss: scores.DataLoss) -> list[float]:
    linear = isinstance(loss, LinearModel)
    if not linear or objective_of(loss).smoothness is Smoothness.PIECEWISE_LINEAR:
        raise InputError(f"ridges does not apply to {type(loss).__name__}, which takes no ridge")
    values = inputs.dense("ridges", ridges, torch.device("cpu"))
    if values.ndim != 1 or not len(values):
        raise InputError(f"ridges must be a sequence of numbers, not {ridges!r}")
    inputs.require("ridges", values, values >= 0, "a ridge cannot be negative")
    return values.tolist()
