"""Inputs that are easy to misread or to refuse, and calls that could leave damage behind."""

import datetime
import decimal
import resource

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.inputs import memory
from torchpath.sklearn import PathClassifier, PathRegressor

rng = np.random.default_rng(3)
X = rng.standard_normal((120, 5))
y = X[:, 0] - X[:, 1] + rng.standard_normal(120)
frame, grade = (
    pd.DataFrame(X).add_prefix("x"),
    np.array(["poor", "fair", "good"])[np.digitize(y, [-1, 1])],
)


class Absolute(tp.Penalty):
    def __init__(self, strength=1.0, cap=None):
        self.strength, self.limit = strength, cap

    def value(self, coef):
        return self.strength * coef.abs().sum()

    def prox(self, coef, step):
        return F.softshrink(coef, self.strength * step)


def scores(loss=None, **options):
    return tp.cross_validate(
        loss or losses.LeastSquares(X, y), lambdas=[0.3, 0.1], **options
    ).scores


def test_classes_are_matched_by_label():
    classes = ["poor", "fair", "good"]
    weights, offset = (
        pd.DataFrame(1.0, classes, frame.columns),
        pd.DataFrame(X[:, 2:], columns=classes),
    )
    weights.loc["poor"] = np.inf
    found = tp.solve(losses.Multinomial(frame, grade, offset=offset), tp.Lasso(weights), 0.05)
    wanted = tp.solve(
        losses.Multinomial(X, grade, offset=X[:, [3, 4, 2]]),
        tp.Lasso(weights.sort_index().to_numpy()),
        0.05,
    )
    assert_close(found.coef, wanted.coef)
    assert not found.coef[found.classes.index("poor")].any()


def test_other_types_of_number():
    mixed = frame.round(2).assign(flag=y > 0, count=pd.array(range(120), "Int64"))
    wanted = losses.LeastSquares(mixed.astype(float), y).features
    money = mixed.assign(x0=[decimal.Decimal(str(v)) for v in mixed.x0])
    for table in (mixed, money):
        assert_close(losses.LeastSquares(table, y).features, wanted)
    assert_close(
        losses.LeastSquares(X, pd.DataFrame({"a": True, "y": y}).to_records()["y"]).y,
        torch.tensor(y),
    )


def test_folds_in_other_forms():
    day = np.arange(120) // 10
    assert_close(
        scores(folds=[np.flatnonzero(day % 3 == k) for k in range(3)]), scores(folds=day % 3)
    )
    dates = [datetime.date(2024, 1, 1 + int(d)) for d in day]
    for groups in (dates, np.array(dates, "M8[ns]"), pd.Series(pd.to_datetime(dates))):
        assert_close(scores(folds=3, groups=groups), scores(folds=3, groups=day))


def test_folds_of_rare_things():
    rare = np.column_stack([np.arange(120) < 2, np.arange(120) > 117])
    assert scores(losses.Binomial(X, rare), folds=4).isfinite().all()
    assert (
        scores(losses.GaussianGraphical(np.column_stack([X, np.arange(120) == 0])), folds=4)
        .isfinite()
        .all()
    )


def test_concordance_counts_the_pairs_at_risk():
    time, start, event = (
        rng.integers(3, 9, 120),
        rng.integers(0, 3, 120) * (X[:, 3] > 0),
        X[:, 4] < 1,
    )
    start, strata, weights, Z = (
        np.maximum(start, time - 3),
        np.arange(120) % 2,
        1 + np.arange(120) % 3,
        X.round(),
    )
    loss = losses.Cox(Z, time, event, start=start, strata=strata, weights=weights)
    everything = [(np.arange(120), np.arange(120))] * 2
    found = tp.cross_validate(loss, folds=everything, lambdas=[0.02], score="concordance")
    eta = found.best.predict(Z).numpy().round(12)
    later = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = (
        event[:, None] & later & (start < time[:, None]) & (strata == strata[:, None])
    ) * np.outer(weights, weights)
    assert found.mean[0] == pytest.approx(
        0.5 + (pairs * np.sign(eta[:, None] - eta)).sum() / pairs.sum() / 2
    )


def test_a_correlation_matrix_is_not_rows():
    with pytest.warns(UserWarning, match="from_covariance"):
        losses.GaussianGraphical(frame.corr())


def test_a_constant_variable_with_a_penalised_diagonal():
    loss = losses.GaussianGraphical(np.column_stack([X, np.ones(120)]), penalize_diagonal=True)
    assert float(tp.solve(loss, lam=0.25).coef[5, 5]) == pytest.approx(4)


def test_class_weights_count_only_in_proportion():
    small, large = (
        PathClassifier(class_weight={False: c, True: 2 * c}).fit(X, y > 0) for c in (1, 100)
    )
    np.testing.assert_allclose(small.coef_, large.coef_, atol=1e-8)


