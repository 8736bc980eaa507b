"""Thin scikit-learn estimators.

Each fits at `alpha` (the library's λ) or with `size` terms. With neither, it takes the point of a
grid with the lowest information `criterion`; the grid is extended while that is at its end. With
`sparsify`, the model is that of `tp.sparsify` at the same size. `alpha_` is the λ used, and
`solution_` holds no training data. A search can set a penalty's or a kernel's own arguments, such
as `penalty__l1_ratio` and `kernel__gamma`.
"""

from __future__ import annotations

import inspect
import numbers
import warnings
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from . import inputs, kernels, losses
from .budgets.tuning.copies import row_hashes
from .errors import InputError, PathError
from .fitting.sizes import Shared, default_penalty, require_sparsify
from .fitting.solving import solve
from .fitting.sparsifying import sparsify
from .fitting.stopping import PastMinimum
from .fitting.tracing import trace
from .linalg.marginals import marginal_terms
from .losses.base import Loss
from .objectives.graphical import GraphObjective
from .penalties.base import Penalty
from .results.criteria import at_the_edge, warn_at_the_edge
from .results.path import Path, curve_of
from .results.solution import Solution, detached, state_of
from .validation.folds import split

__all__ = [
    "PathClassifier",
    "PathRegressor",
    "SparseKernelClassifier",
    "SparseKernelRegressor",
    "SparsePrecision",
]


_POINTS = 50
"""The points of a grid, and of each extension of it."""
_DEPTH = 1e-3
"""An extension of a grid reaches this share of the grid's end."""
_EXTENSIONS = 2
"""The most times that a grid is extended."""
_KERNEL_SIZE = 100
"""The default number of a regressor's support vectors."""
_CPU = torch.device("cpu")


def _arguments(part: Any) -> dict[str, Any]:
    """What a penalty or a kernel was made with, as far as it has kept that."""
    if not isinstance(part, Penalty | nn.Module):
        return {}
    names = [name for name in inspect.signature(type(part)).parameters if hasattr(part, name)]
    values = {name: getattr(part, name) for name in names}
    return {k: v.item() if type(v) is Tensor and v.ndim == 0 else v for k, v in values.items()}


def _changed(part: Any, changes: dict[str, Any]) -> Any:
    """A new penalty or kernel, with some other arguments."""
    given = _arguments(part) | changes
    named = inspect.signature(type(part)).parameters.values()
    for p in named:
        if p.name not in given and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            raise InputError(
                f"{type(part).__name__} does not keep its argument {p.name!r} under that name, so "
                f"a changed copy would lose it; set self.{p.name} in __init__"
            )
    return type(part)(**given)


def _plain(X: Any) -> Any:
    """X as it is, unless scikit-learn's conversion would drop a mask or misread duplicates."""
    inputs.require_unmasked("X", X)
    return X.tocsr() if hasattr(X, "tocsr") else X


def _by_row(groups: Any, X: Any) -> Any:
    """`groups`, in the order of X's rows if both have labels."""
    return inputs.by_row("groups", groups, inputs.row_labels(X))


