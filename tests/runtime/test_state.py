"""The library stays on the data's device and changes no global state."""

import random
import subprocess
import sys
import threading
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse
import torch
from problems import POLYHEDRAL, SMOOTH, SPLINES, correlated, make_case

import torchpath as tp


def use(loss, X, penalty=None, **arguments):
    path = tp.trace(loss, penalty, lambda_min_ratio=0.2, **arguments)
    solution = path.at(path.lambdas[-1] * 1.1)
    path.select(), path.at_norm(1e-3), path._curve.detached(), solution.module()
    assert solution.kkt <= 1e-6
    return solution.decision_function(X)


@pytest.mark.parametrize("name", SMOOTH + SPLINES + POLYHEDRAL)
def test_no_tensor_is_made_without_a_device(name):
    case = make_case(name, weights=np.arange(40 if "Kernel" in name else 60) % 4)
    expected = use(case.loss(), case.X)
    with torch.device("meta"):
        assert torch.equal(use(case.loss(), case.X), expected)
        use(case.loss(), case.X, lambdas=4)
        tp.cross_validate(case.loss(), folds=2, lambdas=3, lambda_min_ratio=0.5)


@pytest.mark.long
def test_nor_by_the_other_routes():
    case = make_case("Logistic", correlated(np.random.default_rng(0), 60, 150))
    X = torch.tensor(case.X, requires_grad=True)
    with torch.device("meta"):
        use(case.loss(), case.X, integrator="ode")
        use(tp.losses.Spline(case.loss()), case.X)
        use(tp.losses.Logistic(scipy.sparse.csr_array(case.X), case.y), case.X)
        for penalty in (
            tp.GroupLasso(np.arange(150) // 3),
            tp.GroupLAR(np.arange(150) // 3),
            tp.MCP(30),
        ):
            use(case.loss(), case.X, penalty)
        tp.solve(tp.losses.Logistic(X, case.y), lam=0.1).coef.sum().backward()
    assert X.grad.any()


def global_state():
    streams = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    modes = (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
    )
    settings = torch.get_num_threads(), torch.get_default_dtype(), list(warnings.filters)
    return streams, modes, settings, threading.active_count()


@pytest.mark.parametrize(
    "mode", [nullcontext, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@pytest.mark.parametrize(
    "name", ["Logistic", "Criterion", "Quantile", "KernelLogistic", "GaussianGraphical"]
)
def test_modes_neither_matter_nor_change(name, mode):
    case = make_case(name)
    expected = use(case.loss(), case.X)
    with mode():
        before = global_state()
        assert torch.equal(use(case.loss(), case.X), expected)
        tp.solve(case.loss(), lam=0.05)
        tp.cross_validate(case.loss(), folds=2, lambdas=3, lambda_min_ratio=0.5)
        assert global_state() == before


def test_a_solution_can_join_a_graph():
    case = make_case("Logistic")
    X = torch.tensor(case.X, requires_grad=True)
    solution = tp.trace(case.loss()).select()
    (solution.decision_function(X).sum() + solution.module()(X).sum()).backward()
    torch.testing.assert_close(X.grad[0], 2 * solution.coef)


@pytest.mark.long
def test_heavy_imports_wait_until_they_are_needed():
    code = "import sys, torchpath; assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
