"""`sparsify` on awkward data: it must beat no model, and keep up with the lasso of its size."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import expit

import torchpath as tp
from torchpath import losses
from torchpath.linalg.draws import generator

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/kinds.py"))
SMALL = {
    "0.2% positives": {"rows": 10_000, "columns": 50, "level": -6},
    "2% positives, balanced": {},
    "Survey weights": {},
    "Bootstrap sample": {},
    "Faint signal": {"columns": 100},
    "Huber, one outlier": {},
    "Median regression": {},
    "60 outputs, groups": {"columns": 150, "outputs": (30,)},
}


@pytest.mark.host_only("the new rows are scored on the host")
@pytest.mark.parametrize("name", SMALL)
def test_a_generous_budget_does_not_overfit(name):
    kind = replace(BENCHMARK["KINDS"][name], **SMALL[name])
    trial = BENCHMARK["Trial"](kind, seed=0)
    size = kind.sizes[1]
    ours = trial.score(tp.sparsify(trial.loss, trial.penalty, size=size))
    assert ours > max(0, trial.score(tp.solve(trial.loss, trial.penalty, size=size)) - 0.1)


def planted(seed, rows=500, columns=30):
    """Columns 3 to 5 matter, and the first three a little."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    return rng, X, X[:, :6] @ [0.2, 0.1, 0.0, 1.0, -0.9, 0.8]


ADJUSTED = {
    "logistic": lambda rng, X, eta: losses.Logistic(X, rng.logistic(size=len(X)) < eta),
    "counts": lambda rng, X, eta: losses.Poisson(X, rng.poisson(np.exp(eta / 2))),
    "survival": lambda rng, X, eta: losses.Cox(X, rng.exponential(np.exp(-eta)), X[:, 9] < 1),
    "median": lambda rng, X, eta: losses.Quantile(X, eta + rng.standard_normal(len(X))),
}


@pytest.mark.parametrize("name", ADJUSTED)
@pytest.mark.parametrize("free", [1, 3])
def test_unpenalised_features_are_kept_beside_the_strong_ones(name, free):
    penalty = tp.Lasso([0.0] * free + [1.0] * (30 - free))
    model = tp.sparsify(ADJUSTED[name](*planted(free)), penalty, size=free + 3)
    assert model.active == [*range(free), 3, 4, 5]


def test_an_unpenalised_group_is_kept_beside_the_strong_ones():
    penalty = tp.GroupLasso(np.arange(30) // 2, [0.0] + [1.0] * 14)
    assert tp.sparsify(ADJUSTED["logistic"](*planted(0)), penalty, size=3).active == [0, 1, 2]


def test_a_penalty_of_ones_own_is_refused():
    class NonNegative(tp.Penalty):
        def value(self, coef):
            return coef.sum() if (coef >= 0).all() else coef.new_tensor(torch.inf)

        def prox(self, coef, step):
            return (coef - step).clamp_min(0)

    with pytest.raises(tp.InputError, match="your own penalty NonNegative"):
        tp.sparsify(ADJUSTED["logistic"](*planted(0)), NonNegative(), size=3)


def test_many_classes_on_columns_of_low_rank():
    rng = np.random.default_rng(1)
    y = np.arange(1200) % 8
    X = (rng.standard_normal((8, 10))[y] + rng.standard_normal((1200, 10))) @ rng.random((10, 300))
    model = tp.sparsify(losses.Multinomial(X[:900].astype("float32"), y[:900]), size=32)
    assert model.coef.count_nonzero() == 32
    assert np.mean(model.predict(X[900:]).cpu().numpy() == y[900:]) > 0.75


@pytest.mark.parametrize("outputs", [1, 60])
@pytest.mark.long
def test_a_model_does_not_depend_on_the_other_sizes_in_the_list(outputs):
    rng, X, eta = planted(2, rows=80, columns=100)
    Y = eta[:, None] * rng.standard_normal(outputs) + 2 * rng.standard_normal((80, outputs))
    loss = losses.LeastSquares(X, Y if outputs > 1 else Y[:, 0])
    penalty = tp.GroupLasso() if outputs > 1 else None
    sizes = [5, 9] if outputs > 1 else [5, 45]
    for size, listed in zip(sizes, tp.sparsify(loss, penalty, size=sizes), strict=True):
        torch.testing.assert_close(tp.sparsify(loss, penalty, size=size).coef, listed.coef)


def test_the_error_of_shared_features_has_no_step_where_the_route_changes():
    """Up to 500 weights the general search selects them, and beyond that the covariance."""
    rng, X, eta = planted(3, rows=2150, columns=60)
    signal = eta[:, None] * rng.normal(0, 0.3, 50)
    loss = losses.LeastSquares(X[:150], signal[:150] + rng.standard_normal((150, 50)))
    models = tp.sparsify(loss, tp.GroupLasso(), size=[10, 11])
    errors = [np.square(m.predict(X[150:]).cpu().numpy() - signal[150:]).mean() for m in models]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


@pytest.mark.parametrize("noise", [1.0, 0.02])
def test_a_quantile_keeps_its_level_at_any_noise(noise):
    rng, X, eta = planted(4, rows=4600, columns=20)
    y = eta + noise * rng.standard_normal(len(X))
    model = tp.sparsify(losses.Quantile(X[:600], y[:600], quantile=0.9), size=8)
    assert np.mean(y[600:] < model.predict(X[600:]).cpu().numpy()) == pytest.approx(0.9, abs=0.03)
    assert model.kkt < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_counts_that_span_many_orders_of_magnitude(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 20))
    truth = np.r_[2, -2, 1, 1, np.zeros(16)]
    model = tp.sparsify(losses.Poisson(X, rng.poisson(np.exp(X @ truth))), size=6)
    assert np.square(model.coef.cpu().numpy() - truth).sum() < 0.1


