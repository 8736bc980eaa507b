"""Where the path of a graph ends when a criterion chooses its size."""

import numpy as np
import pytest
from problems import correlated
from sklearn.covariance import EmpiricalCovariance

import torchpath as tp
from torchpath.fitting.stopping import PastMinimum
from torchpath.losses import GaussianGraphical
from torchpath.sklearn import SparsePrecision


@pytest.mark.parametrize("criterion", ["bic", "ebic"])
def test_the_path_ends_early_with_the_same_choice(criterion):
    loss = GaussianGraphical(correlated(np.random.default_rng(0), 150, 60, 0.6), standardize=True)
    whole = tp.trace(loss, lambdas=60, lambda_min_ratio=0.03)
    short = tp.trace(loss, lambdas=60, lambda_min_ratio=0.03, stop=PastMinimum(criterion))
    assert short.sizes[-1] < whole.sizes[-1] / 2
    assert short.select(criterion).active == whole.select(criterion).active != []


def test_a_criterion_that_rises_at_first_is_followed_to_its_minimum():
    loss = GaussianGraphical(correlated(np.random.default_rng(0), 300, 40, 0.6), standardize=True)
    path = tp.trace(loss, lambdas=80, lambda_min_ratio=0.1, stop=PastMinimum("ebic"))
    scores = path.criterion("ebic")
    assert (scores[:5].diff() > 0).all()
    assert {(j, j + 1) for j in range(39)} <= set(path.select("ebic").active)


def test_a_repeated_column_is_named_and_brings_no_noise():
    X = np.random.default_rng(0).standard_normal((100, 8))
    with pytest.warns(UserWarning, match="column 8 of X is a combination"):
        edges = SparsePrecision().fit(np.c_[X, X[:, 0]]).solution_.active
    assert (0, 8) in edges and len(edges) <= 5


def test_mahalanobis_distances():
    X = 3 + correlated(np.random.default_rng(0), 80, 5)
    wanted = EmpiricalCovariance().fit(X).mahalanobis(X[:9])
    np.testing.assert_allclose(SparsePrecision(0.0).fit(X).mahalanobis(X[:9]), wanted, rtol=1e-8)
