"""Batches and subsamples of problems that are not smooth, not unique or not balanced."""

import numpy as np
import oracle
import pytest
import torch
from problems import correlated, make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.batches.subsamples import halves
from torchpath.inputs import memory
from torchpath.losses.linear_model import LinearModel

X = correlated(np.random.default_rng(1), 120, 12, 0.2)


@pytest.mark.parametrize("name", ["Quantile", "Hinge"])
def test_a_grid_of_linear_programs(name):
    case = make_case(name, X)
    paths = tp.trace(tp.Batch(getattr(tp.losses, name), X, case.y[None]), lambdas=5)
    assert len(paths.lambdas) == 5
    assert not paths.at(float(paths.lambdas[0]) * 1.001)[0].active
    best, objective = oracle.linear_program(case, float(paths.lambdas[2]))
    assert objective(paths.at(float(paths.lambdas[2]))[0]) == pytest.approx(best)


@pytest.mark.parametrize("name", ["Quantile", "Hinge"])
def test_the_stable_model_of_a_linear_program_can_be_refitted(name):
    case = make_case(name, X, signal=X[:, 0] - X[:, 5] + 0.5 * np.sin(np.arange(120)))
    solution = tp.stability(case.loss(), size=2, subsamples=6).solution.refit()
    assert solution.active == [0, 5]
    only = tp.Lasso(np.where(np.isin(np.arange(12), [0, 5]), 1, np.inf))
    best, objective = oracle.linear_program(case, 0.0, only)
    assert objective(solution) == pytest.approx(best)


def test_unpenalised_columns_leave_room_for_stable_ones():
    loss = make_case("LeastSquares", X, signal=X[:, 9] + 0.1 * np.sin(np.arange(120))).loss()
    assert "9" in tp.stability(loss, tp.Lasso([0] * 5 + [1] * 7), subsamples=6).selected()


def test_every_half_has_its_share_of_a_rare_class():
    y = np.r_[np.arange(116) % 2, 2, 2, 2, 2]
    masks = halves(tp.losses.Multinomial(X, y), 40, np.random.default_rng(0)).shares
    assert masks[:, -4:].sum(1).tolist() == [2] * 40


def test_a_class_of_one_row_is_named():
    y = np.array(["even", "odd"] * 59 + ["odd", "lonely"])
    with pytest.raises(tp.InputError, match="lonely"):
        tp.stability(tp.losses.Multinomial(X, y), size=2, subsamples=4)


def test_asking_for_gradients_does_not_change_codes_that_are_not_unique():
    atoms = torch.tensor(np.c_[X[:20], X[:20, :3]])
    signals = torch.tensor(X[20:40].T)
    plain, recorded = (
        tp.solve(tp.Batch(tp.losses.LeastSquares, D, signals), lam=0.02).predict(atoms)
        for D in (atoms, atoms.clone().requires_grad_())
    )
    assert_close(recorded.detach(), plain)


def test_a_batch_whose_answers_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_MAX_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(memory, "_capacity", lambda device: 5e7)
    rng = np.random.default_rng(0)
    atoms, signals = rng.standard_normal((4, 6000)), rng.standard_normal((6000, 4))
    with pytest.raises(tp.InputError, match="GB"):
        tp.solve(tp.Batch(tp.losses.LeastSquares, atoms, signals), lam=9.0)


@pytest.mark.parametrize("wanted", [{"lam": 0.1}, {"size": 0}])
def test_gradients_when_no_problem_is_vectorized(wanted):
    X = torch.tensor(np.random.default_rng(0).standard_normal((20, 4)))
    Y = torch.full((2, 20), 3.0, dtype=torch.float64, requires_grad=True)
    found = tp.solve(tp.Batch(tp.losses.LeastSquares, X, Y), **wanted)
    found.intercept.sum().backward()
    assert not found.coef.any()
    torch.testing.assert_close(Y.grad, torch.full_like(Y, 1 / 20))


@pytest.mark.parametrize("container", [np.array, lambda values: torch.tensor(values), list])
@pytest.mark.parametrize("name", ["offset", "trials"])
def test_a_batch_keeps_its_own_copy_of_the_options(name, container):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30, 3)), rng.integers(0, 2, 30)
    option = container(rng.integers(1, 4, 30).astype(float).tolist())
    wanted = tp.solve(tp.losses.Binomial(X, y, **{name: option}), lam=0.01)
    batch = tp.Batch(tp.losses.Binomial, X, y, **{name: option})
    option[0] = 9.0
    torch.testing.assert_close(tp.solve(batch, lam=0.01).coef[0], wanted.coef, atol=1e-6, rtol=0)


class LogCosh(LinearModel):
    _residual = True

    def _value(self, eta, y):
        return (eta - y).cosh().log()


def test_a_loss_of_the_residual_is_not_solved_as_least_squares():
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.standard_normal((80, 3)))
    y = X[:, 0] + torch.tensor(rng.standard_t(2, 80))
    found = tp.solve(tp.Batch(LogCosh, X, y), lam=0.02)[0]
    slopes = (X @ found.coef + found.intercept - y).tanh() / 80
    assert abs(float(slopes.sum())) < 1e-8
    assert float(slopes @ X[:, 0]) == pytest.approx(-0.02)
