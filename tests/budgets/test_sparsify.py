"""Models within a budget: their size, their optimality given the support, and their accuracy."""

import pickle

import numpy as np
import pytest
import torch
from networks import LogCosh, Network, loader, trainer
from sklearn.datasets import load_digits, make_moons
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.lightning import PathCallback
from torchpath.sklearn import PathClassifier, SparseKernelClassifier, SparsePrecision

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
rng = np.random.default_rng(0)
X = rng.standard_normal((300, 20)) + 0.7 * rng.standard_normal((300, 1))
TRUE = [2, 7, 11]
eta = X[:, TRUE] @ [1.0, -1.0, 0.8]
y, label = eta + 0.5 * rng.standard_normal(300), eta + 0.5 * rng.logistic(size=300) > 0
LOSSES = {
    "squares": lambda: losses.LeastSquares(X, y),
    "logistic": lambda: losses.Logistic(X, label),
    "counts": lambda: losses.Poisson(X, np.random.default_rng(1).poisson(np.exp(eta / 2))),
    "cox": lambda: losses.Cox(X, np.random.default_rng(1).exponential(np.exp(-eta)), y < 2),
    "huber": lambda: losses.Huber(X, y),
    "median": lambda: losses.Quantile(X, y),
    "own": lambda: LogCosh(torch.tensor(X), torch.tensor(y)),
}
pixels, digit = load_digits(return_X_y=True)
moons, side = make_moons(600, noise=0.2, random_state=0)


def accuracy(model, X, y):
    return float((np.asarray(model.predict(X)) == y).mean())


@pytest.mark.parametrize("name", LOSSES)
def test_the_true_features_are_found(name):
    large, small, none = tp.sparsify(LOSSES[name](), size=[6, 3, 0])
    assert (len(large.active), small.active, none.active) == (6, TRUE, [])
    assert max(large.kkt, small.kkt) <= 1e-6 and small.lam == 0


def test_the_weights_are_those_of_a_ridge_fit_on_the_support():
    found = tp.sparsify(losses.Logistic(X, label), size=4, ridge=0.01)
    peer = LogisticRegression(C=1 / (2 * 0.01 * 300), tol=1e-12).fit(X[:, found.active], label)
    np.testing.assert_allclose(found.coef[found.active], peer.coef_[0], atol=1e-6)


def test_units_change_nothing():
    units = 10.0 ** np.linspace(-3, 3, 20)
    plain = tp.sparsify(losses.LeastSquares(X, y, standardize=True), size=6)
    other = tp.sparsify(losses.LeastSquares(X * units, 1e5 * y, standardize=True), size=6)
    assert_close(other.coef * torch.tensor(units) / 1e5, plain.coef, atol=1e-7, rtol=0)


def test_bounds_free_features_and_weights_are_honoured():
    weights, counts = np.ones(20), np.arange(300) % 3
    weights[0], weights[2] = 0, np.inf
    penalty = tp.Lasso(weights, lower=-0.5)
    found = tp.sparsify(losses.LeastSquares(X, y, weights=counts), penalty, size=4)
    assert found.coef[0] != 0 and found.coef[2] == 0 and found.coef.min() == -0.5
    repeated = losses.LeastSquares(X.repeat(counts, 0), y.repeat(counts))
    assert_close(
        tp.sparsify(repeated, penalty, size=4, ridge=0.1).coef,
        tp.sparsify(losses.LeastSquares(X, y, weights=counts), penalty, size=4, ridge=0.1).coef,
    )


