"""What `sparsify` chooses for itself, judged on rows that it has not seen."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, make_friedman1
from sklearn.linear_model import OrthogonalMatchingPursuit
from sklearn.metrics import log_loss
from sklearn.utils import shuffle

import torchpath as tp
from torchpath import losses
from torchpath.budgets import selection
from torchpath.kernels import RBF, Laplacian
from torchpath.sklearn import PathClassifier, SparseKernelClassifier


def error(model, X, y):
    return float(np.mean((model.predict(X).cpu().numpy() - y) ** 2))


def accuracy(model, X, y):
    return float(np.mean(model.predict(X).cpu().numpy() == y))


def sparse_signal(seed, rows, columns, terms, noise):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows + 2000, columns))
    y = X[:, :terms] @ rng.choice([-1.0, 1.0], terms) + noise * rng.standard_normal(len(X))
    return X[:rows], y[:rows], X[rows:], y[rows:]


def test_spare_terms_do_not_fit_the_noise():
    X, y, *test = sparse_signal(3, 100, 250, 4, 1.5)
    loss = losses.LeastSquares(X, y)
    tuned = error(tp.sparsify(loss, size=25), *test)
    assert tuned < 0.8 * error(tp.sparsify(loss, size=25, ridge=0.005), *test)
    assert tuned < 1.15 * error(tp.solve(loss, size=25), *test)


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_signal_is_recovered_where_matching_pursuit_recovers_it(seed):
    X, y, *test = sparse_signal(seed, 70, 120, 8, 0.0)
    assert OrthogonalMatchingPursuit(n_nonzero_coefs=8).fit(X, y).score(*test) > 1 - 1e-9
    model = tp.sparsify(losses.LeastSquares(X, y), size=8)
    assert model.active == list(range(8))
    assert error(model, *test) < 1e-10


def test_a_signal_in_the_differences_of_nearly_equal_columns():
    rng = np.random.default_rng(0)
    faint = rng.standard_normal((500, 3))
    X = 10 * rng.standard_normal((500, 1)) + 0.02 * faint @ rng.standard_normal((3, 20))
    X += 1e-4 * rng.standard_normal(X.shape)
    model = tp.sparsify(losses.LeastSquares(X[:80], faint[:80, 0]), size=4)
    assert error(model, X[80:], faint[80:, 0]) < 0.01


@pytest.mark.parametrize("kernel", [None, RBF()])
@pytest.mark.parametrize("kind", ["LeastSquares", "Huber"])
def test_the_units_of_y_do_not_matter(kind, kernel):
    X, y = load_diabetes(return_X_y=True)

    def fitted(unit):
        options = {"delta": 30 * unit} if kind == "Huber" else {}
        loss = getattr(losses, kind)(X[:150], unit * y[:150], kernel=kernel, **options)
        return tp.sparsify(loss, size=4, move=False)

    small, large = fitted(2.0**-10), fitted(2.0**10)
    assert small.active == large.active
    torch.testing.assert_close(small.coef * 2.0**20, large.coef, rtol=1e-2, atol=0)


def test_the_units_of_dense_columns_do_not_matter():
    X, y, *_ = sparse_signal(0, 150, 20, 3, 1.0)
    units = np.r_[np.ones(3), np.full(17, 500.0)]
    plain, mixed = (tp.sparsify(losses.LeastSquares(Z, y), size=5) for Z in (X, X * units))
    np.testing.assert_allclose(plain.coef.cpu(), mixed.coef.cpu().numpy() * units, rtol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda X, y: losses.LeastSquares(X, y, kernel=RBF(1e-7)),
        lambda X, y: losses.LeastSquares(scipy.sparse.csr_array(X), y),
    ],
)
def test_units_that_decide_the_choice_get_a_warning(make):
    X, y, *_ = sparse_signal(0, 150, 20, 1, 1.0)
    X[:, 1:] *= 500
    with pytest.warns(UserWarning, match="column 0 of X .* standardize=True"):
        tp.sparsify(make(X, y), size=2)


def test_sparse_columns_in_one_unit_get_no_warning(recwarn):
    X = scipy.sparse.random(300, 40, 0.1, "csr", random_state=0)
    assert tp.sparsify(losses.LeastSquares(X, X @ np.eye(40)[7]), size=1).active == [7]
    assert not [w for w in recwarn if "standardize" in str(w.message)]


def test_trials_and_weights_count_as_rows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((12, 4))
    successes = rng.binomial(200, 1 / (1 + np.exp(-X @ [1.5, -1, 0, 0])))
    outcomes = (np.arange(200) < successes[:, None]).ravel()
    listed = tp.sparsify(losses.Logistic(X.repeat(200, 0), outcomes), size=2)
    counts = np.r_[successes, 200 - successes]
    weighted = losses.Logistic(np.r_[X, X], np.arange(24) < 12, weights=counts)
    for loss in (losses.Binomial(X, successes, 200), weighted):
        torch.testing.assert_close(tp.sparsify(loss, size=2).coef, listed.coef, rtol=0.02, atol=0)


def test_a_head_on_few_rows_improves_with_its_budget():
    X, y = shuffle(*load_digits(return_X_y=True), random_state=0)
    loss = losses.Multinomial(X[:300], y[:300], standardize=True)
    models = tp.sparsify(loss, size=[2, 8, 30], per_output=True)
    held_out = [log_loss(y[300:], model.predict_proba(X[300:]).cpu()) for model in models]
    assert held_out == sorted(held_out, reverse=True)
    assert accuracy(models[0], X[300:], y[300:]) > 0.7
    assert max(model.kkt for model in models) < 1e-6


def test_the_best_pair_is_found_behind_a_column_that_the_lasso_prefers():
    """Column 0 is the most correlated with y, but columns 1 and 2 explain it together."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 30))
    X[:, 0] = X[:, 1] + X[:, 2] + 0.6 * X[:, 0]
    y = rng.random(400) < 1 / (1 + np.exp(-3 * (X[:, 1] + X[:, 2])))
    assert tp.sparsify(losses.Logistic(X, y), size=2).active == [1, 2]


