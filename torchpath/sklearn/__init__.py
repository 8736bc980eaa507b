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

import warnings
from typing import Any, Self, cast

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import inputs, losses
from ..fitting.stopping import PastMinimum
from ..fitting.tracing import trace
from ..linalg.marginals import marginal_terms
from ..losses.base import Loss
from ..objectives.graphical import GraphObjective
from ..penalties.base import Penalty
from ..results.path import Path, curve_of
from .duplicates import MergedRows, merged_duplicates
from .estimator import GRID_POINTS, Estimator, aligned_groups, convertible
from .kinds import ClassifierEstimator, KernelEstimator, LinearEstimator, RegressorEstimator

# The public classes are defined here because pickles name them by this module.
__all__ = [
    "PathClassifier",
    "PathRegressor",
    "SparseKernelClassifier",
    "SparseKernelRegressor",
    "SparsePrecision",
]

_KERNEL_SIZE = 100
"""The default number of a regressor's support vectors."""


class PathRegressor(RegressorEstimator, LinearEstimator):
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
        groups = aligned_groups(groups, X)
        X, y, sample_weight = self._validated(
            X, y, sample_weight, y_numeric=True, multi_output=True
        )
        loss = losses.LeastSquares(X, y, **self._options(sample_weight))
        solution = self._choose(loss, self.penalty, groups)
        self.coef_ = solution.coef.numpy()
        intercept = solution.intercept.numpy().reshape(-1)
        self.intercept_ = intercept if y.ndim > 1 else float(intercept[0])
        return self


class PathClassifier(ClassifierEstimator, LinearEstimator):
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
        groups = aligned_groups(groups, X)
        X, codes, sample_weight = self._encode(X, y, sample_weight)
        loss: Any = losses.Multinomial(X, codes, **self._options(sample_weight))
        if len(loss.classes) == 2:
            loss = losses.Logistic(X, codes, **self._options(sample_weight))
        self.coef_ = self._keep(loss, self.penalty, groups)
        return self


class SparseKernelClassifier(ClassifierEstimator, KernelEstimator):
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
        groups = aligned_groups(groups, X)
        X, codes, sample_weight = self._encode(X, y, sample_weight)
        loss = losses.KernelLogistic(X, codes, **self._options(sample_weight))
        self._keep_support(X, self._keep(loss, self._penalty(loss), groups))
        return self


class SparseKernelRegressor(RegressorEstimator, KernelEstimator):
    """Kernel least squares with few support vectors, for y of shape (n,) or (n, targets).

    The arguments and attributes are the same as for `SparseKernelClassifier`, without
    `class_weight`. The defaults differ: this estimator fits the model of `tp.sparsify` with 100
    support vectors, or with one for each row if there are fewer rows. If `alpha` is given, it
    replaces that default size.
    """

    # `sparsify` is True by default, and scikit-learn's checks would call it as a method.
    _shows_sparsify = False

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
        groups = aligned_groups(groups, X)
        X, y, weights = self._validated(X, y, sample_weight, y_numeric=True, multi_output=True)
        merged = MergedRows(slice(None), weights, self._folds())
        names_rows = self.kernel == "precomputed" or np.ndim(self.centres) == 1
        if self._sparsifies and groups is None and not names_rows:
            merged = merged_duplicates(X, y, weights, self._folds())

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


class SparsePrecision(Estimator):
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
        groups = aligned_groups(groups, X)
        inputs.warn_of_categories(X)
        X = validate_data(self, convertible(X), ensure_min_samples=2, ensure_all_finite="allow-nan")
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
        path = trace(loss, penalty, lambdas=GRID_POINTS, stop=stop, progress=self.progress)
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
        return validate_data(self, convertible(X), reset=False, ensure_all_finite=finite)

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
