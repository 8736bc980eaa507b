"""Agreement with solvers that we did not write."""

import numpy as np
import oracle
import pandas as pd
import papers
import pytest
from numpy.testing import assert_allclose
from problems import make_case
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import LassoLarsIC, lars_path

import torchpath as tp


def test_lars_path():
    case = make_case(
        "LeastSquares", np.random.default_rng(0).standard_normal((30, 50)), intercept=False
    )
    alphas, _, coefs = lars_path(case.X, case.y, method="lasso", alpha_min=1e-3)
    path = tp.trace(case.loss(), lambda_min=1e-3)
    assert_allclose(path.lambdas, alphas, rtol=1e-8)
    assert_allclose([path.at(lam).coef for lam in path.lambdas], coefs.T, atol=1e-9)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_lasso_lars_ic(criterion):
    loss = papers.diabetes_loss(tp.losses.LeastSquares)
    peer = LassoLarsIC(criterion).fit(loss.features.T, loss.y)
    assert tp.trace(loss).select(criterion).lam == pytest.approx(peer.alpha_)


def test_graphical_lasso():
    case = make_case("GaussianGraphical")
    path = tp.trace(case.loss())
    for lam in (0.3, 0.1, 0.02):
        peer = graphical_lasso(np.cov(case.X.T, bias=True), lam, tol=1e-15, enet_tol=1e-15)[1]
        assert_allclose(path.at(lam).coef, peer, atol=1e-7)


@pytest.mark.parametrize("name", ["LeastSquares", "Logistic"])
def test_cvxpy_groups(name):
    import cvxpy as cp

    case, groups, weights = make_case(name), np.array([0, 1, 2, 0, 1, 1]), [1.0, 2.0, 0.5]
    path = tp.trace(case.loss(), tp.GroupLasso(groups, weights))
    for lam in path.lambdas[0].item() * np.array([0.7, 0.2, 0.02]):
        beta, b = cp.Variable(6), cp.Variable()
        eta = case.X @ beta + b
        rows = (
            cp.square(eta - case.y) / 2
            if name == "LeastSquares"
            else cp.logistic(eta) - cp.multiply(case.y, eta)
        )
        penalty = sum(w * cp.norm(beta[groups == g]) for g, w in enumerate(weights))
        tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        cp.Problem(cp.Minimize(cp.sum(rows) / 60 + lam * penalty)).solve("CLARABEL", **tight)
        assert_allclose(path.at(lam).coef, beta.value, atol=2e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_statsmodels_cox(ties):
    from statsmodels.duration.hazard_regression import PHReg

    case = make_case("Cox", integer=True, ties=ties, strata=np.arange(60) % 2)
    time = case.options["time"]
    case.options["start"] = start = np.minimum(time - 0.5, np.arange(60) % 3 + 0.5)
    peer = PHReg(time, case.X, case.y, entry=start, strata=case.options["strata"], ties=ties).fit()
    assert_allclose(tp.trace(case.loss()).at(0).coef, peer.params, atol=1e-7)


def test_statsmodels_baseline_hazard():
    from statsmodels.duration.hazard_regression import PHReg

    case = make_case("Cox", integer=True, ties="breslow")
    loss = case.loss()
    solution = tp.trace(loss).at(0)
    times, before, _ = (
        PHReg(case.options["time"], case.X, case.y).fit().baseline_cumulative_hazard[0]
    )
    ours, hazard = loss.baseline_hazard(solution)
    assert_allclose(ours, times)
    assert_allclose(hazard[:-1], before[1:], rtol=1e-6)  # statsmodels gives the value just before.
    risk = np.exp(case.X[:3] @ solution.coef.numpy())
    assert_allclose(loss.survival(solution, case.X[:3])[1], np.exp(-np.outer(risk, hazard)))


@pytest.mark.parametrize("name", ["Gamma", "Tweedie", "NegativeBinomial", "Probit", "Poisson"])
def test_statsmodels_glm(name):
    import statsmodels.api as sm

    f, links = sm.families, sm.families.links
    family = {
        "Gamma": f.Gamma(links.Log()),
        "Tweedie": f.Tweedie(links.Log(), 1.5),
        "NegativeBinomial": f.NegativeBinomial(alpha=1.0),
        "Probit": f.Binomial(links.Probit()),
        "Poisson": f.Poisson(),
    }[name]
    case = make_case(name)
    peer = sm.GLM(case.y, sm.add_constant(case.X), family).fit(tol=1e-14)
    end = tp.trace(case.loss()).at(0)
    assert_allclose([end.intercept, *end.coef], peer.params, atol=1e-6)
    assert_allclose(
        end.predict_proba(case.X)[:, 1] if name == "Probit" else end.predict(case.X),
        peer.mu,
        rtol=1e-5,
    )


@pytest.mark.parametrize("name", ["Logistic", "Multinomial"])
def test_glmnet(name):
    from glmnet import LogNet, MultiClassNet

    case = make_case(name, standardize=True)
    peer = (LogNet if name == "Logistic" else MultiClassNet)(alpha=0.6, response_id="y", nlambda=20)
    peer.control.thresh = 1e-16
    peer.fit(case.X, pd.DataFrame({"y": case.y}))
    path = tp.trace(case.loss(), tp.ElasticNet(0.6))
    assert peer.lambda_values_[0] == pytest.approx(float(path.lambdas[0]))
    for lam, coef in zip(peer.lambda_values_[:10], peer.coefs_, strict=False):
        assert_allclose(path.at(lam).coef, coef.T, atol=1e-5)


@pytest.mark.parametrize("kind", ["Quantile", "Hinge"])
@pytest.mark.parametrize("name", ["hald", "iowa", "diabetes", "boston"])
def test_highs(name, kind, data):
    table = data(f"{name}.csv").to_numpy(float)
    y = table[:, -1] if kind == "Quantile" else 1.0 * (table[:, -1] > np.median(table[:, -1]))
    case = oracle.Case(kind, table[:, :-1], y, {"standardize": True})
    path = tp.trace(case.loss())
    assert path.stop is tp.Stop.COMPLETE and oracle.objective_gap(case, path, most=20) <= 1e-9
