"""Boxes, signs for each feature, and a graph's diagonal."""

import numpy as np
import oracle
import pytest
import scipy.optimize
import stress
import torch
from numpy.testing import assert_allclose
from problems import make_case

import torchpath as tp
from torchpath import losses

BOX = {"lower": [0, -0.2, -np.inf, -0.05, 0, -1], "upper": [0.3, 0, 0.1, np.inf, np.inf, 1]}


@pytest.mark.long
def test_degenerate_problems_in_a_box_are_exact_and_few_stop_early():
    results = [stress.judge(seed, "bounded") for seed in range(20_000, 20_060)]
    assert not [description for outcome, description in results if outcome not in stress.SOUND]
    assert sum(outcome == "stopped early" for outcome, _ in results) <= 4


@pytest.mark.parametrize("arguments", [{}, {"lambdas": 8}, {"integrator": "ode"}], ids=str)
@pytest.mark.parametrize(
    "penalty",
    [tp.Lasso(**BOX), tp.ElasticNet(**BOX), tp.ElasticNet(positive=[1, 1, 0, 0, 1, 0])],
    ids=repr,
)
def test_every_method_keeps_to_the_box(penalty, arguments, device):
    case = make_case("Logistic", standardize=True)
    path = tp.trace(case.loss(device), penalty, lambda_min_ratio=0.01, **arguments)
    assert oracle.worst_kkt(case, path, penalty, most=15) <= (
        1e-6 if "lambdas" in arguments else 1e-8
    )


def test_the_end_is_bounded_least_squares():
    case = make_case("LeastSquares", intercept=False)
    peer = scipy.optimize.lsq_linear(case.X, case.y, (BOX["lower"], BOX["upper"]), "bvls").x
    assert_allclose(tp.trace(case.loss(), tp.Lasso(**BOX)).at(0).coef, peer, atol=1e-12)


@pytest.mark.parametrize("name", ["LeastSquares", "Logistic", "Quantile"])
def test_bounds_are_events(name, tmp_path):
    # The first coefficient of these data rises, and then gives way to the other two.
    rng = np.random.default_rng(3)
    Z = rng.standard_normal((200, 2))
    X = np.c_[Z.sum(1) + 0.3 * rng.standard_normal(200), Z]
    loss = make_case(name, X, signal=Z.sum(1) + 0.5 * rng.standard_normal(200)).loss()
    free = tp.trace(loss)
    values = [float(free.at(lam).coef[0]) for lam in free.lambdas]
    bound = (max(values) + values[-1]) / 2
    tp.trace(loss, tp.Lasso(upper=[bound, np.inf, np.inf])).save(tmp_path / "path")
    path = tp.load(tmp_path / "path", loss)
    own = [event for event in path.events if event.index == 0]
    assert [event.kind for event in own[:3]] == ["enter", "bound", "unbound"]
    assert path.at((own[1].lam + own[2].lam) / 2).coef[0] == pytest.approx(bound, rel=1e-15)


def test_gradients_reach_a_bound():
    case = make_case("Logistic")

    def coef(upper, X):
        return tp.solve(
            losses.Logistic(X, case.y, standardize=True), tp.Lasso(upper=upper), 0.02
        ).coef

    arguments = torch.tensor(0.2, dtype=torch.float64), torch.tensor(case.X)
    assert coef(*arguments).max() == pytest.approx(0.2)
    assert torch.autograd.gradcheck(coef, [a.requires_grad_() for a in arguments], fast_mode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 0.1}, "hold zero"),
        ({"positive": [0, 2]}, "True or False"),
        ({"positive": [True]}, "one for each"),
    ],
)
def test_wrong_bounds(options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.trace(make_case("Logistic").loss(), tp.Lasso(**options))


@pytest.mark.parametrize("lambdas", [None, 6])
def test_a_penalised_diagonal_is_the_plain_problem_on_s_plus_lambda(lambdas):
    S = np.cov(make_case("GaussianGraphical").X.T)
    make = losses.GaussianGraphical.from_covariance
    path = tp.trace(make(S, 60, penalize_diagonal=True), lambdas=lambdas, lambda_min_ratio=0.02)
    for lam in (9.0, 0.3, 0.05):
        expected = tp.solve(make(S + lam * np.eye(6), 60), lam=lam).coef
        assert_allclose(path.at(lam).coef, expected, atol=1e-7)
        assert path.at(lam).kkt <= 1e-8


def test_weights_on_the_diagonal_count():
    S, diagonal = np.cov(make_case("GaussianGraphical").X.T), np.diag([1.0, 0, 2, 0, 3, 0])
    make = losses.GaussianGraphical.from_covariance
    with pytest.warns(UserWarning, match="diagonal"):
        solution = tp.solve(make(S, 60), tp.Lasso(1 - np.eye(6) + diagonal), 0.1)
    assert_allclose(solution.coef, tp.solve(make(S + 0.1 * diagonal, 60), lam=0.1).coef, atol=1e-7)


def test_a_file_whose_diagonal_weights_went_unused_opens_with_its_loss(tmp_path):
    from torchpath.results.path import curve_of

    loss = make_case("GaussianGraphical").loss()
    path = tp.trace(loss, tp.Lasso(1 - np.eye(6)), lambda_min=0.1)
    curve_of(path).terms.arguments["weights"].fill_diagonal_(1)  # As the first release stored them.
    path.save(tmp_path / "path")
    assert_allclose(tp.load(tmp_path / "path", loss).at(0.2).coef, path.at(0.2).coef)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", ["Quantile", "Hinge"])
def test_a_column_of_zeros_in_a_box_leaves_a_linear_program_exact(name, intercept):
    X = np.random.default_rng(0).standard_normal((40, 5))
    X[:, 2] = 0
    case, penalty = make_case(name, X, intercept=intercept), tp.Lasso(lower=-0.2, upper=0.4)
    path = tp.trace(case.loss(), penalty)
    assert path.sizes[-1] > 0
    assert oracle.objective_gap(case, path, penalty) <= 1e-9
