"""Heads with many classes, and features that are read where they lie."""

import numpy as np
import pytest
import stress
import torch
from networks import Network, loader
from oracle import Case, kkt
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.objectives.plan import plan
from torchpath.results.solution import state_of
from torchpath.solvers import grid
from torchpath.solvers.continuation import Continuation
from torchpath.solvers.route import continuation

draws = torch.Generator().manual_seed(0)
y = torch.cat([torch.arange(64).repeat(10), (64 * torch.rand(4000, generator=draws) ** 3).long()])
means = 2 * torch.randn(64, 50, generator=draws) * (torch.rand(64, 50, generator=draws) < 0.1)
X = (
    means[y] + torch.randn(len(y), 50, generator=draws) + torch.randn(len(y), 1, generator=draws)
).half()


def error(solution, residual):
    """The lasso's KKT error, from the residuals of the solution's own predictions."""
    gradient, lam = residual.T @ X.double() / len(X), solution.lam
    errors = torch.where(
        solution.coef != 0, (gradient + lam * solution.coef.sign()).abs(), gradient.abs() - lam
    )
    return max(errors.max(), residual.mean(0).abs().max()) / lam


@pytest.mark.parametrize("kind", [losses.Multinomial, losses.Binomial])
def test_unbalanced_classes_are_solved_in_tiles(kind):
    targets = torch.nn.functional.one_hot(y).double()
    loss = kind(X, y if kind is losses.Multinomial else targets)
    small = tp.solve(loss, size=100)
    large = tp.solve(loss, size=200, start=small)
    problem = state_of(large).problem
    assert plan(problem.objective.shape(state_of(large).node.index)).streamed
    assert (len(small.active), len(large.active)) == (100, 200)
    assert error(large, large.predict_proba(X) - targets) <= 1e-6
    assert tp.trace(loss, lambdas=8, max_active=100).lambdas[-1] == pytest.approx(
        small.lam, rel=0.02
    )


@pytest.mark.parametrize("seed", [0, 1, 14])
def test_twin_columns_cost_time_but_not_the_answer(seed):
    outcome, description = stress.judge(seed, "many")
    assert outcome == "exact", description


@pytest.fixture
def trials(monkeypatch):
    """The size and the accuracy of each solve."""
    solve, trials = Continuation.solve, []

    def recorded(self, lam, accuracy, limit=None):
        node = solve(self, lam, accuracy, limit)
        trials.append((self.problem.size(node), accuracy))
        return node

    monkeypatch.setattr(Continuation, "solve", recorded)
    return trials


def test_a_search_strides_over_a_stretch_where_the_size_is_level(trials):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((2000, 80))
    loss = losses.LeastSquares(table, table[:, :40].sum(1) + 0.1 * rng.standard_normal(2000))
    assert len(tp.solve(loss, size=42).active) == 42
    assert len(trials) < 45


def test_a_search_stays_near_its_size_and_is_accurate_once(trials):
    for size in (150, 250, 350):
        trials.clear()
        assert len(tp.solve(losses.Multinomial(X, y), size=size).active) == size
        assert max(count for count, _ in trials) < 1.1 * size
        assert sum(accuracy <= grid.ACCURACY for _, accuracy in trials) == 1


def test_a_working_set_starts_from_the_gradient_at_its_own_point():
    problem = state_of(tp.solve(losses.Multinomial(X, y), size=100)).problem
    start, gradient = problem.origin
    with torch.no_grad():
        solver = continuation(problem, start, gradient)
        for share in (0.5, 0.6):  # The second is so near that no pass checks it.
            node = solver.solve(share * start.lam, 1e-3)
        method = solver.method
        method._prepare(problem.coordinates, node, None, node.lam)
        wanted = problem.gradient(node)[method.work.index]
        assert_close(method.point.gradient, wanted, atol=1e-5, rtol=0)


def test_a_read_only_file_is_used_where_it_lies(tmp_path):
    np.save(tmp_path / "X.npy", X.numpy())
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    loss = losses.Multinomial(mapped, y, standardize=True, copy=False)
    assert loss.features.data_ptr() == mapped.ctypes.data
    wanted = tp.solve(losses.Multinomial(X, y, standardize=True), lam=0.02)
    assert_close(tp.solve(loss, lam=0.02).coef, wanted.coef, atol=1e-5, rtol=0)


def test_losses_on_one_table_share_its_copy():
    first, second = (losses.Logistic(X, y == k) for k in range(2))
    assert first.features.data_ptr() == second.features.data_ptr() != X.data_ptr()


@pytest.mark.parametrize("rows", [None, 20])
def test_features_are_gathered_into_a_file(rows, tmp_path):
    network, batches = Network(), loader(shuffle=False)
    wanted = tp.gather_features(network, "head", batches, max_rows=rows)
    assert_close(
        tp.gather_features(network, "head", batches, max_rows=rows, file=tmp_path / "X.npy"), wanted
    )
    assert_close(torch.tensor(np.load(tmp_path / "X.npy")), wanted[0])
    assert [file.name for file in tmp_path.iterdir()] == ["X.npy"]


@pytest.mark.parametrize("gap", [1e-5, 1e-2])
def test_nearly_repeated_columns_take_no_more_steps_than_others(gap):
    twins = X.clone()
    twins[:, -10:] = X[:, :10] + gap * torch.randn(len(y), 10, generator=draws.manual_seed(1))
    plain, found = (tp.solve(losses.Multinomial(Z, y), lam=8e-4) for Z in (X, twins))
    steps = [state_of(solution).problem.counts.iterations for solution in (plain, found)]
    assert steps[1] < 3 * steps[0]
    assert kkt(Case("Multinomial", twins.double().numpy(), y.numpy(), {}), found) < 1e-6


def test_each_tile_has_its_own_offsets_and_weights(monkeypatch):
    monkeypatch.setattr("torchpath.objectives.plan._TILE", 2**16)
    monkeypatch.setattr("torchpath.objectives.plan._DEVICE_TILE", 2**16)
    rng = np.random.default_rng(0)
    options = {"offset": rng.standard_normal((len(y), 64)), "weights": rng.uniform(0.2, 3, len(y))}
    case = Case("Multinomial", X.numpy(), y.numpy(), options)
    solution = tp.solve(case.loss(), size=100)
    state = state_of(solution)
    assert plan(state.problem.objective.shape(state.node.index)).streamed
    assert kkt(case, solution) <= 1e-6
