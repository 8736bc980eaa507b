"""L-BFGS from gradients alone, for a loss whose Hessian is too costly to take by autograd."""

import numpy as np
import oracle
import pytest
import routes
import torch
from problems import correlated, make_case, make_penalty
from torch import nn

import torchpath as tp
from torchpath.objectives import autograd, plan
from torchpath.objectives.workload import workload_of

NO_HESSIAN_PAYS = {"objectives.plan:_AUTOGRAD_HESSIAN": 0.0}


class Logistic(tp.Loss):
    def __init__(self, case):
        super().__init__(case.X.shape[1])
        self.register_buffer("X", torch.tensor(case.X * (2 * case.y - 1)[:, None]))

    def forward(self, coef):
        return nn.functional.softplus(-self.X @ coef).mean()


@pytest.fixture
def hessians(monkeypatch):
    """The number of rows of each Hessian that autograd forms."""
    formed = []
    rows = autograd._AutogradExpansion._rows
    monkeypatch.setattr(
        autograd._AutogradExpansion,
        "_rows",
        lambda self, some: formed.append(len(some)) or rows(self, some),
    )
    return formed


def worst_error(case, path, penalty):
    return max(oracle.kkt(case, path.at(lam), penalty) for lam in path.lambdas.tolist())


@pytest.mark.parametrize("name", ["Lasso", "positive", "ElasticNet", "GroupLasso"])
def test_a_grid_needs_no_hessian(name, hessians, device):
    case = make_case("Logistic", correlated(np.random.default_rng(0), 100, 120), intercept=False)
    penalty = make_penalty(name, case)
    with routes.lowered(NO_HESSIAN_PAYS):
        path = tp.trace(Logistic(case).to(device), penalty, lambdas=4, lambda_min_ratio=0.2)
    assert not hessians
    assert worst_error(case, path, penalty) <= 1e-6


def test_an_ill_conditioned_problem_turns_to_hessians_on_a_working_set(hessians, device):
    rng = np.random.default_rng(0)
    X = correlated(rng, 100, 300, 0.9) * 10 ** rng.uniform(-2, 2, 300)
    case = make_case("Logistic", X, intercept=False)
    with routes.lowered(NO_HESSIAN_PAYS):
        path = tp.trace(Logistic(case).to(device), lambdas=3, lambda_min_ratio=2e-3)
    assert 0 < max(hessians) < 300
    assert worst_error(case, path, None) <= 1e-6


@pytest.mark.parametrize("shift", [0.0, 1e3])
def test_float32_steps_end_in_a_float64_answer(shift, monkeypatch):
    monkeypatch.setattr(plan, "_READ", 10**5)  # Now float32 pays on a small table.
    case = make_case("Logistic", correlated(np.random.default_rng(0), 100, 20) + shift)
    layer = nn.Linear(20, 1)
    types = []
    layer.register_forward_pre_hook(lambda _, arguments: types.append(arguments[0].dtype))
    loss = tp.losses.ModuleLoss(layer, nn.BCEWithLogitsLoss(), case.X, case.y)
    types.clear()
    with routes.lowered(NO_HESSIAN_PAYS):
        solution = tp.solve(loss, lam=0.03)
    assert torch.float32 in types
    wanted = tp.solve(case.loss(), lam=0.03)
    torch.testing.assert_close(solution.coef, wanted.coef, atol=1e-6, rtol=0)


def test_the_cost_of_a_hessian_follows_the_data():
    X = torch.zeros(20_000, 50, dtype=torch.float64)
    x = torch.zeros(500, dtype=torch.float64)
    large, small = (
        workload_of(lambda x, rows=rows: (rows @ x.view(10, 50).T).exp().sum(), x)
        for rows in (X, X[:20])
    )
    assert large[:3] == (10**6, 2 * 200_000 + 1 + 500, 10**7)
    systems = [plan.plan(plan.Shape(100, 500, workload=work)).system for work in (large, small)]
    assert systems == [plan.System.DIAGONAL_LBFGS, plan.System.CHOLESKY]
