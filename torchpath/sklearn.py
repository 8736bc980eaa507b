"""Thin scikit-learn estimators.

Each fits at `alpha` (the library's λ), or, if that is None, at the point of a grid with the lowest
information `criterion`. `alpha_` is the λ used, and `solution_` holds no training data.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from . import kernels, losses
from .errors import InputError
from .fitting.solving import solve
from .fitting.tracing import trace
from .losses.base import Loss
from .penalties.base import Penalty
from .results.solution import Solution, detached

__all__ = ["PathClassifier", "PathRegressor", "SparseKernelClassifier", "SparsePrecision"]


class _Estimator(BaseEstimator):
    alpha: float | None
    criterion: str
    _sparse = False

    def _choose(self, loss: Loss, penalty: Penalty | None = None) -> Solution:
        if self.alpha is None:
            solution = trace(loss, penalty, lambdas=50, progress=False).select(self.criterion)
            solution = solve(loss, penalty, solution.lam, start=solution)
        else:
            solution = solve(loss, penalty, self.alpha)
        self.solution_ = detached(solution)
        self.alpha_ = solution.lam
        return self.solution_

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, accept_sparse=self._sparse and "csr")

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
        penalty: Penalty | None = None,
        criterion: str = "bic",
        fit_intercept: bool = True,
        standardize: bool = False,
        ridge: float = 0.0,
    ) -> None:
        self.alpha, self.penalty, self.criterion = alpha, penalty, criterion
        self.fit_intercept, self.standardize, self.ridge = fit_intercept, standardize, ridge

    def _options(self, weights: Any) -> dict[str, Any]:
        options = {"standardize": self.standardize, "ridge": self.ridge}
        return {"weights": weights, "intercept": self.fit_intercept, **options}


class _Classifier(ClassifierMixin, _Estimator):
    def _encode(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        X, y = validate_data(self, X, y, accept_sparse=self._sparse and "csr")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has only one class, but a classifier needs at least two")
        return X, codes

    def _keep(self, loss: Any, penalty: Penalty | None) -> np.ndarray:
        """Fit, and return the coefficients with one row per output."""
        self.classes_ = self.classes_[loss.classes]  # A class of zero weight is not in the model.
        solution = self._choose(loss, penalty)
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


class PathRegressor(RegressorMixin, _Linear):
    """Penalised least squares; `penalty` is by default the lasso."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        loss = losses.LeastSquares(X, y, **self._options(sample_weight))
        solution = self._choose(loss, self.penalty)
        self.coef_, self.intercept_ = solution.coef.numpy(), float(solution.intercept)
        return self

    def predict(self, X: Any) -> np.ndarray:
        rows = self._rows(X)
        return self.solution_.predict(rows).numpy()


class PathClassifier(_Classifier, _Linear):
    """Penalised logistic or softmax regression; `penalty` is by default the lasso."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, codes = self._encode(X, y)
        loss: Any = losses.Multinomial(X, codes, **self._options(sample_weight))
        if len(loss.classes) == 2:
            loss = losses.Logistic(X, codes, **self._options(sample_weight))
        self.coef_ = self._keep(loss, self.penalty)
        return self


class SparseKernelClassifier(_Classifier):
    """Support vector pursuit. `kernel` is as in `KernelLogistic`, or an RBF with `gamma`."""

    def __init__(
        self,
        alpha: float | None = None,
        *,
        kernel: Any = None,
        gamma: float | None = None,
        criterion: str = "aic",
        standardize: bool = False,
        ridge: float = 0.0,
    ) -> None:
        self.alpha, self.kernel, self.gamma, self.criterion = alpha, kernel, gamma, criterion
        self.standardize, self.ridge = standardize, ridge

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, codes = self._encode(X, y)
        kernel = kernels.RBF(self.gamma) if self.kernel is None else self.kernel
        options = {"weights": sample_weight, "standardize": self.standardize, "ridge": self.ridge}
        coef = self._keep(losses.KernelLogistic(X, codes, kernel=kernel, **options), None)
        self.support_ = np.flatnonzero(coef.any(0))
        self.support_vectors_, self.dual_coef_ = X[self.support_], coef[:, self.support_]
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


class SparsePrecision(_Estimator):
    """The graphical lasso. `score` is the mean log density of the rows."""

    def __init__(
        self, alpha: float | None = None, *, criterion: str = "ebic", standardize: bool = False
    ) -> None:
        self.alpha, self.criterion, self.standardize = alpha, criterion, standardize

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, ensure_min_samples=2)
        solution = self._choose(losses.GaussianGraphical(X, standardize=self.standardize))
        self.precision_, self.location_ = solution.coef.numpy(), solution.intercept.numpy()
        self.covariance_ = np.linalg.inv(self.precision_)
        return self

    def score(self, X: Any, y: Any = None) -> float:
        rows = self._rows(X)
        return float(self.solution_.decision_function(rows).mean())
