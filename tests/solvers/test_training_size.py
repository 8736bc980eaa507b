"""The routes that large problems take may cost time, but never the answer."""

import numpy as np
import oracle
import pytest
import routes
import scipy.sparse
import stress
import torch
from problems import correlated, make_case
from scipy.special import expit
from sklearn.metrics.pairwise import rbf_kernel
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.results.path import curve_of
from torchpath.solvers.shortlist import Shortlists


@pytest.mark.parametrize("seed", range(7))
def test_each_kind_of_large_design(seed):
    outcome, description = stress.judge(seed, "large")
    assert outcome == "exact", description


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_data_keep_their_type_and_results_are_float64(dtype, device):
    case = make_case("Multinomial", correlated(np.random.default_rng(0), 9000, 60))
    X = torch.tensor(case.X).to(device, dtype)
    loss, case.X = losses.Multinomial(X, case.y), X.cpu().double().numpy()
    path = tp.trace(loss, lambdas=4, lambda_min_ratio=0.02)
    last = path.at(path.lambdas[-1])
    assert (loss.features.dtype, last.coef.dtype) == (dtype, torch.float64)
    assert last.kkt == pytest.approx(oracle.kkt(case, last), abs=1e-7) and last.kkt <= 1e-6


def test_many_outputs_in_groups():
    rng = np.random.default_rng(0)
    X = correlated(rng, 300, 40, 0.9)
    case = oracle.Case("LeastSquares", X, X[:, :9] @ rng.standard_normal((9, 30)) + X[::-1, :30])
    path = tp.trace(case.loss(), tp.GroupLasso(), lambdas=6, lambda_min_ratio=0.01)
    assert max(oracle.kkt(case, path.at(lam), tp.GroupLasso()) for lam in path.lambdas) <= 1e-6


def test_a_kernel_too_large_to_hold_is_solved_on_shortlists():
    case = make_case("KernelLogistic", correlated(np.random.default_rng(0), 3000, 5))
    path = tp.trace(case.loss(), lambdas=12, lambda_min_ratio=0.02)
    assert curve_of(path).problem.shortlisted
    assert oracle.kkt(case, path.at(path.lambdas[-1])) <= 1e-6
    assert len(tp.solve(case.loss(), size=9).active) == 9


def test_centres_that_all_fit_on_the_shortlist():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30_000, 4))
    y = (X**2).sum(1) + rng.standard_normal(len(X)) > 3.4
    loss = losses.Logistic(X, y, kernel=tp.kernels.RBF(0.25), centres=range(300))
    path = tp.trace(loss, lambdas=6, lambda_min_ratio=0.05)
    assert curve_of(path).problem.shortlisted
    last, K = path.at(path.lambdas[-1]), rbf_kernel(X, X[:300], gamma=0.25)
    coef = last.coef[:300].numpy()
    slope = K.T @ (y - expit(K @ coef + float(last.intercept))) / len(X) / last.lam
    assert coef.any() and abs(slope).max() <= 1 + 1e-6
    assert_close(slope[coef != 0], np.sign(coef[coef != 0]), atol=1e-6, rtol=0)


def test_a_problem_that_cannot_fit_is_refused_at_once():
    with pytest.raises(tp.InputError, match=r"GB.*fewer variables"):
        losses.GaussianGraphical(torch.rand(3, 10**6))


class Embedding(nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, a, b):
        return self.layers(a) @ self.layers(b).T


@pytest.mark.parametrize(
    "wrap",
    [lambda kernel: kernel, lambda kernel: torch.compile(kernel, backend="eager")],
    ids=["training", "compiled"],
)
def test_a_kernel_is_frozen_in_evaluation_mode(wrap):
    case, kernel = (
        make_case("Logistic"),
        Embedding(nn.Linear(6, 4), nn.BatchNorm1d(4), nn.Dropout()),
    )
    with torch.no_grad():
        solution = tp.solve(losses.Logistic(case.X, case.y, kernel=wrap(kernel)), lam=0.01)
        assert kernel.training
        gram = kernel.double().eval()(*[torch.tensor(case.X)] * 2)
        kernel.layers[0].weight.zero_()
    expected = tp.solve(losses.Logistic(gram, case.y), lam=0.01).decision_function(gram)
    assert_close(solution.decision_function(case.X[:3]), expected[:3])


def test_a_parametrized_bandwidth_has_its_gradient():
    case, raw = make_case("KernelLogistic"), nn.Parameter(torch.tensor(0.1, dtype=torch.float64))

    def size(kernel):
        return (
            tp.solve(losses.Logistic(case.X, case.y, kernel=kernel), lam=0.005).coef.square().sum()
        )

    size(
        parametrize.register_parametrization(tp.kernels.RBF(raw), "gamma", nn.Softplus())
    ).backward()
    high, low = (size(tp.kernels.RBF(np.logaddexp(0, 0.1 + h))) for h in (1e-5, -1e-5))
    assert float(raw.grad) == pytest.approx(float(high - low) / 2e-5, rel=1e-4) != 0


def test_a_large_sparse_working_set_stays_sparse(monkeypatch):
    def refuse(*_):
        raise AssertionError("the working set was made dense")

    monkeypatch.setattr("torchpath.linalg.cache.Cache.select", refuse)
    X = scipy.sparse.random_array((8000, 300), density=0.01, format="csr", random_state=0)
    case = make_case("Logistic", X.toarray(), standardize=True)
    path = tp.trace(losses.Logistic(X, case.y, standardize=True), lambdas=5, lambda_min_ratio=0.05)
    assert path.sizes[-1] > 100 and oracle.kkt(case, path.at(path.lambdas[-1])) <= 1e-6


def test_a_column_that_the_first_shortlist_misses_is_found(monkeypatch):
    def noted(self, *arguments, ordinary=Shortlists._shortened):
        short, gradient = ordinary(self, *arguments)
        listed.append(short.allowed)
        return short, gradient

    listed = []
    monkeypatch.setattr(Shortlists, "_shortened", noted)
    monkeypatch.setattr("torchpath.linalg.computed.SHORTLIST", 60)
    case = make_case("KernelLogistic", np.random.default_rng(0).standard_normal((3000, 6)))
    with routes.lowered({"solvers.shortlist:SHORTLIST.pilot_depth": 0.9}):
        solution = tp.solve(case.loss(), lam=2e-3)
    assert not listed[1][solution.active].all()
    assert oracle.kkt(case, solution) <= 1e-6