class _Estimator(BaseEstimator):
    alpha: float | None
    criterion: str
    size: int | None = None
    per_output = False
    move = True
    cv: Any = 5
    progress = True
    _sparse = False
    _shows_sparsify = True

    @property
    def _sparsifies(self) -> bool:
        return bool(vars(self).get("sparsify"))

    @property
    def sparsify(self) -> bool:
        """Whether to sparsify. Absent unless set, as scikit-learn has a method of this name."""
        if not (self._sparsifies and self._shows_sparsify):
            raise AttributeError("read sparsify with get_params()")
        return vars(self)["sparsify"]

    @sparsify.setter
    def sparsify(self, value: bool) -> None:
        self.__dict__["sparsify"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {
            k: getattr(self, k) for k in inspect.signature(type(self)).parameters if k != "sparsify"
        }
        if "sparsify" in inspect.signature(type(self)).parameters:  # A subclass may lack it.
            params["sparsify"] = vars(self).get("sparsify", False)
        for owner in ("penalty", "kernel") if deep else ():
            part: Any = params.get(owner)
            inner = part.get_params() if hasattr(part, "get_params") else _arguments(part)
            params |= {f"{owner}__{k}": v for k, v in inner.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        for owner in ("penalty", "kernel"):
            part = params.get(owner, getattr(self, owner, None))
            if hasattr(part, "set_params"):
                continue
            keys = [key for key in params if key.startswith(f"{owner}__")]
            changes = {key.partition("__")[2]: params.pop(key) for key in keys}
            if unknown := set(changes) - set(_arguments(part)):
                raise InputError(
                    f"{owner} is {part!r}, which has no argument {unknown.pop()!r}; give the "
                    f"estimator a {owner} that has"
                )
            if changes:
                params[owner] = _changed(part, changes)
        return super().set_params(**params)

    def _size(self, loss: Any) -> int | None:
        return self.size

    def _folds(self) -> Any:
        return 5 if self.cv is None else self.cv

    @torch.no_grad()
    def _choose(
        self,
        loss: Loss,
        penalty: Penalty | str | None = None,
        groups: Any = None,
        folds: Any = None,
    ) -> Solution:
        if isinstance(penalty, str):
            inputs.choice("penalty", penalty, ["l1"])
            penalty = None
        if hasattr(self, "feature_names_in_"):
            vars(loss)["names"] = self.feature_names_in_.tolist()
        size = self._size(loss)
        if size is not None and self.alpha is not None:
            raise InputError("give alpha or size, not both")
        require_sparsify(self._sparsifies, self.per_output)
        if self.per_output and size is None:
            raise InputError("per_output needs a size, which it gives to each class or output")
        if groups is not None and not self._sparsifies:
            raise InputError("groups needs sparsify=True, since nothing else is cross-validated")

        if size is None:
            start = None if self.alpha is not None else self._best(loss, penalty)
            lam = self.alpha if start is None else start.lam
            solution = solve(loss, penalty, lam, start=start, progress=self.progress)
        if self._sparsifies:
            solution = sparsify(
                loss,
                penalty,
                size=len(solution.active) if size is None else size,
                per_output=self.per_output,
                move=self.move,
                folds=self._folds() if folds is None else folds,
                groups=groups,
                progress=self.progress,
            )
        elif size is not None:
            solution = solve(loss, penalty, size=size, progress=self.progress)
        self.solution_, self.alpha_ = detached(solution), solution.lam
        return self.solution_

    def _trace(self, loss: Loss, penalty: Penalty | None) -> Path:
        """The first grid on which the criterion's minimum is looked for."""
        return trace(loss, penalty, lambdas=_POINTS, progress=self.progress)

    def _best(self, loss: Loss, penalty: Penalty | None) -> Solution:
        path = self._trace(loss, penalty)
        for _ in range(_EXTENSIONS):
            if not at_the_edge(path.criterion(self.criterion), curve_of(path)):
                break
            end = _DEPTH * float(path.lambdas[-1])
            try:
                path = trace(
                    loss,
                    penalty,
                    start=path,
                    lambdas=_POINTS,
                    lambda_min=end,
                    progress=self.progress,
                )
            except PathError:
                break
        curve = curve_of(path)
        scores = path.criterion(self.criterion)
        warn_at_the_edge(self.criterion, scores, curve, "set alpha, or standardize=True")
        return curve.solution(curve.points[int(scores.argmin())])

    def _validated(self, X: Any, y: Any, weights: Any, **checks: Any) -> tuple[Any, Any, Any]:
        """Checked arrays, with any Series in the order of the rows."""
        inputs.require_unmasked("y", y)
        _, (y, weights) = inputs.by_rows(X, y=y, sample_weight=weights)
        inputs.warn_of_categories(X)
        X, y = validate_data(self, _plain(X), y, accept_sparse=self._sparse and "csr", **checks)
        if isinstance(weights, numbers.Real):
            inputs.number("sample_weight", weights, ends="()")
            weights = None  # Every row weighs the same.
        return X, y, weights

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, _plain(X), reset=False, accept_sparse=self._sparse and "csr")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._sparse
        return tags


class _Linear(_Estimator):
    _sparse = True

    def __init__(
        self,
        alpha: float | None = None,
        *,
        penalty: Penalty | str | None = "l1",
        criterion: str = "bic",
        fit_intercept: bool = True,
        standardize: bool = False,
        ridge: float = 0.0,
        size: int | None = None,
        sparsify: bool = False,
        per_output: bool = False,
        cv: Any = 5,
        progress: bool = True,
    ) -> None:
        self.cv = cv
        self.progress = progress
        self.size = size
        self.sparsify = sparsify
        self.per_output = per_output
        self.alpha = alpha
        self.penalty = penalty
        self.criterion = criterion
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.ridge = ridge

    def _options(self, weights: Any) -> dict[str, Any]:
        options = {"standardize": self.standardize, "ridge": self.ridge}
        return {"weights": weights, "intercept": self.fit_intercept, **options}


class _Classifier(ClassifierMixin, _Estimator):
    class_weight: Any = None

    def _encode(self, X: Any, y: Any, weights: Any) -> tuple[Any, np.ndarray, Any]:
        """X, the number of each row's class, and its weight times that of its class."""
        X, y, weights = self._validated(X, y, weights)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has only one class, but a classifier needs at least two")
        if self.class_weight is None:
            return X, codes, weights
        weights = inputs.sample_weights(weights, len(y), _CPU).numpy()
        if self.class_weight != "balanced":
            # A criterion reads weights as counts of rows, and class weights add no rows.
            scaled = weights * compute_sample_weight(self.class_weight, y)
            return X, codes, scaled * (weights.sum() / (scaled.sum() or 1.0))
        totals = np.bincount(codes, weights)
        shares = totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, 1)
        return X, codes, weights * shares[codes]

    def _keep(self, loss: Any, penalty: Penalty | str | None, groups: Any) -> np.ndarray:
        """Fit, and return the coefficients with one row per output."""
        self.classes_ = self.classes_[loss.classes]  # A class of zero weight is not in the model.
        solution = self._choose(loss, penalty, groups)
        self.intercept_ = solution.intercept.numpy().reshape(-1)
        return np.atleast_2d(solution.coef.numpy())

    def decision_function(self, X: Any) -> np.ndarray:
        rows = self._rows(X)
        return self.solution_.decision_function(rows).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        rows = self._rows(X)
        return self.solution_.predict_proba(rows).numpy()

    def predict(self, X: Any) -> np.ndarray:
        score = self.decision_function(X)
        return self.classes_[score.argmax(1) if score.ndim == 2 else (score > 0).astype(int)]


