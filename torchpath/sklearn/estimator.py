"""The base class of all the estimators."""

from __future__ import annotations

import numbers
from typing import Any

import torch
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import inputs
from ..errors import InputError, PathError
from ..fitting.sizes import require_sparsify
from ..fitting.solving import solve
from ..fitting.sparsifying import sparsify
from ..fitting.tracing import trace
from ..losses.base import Loss
from ..penalties.base import Penalty
from ..results.criteria import at_the_edge, warn_at_the_edge
from ..results.path import Path, curve_of
from ..results.solution import Solution, detached
from .parameters import NestedParameters

GRID_POINTS = 50
"""Number of points in a grid, and in each extension of it."""
_DEPTH = 1e-3
"""Each extension of a grid lowers the smallest λ by this factor."""
_EXTENSIONS = 2
"""The most times that a grid is extended."""


def convertible(X: Any) -> Any:
    """Prepare X for scikit-learn's conversion, which would drop a mask or misread duplicates."""
    inputs.require_unmasked("X", X)
    return X.tocsr() if hasattr(X, "tocsr") else X


def aligned_groups(groups: Any, X: Any) -> Any:
    """`groups`, in the order of X's rows if both have labels."""
    return inputs.by_row("groups", groups, inputs.row_labels(X))


class Estimator(NestedParameters):
    """Validates the data, selects λ or the size, and fits."""

    alpha: float | None
    criterion: str
    size: int | None = None
    per_output = False
    move = True
    cv: Any = 5
    progress = True
    _sparse = False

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
        return trace(loss, penalty, lambdas=GRID_POINTS, progress=self.progress)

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
                    lambdas=GRID_POINTS,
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
        X, y = validate_data(
            self, convertible(X), y, accept_sparse=self._sparse and "csr", **checks
        )
        if isinstance(weights, numbers.Real):
            inputs.number("sample_weight", weights, ends="()")
            weights = None  # Equal weights are the same as no weights.
        return X, y, weights

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(
            self, convertible(X), reset=False, accept_sparse=self._sparse and "csr"
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._sparse
        return tags