def test_later_changes_by_the_caller_change_no_result():
    kernel, weights, table = tp.kernels.RBF(0.3), torch.ones(120), frame.copy()
    path = tp.trace(
        losses.LeastSquares(table, y, kernel=kernel), tp.Lasso(weights), lambdas=[0.1, 0.02]
    )
    before = path.at(0.05).predict(X)
    kernel.gamma.mul_(5), weights.mul_(9)
    table.iloc[:] = 0
    assert_close(path.at(0.05).predict(X), before)


def test_set_params_never_drops_an_argument():
    with pytest.raises(tp.InputError, match="'cap'"):
        PathRegressor(penalty=Absolute(cap=1)).set_params(penalty__strength=2)


@pytest.mark.parametrize("unit", [1e-14, 1e-24])
def test_a_large_fit_in_tiny_units(unit):
    Z = np.random.default_rng(0).standard_normal((3000, 100)).astype(np.float32)
    label = Z[:, :9].sum(1) + 2 * Z[::-1, 0] > 0
    plain, tiny = (
        tp.trace(losses.Logistic(Z * np.float32(u), label), lambdas=5, lambda_min_ratio=0.02)
        for u in (1, unit)
    )
    assert_close(tiny.coefs() * unit, plain.coefs(), atol=1e-4, rtol=0)
    assert tiny.at(tiny.lambdas[-1]).kkt <= 1e-6


def test_one_column_in_huge_units():
    Z = X * [1, 1, 1, 1e6, 1]
    with pytest.warns(UserWarning, match="units|still improving"):
        tp.cross_validate(losses.LeastSquares(Z, y), folds=3, lambdas=10)
    assert PathRegressor().fit(Z, y).score(Z, y) > 0.5
    Z = X * [1e-2, 1e-2, 1, 30, 1]
    own, built_in = (tp.solve(losses.LeastSquares(Z, y), p, 1e-3) for p in (Absolute(), tp.Lasso()))
    assert_close(own.coef, built_in.coef, atol=1e-5, rtol=1e-6)


def test_a_formula_with_kinks_that_cancel_at_zero():
    def logistic(eta, y):
        return eta.clamp_min(0) - eta * y + (-eta.abs()).exp().log1p()

    own, built_in = (
        losses.Criterion(X, y > 1, logistic, intercept=False),
        losses.Logistic(X, y > 1, intercept=False),
    )
    assert_close(*(tp.trace(loss, max_active=2).lambdas for loss in (own, built_in)))


def test_a_mean_that_underflows():
    Z, counts = X.copy(), rng.poisson(np.exp(X[:, 0]))
    Z[counts.argmin(), 0] = -1e4
    for kind in (losses.Tweedie, losses.NegativeBinomial):
        assert tp.solve(kind(Z, counts), lam=0.01).kkt <= 1e-6


def test_grids_and_zero():
    assert tp.trace(losses.LeastSquares(X, y), lambdas=np.linspace(0, 1, 1000)).lambdas[-1] == 0
    with pytest.raises(tp.InputError, match="cannot reach 0"):
        tp.trace(losses.LeastSquares(X, y), tp.MCP(), lambda_min=0)


def test_the_callers_switches_come_back():
    seen = []
    torch.set_float32_matmul_precision("high")
    try:
        tp.trace(
            losses.LeastSquares(X, y),
            stop=lambda _: seen.append(torch.backends.cuda.matmul.fp32_precision),
        )
        assert set(seen) == {"ieee"} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_large_kernel_grid_is_solved_no_further_than_its_stop():
    Z = np.random.default_rng(0).standard_normal((3200, 3))
    loss = losses.KernelLogistic(Z, Z.prod(1) > 0)
    short, longer = (tp.trace(loss, lambdas=24, max_knots=n) for n in (2, 20))
    assert 2 * short.statistics.iterations < longer.statistics.iterations
    assert longer.at(longer.lambdas[-1]).kkt <= 1e-6


@pytest.mark.host_only("these limits apply to the host's memory")
@pytest.mark.parametrize("limit", ["process", "container"])
def test_work_beyond_a_limit_is_refused(limit, monkeypatch, tmp_path):
    if limit == "process":
        monkeypatch.setattr(resource, "getrlimit", lambda _: (10**7, 10**7))
    else:
        (tmp_path / "memory.max").write_text("10000000\n")
        monkeypatch.setattr(memory, "_container_limits", memory._container_limits.__wrapped__)
        monkeypatch.setattr(memory, "_container_files", lambda: [tmp_path / "memory.max"])
    with pytest.raises(tp.InputError, match="fewer variables"):
        losses.GaussianGraphical(rng.random((3, 500)))
    with pytest.raises(tp.InputError, match="lambdas"):
        tp.trace(losses.LeastSquares(X, y), lambdas=10**6)
    with pytest.raises(tp.InputError, match="outputs"):
        losses.LeastSquares(rng.random((3, 500)), rng.random((3, 500)))