def test_groups_of_a_classifier_are_ranked_as_groups():
    X, y = load_breast_cancer(return_X_y=True)
    loss, groups = losses.Logistic(X, y, standardize=True), tp.GroupLasso(np.arange(30) // 5)
    ours, refit = tp.sparsify(loss, groups, size=1), tp.solve(loss, groups, size=1).refit()
    fits = [log_loss(y, model.predict_proba(X).cpu()) for model in (ours, refit)]
    assert fits[0] < 1.1 * fits[1]


def layer(rows=600):
    rng = np.random.default_rng(0)
    H = np.maximum(rng.standard_normal((rows, 12)) @ rng.standard_normal((12, 60)), 0)
    return H, H @ rng.standard_normal((60, 40))


def test_a_layer_is_narrowed_better_than_by_the_group_lasso():
    H, Y = layer()
    loss = losses.LeastSquares(H[:400], Y[:400])
    for size, model in zip(
        [15, 30], tp.sparsify(loss, tp.GroupLasso(), size=[15, 30]), strict=True
    ):
        assert int(model.coef.any(0).sum()) == size and model.kkt < 1e-6
        refit = tp.solve(loss, tp.GroupLasso(), size=size).refit()
        assert error(model, H[400:], Y[400:]) < error(refit, H[400:], Y[400:])


def test_a_given_ridge_on_a_layer_is_a_ridge_regression():
    H, Y = layer()
    weights = np.ones(60)
    weights[59] = 0
    loss = losses.LeastSquares(H, Y + 3)
    model = tp.sparsify(loss, tp.GroupLasso(weights=weights), size=20, ridge=0.3)
    kept = model.coef.any(0).cpu().numpy()
    Z = H[:, kept] - H[:, kept].mean(0)
    wanted = np.linalg.solve(Z.T @ Z / 600 + 0.6 * np.eye(20), Z.T @ Y / 600)
    assert kept[59] and model.ridge == pytest.approx(0.3)
    np.testing.assert_allclose(model.coef.cpu().numpy()[:, kept].T, wanted, atol=1e-6)
    np.testing.assert_allclose(model.predict(H).mean(0).cpu(), Y.mean(0) + 3)


def test_noisy_outputs_share_the_right_features():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1200, 80))
    signal = X[:, :12] @ rng.standard_normal((12, 50))
    Y = signal[:200] + 3 * rng.standard_normal((200, 50))
    model = tp.sparsify(losses.LeastSquares(X[:200], Y), tp.GroupLasso(), size=12)
    assert model.coef[:, :12].all()
    assert error(model, X[200:], signal[200:]) < 1.1 * 9 * 13 / 187  # That of least squares.


@pytest.mark.parametrize("kind", [RBF, Laplacian])
def test_a_bandwidth_for_each_column_where_most_columns_are_noise(kind):
    X, y = make_friedman1(900, 20, noise=1, random_state=1)
    loss = losses.LeastSquares(X[:300], y[:300], kernel=kind())
    chosen, fixed = (tp.sparsify(loss, size=15, ridge=ridge) for ridge in (None, 1e-3))
    assert error(chosen, X[300:], y[300:]) < 0.6 * error(fixed, X[300:], y[300:])
    assert loss.kernel.gamma is None


def test_centres_do_not_fit_noise_or_leave_the_data():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((2150, 12))
    y = rng.random(2150) < 1 / (1 + np.exp(-0.7 * X[:, 0]))
    model = tp.sparsify(losses.KernelLogistic(X[:150], y[:150]), size=12)
    assert log_loss(y[150:], model.predict_proba(X[150:]).cpu()) < np.log(2)
    assert len(model.active) == 12 and model.centres.abs().max() < 2.5 * np.abs(X[:150]).max()


