import numpy as np
from sklearn.datasets import load_diabetes, make_moons
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchpath.sklearn import PathClassifier, PathRegressor, SparseKernelClassifier, SparsePrecision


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
