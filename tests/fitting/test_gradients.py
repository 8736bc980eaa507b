"""Gradients through `solve`."""

import pickle

import learn_bandwidth
import numpy as np
import oracle
import pytest
import sparse_head
import torch
from problems import correlated, make_case, make_penalty
from torch.autograd import gradcheck

import torchpath as tp
from torchpath import losses
from torchpath.objectives.restrictions import LinearExpansion


def leaves(*values, device="cpu"):
    return [torch.tensor(v, dtype=torch.float64, device=device, requires_grad=True) for v in values]


def check(function, inputs):
    def outputs(*arguments):
        solution = function(*arguments)
        assert solution.coef.any()
        return torch.cat([solution.coef.flatten(), solution.intercept.flatten()])

    assert gradcheck(
        outputs, inputs, eps=1e-5, atol=1e-5, rtol=1e-4, fast_mode=True, nondet_tol=1e-12
    )


RNG = np.random.default_rng(0)
X0, W0 = correlated(RNG, 30, 4), RNG.uniform(0.5, 2, 30)
PENALTIES = {
    "lasso": tp.Lasso,
    "elastic net": lambda w: tp.ElasticNet(w[0] / 2, w),
    "groups": lambda w: tp.GroupLasso([0, 1, 0, 2], w[:3]),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    "name",
    ["LeastSquares", "Logistic", "Poisson", "Multinomial", "PanelCount", "Gamma", "Huber", "Cox"],
)
def test_linear_models(name, penalty, device):
    case = make_case(name, X0)
    labels = name in ("Logistic", "Multinomial", "Cox")

    def solve(X, y, weights, ridge, strengths, lam):
        response = [case.options.get("time")] * (name == "Cox") + [case.y if labels else y]
        loss = getattr(losses, name)(X, *response, weights=weights, ridge=ridge, standardize=True)
        return tp.solve(loss, PENALTIES[penalty](strengths), lam)

    check(solve, leaves(X0, case.y + 0.1, W0, 0.02, [1.0, 0.7, 1.3, 2.0], 0.03, device=device))


def test_ridge_matrix_and_offset():
    def solve(root, offset):
        return tp.solve(
            losses.Logistic(X0, X0[:, 0] > W0 - 1, ridge=root @ root.T, offset=offset), lam=0.02
        )

    check(solve, leaves(X0[:4] / 5, W0))


@pytest.mark.parametrize(
    "kernel",
    [tp.kernels.RBF, tp.kernels.Laplacian, lambda g: tp.kernels.Polynomial(2, g), lambda g: None],
)
def test_kernels(kernel):
    def solve(X, gamma, weights, ridge, lam):
        y, options = make_case("Logistic", X0).y, {"weights": weights, "ridge": ridge}
        loss = losses.KernelLogistic(X, y, kernel=kernel(gamma), standardize=True, **options)
        return tp.solve(loss, lam=lam)

    check(solve, leaves(X0, 0.3, W0, 0.01, 0.01))


def test_graph():
    def solve(X, weights, edges, lam):
        loss = losses.GaussianGraphical(X, weights=weights, standardize=True)
        return tp.solve(loss, tp.Lasso(edges + edges.T), lam)

    check(solve, leaves(X0, W0, W0[:16].reshape(4, 4), 0.08))


def test_parameters_of_modules_and_predictions():
    class Shifted(tp.Loss):
        def __init__(self):
            super().__init__(2)
            self.target = torch.nn.Parameter(torch.tensor([2.0, 0.1]))

        def forward(self, coef):
            return (coef - self.target).square().sum() / 2

    loss = Shifted()
    tp.solve(loss, lam=0.5).coef.sum().backward()
    assert loss.target.grad.tolist() == pytest.approx([1, 0])

    def predictions(gamma, new):
        loss = losses.KernelLogistic(X0, X0[:, 0] > 0, kernel=tp.kernels.RBF(gamma))
        return tp.solve(loss, lam=0.01).predict_proba(new)

    assert gradcheck(predictions, leaves(0.3, X0[:2] + 0.1), eps=1e-5, fast_mode=True)


def test_at_a_knot_the_gradient_is_that_of_the_active_set():
    (lam,) = leaves(0.25)
    solution = tp.solve(losses.LeastSquares(np.eye(4), [3, 3, -3, 1], intercept=False), lam=lam)
    solution.coef.abs().sum().backward()
    assert solution.active == [0, 1, 2] and float(lam.grad) == pytest.approx(-12)


def test_a_case_with_no_gradient_raises():
    (X,), y = leaves(X0), W0
    for loss, penalty in [
        (losses.Quantile(X, y), None),
        (losses.LeastSquares(X, y), tp.LAR()),
        (losses.LeastSquares(X, y), tp.MCP()),
    ]:
        with pytest.raises(tp.InputError, match="no gradient"):
            tp.solve(loss, penalty, 0.01)
        with torch.no_grad():
            assert tp.solve(loss, penalty, 0.01).kkt <= 1e-8
    (y,) = leaves([-5.0, 5.0, -7.0, 7.0])
    middle = tp.solve(losses.LeastSquares(X0[:4], y), lam=100.0)
    flat = tp.solve(losses.Huber(X0[:4], y), lam=10.0, start=middle)
    with pytest.raises(tp.PathError, match="not unique"):
        flat.intercept.backward()


def test_a_warm_start_pays_only_for_what_moved(monkeypatch):
    case, calls, real = make_case("Logistic"), [], losses.Logistic._derivative
    monkeypatch.setattr(losses.Logistic, "_derivative", lambda *a: calls.append(1) or real(*a))
    cold = tp.solve(case.loss(), lam=0.003)
    spent = len(calls)
    warm = tp.solve(case.loss(), lam=0.00301, start=cold)
    assert len(calls) - spent < spent / 2 and warm.kkt <= 1e-8


def test_a_warm_start_lends_its_hessian(monkeypatch):
    X = correlated(np.random.default_rng(0), 1500, 200)
    case = make_case("Logistic", X)
    cold = pickle.loads(pickle.dumps(tp.solve(case.loss(), lam=0.001)))
    case.X += 1e-4 * np.random.default_rng(1).standard_normal(X.shape)
    real = LinearExpansion.hessian

    def small(self, rows=None):
        assert len(self.x) == 1, "only the intercept's Hessian is formed"
        return real(self, rows)

    monkeypatch.setattr(LinearExpansion, "hessian", small)
    assert oracle.kkt(case, tp.solve(case.loss(), lam=0.001, start=cold)) <= 1e-8


@pytest.mark.parametrize("penalty", ["Lasso", "GroupLasso", "weighted", "positive"])
@pytest.mark.parametrize("name", ["Logistic", "LeastSquares", "Poisson"])
def test_a_start_from_another_problem_does_no_harm(name, penalty):
    rng, solution = np.random.default_rng(0), None
    for seed, (scale, lam) in enumerate([(1, 0.003), (1, 0.003), (1e6, 3e3), (1e-2, 1e-4), (1, 9)]):
        case = make_case(name, correlated(rng, 1000, 160), seed)
        case.X *= scale
        rule = make_penalty(penalty if seed % 2 else "Lasso", case)
        solution = tp.solve(case.loss(), rule, lam, start=solution)
        assert oracle.kkt(case, solution, rule, min(1, scale)) <= 1e-8


def test_the_examples_learn():
    validation = learn_bandwidth.main(12)
    accuracy = sparse_head.main(20)
    assert validation[-1] < 0.7 * validation[0] and accuracy[-1] > max(0.93, accuracy[0])
