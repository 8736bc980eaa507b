"""The folds' lassos as one batch, against `tp.solve` on each fold's own rows."""

import numpy as np
import pytest
import routes
import torch
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.budgets.request import solution_of
from torchpath.budgets.tuning import lasso
from torchpath.solvers.batched.solver import Batched

rng = np.random.default_rng(11)
X = (rng.standard_normal((70, 9)) + 0.8 * rng.standard_normal((70, 1)) + 1) * np.arange(1, 10)
signal = X[:, 0] - X[:, 1] / 2
y = signal + rng.standard_normal(70)
counts = rng.poisson(np.exp(signal / 3))
weights = rng.integers(0, 4, 70) * 1.0
EXACT = {"budgets.settings:SEARCH.accuracy": 1e-8, "budgets.settings:SEARCH.fold_accuracy": 1e-8}


@pytest.fixture
def validations(monkeypatch):
    """The `LassoValidation` of each call of `sparsify`."""
    made = []
    best = lasso.LassoValidation.best
    monkeypatch.setattr(
        lasso.LassoValidation, "best", lambda self, *args: made.append(self) or best(self, *args)
    )
    return made


@pytest.mark.parametrize(
    ("kind", "target", "options", "bounds"),
    [
        (losses.LeastSquares, y + 100, {}, {}),
        (losses.LeastSquares, y, {"intercept": False, "ridge": 0.1}, {"positive": True}),
        (losses.Logistic, y > 0, {}, {"upper": 0.3}),
        (losses.Poisson, counts, {"offset": np.linspace(-1, 1, 70)}, {}),
    ],
)
def test_each_fold_has_the_lasso_of_its_own_rows(validations, kind, target, options, bounds):
    with routes.lowered(EXACT):
        tp.sparsify(kind(X, target, weights=weights, **options), tp.Lasso(**bounds), size=1)
        parts = validations[-1].parts
        found = [part.step(4) for part in parts]
    assert len({id(solution.problem) for solution in found}) == 1  # None was solved alone.

    for part, (problem, node) in zip(parts[:2], found, strict=False):
        train = part.fold.train.cpu().numpy()
        centred = X - options.get("intercept", True) * np.average(X, 0, train)
        spread = np.sqrt(np.average(centred**2, 0, train))
        fold = kind(X, target, weights=train, **options)
        expected = tp.solve(fold, tp.Lasso(weights=spread, **bounds), node.lam)
        actual = solution_of(problem, node, 0.0)
        assert expected.coef.count_nonzero() >= 1
        assert_close(actual.coef, expected.coef, atol=1e-5, rtol=0)
        assert_close(actual.intercept, expected.intercept, atol=1e-5, rtol=0)


def test_a_fold_that_the_batch_cannot_solve_is_solved_alone(validations, monkeypatch):
    def failing(self, lam, solve=Batched.solve):
        solve(self, lam)
        self.failed[1] = True

    loss = losses.LeastSquares(X, y)
    with routes.lowered(EXACT):
        expected = tp.sparsify(loss, size=3)
        monkeypatch.setattr(Batched, "solve", failing)
        actual = tp.sparsify(loss, size=3)
    first, second = (part.step(2).problem for part in validations[-1].parts[:2])
    assert first is not second
    assert_close(actual.coef, expected.coef, atol=1e-6, rtol=0)


@pytest.mark.host_only("it counts rounds, which no device changes")
def test_loose_working_sets_settle_on_wide_data(monkeypatch):
    wide = rng.standard_normal((40, 1500)) + rng.standard_normal((40, 1))
    rounds = []
    solve, fit = Batched.solve, Batched._fit
    monkeypatch.setattr(Batched, "solve", lambda *args: rounds.append(0) or solve(*args))

    def counted(*args):
        rounds[-1:] = [count + 1 for count in rounds[-1:]]
        return fit(*args)

    monkeypatch.setattr(Batched, "_fit", counted)
    labels = torch.tensor(wide[:, :3].sum(1) > 0)
    tp.sparsify(losses.Logistic(wide, labels), size=2)
    assert 1 <= max(rounds) <= 8
