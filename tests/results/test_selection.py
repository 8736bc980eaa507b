"""Budgets, and choices at the edge of what was searched."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import correlated, make_case

import torchpath as tp
from torchpath import losses


@pytest.mark.parametrize("name", ["Logistic", "Multinomial", "KernelLogistic", "GaussianGraphical"])
def test_a_budget_is_met_on_a_coarse_grid(name):
    loss, size = make_case(name, correlated(np.random.default_rng(0), 90, 20)).loss(), 7
    capped = tp.trace(loss, lambdas=2, max_active=size)
    assert capped.stop is tp.Stop.MAX_ACTIVE and capped.sizes[-1] == size
    between = tp.trace(loss, lambdas=2, lambda_min_ratio=0.02).with_size(size)
    knots = tp.trace(loss, lambda_min_ratio=0.02)
    for solution in (capped.with_size(size), between, tp.solve(loss, size=size)):
        assert len(solution.active) == size and solution.active == knots.at(solution.lam).active


def test_a_tie_gives_the_nearest_size_under_the_budget():
    S = np.eye(4) + 0.5 * np.eye(4)[[1, 0, 3, 2]]
    S[0, 2] = S[2, 0] = 0.6
    assert tp.solve(losses.GaussianGraphical.from_covariance(S, 50), size=2).active == [(0, 2)]


def test_an_edge_costs_what_foygel_and_drton_charge():
    path = tp.trace(make_case("GaussianGraphical").loss(), lambdas=6)
    extra = path.criterion("ebic", 0.3) - path.criterion("bic")
    assert_allclose(extra, 4 * 0.3 * np.log(6) * path.sizes.numpy())


def test_a_choice_at_the_default_end_is_reported():
    case = make_case("LeastSquares")
    loss = losses.LeastSquares(case.X * [1e5, 1, 1, 1, 1, 1], case.y + 99 * case.X[:, 0])
    with pytest.warns(UserWarning, match="still improving"):
        tp.trace(loss, lambdas=5).select()
    with pytest.warns(UserWarning, match="still improving"):
        tp.cross_validate(loss, folds=3, lambdas=5)


def test_weights_that_are_not_counts_are_reported():
    loss = make_case("Logistic", weights=np.full(60, 1 / 60)).loss()
    with pytest.warns(UserWarning, match="counts of rows"):
        tp.trace(loss, lambdas=3, lambda_min_ratio=0.1).select()
