"""Grids that are solved a window of λ at a time."""

import numpy as np
import oracle
import pytest
import routes
import scipy.sparse
import torch
from problems import correlated, make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.linalg.schur import SharedCore
from torchpath.solvers.methods.window import Window
from torchpath.solvers.methods.window_descent import WindowDescent
from torchpath.solvers.systems import Cholesky

ROWS, COLUMNS = 150, 40
X = correlated(np.random.default_rng(0), ROWS, COLUMNS)
GRID = {"lambdas": 40, "lambda_min_ratio": 0.02, "progress": False}
OPTIONS = {
    "plain": {},
    "weights": {"weights": np.arange(ROWS) % 3, "standardize": True},
    "offset": {"offset": np.linspace(-0.5, 0.5, ROWS), "intercept": False},
    "ridge": {"ridge": 0.05},
}
PENALTIES = {
    "lasso": tp.Lasso(),
    "elastic net": tp.ElasticNet(0.5),
    "box": tp.Lasso(lower=-0.05, upper=0.2),
    "positive": tp.Lasso(positive=True),
    "weighted": tp.Lasso([0, np.inf, *np.linspace(0.5, 2, COLUMNS - 2)]),
}


@pytest.fixture
def together(monkeypatch):
    """The λ that windows have solved."""
    solved, minimise = set(), Window.minimise

    def counted(self, *arguments):
        minima = minimise(self, *arguments)
        solved.update(node.lam for node in minima.nodes)
        return minima

    monkeypatch.setattr(Window, "minimise", counted)
    return solved


def worst(case, path, penalty=None):
    return max(oracle.kkt(case, path.at(lam), penalty) for lam in path.lambdas.tolist())


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", ["LeastSquares", "Logistic", "Poisson", "Probit", "Criterion"])
def test_each_loss_and_option_is_solved_in_windows(name, options, together):
    case = make_case(name, X, **OPTIONS[options])
    assert worst(case, tp.trace(case.loss(), **GRID)) <= 1e-6
    assert len(together) >= 30


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", ["LeastSquares", "Logistic", "Cox"])
def test_each_penalty_is_solved_in_windows(name, penalty, together):
    case, penalty = make_case(name, X), PENALTIES[penalty]
    assert worst(case, tp.trace(case.loss(), penalty, **GRID), penalty) <= 1e-6
    assert len(together) >= 30


@pytest.mark.parametrize("name", ["LeastSquares", "Logistic"])
def test_sparse_columns_are_solved_in_windows(name, together):
    case = make_case(name, X * (abs(X) > 1.3), standardize=True)
    loss = getattr(tp.losses, name)(scipy.sparse.csr_array(case.X), case.y, standardize=True)
    assert worst(case, tp.trace(loss, **GRID)) <= 1e-6
    assert len(together) >= 30


def test_a_feature_that_was_not_foreseen_is_added(together):
    case = make_case("Logistic", X)
    with routes.lowered({"solvers.methods.window:WINDOW.margin": 3.0}):
        assert worst(case, tp.trace(case.loss(), **GRID)) <= 1e-6
    assert len(together) >= 30


def test_windows_that_fail_leave_their_points_to_be_solved_alone(monkeypatch):
    monkeypatch.setattr(WindowDescent, "run", lambda *_: None)
    case = make_case("Logistic", X)
    path = tp.trace(case.loss(), **GRID)
    assert len(path.lambdas) == 40
    assert worst(case, path) <= 1e-6


def test_of_two_equal_columns_one_is_used():
    case = make_case("Logistic", np.c_[X, X[:, :1]])
    path = tp.trace(case.loss(), **GRID)
    coef = path.at(path.lambdas[-1]).coef
    assert int((coef[[0, -1]] != 0).sum()) == 1
    assert worst(case, path) <= 1e-6


@pytest.mark.parametrize("limit", [{"max_active": 9}, {"stop": lambda s: len(s.active) > 14}])
def test_a_path_ends_where_it_would_point_by_point(limit, together):
    loss = make_case("Logistic", X).loss()
    found = tp.trace(loss, **GRID, **limit)
    assert together
    with routes.lowered({"solvers.methods.window:WINDOW.least_points": 1000}):
        expected = tp.trace(loss, **GRID, **limit)
    assert found.stop is expected.stop
    assert_close(found.lambdas, expected.lambdas)


def test_a_shared_core_solves_each_set_as_if_alone():
    rng = np.random.default_rng(0)
    matrix = X.T @ X
    rhs = rng.standard_normal((6, COLUMNS))
    system = SharedCore(torch.tensor(matrix))
    for share in (0.9, 0.97, 0.5):
        active = rng.random(rhs.shape) < share
        system.factorize(active)
        expected = np.zeros_like(rhs)
        for row, right, mask in zip(expected, rhs, active, strict=True):
            row[mask] = np.linalg.solve(matrix[np.ix_(mask, mask)], right[mask])
        assert_close(system.solve(torch.tensor(rhs)), torch.tensor(expected))


@pytest.mark.parametrize("penalty", ["lasso", "elastic net", "box", "weighted"])
def test_tall_least_squares_shares_one_gram_matrix_with_single_points(
    penalty, together, monkeypatch
):
    def counted(self, anchor, *rest, build=Cholesky.__init__):
        sizes.append(len(anchor.x))
        build(self, anchor, *rest)

    sizes = []
    monkeypatch.setattr(Cholesky, "__init__", counted)
    case, penalty = make_case("LeastSquares", X, ridge=0.01, standardize=True), PENALTIES[penalty]
    lambdas = [*np.geomspace(0.3, 0.1, 12), 0.05, 0.048, 0.046, 0.02]
    with routes.lowered({"objectives.plan:_WINDOW_ENTRIES": 100}):
        path = tp.trace(case.loss(), penalty, lambdas=lambdas)
    assert worst(case, path, penalty) <= 1e-6
    assert 0.048 in together and 0.02 not in together
    assert sum(size > COLUMNS / 2 for size in sizes) == 1
