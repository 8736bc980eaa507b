"""Kernel models from `sparsify`, on more rows than a minibatch."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchpath as tp
from torchpath import losses
from torchpath.budgets.kernel import coordinates, family, spaces
from torchpath.kernels import RBF, Laplacian, without_learned_projection
from torchpath.linalg import computed


def sparsify(loss, size, penalty=None, **options):
    return tp.sparsify(loss, penalty, size=size, progress=False, **options)


def error(model, X, truth):
    return float(np.mean((model.predict(X).cpu().numpy() - truth) ** 2))


@pytest.fixture
def adam_only(monkeypatch):
    """As on many rows."""
    monkeypatch.setattr(family, "polish", lambda *arguments: None)


def test_the_first_bandwidth_is_narrow_enough_for_many_cycles():
    rng = np.random.default_rng(0)
    X = rng.random((2600, 1))
    truth = np.cos(18 * np.pi * X[:, 0])
    y = truth + 0.3 * rng.standard_normal(2600)
    model = sparsify(losses.LeastSquares(X[:2100], y[:2100], kernel=RBF()), 36)
    assert error(model, X[2100:], truth[2100:]) < 0.02


def test_a_projection_finds_an_oblique_direction_unless_it_is_ruled_out(adam_only):
    rng = np.random.default_rng(1)
    X = 50 + 3 * rng.standard_normal((3500, 6))
    truth = np.sin((X - 50).sum(1) / 4)
    y = truth + 0.2 * rng.standard_normal(3500)

    def fitted(kernel):
        return sparsify(losses.LeastSquares(X[:3000], y[:3000], kernel=kernel, standardize=True), 6)

    projected, plain = fitted(RBF()), fitted(without_learned_projection(RBF()))
    assert projected.module().kernel.projection.shape == (6, 6)
    assert plain.module().kernel.projection is None and plain.module().kernel.gamma.shape == (6,)
    errors = [error(model, X[3000:], truth[3000:]) for model in (projected, plain)]
    assert errors[0] < errors[1] / 3
    assert (projected.centres - 50).abs().max() < 30


def test_wide_inputs_are_projected_through_their_principal_components(adam_only, monkeypatch):
    monkeypatch.setattr(coordinates, "_HELD_ENTRIES", 0)
    rng = np.random.default_rng(2)
    factors = rng.standard_normal((7500, 3))
    X = factors @ rng.standard_normal((3, 66)) + 0.1 * rng.standard_normal((7500, 66))
    truth = np.cos(factors[:, 0])
    model = sparsify(losses.LeastSquares(X[:7000], truth[:7000], kernel=RBF()), 4)
    assert model.module().kernel.projection.shape == (66, 64) and model.centres.shape == (4, 66)
    assert error(model, X[7000:], truth[7000:]) < 0.05 * truth.var()


def test_a_rare_column_keeps_its_effect(adam_only):
    rng = np.random.default_rng(3)
    X = np.c_[rng.standard_normal((6000, 3)), rng.random(6000) < 0.002]
    y = np.sin(X[:, 0]) + 4 * X[:, 3] + 0.3 * rng.standard_normal(6000)
    model = sparsify(losses.LeastSquares(X, y, kernel=RBF()), 10)
    without, flagged = model.predict(np.array([[0, 0, 0, 0.0], [0, 0, 0, 1]])).tolist()
    assert flagged - without == pytest.approx(4, abs=1)


def test_a_rare_class_in_distant_clusters_is_found(adam_only):
    rng = np.random.default_rng(4)
    X = rng.standard_normal((5000, 4))
    y = np.arange(5000) < 30
    places = 4 * np.eye(4)[:3]
    X[y] = 0.3 * X[y] + places[np.arange(30) % 3]
    model = sparsify(losses.KernelLogistic(X, y, kernel=RBF(1.0)), 8)
    assert model.predict_proba(places)[:, 1].min() > 0.8


def _loss(name, X, rng):
    rows = len(X)
    signal = np.sin(X[:, 0])
    options = {"kernel": RBF(0.7), "weights": rng.integers(0, 3, rows), "standardize": True}
    if name == "softmax":
        y = np.digitize(signal + 0.5 * rng.standard_normal(rows), [-0.4, 0.4])
        return losses.Multinomial(X, y, offset=0.2 * rng.standard_normal((rows, 3)), **options)
    if name == "Cox":
        return losses.Cox(X, rng.exponential(np.exp(-signal)), rng.random(rows) < 0.7, **options)
    if name == "Huber":
        y = signal + rng.standard_t(2, rows)
        return losses.Huber(X, y, delta=0.2, **options | {"kernel": Laplacian(0.5)})
    offset = rng.uniform(-1, 1, rows)
    y = rng.poisson(np.exp(signal + offset))
    return losses.Poisson(X, y, offset=offset, intercept=False, **options)


@pytest.mark.parametrize("name", ["softmax", "Cox", "Huber", "Poisson"])
def test_the_weights_are_the_minimum_on_all_the_rows(name, monkeypatch):
    """Autograd differentiates the public loss on the same centres."""
    monkeypatch.setattr(computed, "CHEAP_ENTRIES", 0)
    monkeypatch.setattr("torchpath.objectives.plan._TILE", 1)
    rng = np.random.default_rng(5)
    X = rng.standard_normal((1200, 2))
    loss = _loss(name, X, rng).to(torch.zeros(1).device)
    model = sparsify(loss, 5, ridge=1e-3)
    assert model.kkt <= 1e-6 and model.ridge == 1e-3

    fixed = tp.losses.base.replaced(loss, centres=model.centres, size=5, ridge=loss.ridge + 1e-3)
    coef = model.coef.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(fixed(coef, model.intercept), coef)
    assert gradient.abs().max() < 1e-6
    eta = model.decision_function(X, 0).reshape(1200, -1)[:, -1].cpu()
    assert np.corrcoef(eta, np.sin(X[:, 0]))[0, 1] > 0.8


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.host_only("a device has larger tiles")
def test_no_table_has_all_the_rows_and_all_the_centres(monkeypatch):
    monkeypatch.setattr(computed, "CHEAP_ENTRIES", 0)
    monkeypatch.setattr(family.Descent, "stage", lambda *arguments: None)  # It reads minibatches.
    X = np.random.default_rng(6).random((40_000, 2))
    loss = losses.LeastSquares(X, np.sin(3 * X).prod(1), kernel=RBF(10.0), copy=False)
    with LargestTensor() as largest:
        model = sparsify(loss, 100, ridge=1e-6)
    assert largest.entries < 40_000 * 100 / 2
    assert error(model, X[:500], np.sin(3 * X[:500]).prod(1)) < 1e-4


def test_centres_that_stay_are_chosen_on_a_sample_and_fitted_to_all_the_rows():
    rng = np.random.default_rng(7)
    X = rng.uniform(-2, 2, (9000, 1))
    y = np.sin(2 * X[:, 0]) + 0.3 * rng.standard_normal(9000)
    loss = losses.LeastSquares(X, y, kernel=RBF(1.0), centres=60)
    model = sparsify(loss, 4, move=False, ridge=1e-4)
    centres = X[model.active]
    assert_close(model.centres.cpu().numpy(), centres)

    values = np.exp(-((X - centres.T) ** 2))
    values -= values.mean(0)
    hessian = values.T @ values / 9000 + 2e-4 * np.exp(-((centres - centres.T) ** 2))
    wanted = np.linalg.solve(hessian, values.T @ y / 9000)
    assert_close(model.coef[model.active].cpu().numpy(), wanted, rtol=1e-3, atol=0)


def test_a_size_gives_the_same_model_alone_and_in_a_list():
    rng = np.random.default_rng(8)
    X = rng.standard_normal((80, 2))
    loss = losses.LeastSquares(X, np.sin(X).sum(1), kernel=RBF(0.5))
    empty, first, _ = sparsify(loss, [0, 2, 3])
    assert not empty.active
    assert_close(first.centres, sparsify(loss, 2).centres, rtol=0, atol=0)


def test_the_host_waits_only_a_few_times_in_a_hundred_steps(request, monkeypatch, adam_only):
    if request.config.getoption("--device") != "second":
        pytest.skip("only the stand-in device counts waits")
    from second_device import counting

    def counted(descent, ridge, stage=family.Descent.stage):
        with counting() as count:
            stage(descent, ridge)
        steps.append(descent.stage_steps)
        waits.append(count.syncs)

    steps, waits = [], []
    monkeypatch.setattr(family.Descent, "stage", counted)
    X = torch.tensor(np.random.default_rng(0).standard_normal((2100, 3)))
    sparsify(losses.LeastSquares(X, X.sin().sum(1), kernel=RBF()), 5)
    assert sum(steps) > 300 and sum(waits) <= 0.05 * sum(steps)


def test_constant_inputs_give_the_mean():
    y = np.random.default_rng(9).standard_normal(30)
    kernel = RBF(torch.nn.Parameter(torch.tensor(2.0, device="cpu")))
    model = sparsify(losses.LeastSquares(np.ones((30, 2)), y, kernel=kernel), 1, ridge=1e-3)
    assert model.kkt <= 1e-6
    assert float(model.predict(np.ones((1, 2)))) == pytest.approx(y.mean())


def test_bandwidths_from_the_evidence_are_not_narrowed_on_the_same_rows(monkeypatch):
    X, y = load_diabetes(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    gamma = torch.tensor([1, 1, 4, 2, 1, 1, 1, 0.5, 4, 0.5], dtype=torch.float64) / 200
    monkeypatch.setattr(spaces, "_gamma_by_evidence", lambda _, unit, poll: gamma.to(unit))
    monkeypatch.setattr(family, "learned_spaces", lambda *given: spaces.learned_spaces(*given)[-1:])
    model = sparsify(losses.LeastSquares(X, y, kernel=RBF()), 4)
    assert (model.module().kernel.gamma.cpu() <= 1.001 * gamma).all()


def test_repeated_measurements_in_groups_predict_about_as_well_as_one_from_each():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((340, 3))
    truth = np.sin(2 * X[:, 0]) + X[:, 1]
    y = truth + rng.standard_normal(340)
    groups = np.repeat(np.arange(40), 5)
    repeats = X[groups] + 0.01 * rng.standard_normal((200, 3))

    grouped = sparsify(losses.LeastSquares(repeats, y[groups], kernel=RBF()), 20, groups=groups)
    single = sparsify(losses.LeastSquares(X[:40], y[:40], kernel=RBF()), 20)
    assert error(grouped, X[40:], truth[40:]) < 1.3 * error(single, X[40:], truth[40:])
