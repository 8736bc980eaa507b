"""Screening, iteration, sparse data and computed kernels change the cost and never the answer."""

import numpy as np
import oracle
import pytest
import routes
import scipy.linalg
import scipy.sparse
import torch
from problems import correlated, make_case, make_penalty
from torch.testing import assert_close

import torchpath as tp
from torchpath.fitting import recorder
from torchpath.linalg import computed
from torchpath.losses.base import objective_of
from torchpath.objectives import plan
from torchpath.solvers import working_set
from torchpath.trackers import screening


@pytest.mark.parametrize("lambdas", [None, 8])
@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        ("LeastSquares", "Lasso"),
        ("Logistic", "LAR"),
        ("Logistic", "GroupLasso"),
        ("Huber", "weighted"),
        ("Multinomial", "Lasso"),
        ("KernelLogistic", "Lasso"),
        ("GaussianGraphical", "Lasso"),
    ],
)
def test_screening_never_changes_an_answer(name, penalty, lambdas, monkeypatch):
    shape = {"KernelLogistic": (120, 2), "GaussianGraphical": (60, 14)}.get(name, (40, 120))
    case = make_case(name, correlated(np.random.default_rng(0), *shape, 0.8))
    penalty, paths = make_penalty(penalty, case), []
    monkeypatch.setattr(screening, "SPARE", 2)
    monkeypatch.setattr(type(objective_of(case.loss())), "spare", lambda *_: 1)
    shares, build = [], working_set.WorkingSet.__init__

    def watched(self, problem, index, *rest):
        if (problem.terms.term[index] >= 0).any() and problem.origin is not None:
            shares[-1].append(len(index) / problem.count)
        build(self, problem, index, *rest)

    monkeypatch.setattr(working_set.WorkingSet, "__init__", watched)
    for small in (10**6, 0):
        values = {"small": small, "small_by_knots": small, "small_quadratic": small, "growth": 1}
        shares.append([])
        with routes.lowered({f"solvers.screening:SCREENING.{k}": v for k, v in values.items()}):
            paths.append(tp.trace(case.loss(), penalty, lambda_min_ratio=0.1, lambdas=lambdas))
    assert min(shares[0]) == 1 and min(shares[1]) < 0.5 and len(shares[1]) > 2
    assert [e.index for e in paths[0].events] == [e.index for e in paths[1].events]
    assert_close(paths[0].lambdas, paths[1].lambdas, rtol=1e-6, atol=0)
    assert oracle.worst_kkt(case, paths[1], penalty, most=10) <= (1e-6 if lambdas else 1e-8)


@pytest.mark.parametrize("name", ["Logistic", "LeastSquares"])
def test_a_stale_factor_on_a_larger_problem(name):
    X = correlated(np.random.default_rng(0), *((1500, 150) if name == "Logistic" else (150, 1200)))
    case = make_case(name, np.c_[X, X[:, :3]])
    path = tp.trace(case.loss(), lambda_min_ratio=0.02)
    assert len(path.events) > 80 and oracle.worst_kkt(case, path, most=20) <= 1e-8


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        ("Logistic", "ElasticNet"),
        ("Multinomial", "GroupLasso"),
        ("Cox", "Lasso"),
        ("GaussianGraphical", "weighted"),
    ],
)
def test_conjugate_gradients_form_no_hessian(name, penalty, monkeypatch):
    monkeypatch.setattr(plan, "FACTOR_SIZE", 0)
    monkeypatch.delattr(working_set, "Cholesky")
    case = make_case(name)
    penalty = make_penalty(penalty, case)
    path = tp.trace(case.loss(), penalty, lambdas=8)
    assert max(oracle.kkt(case, path.at(lam), penalty) for lam in path.lambdas.tolist()) <= 1e-6


def test_a_graph_splits_into_blocks():
    rng = np.random.default_rng(0)
    case = make_case(
        "GaussianGraphical", np.hstack([correlated(rng, 400, 30, 0.7) for _ in range(5)])
    )
    path = tp.trace(case.loss(), lambdas=[0.5, 0.3])
    solution = path.at(0.3)
    assert len(path._problem.objective.restrict(solution._node.index).blocks) > 1
    assert oracle.kkt(case, solution) <= 1e-6


@pytest.mark.parametrize("name", ["Logistic", "Poisson", "Huber", "GaussianGraphical"])
def test_descent_converges_from_any_start(name):
    case = make_case(name)
    far = tp.solve(
        make_case(name, -correlated(np.random.default_rng(5), 60, 6) / 5).loss(), lam=1e-4
    )
    assert oracle.kkt(case, tp.solve(case.loss(), lam=0.03, start=far)) <= 1e-8


@pytest.mark.parametrize("form", [scipy.sparse.csc_matrix, lambda X: torch.tensor(X).to_sparse()])
@pytest.mark.parametrize(
    "name", ["LeastSquares", "Logistic", "Multinomial", "Cox", "Huber", "Quantile"]
)
def test_sparse_equals_dense(name, form):
    X = correlated(np.random.default_rng(0), 60, 8).clip(0.5) - 0.5
    case = make_case(name, X, standardize=True, weights=np.arange(60) % 4)
    dense = tp.trace(case.loss(), lambda_min_ratio=0.05)
    case.X = form(X)
    path = tp.trace(case.loss(), lambda_min_ratio=0.05)
    assert_close(path.lambdas, dense.lambdas, rtol=1e-7, atol=0)
    assert_close(path.select().decision_function(case.X), dense.select().decision_function(X))


def test_a_sparse_matrix_too_large_to_be_dense():
    rng, n = np.random.default_rng(0), 200_000
    X = scipy.sparse.coo_array((np.ones(n), (np.arange(n), rng.zipf(1.5, n) % n)), (n, n)).tocsr()
    y = X[:, [1]].toarray()[:, 0] + rng.standard_normal(n) > 0.5
    path = tp.trace(tp.losses.Logistic(X, y, standardize=True), lambdas=3, lambda_min_ratio=0.3)
    assert 1 in path.select().active and path.select().kkt <= 1e-6


def test_kernel_columns_on_demand(monkeypatch):
    case = make_case("KernelLogistic", correlated(np.random.default_rng(0), 150, 2), ridge=1e-3)
    cached = tp.trace(case.loss(), max_active=8)
    monkeypatch.setattr(computed.Kernel, "_held", lambda *_: None)
    monkeypatch.setattr(computed, "_BLOCK", 64)
    assert_close(tp.trace(case.loss(), max_active=8).lambdas, cached.lambdas)


def test_too_many_knots_are_foreseen(monkeypatch):
    S = scipy.linalg.toeplitz(0.5 + 0.5 * 0.9 ** np.arange(1200))
    with pytest.raises(tp.InputError, match=r"719,400×719,400.*GB.*lambdas="):
        tp.trace(tp.losses.GaussianGraphical.from_covariance(S, 2000))
    monkeypatch.setattr(recorder, "MANY_KNOTS", 10)
    with pytest.warns(UserWarning, match="heading for about 15 knots.*lambdas="):
        tp.trace(make_case("GaussianGraphical").loss())


@pytest.mark.parametrize("seed", [682, 1618, 2629])
def test_a_coarse_grid_of_a_loss_with_flat_pieces(seed):
    from stress import judge

    assert judge(seed)[0] == "exact"
