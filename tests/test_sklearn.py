import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.datasets import load_diabetes, make_moons
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNet, Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchpath as tp
from torchpath.sklearn import PathClassifier, PathRegressor, SparseKernelClassifier, SparsePrecision

pytestmark = pytest.mark.host_only("the estimators take arrays and return arrays")


@parametrize_with_checks(
    [PathRegressor(), PathClassifier(0.01), SparseKernelClassifier(0.003), SparsePrecision()]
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
    with pytest.raises(tp.InputError, match="gamma is given beside"):
        SparseKernelClassifier(kernel=tp.kernels.Linear(), gamma=1.0).fit(*moons)


def test_the_grid_goes_on_while_the_criterion_falls():
    scaled = X.assign(bmi=1e5 * X.bmi)
    assert PathRegressor().fit(scaled, Y).score(scaled, Y) > 0.49
