import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.datasets import load_diabetes, make_moons
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNet, Lasso
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchpath as tp
from torchpath.sklearn import (
    PathClassifier,
    PathRegressor,
    SparseKernelClassifier,
    SparseKernelRegressor,
    SparsePrecision,
)

pytestmark = pytest.mark.host_only("the estimators take arrays and return arrays")


@parametrize_with_checks(
    [
        PathRegressor(),
        PathClassifier(0.01),
        SparseKernelClassifier(0.003),
        SparseKernelRegressor(0.003, sparsify=False),
        SparsePrecision(),
    ]
)
def test_check_estimator(estimator, check):
    check(estimator)


def test_the_regressor_is_the_lasso():
    X, y = load_diabetes(return_X_y=True)
    ours, peer = PathRegressor(0.1).fit(X, y), Lasso(0.1, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X))


def test_pipeline_and_grid_search():
    X, y = make_moons(120, noise=0.15, random_state=0)
    pipeline = make_pipeline(StandardScaler(), SparseKernelClassifier())
    search = GridSearchCV(pipeline, {"sparsekernelclassifier__gamma": [1e-2, 1.0]}, cv=2).fit(X, y)
    assert search.best_score_ > 0.93 and len(search.best_estimator_[-1].support_) < 30
    assert PathClassifier().fit(X, y).score(X, y) > 0.8


X, Y = load_diabetes(return_X_y=True, as_frame=True)


def test_several_targets():
    targets = np.c_[Y, 99 * X.bmi - Y]
    ours, peer = PathRegressor(0.3).fit(X, targets), Lasso(0.3, tol=1e-14).fit(X, targets)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X))


def test_names_and_selection():
    selector, peer = (
        SelectFromModel(model).fit(X, Y) for model in (PathRegressor(0.1), Lasso(0.1))
    )
    assert selector.estimator_.solution_.active_names == list(peer.get_feature_names_out())
    assert list(selector.get_feature_names_out()) == list(peer.get_feature_names_out())


@pytest.mark.parametrize("class_weight", ["balanced", {"high": 3.0}])
def test_class_weights(class_weight):
    y = np.where(Y > 250, "high", "low")
    ours = PathClassifier(1e-3, class_weight=class_weight).fit(X, y, sample_weight=7)
    weighted = PathClassifier(1e-3).fit(X, y, compute_sample_weight(class_weight, y))
    np.testing.assert_allclose(ours.coef_, weighted.coef_)


def test_nested_parameters():
    model = clone(PathRegressor(0.01, penalty=tp.ElasticNet(positive=True)))
    model.set_params(penalty__l1_ratio=0.9).fit(X, Y)
    peer = ElasticNet(0.01, l1_ratio=0.9, positive=True, tol=1e-14).fit(X, Y)
    np.testing.assert_allclose(model.coef_, peer.coef_)
    moons = make_moons(80, noise=0.2, random_state=0)
    learnt = tp.kernels.RBF(torch.nn.Parameter(torch.tensor(2.0)))
    first, *others = (
        SparseKernelClassifier(0.01, **options).set_params(**nested).fit(*moons).dual_coef_
        for options, nested in [
            ({"gamma": 2.0}, {}),
            ({"kernel": tp.kernels.RBF(9.0)}, {"kernel__gamma": 2.0}),
            ({"kernel": tp.kernels.RBF(), "gamma": 2.0}, {}),
            ({"kernel": learnt}, {}),
        ]
    )
    assert all(np.allclose(first, other) for other in others)
    with pytest.raises(tp.InputError, match="kernel already has a gamma"):
        SparseKernelClassifier(kernel=tp.kernels.Linear(), gamma=1.0).fit(*moons)


def test_the_grid_goes_on_while_the_criterion_falls():
    scaled = X.assign(bmi=1e5 * X.bmi)
    assert PathRegressor().fit(scaled, Y).score(scaled, Y) > 0.49


def wave(rows):
    rng = np.random.default_rng(4)
    X = rng.uniform(-3, 3, (rows, 1))
    return X, np.sin(2 * X[:, 0]) + 0.1 * rng.standard_normal(rows)


def test_the_kernel_regressor_is_the_sparsified_model():
    X, y = wave(120)
    ours = SparseKernelRegressor(size=6, gamma=1.0).fit(X, y)
    plain = tp.sparsify(tp.losses.LeastSquares(X, y, kernel=tp.kernels.RBF(1.0)), size=6)
    np.testing.assert_allclose(ours.predict(X), plain.predict(X))
    assert ours.support_ is None and ours.support_vectors_.shape == (6, 1)
    assert ours.score(X, y) > 0.95


def test_the_default_kernel_regressor_takes_weights_for_repeated_rows():
    """All the checks pass with the defaults too, but take a minute. This one is the hardest."""
    estimator = SparseKernelRegressor(progress=False)
    estimator_checks.check_sample_weight_equivalence_on_dense_data("regressor", estimator)
    assert estimator.get_params()["sparsify"] and not hasattr(estimator, "sparsify")


def test_support_numbers_the_callers_rows_after_copies_are_merged():
    X, y = (np.concatenate([part, part[:10]]) for part in wave(40))
    model = SparseKernelRegressor(size=5, gamma=1.0, move=False).fit(X, y)
    np.testing.assert_array_equal(model.support_vectors_, X[model.support_])
    gram = np.exp(-((X - X[model.support_, 0]) ** 2))
    np.testing.assert_allclose(model.predict(X), gram @ model.dual_coef_[0] + model.intercept_)


def test_the_kernel_estimators_take_centres():
    X, y = wave(60)
    rows = np.arange(0, 60, 6)
    classifier = SparseKernelClassifier(0.003, centres=rows).fit(X, y > 0)
    regressor = SparseKernelRegressor(0.003, centres=rows, sparsify=False).fit(X, y)
    for model in (classifier, regressor):
        assert len(model.support_) and set(model.support_) <= set(rows)


@pytest.mark.parametrize(
    "kind",
    [PathRegressor, PathClassifier, SparseKernelClassifier, SparseKernelRegressor, SparsePrecision],
)
def test_cv_groups_and_progress_reach_sparsify(kind, monkeypatch):
    def spy(loss, penalty, *, size, **options):
        seen.update(options)
        return tp.solve(loss, penalty, size=size)

    seen = {}
    monkeypatch.setattr("torchpath.sklearn.estimator.sparsify", spy)
    X, y = make_moons(40, noise=0.2, random_state=0)
    groups, cv = np.arange(40) // 5, GroupKFold(2)
    kind(size=1, sparsify=True, cv=cv, progress=False).fit(X, y, groups=groups)
    assert seen["folds"] is cv and seen["progress"] is False
    np.testing.assert_array_equal(seen["groups"], groups)
    with pytest.raises(tp.InputError, match="groups needs sparsify=True"):
        kind(size=1, sparsify=False).fit(X, y, groups=groups)


def test_a_pickle_without_the_newer_parameters_still_fits():
    old = SparseKernelClassifier(0.01)
    for name in ("cv", "progress", "centres"):
        delattr(old, name)
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded.get_params() == SparseKernelClassifier(0.01).get_params()
    X, y = make_moons(40, noise=0.1, random_state=0)
    assert loaded.fit(X, y).score(X, y) > 0.8
