"""What has labels is matched by them, at every entry point."""

import numpy as np
import pandas as pd
import pytest
from problems import make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.losses import Binomial, LeastSquares
from torchpath.sklearn import PathRegressor

CASE = make_case("LeastSquares")
FRAME = pd.DataFrame(CASE.X, [f"row {i}" for i in range(60)], list("abcdef"))


def backwards(values):
    return pd.Series(values, FRAME.index)[::-1]


def test_series_in_a_batch():
    Y = np.stack([CASE.y, CASE.X[:, 4]])
    weights = 1.0 + np.arange(120).reshape(2, 60) % 7
    labelled = tp.Batch(
        LeastSquares, FRAME, [*map(backwards, Y)], weights=[*map(backwards, weights)]
    )
    for i, solution in enumerate(tp.solve(labelled, lam=0.05)):
        expected = tp.solve(LeastSquares(CASE.X, Y[i], weights=weights[i]), lam=0.05)
        assert_close(solution.coef, expected.coef, atol=1e-6, rtol=0)


def test_the_trials_of_a_batch():
    trials = 3 + np.arange(60)
    successes = 1.0 + 2 * (CASE.y > 0)
    found = tp.solve(tp.Batch(Binomial, FRAME, successes[None], trials=backwards(trials)), lam=1e-3)
    expected = tp.solve(Binomial(CASE.X, successes, trials), lam=1e-3)
    assert_close(found.coef[0], expected.coef, atol=1e-6, rtol=0)


def test_groups_after_another_parameter_is_set():
    groups = pd.Series([2, 0, 1, 1, 1, 0], list("fbcdea"))
    model = PathRegressor(0.2, penalty=tp.GroupLasso(groups))
    model.set_params(penalty__weights=[1.0, 2.0, 1.0]).fit(FRAME, CASE.y)
    expected = tp.solve(CASE.loss(), tp.GroupLasso([0, 0, 1, 1, 1, 2], [1.0, 2.0, 1.0]), lam=0.2)
    np.testing.assert_allclose(model.coef_, expected.coef, atol=1e-7)


def test_a_refusal_of_groups_does_not_blame_the_rows():
    with pytest.raises(tp.InputError, match=r"^(?!.*row).*groups"):
        tp.solve(CASE.loss(), tp.GroupLasso({"low": [0, 1, 2], "high": [3, 4, 5]}), lam=0.1)
