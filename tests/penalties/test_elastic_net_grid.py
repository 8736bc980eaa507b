"""The default grid of an elastic net goes on until its ridge is weak, in any units."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 4))
Y = X @ [2, 1, -1, 0.5] + RNG.standard_normal(200)
SLOPES = np.linalg.lstsq(np.c_[X, np.ones(200)], Y, rcond=None)[0][:4]


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1, 1e6), (1e-3, 1)])
def test_the_last_model_is_near_least_squares(x_unit, y_unit):
    penalty = tp.ElasticNet(0.2)
    path = tp.trace(losses.LeastSquares(X * x_unit, Y * y_unit), penalty, lambdas=10)
    paths = tp.trace(tp.Batch(losses.LeastSquares, X * x_unit, Y * y_unit), penalty, lambdas=10)
    assert_close(paths.lambdas, path.lambdas, rtol=1e-4, atol=0)
    last = path.at(path.lambdas[-1]).coef * x_unit / y_unit
    assert_close(last, torch.tensor(SLOPES), rtol=0.02, atol=0)


def test_cross_validation_reaches_the_noise_in_large_units():
    loss = losses.Huber(X, 1e5 * Y, delta=1e6)
    best = tp.cross_validate(loss, tp.ElasticNet(), folds=3, lambdas=10).best
    assert_close(best.coef / 1e5, torch.tensor(SLOPES), rtol=0.05, atol=0)


def test_an_end_that_the_user_gave_is_kept():
    loss = losses.LeastSquares(X, 1e6 * Y)
    lambdas = tp.trace(loss, tp.ElasticNet(), lambdas=3, lambda_min_ratio=0.01).lambdas
    assert float(lambdas[-1] / lambdas[0]) == pytest.approx(0.01)