class _Regressor(RegressorMixin, _Estimator):
    def predict(self, X: Any) -> np.ndarray:
        rows = self._rows(X)
        return self.solution_.predict(rows).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class PathRegressor(_Regressor, _Linear):
    """Penalised least squares, for y of shape (n,) or (n, targets).

    Args:
        alpha: the strength of the penalty; None to choose it by `criterion`.
        penalty: any of torchpath's, or "l1" for the lasso.
        criterion: "aic", "bic" or "ebic".
        fit_intercept: whether to fit an unpenalised intercept.
        standardize: apply the penalty to columns of unit variance.
        ridge: adds ridge·‖β‖² to the loss.
        size: in place of `alpha`, the number of weights or groups.
        sparsify: whether to fit `tp.sparsify`'s model of that size, which is more accurate.
        per_output: with `sparsify`, whether `size` counts the weights of each target or class.
        cv: with `sparsify`, the `folds` that tune it: a count, a splitter or index pairs. The
            `groups` of `fit` keep rows together in a fold.
        progress: whether a fit of over two seconds shows a bar.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        groups = _by_row(groups, X)
        X, y, sample_weight = self._validated(
            X, y, sample_weight, y_numeric=True, multi_output=True
        )
        loss = losses.LeastSquares(X, y, **self._options(sample_weight))
        solution = self._choose(loss, self.penalty, groups)
        self.coef_ = solution.coef.numpy()
        intercept = solution.intercept.numpy().reshape(-1)
        self.intercept_ = intercept if y.ndim > 1 else float(intercept[0])
        return self


class PathClassifier(_Classifier, _Linear):
    """Penalised logistic or softmax regression.

    `class_weight` is None, "balanced", or a dictionary from classes to weights. The other arguments
    are those of `PathRegressor`.
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        penalty: Penalty | str | None = "l1",
        criterion: str = "bic",
        fit_intercept: bool = True,
        standardize: bool = False,
        ridge: float = 0.0,
        class_weight: Any = None,
        size: int | None = None,
        sparsify: bool = False,
        per_output: bool = False,
        cv: Any = 5,
        progress: bool = True,
    ) -> None:
        self.cv = cv
        self.progress = progress
        self.size = size
        self.sparsify = sparsify
        self.per_output = per_output
        self.alpha = alpha
        self.penalty = penalty
        self.criterion = criterion
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.ridge = ridge
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        groups = _by_row(groups, X)
        X, codes, sample_weight = self._encode(X, y, sample_weight)
        loss: Any = losses.Multinomial(X, codes, **self._options(sample_weight))
        if len(loss.classes) == 2:
            loss = losses.Logistic(X, codes, **self._options(sample_weight))
        self.coef_ = self._keep(loss, self.penalty, groups)
        return self


