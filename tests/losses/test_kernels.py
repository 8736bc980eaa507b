"""A kernel as the design matrix of any linear model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import make_case
from sklearn.metrics.pairwise import rbf_kernel
from torch.testing import assert_close

import torchpath as tp

NAMES = [
    "LeastSquares",
    "Quantile",
    "Hinge",
    "Poisson",
    "Cox",
    "Multinomial",
    "Huber",
    "PanelCount",
]


def pair(name, **options):
    """A case with a kernel, and the same case on its Gram matrix."""
    case = make_case(name)
    gram = replace(case, X=rbf_kernel(case.X, gamma=0.2))
    return replace(case, options=case.options | {"kernel": tp.kernels.RBF(0.2), **options}), gram


@pytest.mark.parametrize("name", NAMES)
def test_it_is_the_lasso_on_the_gram_matrix(name, tmp_path):
    case, gram = pair(name)
    path, expected = (tp.trace(c.loss(), lambda_min_ratio=0.2) for c in (case, gram))
    assert_close(path.lambdas, expected.lambdas)
    lam, new = 1.01 * path.lambdas[-1], case.X[:7] + 0.3
    right = expected.at(lam).decision_function(rbf_kernel(new, case.X, gamma=0.2))
    path.save(tmp_path / "path")
    assert_close(path.at(lam).decision_function(new), right)
    assert_close(path.at(lam).module()(torch.tensor(new)), right)
    assert_close(
        tp.load(tmp_path / "path").at(lam).decision_function(new), right, rtol=0, atol=1e-5
    )
    cv = tp.cross_validate(case.loss(), folds=3, lambdas=4, lambda_min_ratio=0.1)
    assert cv.scores.isfinite().all()


@pytest.mark.parametrize("centres", [[3, 8, 21, 40, 55], np.arange(60) % 7 == 0, 9])
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_only_centres_are_support_vectors(centres, ridge):
    case, _ = pair("LeastSquares", centres=centres, ridge=ridge)
    loss = case.loss()
    weights = np.full(60, np.inf)
    weights[loss.centres] = 1
    whole = pair("LeastSquares", ridge=ridge)[0].loss()
    path, expected = tp.trace(loss), tp.trace(whole, tp.Lasso(weights))
    assert len(loss.centres) == (5 if isinstance(centres, list) else 9)
    assert_close(path.lambdas, expected.lambdas)
    assert_close(path.select().predict(case.X), expected.select().predict(case.X))


def test_a_function_of_arrays_is_a_kernel():
    case, _ = pair("LeastSquares")
    loss = tp.losses.LeastSquares(case.X, case.y, kernel=lambda a, b: rbf_kernel(a, b, 0.2))
    ours, expected = (tp.solve(each, lam=0.02) for each in (loss, case.loss()))
    assert_close(ours.predict(case.X + 1), expected.predict(case.X + 1))


def test_what_is_no_kernel_is_refused():
    case = make_case("LeastSquares")
    with pytest.raises(tp.InputError, match="symmetric"):
        tp.trace(tp.losses.LeastSquares(case.X, case.y, kernel=lambda a, b: a @ (b + 1).T))
    with pytest.raises(tp.InputError, match="kernel="):
        tp.losses.LeastSquares(case.X, case.y, centres=5)
