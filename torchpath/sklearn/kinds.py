"""What the classifiers, the regressors, the linear models and the kernel models each share."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets

from .. import inputs, kernels
from ..errors import InputError
from ..fitting.sizes import Shared, default_penalty
from ..losses.base import Loss
from ..penalties.base import Penalty
from ..results.solution import state_of
from .estimator import Estimator
from .parameters import arguments_of, with_arguments

_CPU = torch.device("cpu")


class LinearEstimator(Estimator):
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


class ClassifierEstimator(ClassifierMixin, Estimator):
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


class RegressorEstimator(RegressorMixin, Estimator):
    def predict(self, X: Any) -> np.ndarray:
        rows = self._rows(X)
        return self.solution_.predict(rows).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class KernelEstimator(Estimator):
    kernel: Any
    gamma: float | None
    standardize: bool
    ridge: float
    centres: Any = None

    def _options(self, weights: Any) -> dict[str, Any]:
        kernel = kernels.RBF() if self.kernel is None else self.kernel
        if self.gamma is not None:
            if arguments_of(kernel).get("gamma", 0) is not None:
                raise InputError(
                    "gamma is set, but the kernel already has a gamma or does not accept one; "
                    "leave the estimator's gamma as None"
                )
            kernel = with_arguments(kernel, {"gamma": self.gamma})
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
