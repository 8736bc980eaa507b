"""A batch gives what a loop of single solves gives."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.batches import solving

rng = np.random.default_rng(0)
X = (rng.standard_normal((80, 40)) + rng.standard_normal((80, 1))) * np.geomspace(0.3, 3, 40) + 2
X[:, 5], X[1:, 6] = 1.0, 0.0
eta = ((X - X.mean(0)) @ (rng.standard_normal((40, 6)) * (rng.random((40, 6)) < 0.1))).T
eta /= eta.std(1, keepdims=True)
Y, W = eta + rng.standard_normal(eta.shape), rng.integers(0, 3, eta.shape)
TARGETS = {
    losses.LeastSquares: Y,
    losses.Logistic: np.where(Y > 0, "yes", "no"),
    losses.Probit: Y > 0,
    losses.Poisson: rng.poisson(np.exp(eta)),
    losses.Gamma: np.exp(Y / 2),
}
factors = np.where(
    np.arange(40) == 3, 0, np.where(np.arange(40) == 39, np.inf, 1 + np.arange(40) % 2)
)
PENALTIES = (
    tp.Lasso(),
    tp.ElasticNet(0.6, factors),
    tp.Lasso(lower=-0.05, upper=0.1),
    tp.Lasso(positive=True),
)
close = partial(assert_close, atol=2e-6, rtol=1e-5)


@pytest.fixture
def vectorized(monkeypatch):
    """No problem may be left to the solver of single ones."""
    monkeypatch.setattr(solving.Singles, "solve", None)


@pytest.mark.parametrize("penalty", PENALTIES, ids=["lasso", "net", "box", "positive"])
@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize(
    "options", [{}, {"standardize": True, "ridge": 0.01}, {"intercept": False}], ids=str
)
def test_each_problem_has_its_single_solution(kind, penalty, options, vectorized):
    weights, lam = (W if options else None), torch.linspace(0.05, 0.2, 6).double()
    found = tp.solve(tp.Batch(kind, X, TARGETS[kind], weights=weights, **options), penalty, lam)
    for i in (0, 5):
        loss = kind(X, TARGETS[kind][i], weights=W[i] if options else None, **options)
        single = tp.solve(loss, penalty, lam[i])
        close((found.coef[i], found.intercept[i]), (single.coef, single.intercept))
        close(found.decision_function(X)[i], found[i].decision_function(X))
        assert found[i].active == single.active and found.kkt[i] <= 1e-6


@pytest.mark.parametrize("kind", [losses.LeastSquares, losses.Logistic])
def test_a_size_for_each_problem(kind, vectorized):
    batch, sizes = tp.Batch(kind, X, TARGETS[kind], standardize=True), [1, 2, 3, 4, 5, 6]
    found = tp.solve(batch, size=sizes)
    assert found.coef.count_nonzero(1).tolist() == sizes
    for i, size in enumerate(sizes):
        close(found.coef[i], tp.solve(batch[i], lam=found.lam[i]).coef)
        assert len(tp.solve(batch[i], lam=found.lam[i] / 1.02).active) > size
        assert (found.predict(X)[i] == found[i].predict(X)).all() or kind is losses.LeastSquares


def test_parts_sparse_data_and_an_offset(vectorized, monkeypatch):
    monkeypatch.setattr(solving, "_ENTRIES", 200)
    Z, offset = X * (X > 3), np.linspace(-1, 1, 80)
    batch = tp.Batch(
        losses.Poisson, scipy.sparse.csr_matrix(Z), TARGETS[losses.Poisson], offset=offset
    )
    single = tp.solve(losses.Poisson(Z, TARGETS[losses.Poisson][4], offset=offset), lam=0.2)
    close(tp.solve(batch, lam=0.2).predict(Z, offset)[4], single.predict(Z, offset))


@pytest.mark.parametrize(
    ("kind", "penalty"),
    [
        (losses.Huber, None),
        (losses.LeastSquares, tp.GroupLasso(np.arange(40) // 2)),
        (losses.LeastSquares, None),
    ],
)
def test_a_grid_by_either_route(kind, penalty):
    paths = tp.trace(
        tp.Batch(kind, pd.DataFrame(X).add_prefix("x"), Y), penalty, lambdas=4, lambda_min_ratio=0.1
    )
    single = tp.trace(kind(X, Y[2]), penalty, lambdas=paths.lambdas)
    assert (
        not paths.at(paths.lambdas[0]).coef.abs().max()
        > 1e-9
        < paths.at(0.99 * paths.lambdas[0]).coef.abs().max()
    )
    close(paths[2].coefs(), single.coefs())
    close(paths.at(0.9).coef[2], single.at(0.9).coef)
    assert paths[2].events[0].name.startswith("x") or penalty


def test_a_bad_problem_costs_the_others_nothing():
    counts, weights = TARGETS[losses.Poisson].astype(float), np.ones(Y.shape)
    counts[1, 7], counts[2], weights[4] = -1, 0, 0
    with pytest.warns(UserWarning, match="3 of 6 problems.*problem 1"):
        found = tp.solve(tp.Batch(losses.Poisson, X, counts, weights=weights), lam=0.3)
    assert list(found.errors) == [1, 2, 4] and "weights are all zero" in found.errors[4]
    assert found.coef[[1, 2, 4]].isnan().all()
    close(found.coef[5], tp.solve(losses.Poisson(X, counts[5]), lam=0.3).coef)
    close(pickle.loads(pickle.dumps(found))[5].coef, found.coef[5])
    with pytest.raises(tp.InputError, match="problem 2"):
        found[2]


def test_a_single_class_and_a_constant_target():
    labels, targets = Y > 0, Y.copy()
    labels[3], targets[3] = True, 7.0
    with pytest.warns(UserWarning, match="problem 3: y has the single class"):
        assert list(tp.solve(tp.Batch(losses.Logistic, X, labels), size=2).errors) == [3]
    with pytest.warns(UserWarning, match="problem 3: only 0 of the 2"):
        found = tp.solve(tp.Batch(losses.LeastSquares, X, targets), size=2)
    assert found.coef.count_nonzero(1).tolist() == [2, 2, 2, 0, 2, 2]


def test_shapes_that_disagree():
    with pytest.raises(tp.InputError, match=r"\(80, 6\).*80 rows.*transpose"):
        tp.Batch(losses.LeastSquares, X, Y.T)
    with pytest.raises(tp.InputError, match=r"\(6, 80\).*\(2, 80\)"):
        tp.Batch(losses.LeastSquares, X, Y, weights=W[:2])
    with pytest.raises(tp.InputError, match=r"\(2,\).*\(6,\)"):
        tp.solve(tp.Batch(losses.LeastSquares, X, Y), lam=[0.1, 0.2])


@pytest.mark.parametrize("options", [{"intercept": False}, {"standardize": True}], ids=str)
@pytest.mark.parametrize("kind", [losses.LeastSquares, losses.Gamma])
def test_gradients_are_those_of_single_solves(kind, options, vectorized):
    inputs = [
        torch.tensor(v, requires_grad=True)
        for v in (X[:, 7:], TARGETS[kind], np.full(6, 0.1), W + 1.0)
    ]
    Z, targets, lam, weights = inputs
    penalty = tp.ElasticNet(0.8, upper=0.2)
    found = tp.solve(tp.Batch(kind, Z, targets, weights=weights, **options), penalty, lam)
    singles = [
        tp.solve(kind(Z, targets[i], weights=weights[i], **options), penalty, lam[i])
        for i in range(6)
    ]
    ours = torch.autograd.grad(found.decision_function(Z).square().sum(), inputs)
    theirs = torch.autograd.grad(
        sum(s.decision_function(Z).square().sum() for s in singles), inputs
    )
    assert_close(ours, theirs, atol=1e-3, rtol=1e-4)
