"""Data at the edge of what a loss can hold."""

import numpy as np
import oracle
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from oracle import Case
from problems import make_case

import torchpath as tp
from torchpath import losses


@pytest.mark.parametrize(
    "options",
    [{}, {"start": np.arange(60) // 2 - 1.0}, {"strata": np.arange(60) % 2}],
    ids=["plain", "late entry", "strata"],
)
@pytest.mark.parametrize(
    "column", [999.0 * (np.arange(60) == 0), -np.arange(60.0)], ids=["code", "order"]
)
def test_cox_with_risks_that_span_hundreds_of_orders(column, options):
    X = make_case("Cox").X
    X[:, 0] = column + X[:, 0] * column.any().item() * (column.max() > 0)
    case = Case("Cox", X, np.ones(60), {"time": 1.0 + np.arange(60), **options})
    path = tp.trace(loss := case.loss(), lambda_min=1e-4)
    assert path.stop is tp.Stop.LAMBDA_MIN
    assert max(oracle.kkt(case, path.at(lam)) for lam in (1e-2, 1e-3, 1e-4)) <= 1e-7
    chances = loss.survival(path.at(1e-4), X, 0)[1]
    assert ((chances >= 0) & (chances <= 1)).all() and (chances.diff() <= 0).all()


def test_one_far_row_in_a_kernel():
    case = make_case("KernelLogistic", np.random.default_rng(0).standard_normal((200, 3)))
    case.X[7, 0] = 1e10
    assert oracle.kkt(case, tp.solve(case.loss(), lam=0.01)) <= 1e-8


def test_a_sparse_column_far_from_zero():
    case = make_case("Logistic")
    shifted = losses.Logistic(scipy.sparse.csr_array(case.X + 1e5), case.y)
    assert_allclose(
        tp.trace(shifted).at(1e-3).coef, tp.solve(case.loss(), lam=1e-3).coef, atol=1e-7
    )


@pytest.mark.parametrize("lambdas", [None, 40])
def test_indefinite_correlations_are_traced_as_far_as_a_solution_exists(lambdas):
    # The least eigenvalue, 1 − 2·0.8, has the vector of ones, and λ on the edges adds 2λ to it.
    S, edge = 1.8 * np.eye(3) - 0.8, 0.3
    path = tp.trace(losses.GaussianGraphical.from_covariance(S, 50), lambdas=lambdas)
    assert (
        path.stop is tp.Stop.UNBOUNDED
        and edge < path.lambdas[-1] < (1.2 if lambdas else 1.01) * edge
    )
    assert_allclose(path.at(0.4).coef, np.linalg.inv(1.4 * np.eye(3) - 0.4), rtol=1e-6)
    with pytest.raises(tp.PathError, match="indefinite"):
        tp.solve(losses.GaussianGraphical.from_covariance(S, 50), lam=0.2)


def test_binomial_counts_are_repeated_rows():
    X, trials = make_case("Logistic").X, np.arange(60) % 4
    wins = np.minimum(trials, (X[:, 0] + 1.5).clip(0).astype(int))
    ones = np.concatenate([np.arange(n) < k for n, k in zip(trials, wins, strict=True)])
    ours, rows = losses.Binomial(X, wins, trials), losses.Logistic(X.repeat(trials, 0), ones)
    first, second = (tp.trace(loss, lambda_min_ratio=0.01) for loss in (ours, rows))
    assert_allclose(first.criterion(), second.criterion())
    assert_allclose(first.at(0.01).predict_proba(X), second.at(0.01).predict_proba(X), atol=1e-8)
    with pytest.raises(tp.InputError, match="trials"):
        losses.Binomial(X, wins)


def test_several_labels_are_separate_logistic_fits():
    X = make_case("Logistic").X
    tags = X[:, :3] + X[::-1, 3:] > 0
    together = tp.solve(losses.Binomial(X, tags), lam=0.03)
    apart = [tp.solve(losses.Logistic(X, tag), lam=0.03).predict_proba(X)[:, 1] for tag in tags.T]
    assert_allclose(together.predict_proba(X), torch.stack(apart, 1), atol=1e-8)


def test_a_criterion_that_divides_by_its_class_weights_is_refused():
    case, weight = make_case("Multinomial"), torch.tensor([1.0, 4.0, 0.5], dtype=torch.float64)

    def weighted(eta, y, **options):
        return torch.nn.functional.cross_entropy(eta, y, weight, **options)

    with pytest.raises(tp.InputError, match="reduction='none'"):
        losses.Criterion(case.X, case.y, weighted, outputs=3)
    loss = losses.Criterion(
        case.X, case.y, lambda eta, y: weighted(eta, y, reduction="none"), outputs=3
    )
    rows = weight[case.y]
    expected = tp.solve(losses.Multinomial(case.X, case.y, weights=rows), lam=0.05 / rows.mean())
    assert_allclose(
        tp.solve(loss, lam=0.05).predict(case.X).softmax(1),
        expected.predict_proba(case.X),
        atol=1e-7,
    )
