"""Estimators with scikit-learn's interface.

Each estimator fits a model with regularization strength `alpha` (the library's λ), or a model with
`size` nonzero terms. If neither is given, it selects the point of a grid of λ values with the
lowest information `criterion`. The grid is extended, at most twice, if the minimum is at its end.
With `sparsify=True`, it fits the model of `tp.sparsify` at the same size instead.

After fitting, `alpha_` is the λ that was used, and `solution_` is the `Solution` without the
training data. A grid search can set the arguments of the penalty or the kernel, such as
`penalty__l1_ratio` and `kernel__gamma`.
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
"""Number of points in a grid, and in each extension of it."""
_DEPTH = 1e-3
"""Each extension of a grid lowers the smallest λ by this factor."""
_EXTENSIONS = 2
"""The most times that a grid is extended."""
_KERNEL_SIZE = 100
"""The default number of a regressor's support vectors."""
_CPU = torch.device("cpu")


def _arguments(part: Any) -> dict[str, Any]:
    """The constructor arguments of a penalty or a kernel that it stores as attributes."""
    if not isinstance(part, Penalty | nn.Module):
        return {}
    names = [name for name in inspect.signature(type(part)).parameters if hasattr(part, name)]
    values = {name: getattr(part, name) for name in names}
    return {k: v.item() if type(v) is Tensor and v.ndim == 0 else v for k, v in values.items()}


def _changed(part: Any, changes: dict[str, Any]) -> Any:
    """A copy of a penalty or a kernel, with `changes` applied to its constructor arguments."""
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
    """Prepare X for scikit-learn's conversion, which would drop a mask or misread duplicates."""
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
        """Whether to use `tp.sparsify`.

        The attribute exists only when it is True, because scikit-learn has a method of this name.
        """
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
                    f"estimator a {owner} that accepts this argument"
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
            raise InputError(
                "per_output needs a size, which is then the number of weights per class or output"
            )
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
        """Validate the arrays, after aligning any Series with the rows of X."""
        inputs.require_unmasked("y", y)
        _, (y, weights) = inputs.by_rows(X, y=y, sample_weight=weights)
        inputs.warn_of_categories(X)
        X, y = validate_data(self, _plain(X), y, accept_sparse=self._sparse and "csr", **checks)
        if isinstance(weights, numbers.Real):
            inputs.number("sample_weight", weights, ends="()")
            weights = None  # Equal weights are the same as no weights.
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
        """Return X, each row's class index, and its sample weight times its class weight."""
        X, y, weights = self._validated(X, y, weights)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has only one class, but a classifier needs at least two")
        if self.class_weight is None:
            return X, codes, weights
        weights = inputs.sample_weights(weights, len(y), _CPU).numpy()
        if self.class_weight != "balanced":
            # Information criteria treat weights as row counts, so the total weight is preserved.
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
    """Linear regression with a sparsity penalty, for one or several targets.

    It minimizes the mean of ½‖y − Xβ − intercept‖², plus alpha·penalty(β) + ridge·‖β‖².

    Args:
        alpha: the regularization strength. If both `alpha` and `size` are None, it is selected by
            `criterion`.
        penalty: a torchpath penalty, or "l1" for the lasso.
        criterion: the information criterion that selects `alpha`: "aic", "bic" or "ebic".
        fit_intercept: whether to fit an unpenalised intercept.
        standardize: whether to apply the penalty to columns scaled to unit variance.
        ridge: the strength of the ridge term.
        size: the number of nonzero weights or groups, as an alternative to `alpha`.
        sparsify: whether to fit the model of `tp.sparsify`, which is usually more accurate than the
            penalised model of the same size.
        per_output: whether `size` is the number of weights for each target or class, and not the
            total. It needs `sparsify=True`.
        cv: the cross-validation folds that tune `sparsify`: a number of folds, a scikit-learn
            splitter, or (train, test) index pairs. Pass `groups` to `fit` to keep related rows in
            the same fold.
        progress: whether to show a progress bar if fitting takes over two seconds.

    Attributes:
        coef_: the coefficients, of shape (features,) or (targets, features).
        intercept_: the intercept: a number, or an array if y has two dimensions.
        alpha_: the regularization strength that was used.
        solution_: the fitted `Solution`.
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
    """Logistic regression with a sparsity penalty, or softmax regression for over two classes.

    It minimizes the mean cross-entropy, plus alpha·penalty(β) + ridge·‖β‖². The arguments that are
    not listed here are the same as for `PathRegressor`.

    Args:
        class_weight: None, "balanced", or a dictionary that maps classes to weights.

    Attributes:
        classes_: the class labels, in sorted order.
        coef_: the coefficients, of shape (1, features) for two classes, and otherwise (classes,
            features).
        intercept_: one intercept for each row of `coef_`.
        alpha_: the regularization strength that was used.
        solution_: the fitted `Solution`.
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
                    "gamma is set, but the kernel already has a gamma or does not accept one; "
                    "leave the estimator's gamma as None"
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

    The arguments that are not listed here are the same as for `PathClassifier`.

    Args:
        kernel: the kernel, as for `KernelLogistic`. The default is an RBF kernel.
        gamma: the inverse bandwidth, for a kernel whose own `gamma` is None.
        size: the number of support vectors, as an alternative to `alpha`.
        move: whether `sparsify` may optimize the positions of the support vectors. If False, they
            remain training rows.
        centres: the candidates for support vectors, as for `KernelLogistic`.

    Attributes:
        support_: the indices of the support vectors among the training rows, or None if they are
            not training rows.
        support_vectors_: the support vectors.
        dual_coef_: their coefficients, of shape (outputs, support vectors).
        intercept_: one intercept for each output.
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

    The arguments and attributes are the same as for `SparseKernelClassifier`, without
    `class_weight`. The defaults differ: this estimator fits the model of `tp.sparsify` with 100
    support vectors, or with one for each row if there are fewer rows. If `alpha` is given, it
    replaces that default size.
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
    """The indices of the distinct rows, their total weights, and the folds over these rows."""

    rows: np.ndarray | slice
    weights: Any
    folds: Any