class _Kernel(_Estimator):
    kernel: Any
    gamma: float | None
    standardize: bool
    ridge: float
    centres: Any = None

    def _options(self, weights: Any) -> dict[str, Any]:
        kernel = kernels.RBF() if self.kernel is None else self.kernel
        if self.gamma is not None:
            if _arguments(kernel).get("gamma", 0) is not None:
                raise InputError(
                    "gamma is given beside a kernel that has its own or takes none; drop one"
                )
            kernel = _changed(kernel, {"gamma": self.gamma})
        options = {"standardize": self.standardize, "ridge": self.ridge, "centres": self.centres}
        return {"kernel": kernel, "weights": weights, **options}

    def _penalty(self, loss: Loss) -> Penalty:
        budgeted = self._sparsifies or self.size is not None
        return default_penalty(loss, Shared.SUPPORT_VECTORS if budgeted else Shared.NOTHING)

    def _keep_support(self, X: np.ndarray, coef: np.ndarray) -> None:
        used = np.flatnonzero(coef.any(0))
        on_rows = getattr(state_of(self.solution_).parametrization, "on_rows", True)
        self.support_ = used if on_rows else None
        self.support_vectors_ = X[used] if on_rows else self.solution_.centres.numpy()
        self.dual_coef_ = coef[:, used]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


class SparseKernelClassifier(_Classifier, _Kernel):
    """Kernel logistic regression with few support vectors.

    `kernel` and `centres` are as in `KernelLogistic`, and the kernel is by default an RBF. `gamma`
    sets its inverse bandwidth, if it has none yet. `size` counts support vectors. `sparsify` moves
    them off the training rows, and then `support_` is None, unless `move` is false. The other
    arguments are those of `PathClassifier`.
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        kernel: Any = None,
        gamma: float | None = None,
        criterion: str = "aic",
        standardize: bool = False,
        ridge: float = 0.0,
        class_weight: Any = None,
        size: int | None = None,
        sparsify: bool = False,
        move: bool = True,
        centres: Any = None,
        cv: Any = 5,
        progress: bool = True,
    ) -> None:
        self.size = size
        self.sparsify = sparsify
        self.move = move
        self.class_weight = class_weight
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.criterion = criterion
        self.standardize = standardize
        self.ridge = ridge
        self.centres = centres
        self.cv = cv
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        groups = _by_row(groups, X)
        X, codes, sample_weight = self._encode(X, y, sample_weight)
        loss = losses.KernelLogistic(X, codes, **self._options(sample_weight))
        self._keep_support(X, self._keep(loss, self._penalty(loss), groups))
        return self


class SparseKernelRegressor(_Regressor, _Kernel):
    """Kernel least squares with few support vectors, for y of shape (n,) or (n, targets).

    The arguments are those of `SparseKernelClassifier`, but by default it fits `tp.sparsify`'s
    model with 100 support vectors, or with one for each row if the rows are fewer. An `alpha`
    takes the place of that default size.
    """

    _shows_sparsify = False  # It is on by default, and scikit-learn's checks would call it.

    def __init__(
        self,
        alpha: float | None = None,
        *,
        kernel: Any = None,
        gamma: float | None = None,
        criterion: str = "aic",
        standardize: bool = False,
        ridge: float = 0.0,
        size: int | None = _KERNEL_SIZE,
        sparsify: bool = True,
        move: bool = True,
        centres: Any = None,
        cv: Any = 5,
        progress: bool = True,
    ) -> None:
        self.size = size
        self.sparsify = sparsify
        self.move = move
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.criterion = criterion
        self.standardize = standardize
        self.ridge = ridge
        self.centres = centres
        self.cv = cv
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        groups = _by_row(groups, X)
        X, y, weights = self._validated(X, y, sample_weight, y_numeric=True, multi_output=True)
        merged = _Merged(slice(None), weights, self._folds())
        names_rows = self.kernel == "precomputed" or np.ndim(self.centres) == 1
        if self._sparsifies and groups is None and not names_rows:
            merged = _merged_copies(X, y, weights, self._folds())

        rows = merged.rows
        loss = losses.LeastSquares(X[rows], y[rows], **self._options(merged.weights))
        solution = self._choose(loss, self._penalty(loss), groups, merged.folds)
        self.intercept_ = solution.intercept.numpy().reshape(-1)
        self._keep_support(X[rows], np.atleast_2d(solution.coef.numpy()))
        if self.support_ is not None:
            self.support_ = np.arange(len(y))[rows][self.support_]
        return self

    def _size(self, loss: Any) -> int | None:
        if self.size is None or (self.alpha is not None and self.size == _KERNEL_SIZE):
            return None
        candidates = (loss.weights > 0).sum() if loss.centres is None else len(loss.centres)
        return min(inputs.count("size", self.size, 0), int(candidates))


class _Merged(NamedTuple):
    """The places of the distinct rows, their total weights, and the folds in terms of them."""

    rows: np.ndarray | slice
    weights: Any
    folds: Any


def _merged_copies(X: np.ndarray, y: np.ndarray, weights: Any, folds: Any) -> _Merged:
    """Merge identical rows and put them in a fixed order, unless each row counts just once.

    Minibatches are drawn by the rows' places. Only so does a weight of 2 give the very same model
    as a repeated row, which scikit-learn requires.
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
        return _Merged(slice(None), weights, pairs or folds)

    rows = counted[first]
    totals = np.bincount(copy_of.ravel(), counts.numpy()[counted])
    return _Merged(rows, totals, [(a[rows], b[rows]) for a, b in pairs] or folds)