def test_groups_and_edges():
    grouped = tp.sparsify(LOSSES["squares"](), tp.GroupLasso(np.arange(20) // 4), size=3)
    assert grouped.active == [0, 1, 2] and grouped.coef.count_nonzero() == 12
    chain = np.random.default_rng(0).standard_normal((500, 8)).cumsum(1)
    graph = tp.sparsify(losses.GaussianGraphical(chain, standardize=True), size=7)
    assert graph.active == [(i, i + 1) for i in range(7)]


def test_a_head_beats_the_lasso_of_its_size():
    loss = losses.Multinomial(pixels[:1200], digit[:1200], standardize=True)
    ours, lasso = tp.sparsify(loss, size=10), tp.solve(loss, size=10)
    assert ours.coef.count_nonzero() == 10
    assert (
        accuracy(ours, pixels[1200:], digit[1200:])
        > accuracy(lasso, pixels[1200:], digit[1200:]) + 0.1
    )
    assert tp.sparsify(loss, size=3, per_output=True).coef.count_nonzero(1).tolist() == [3] * 10


@pytest.mark.parametrize(
    "kernel", [tp.kernels.RBF(2.0), tp.kernels.RBF([2.0, 1.0]), tp.kernels.Laplacian()]
)
def test_centres_move_and_the_model_is_like_any_other(kernel, tmp_path):
    loss = losses.KernelLogistic(moons[:300], side[:300], kernel=kernel)
    moved, fixed = (tp.sparsify(loss, size=4, move=move) for move in (True, False))
    assert moved.centres.shape == (4, 2) and accuracy(moved, moons[300:], side[300:]) > 0.93
    assert_close(fixed.centres, torch.tensor(moons[fixed.active]))
    assert torch.cdist(moved.centres, torch.tensor(moons)).min() > 0
    assert_close(tp.sparsify(loss, size=4).coef, moved.coef, rtol=0, atol=0)
    moved.save(tmp_path / "model")
    eta = moved.decision_function(moons)
    for twin in (tp.load(tmp_path / "model"), pickle.loads(pickle.dumps(moved))):
        assert_close(twin.decision_function(moons), eta)
    assert_close(moved.module()(torch.tensor(moons)), eta)
    assert "4 support vectors" in str(moved.plot(moons, side).get_legend().get_texts()[-1])


def test_a_kernel_with_no_gradient_keeps_its_rows():
    def gaussian(a, b):
        return np.exp(-np.sum((a[:, None] - b) ** 2, axis=2))

    found = tp.sparsify(losses.KernelLogistic(moons, side, kernel=gaussian), size=5)
    assert_close(found.centres, torch.tensor(moons[found.active]))


def test_centres_as_points_are_a_linear_model_of_their_kernel_values():
    points = torch.tensor([[0.0, 1.0], [1.0, -0.5], [2.0, 0.3]])
    basis = (-torch.cdist(torch.tensor(moons), points.double()).square()).exp()
    loss = losses.KernelLogistic(moons, side, kernel=tp.kernels.RBF(1.0), centres=points)
    assert_close(
        tp.solve(loss, lam=0.01).coef, tp.solve(losses.Logistic(basis, side), lam=0.01).coef
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 21}, "only 20 features"),
        ({"size": []}, "empty"),
        ({"size": 1.5}, "integer"),
        ({"size": 2, "penalty": tp.GroupLasso(), "per_output": True}, "per_output"),
        ({"size": 1, "penalty": tp.Lasso(np.arange(20) // 2)}, "unpenalised"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(tp.InputError, match=message):
        tp.sparsify(LOSSES["squares"](), **arguments)


def test_a_refit_of_classes_that_separate():
    solution = tp.solve(losses.Logistic(X, X[:, 0] > 0), size=2)
    with pytest.warns(UserWarning, match="small ridge"):
        assert accuracy(solution.refit(), X, X[:, 0] > 0) > 0.97
    with pytest.raises(tp.InputError, match="pass ridge="):
        solution.refit(ridge=0)


def test_a_refit_has_the_least_norm_and_relaxes():
    solution = tp.solve(
        losses.LeastSquares(X[:8], y[:8], intercept=False), tp.ElasticNet(0.05), 0.05
    )
    assert len(solution.active) > 8
    least = np.linalg.pinv(X[:8, solution.active]) @ y[:8]
    np.testing.assert_allclose(solution.refit().coef[solution.active], least, atol=1e-6)
    assert_close(
        solution.refit(relax=0.25).coef, 0.25 * solution.coef + 0.75 * solution.refit().coef
    )


def test_a_refit_passes_gradients():
    target = torch.tensor(y, requires_grad=True)
    fit = tp.solve(losses.LeastSquares(X, target, intercept=False), size=3).refit()
    (gradient,) = torch.autograd.grad(fit.coef.sum(), target)
    np.testing.assert_allclose(gradient, np.linalg.pinv(X[:, TRUE]).sum(0), atol=1e-9)


@pytest.mark.long
def test_cross_validation_chooses_a_size_and_a_kernel():
    cv = tp.cross_validate(LOSSES["squares"](), folds=3, sizes=[1, 3, 12], sparsify=True)
    assert cv.best.active == TRUE and cv.sizes.tolist() == [1, 3, 12] and cv.size_1se == 3
    assert cv.plot().get_xlabel() == "features"
    kernels = [tp.kernels.RBF(1e4), tp.kernels.RBF(1.0)]
    cv = tp.cross_validate(
        losses.KernelLogistic(moons, side),
        folds=2,
        sizes=[4],
        sparsify=True,
        kernels=kernels,
        score="error",
    )
    assert cv.kernel is kernels[1] and cv.mean[0] < 0.1 < cv.by_kernel[0].mean[0]


@pytest.mark.long
def test_the_estimators_take_a_size():
    model = PathClassifier(size=3, sparsify=True).fit(X, label)
    assert_close(torch.tensor(model.coef_[0]), tp.sparsify(LOSSES["logistic"](), size=3).coef)
    assert np.count_nonzero(PathClassifier(size=5).fit(X, label).coef_) == 5
    kernel = SparseKernelClassifier(size=6, sparsify=True).fit(pixels[:300], digit[:300] % 3)
    assert kernel.support_vectors_.shape == (6, 64) and kernel.dual_coef_.shape == (3, 6)
    assert (
        np.count_nonzero(np.triu(SparsePrecision(size=4, sparsify=True).fit(X).precision_, 1)) == 4
    )


@pytest.mark.parametrize(
    ("loss", "select"), [(None, 2), (None, "bic"), (None, "validation"), ("KernelLogistic", 3)]
)
def test_the_callback_keeps_the_sparsified_model(loss, select):
    network, callback = Network(), PathCallback("head", loss, select=select, sparsify=True)
    trainer(callback).fit(network, loader(), loader(40))
    rows = tp.gather_features(network, "head", loader(shuffle=False))
    wanted = tp.sparsify(
        getattr(losses, loss or "Logistic")(*rows), size=callback.history[-1]["size"]
    )
    twin = PathCallback("head", loss)
    twin.load_state_dict(callback.state_dict())
    for found in (callback.solution, twin.solution):
        assert_close(
            found.decision_function(rows[0]), wanted.decision_function(rows[0]), atol=1e-2, rtol=0
        )


def test_a_penalty_with_both_groups_and_single_weights_is_refused():
    loss = losses.LeastSquares(np.eye(6), np.arange(6.0))
    with pytest.raises(tp.InputError, match="groups or single weights"):
        tp.sparsify(loss, tp.SparseGroupLasso(), size=2)