def test_centres_move_under_coxs_loss():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((150, 2))
    risk = np.abs(X[:, 1])
    model = tp.sparsify(
        losses.Cox(X, rng.exponential(np.exp(-2 * risk)), np.ones(150), kernel=RBF()), size=3
    )
    assert np.corrcoef(model.predict(X).cpu(), risk)[0, 1] > 0.8


@pytest.mark.long
def test_fewer_centres_than_classes_get_a_wider_kernel():
    rng = np.random.default_rng(0)
    y = np.arange(2400) % 16
    X = rng.standard_normal((16, 12))[y] + 0.5 * rng.standard_normal((2400, 12))
    default = RBF(1 / X[:1200].var(0).sum())
    chosen, fixed = (
        tp.sparsify(losses.KernelLogistic(X[:1200], y[:1200], kernel=kernel), size=2)
        for kernel in (RBF(), default)
    )
    assert chosen.module().kernel.gamma.mean() < 0.6 * default.gamma
    wide, narrow = (log_loss(y[1200:], m.predict_proba(X[1200:]).cpu()) for m in (chosen, fixed))
    assert wide < 0.95 * narrow


def test_a_budget_of_edges_is_no_worse_than_the_best_tree():
    rng = np.random.default_rng(0)
    X = np.c_[
        rng.standard_normal((800, 1)) + rng.normal(0, 0.4, (800, 20)),
        rng.standard_normal((800, 30)),
    ]
    for column in range(21, 50):
        X[:, column] += 0.6 * X[:, column - 1]
    model = tp.sparsify(losses.GaussianGraphical(X, standardize=True), size=48)
    S, precision = np.cov(X.T, bias=True), model.coef.cpu().numpy()
    gain = np.linalg.slogdet(precision)[1] - np.sum(S * precision) + 50 + np.log(S.diagonal()).sum()
    costs = np.log1p(-(np.triu(np.corrcoef(X.T), 1) ** 2))
    assert gain > -0.97 * minimum_spanning_tree(costs).sum()


@pytest.mark.long
def test_per_output_and_move_reach_every_entry_point():
    X, y = load_digits(n_class=3, return_X_y=True)
    loss = losses.Multinomial(X, y)
    cv = tp.cross_validate(loss, folds=2, sizes=[2], sparsify=True, per_output=True, progress=False)
    assert cv.best.coef.count_nonzero(1).tolist() == [2, 2, 2]
    estimator = PathClassifier(size=2, sparsify=True, per_output=True).fit(X, y)
    assert np.count_nonzero(estimator.coef_, 1).tolist() == [2, 2, 2]

    kernel = losses.KernelLogistic(X[:100], y[:100])
    cv = tp.cross_validate(kernel, folds=2, sizes=[3], sparsify=True, move=False)
    assert all((row == X).all(1).any() for row in cv.best.centres.cpu().numpy())
    estimator = SparseKernelClassifier(size=3, sparsify=True, move=False).fit(X[:100], y[:100])
    np.testing.assert_array_equal(estimator.support_vectors_, X[estimator.support_])

    with pytest.raises(tp.InputError, match="per_output needs sparsify=True"):
        tp.cross_validate(loss, sizes=[2], per_output=True)
    with pytest.raises(tp.InputError, match="per_output needs a size"):
        PathClassifier(sparsify=True, per_output=True).fit(X, y)


@pytest.mark.parametrize("signal", [0.0, 0.3])
@pytest.mark.long
def test_a_teacher_does_not_copy_the_noise_of_wide_data(signal):
    shares = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((1100, 1000))
        y = rng.standard_normal(1100) + signal * X[:, :5].sum(1)
        model = tp.sparsify(tp.losses.LeastSquares(X[:100], y[:100]), size=20)
        error = np.mean((model.predict(X[100:]).cpu().numpy() - y[100:]) ** 2)
        shares.append(error / np.mean((y[:100].mean() - y[100:]) ** 2))
    assert np.mean(shares) <= 1.06
    assert max(shares) <= 1.3


def test_exchanges_lower_the_loss_of_the_selected_terms(monkeypatch):
    X, y = (part[:600] for part in load_digits(return_X_y=True))
    loss = losses.Multinomial(X, y, standardize=True)

    def objectives():
        models = tp.sparsify(loss, size=[15, 25, 40], ridge=1e-3)
        scale = torch.tensor(X.std(0))
        return sum(
            loss(m.coef, m.intercept) + 1e-3 * (m.coef * scale).square().sum() for m in models
        )

    with_exchanges = objectives()
    monkeypatch.setattr(selection, "SEARCH", replace(selection.SEARCH, exchanges=0))
    assert with_exchanges < 0.99 * objectives()
