import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from oracle import Case
from problems import POLYHEDRAL, SMOOTH, SPLINES, make_case
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import KFold

import torchpath as tp
from torchpath.validation.folds import split

FOLD = np.arange(60) % 3


def test_equals_lasso_cv():
    case, folds = make_case("LeastSquares"), KFold(5, shuffle=True, random_state=0)
    peer = LassoCV(cv=folds, tol=1e-14, max_iter=10**5).fit(case.X, case.y)
    for given in (folds, folds.split(case.X)):
        cv = tp.cross_validate(case.loss(), folds=given)
        assert_allclose(cv.lambdas, peer.alphas_)
        assert_allclose(cv.scores.T, peer.mse_path_, rtol=1e-6)
    assert cv.lambda_min == pytest.approx(peer.alpha_) and cv.lambda_1se > cv.lambda_min
    assert_allclose(cv.best.coef, peer.coef_, atol=1e-6)


@pytest.mark.parametrize("name", [*SMOOTH, *SPLINES, *POLYHEDRAL, "Spline"])
def test_every_loss(name, device):
    loss = make_case(name.replace("Spline", "Logistic")).loss(device)
    cv = tp.cross_validate(
        tp.losses.Spline(loss) if name == "Spline" else loss,
        folds=3,
        lambdas=6,
        lambda_min_ratio=0.1,
    )
    assert cv.scores.shape == (3, 6) and cv.scores.isfinite().all()
    assert cv.lambda_1se >= cv.lambda_min == cv.best.lam


@pytest.mark.parametrize(
    "score", ["deviance", "error", "auc", lambda eta, y, w: w @ (eta - y).abs()]
)
def test_scores_with_weights_offsets_and_scaling_inside_folds(score):
    rng, case = np.random.default_rng(0), make_case("Logistic")
    w, offset = rng.integers(1, 4, 60), rng.standard_normal(60) / 3

    def loss(rows):
        options = {"weights": w[rows], "offset": offset[rows], "standardize": True}
        return tp.losses.Logistic(case.X[rows], case.y[rows], **options)

    cv, test = (
        tp.cross_validate(loss(slice(None)), folds=FOLD, score=score, lambdas=[0.05]),
        FOLD == 1,
    )
    eta = tp.solve(loss(~test), lam=0.05).decision_function(case.X[test], offset[test])
    y, w = case.y[test], w[test]
    expected = {
        "deviance": 2 * log_loss(y, eta.sigmoid(), sample_weight=w),
        "error": np.average((eta > 0).numpy() != y, weights=w),
        "auc": roc_auc_score(y, eta, sample_weight=w),
    }.get(score, np.average(np.abs(eta.numpy() - y), weights=w))
    assert float(cv.scores[1, 0]) == pytest.approx(expected, rel=1e-5)


def test_cox_scores():
    case, test = make_case("Cox"), FOLD == 0
    time = case.options["time"]
    train = Case("Cox", case.X[~test], case.y[~test], {"time": time[~test]})
    coef = tp.solve(train.loss(), lam=0.05).coef
    eta = case.X @ coef.numpy()
    pairs = [
        eta[i] > eta[j]
        for i in np.flatnonzero(test & (case.y > 0))
        for j in np.flatnonzero(test & (time > time[i]))
    ]
    added = 60 * case.loss()(coef) - 40 * train.loss()(coef)
    for score, expected in (("concordance", np.mean(pairs)), ("deviance", float(added) / 10)):
        cv = tp.cross_validate(case.loss(), folds=FOLD, score=score, lambdas=[10, 0.05])
        assert float(cv.scores[0, 1]) == pytest.approx(expected, rel=1e-5) and cv.lambda_min == 0.05


def test_a_kernel_fold_never_sees_its_held_out_rows():
    case, test = make_case("KernelLogistic", make_case("Logistic").X), FOLD == 2
    cv = tp.cross_validate(tp.losses.KernelLogistic(case.X, case.y), folds=FOLD, lambdas=[0.01])
    solution = tp.solve(tp.losses.KernelLogistic(case.X[~test], case.y[~test]), lam=0.01)
    expected = 2 * log_loss(case.y[test], solution.predict_proba(case.X[test]))
    assert float(cv.scores[2, 0]) == pytest.approx(expected, rel=1e-5)


def test_folds_are_stratified_and_keep_groups_whole():
    strata, groups = (torch.arange(60) >= 50).long(), np.arange(60) // 2
    for given in (None, groups):
        tests = torch.stack([test for _, test in split(5, given, strata, torch.ones(60), 0)])
        assert (
            (tests.sum(0) == 1).all()
            and (tests.sum(1) == 12).all()
            and (tests[:, 50:].sum(1) == 2).all()
        )
    assert torch.equal(tests[:, ::2], tests[:, 1::2])


def test_rare_classes_and_events():
    X, rare = make_case("Logistic").X, np.arange(60) < 2
    for loss in (
        tp.losses.Logistic(X, rare),
        tp.losses.Cox(X, np.arange(60) % 7, np.arange(60) < 3),
    ):
        assert tp.cross_validate(loss, lambdas=5, lambda_min_ratio=0.1).mean.isfinite().all()
    with pytest.raises(tp.InputError, match=r"held-out part of fold .* class True"):
        tp.cross_validate(tp.losses.Logistic(X, rare), score="auc")
    with pytest.raises(tp.InputError, match=r"training part of fold .* class 'c'"):
        tp.cross_validate(tp.losses.Multinomial(X, [*"ab" * 29, "a", "c"]))
    with pytest.raises(tp.InputError, match="does not apply"):
        tp.cross_validate(make_case("Poisson").loss(), score="auc")


def test_a_fold_that_ends_early_is_survived():
    x = np.linspace(-1, 1, 60)
    y = (x > 0) ^ (np.arange(60) == 3)
    cv = tp.cross_validate(tp.losses.Logistic(x[:, None], y), folds=FOLD, lambdas=[0.1, 0.01, 0])
    assert cv.scores[:, 2].isnan().tolist() == [True, False, False] and cv.lambda_min > 0


def test_ridges():
    cv = tp.cross_validate(
        make_case("LeastSquares").loss(), folds=FOLD, ridges=[0, 0.01, 100], lambdas=8
    )
    direct = tp.cross_validate(make_case("LeastSquares", ridge=0.01).loss(), folds=FOLD, lambdas=8)
    assert torch.equal(cv.by_ridge[0.01].scores, direct.scores)
    assert cv.ridge != 100 and cv.mean.min() == min(r.mean.min() for r in cv.by_ridge.values())