def _merged_copies(X: np.ndarray, y: np.ndarray, weights: Any, folds: Any) -> _Merged:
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
        return _Merged(slice(None), weights, pairs or folds)

    rows = counted[first]
    totals = np.bincount(copy_of.ravel(), counts.numpy()[counted])
    return _Merged(rows, totals, [(a[rows], b[rows]) for a, b in pairs] or folds)


class SparsePrecision(_Estimator):
    """Sparse inverse covariance estimation with the graphical lasso.

    It minimizes tr(SΩ) − log det Ω + alpha·Σ|Ωᵢⱼ| over the precision matrix Ω, where S is the
    sample covariance and the sum is over i ≠ j.

    Args:
        alpha: the regularization strength. If both `alpha` and `size` are None, it is selected by
            `criterion`, and the path is stopped a few points after the minimum.
        criterion: the information criterion that selects `alpha`: "aic", "bic" or "ebic".
        standardize: whether to apply the penalty on the correlation scale.
        penalize_diagonal: whether the penalty includes the diagonal of Ω.
        size: the number of edges, as an alternative to `alpha`.
        sparsify: whether to fit the model of `tp.sparsify` with the same number of edges.
        missing: "pairwise" allows NaN for missing values, as in `GaussianGraphical`.
        cv: the cross-validation folds that tune `sparsify`, as for `PathRegressor`.
        progress: whether to show a progress bar if fitting takes over two seconds.

    Attributes:
        precision_: the estimated precision matrix.
        covariance_: its inverse.
        location_: the estimated mean.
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
        """The mean log density of the rows. Missing entries are marginalized out."""
        rows = self._rows(X)
        return float(self.solution_.decision_function(rows).mean())

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row from `location_`, as in scikit-learn."""
        centred = self._rows(X) - self.location_
        distances, _ = marginal_terms(torch.from_numpy(centred), torch.from_numpy(self.precision_))
        return distances.numpy()