class SparsePrecision(_Estimator):
    """The graphical lasso, with scikit-learn's `precision_`, `covariance_` and `location_`.

    With neither `alpha` nor `size`, the path ends a few points after the minimum of `criterion`.
    `standardize`, `penalize_diagonal` and `missing` are those of `GaussianGraphical`, and `size`
    counts edges. `cv` and `progress` are as in `PathRegressor`.
    """

    penalize_diagonal = False
    missing: str | None = None

    def __init__(
        self,
        alpha: float | None = None,
        *,
        criterion: str = "ebic",
        standardize: bool = False,
        penalize_diagonal: bool = False,
        size: int | None = None,
        sparsify: bool = False,
        missing: str | None = None,
        cv: Any = 5,
        progress: bool = True,
    ) -> None:
        self.cv = cv
        self.progress = progress
        self.missing = missing
        self.size = size
        self.sparsify = sparsify
        self.penalize_diagonal = penalize_diagonal
        self.alpha = alpha
        self.criterion = criterion
        self.standardize = standardize

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        groups = _by_row(groups, X)
        inputs.warn_of_categories(X)
        X = validate_data(self, _plain(X), ensure_min_samples=2, ensure_all_finite="allow-nan")
        options: dict[str, Any] = {
            "missing": self.missing,
            "standardize": self.standardize,
            "penalize_diagonal": self.penalize_diagonal,
        }
        solution = self._choose(losses.GaussianGraphical(X, **options), groups=groups)
        self.precision_, self.location_ = solution.coef.numpy(), solution.intercept.numpy()
        self.covariance_ = np.linalg.inv(self.precision_)
        return self

    def _trace(self, loss: Loss, penalty: Penalty | None) -> Path:
        stop = PastMinimum(self.criterion)
        path = trace(loss, penalty, lambdas=_POINTS, stop=stop, progress=self.progress)
        problem = curve_of(path).problem
        assert problem is not None
        if (column := cast(GraphObjective, problem.objective).dependent_variable) is not None:
            warnings.warn(
                f"column {column} of X is a combination of earlier ones, so the likelihood has no "
                f"maximum and {self.criterion} may choose too many edges; drop it, or set size",
                stacklevel=2,
            )
        return path

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        finite = "allow-nan" if self.missing else True
        return validate_data(self, _plain(X), reset=False, ensure_all_finite=finite)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing is not None
        return tags

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of the rows. A row with gaps counts by its observed entries."""
        rows = self._rows(X)
        return float(self.solution_.decision_function(rows).mean())

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row from `location_`, as in scikit-learn."""
        centred = self._rows(X) - self.location_
        distances, _ = marginal_terms(torch.from_numpy(centred), torch.from_numpy(self.precision_))
        return distances.numpy()
