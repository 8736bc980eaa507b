"""`sparsify` skips cross-validation by the information in the rows, and not by their number."""

import math

import numpy as np
import pytest
import routes
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.budgets.tuning.lasso import LassoValidation

rng = np.random.default_rng(13)
X = rng.standard_normal((3000, 12))
signal = X[:, 0] - X[:, 1]
noise = rng.logistic(size=3000)
y = signal + noise / 2


@pytest.fixture
def validated(monkeypatch):
    """A list that gets an entry whenever cross-validation starts."""
    calls = []
    start = LassoValidation.__init__
    monkeypatch.setattr(LassoValidation, "__init__", lambda *args: calls.append(1) or start(*args))
    return calls


@pytest.mark.parametrize(
    "loss",
    [
        lambda: losses.LeastSquares(X, 1e-6 * y),
        lambda: losses.Logistic(X, signal + noise > 0),
        lambda: losses.GaussianGraphical(np.c_[X[:, :4], y]),
    ],
)
def test_plentiful_rows_need_no_teacher_and_lose_nothing(validated, loss):
    skipped = tp.sparsify(loss(), size=2)
    assert not validated
    with routes.lowered({"budgets.tuning.settings:TUNING.plentiful_nats": math.inf}):
        taught = tp.sparsify(loss(), size=2)
    assert validated
    assert (skipped.coef - taught.coef).norm() < 0.03 * taught.coef.norm()


UNINFORMATIVE = {
    "faint": lambda: losses.LeastSquares(X, signal / 10 + noise),
    "rare": lambda: losses.Logistic(X, signal + noise > 6),
    "separable": lambda: losses.Logistic(X[:, :3], signal > 0),
    "copies": lambda: losses.LeastSquares(X[:30].repeat(100, 0), y[:30].repeat(100)),
    "outlier": lambda: losses.LeastSquares(np.r_[1000 * X[:1], X[1:]], np.r_[10_000, y[1:]]),
    "weights": lambda: losses.LeastSquares(X, y, weights=1 + 1e4 * (np.arange(3000) < 30)),
}


@pytest.mark.parametrize("name", UNINFORMATIVE)
def test_as_many_rows_with_little_information_are_cross_validated(validated, name):
    tp.sparsify(UNINFORMATIVE[name](), size=2)
    assert validated


def test_one_strong_term_does_not_vouch_for_spare_ones():
    noise = np.random.default_rng(0).standard_normal((4500, 301))
    strong = np.sign(noise[:, 0])
    loss = losses.LeastSquares(np.c_[strong, noise[:, 2:]], 5 * strong + noise[:, 1])
    # The squared norm of the spare weights is their excess error on new rows.
    tuned, plain = (tp.sparsify(loss, size=20, ridge=r).coef[1:].square().sum() for r in (None, 0))
    assert tuned < plain / 2


def test_rows_in_groups_are_cross_validated(validated):
    tp.sparsify(losses.LeastSquares(X, y), size=2, groups=np.arange(3000) // 300)
    assert validated


def test_a_larger_size_does_not_give_a_small_one_a_teacher(validated):
    loss = losses.LeastSquares(X, y)
    alone = tp.sparsify(loss, size=2)
    assert not validated
    first, _ = tp.sparsify(loss, size=[2, 11])
    assert validated
    assert_close(first.coef, alone.coef, atol=1e-9, rtol=0)