def test_a_hinge_is_regularized():
    accuracies = []
    for seed in range(3):
        rng, X, eta = planted(seed, rows=4200, columns=80)
        y = rng.random(len(X)) < expit(eta)
        loss = losses.Hinge(X[:200], y[:200])
        models = [tp.sparsify(loss, size=30, ridge=ridge) for ridge in (None, 0)]
        accuracies.append([np.mean(m.predict(X[200:]).cpu().numpy() == y[200:]) for m in models])
    tuned, plain = np.mean(accuracies, axis=0)
    assert tuned > plain + 0.03


def chain(seed, rows, columns, correlation):
    X = np.random.default_rng(seed).standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X


def test_one_wild_cell_leaves_the_other_edges_of_a_graph():
    X = chain(0, 300, 20, 0.5)
    clean = tp.sparsify(losses.GaussianGraphical(X, standardize=True), size=19)
    X[11, 3] = 500
    wild = tp.sparsify(losses.GaussianGraphical(X, standardize=True), size=19)
    strengths = [float(m.partial_correlations.diagonal(1).median()) for m in (clean, wild)]
    assert strengths[1] == pytest.approx(strengths[0], rel=0.15)


def test_a_graph_from_a_table_with_gaps_beats_no_edges():
    X = chain(1, 2150, 25, 0.4)
    seen = np.where(np.random.default_rng(9).random((150, 25)) < 0.5, np.nan, X[:150])
    loss = losses.GaussianGraphical(seen, standardize=True, missing="pairwise")
    none, generous = tp.sparsify(loss, size=[0, 100])
    assert generous.predict(X[150:]).mean() > none.predict(X[150:]).mean()


def test_the_ridge_does_not_swamp_the_edges_of_a_tight_chain():
    X = chain(2, 2100, 8, 0.995)
    loss = losses.GaussianGraphical(X[:100], standardize=True)
    ours, refit = tp.sparsify(loss, size=7), tp.solve(loss, size=7).refit()
    assert ours.predict(X[100:]).mean() > refit.predict(X[100:]).mean() - 0.5


def test_a_graph_without_rows_is_tuned_by_akaikes_criterion():
    X = chain(3, 2060, 25, 0.4)
    covariance = np.cov(X[:60].T, bias=True)
    loss = losses.GaussianGraphical.from_covariance(covariance, 60, X[:60].mean(0))
    tuned, plain = (tp.sparsify(loss, size=80, ridge=ridge) for ridge in (None, 0))
    assert tuned.predict(X[60:]).mean() > plain.predict(X[60:]).mean() + 1


def test_a_refit_counts_trials_as_rows():
    rng = np.random.default_rng(6)
    X = rng.standard_normal((20, 3))
    loss = losses.Binomial(X, rng.binomial(500, expit(2 * X[:, 0])), 500)
    found = tp.stability(loss, size=1, subsamples=10).solution
    assert float(found.coef[0]) == pytest.approx(2, abs=0.15)


def test_a_sample_of_rows_is_independent_of_data_from_small_seeds():
    for seed in range(50):
        users = np.random.default_rng(seed).random(2000)
        assert abs(np.corrcoef(users, generator().random(2000))[0, 1]) < 0.1
