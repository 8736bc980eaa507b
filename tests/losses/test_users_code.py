"""A user's code inside a loss counts, or the user is told that it does not."""

import numpy as np
import oracle
import pytest
import torch
from meetings import OwnLasso
from problems import make_case
from sklearn.datasets import load_breast_cancer
from sklearn.gaussian_process.kernels import RationalQuadratic
from torch.testing import assert_close

import torchpath as tp

CASE = make_case("Logistic")


@pytest.mark.parametrize("method", ["forward", "gradient", "hessian"])
@pytest.mark.parametrize("verb", [tp.solve, tp.sparsify, tp.stability])
def test_a_method_that_no_solver_calls_gets_a_warning(method, verb):
    Mine = type("Mine", (tp.losses.Logistic,), {method: lambda self, coef: coef.sum()})
    with pytest.warns(UserWarning, match=f"its own {method}.*Criterion"):
        verb(Mine(CASE.X, CASE.y), size=2)


@pytest.mark.parametrize("cut", [torch.Tensor.detach, torch.no_grad()(lambda eta: 1 * eta)])
def test_a_criterion_without_a_slope_is_refused(cut):
    with pytest.raises(tp.InputError, match=r"gradient|slope|derivative"):
        tp.solve(tp.losses.Criterion(CASE.X, CASE.y, lambda eta, y: (cut(eta) - y) ** 2), lam=0.01)


def test_an_autograd_function_that_torch_func_cannot_take_is_named():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, r):
            ctx.save_for_backward(r)
            return r * r

        @staticmethod
        def backward(ctx, cotangent):
            return 2 * cotangent * ctx.saved_tensors[0]

    with pytest.raises(tp.InputError, match="setup_context"):
        tp.solve(tp.losses.Criterion(CASE.X, CASE.y, lambda eta, y: Square.apply(eta - y)), lam=0.1)


def test_a_kernel_that_is_changed_later_leaves_old_solutions_alone():
    kernel = RationalQuadratic(length_scale=2.0)
    solution = tp.solve(tp.losses.KernelLogistic(CASE.X, CASE.y, kernel=kernel), size=4)
    expected = kernel(CASE.X) @ solution.coef.numpy() + float(solution.intercept)
    kernel.length_scale = 0.1
    assert_close(solution.decision_function(CASE.X), torch.tensor(expected))


def test_a_kernel_may_be_written_for_arrays():
    def cubic(a, b):
        return (a.dot(b.astype(np.float64).T) / 6 + 1) ** 3

    solution = tp.solve(tp.losses.KernelLogistic(CASE.X, CASE.y, kernel=cubic), size=4)
    expected = cubic(CASE.X, CASE.X) @ solution.coef.numpy() + float(solution.intercept)
    assert_close(solution.decision_function(CASE.X), torch.tensor(expected))


def test_a_penalty_on_columns_in_mixed_units_takes_few_calls():
    class Counted(OwnLasso):
        def prox(self, coef, step):
            calls.append(step)
            return super().prox(coef, step)

    calls = []
    case = oracle.Case("Logistic", *load_breast_cancer(return_X_y=True))
    path = tp.trace(case.loss(), Counted(), lambdas=20, lambda_min_ratio=1e-5)
    assert oracle.kkt(case, path.at(path.lambdas[-1])) <= 1e-6
    assert len(calls) < 4000
