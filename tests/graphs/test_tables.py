"""Graphs from tables with gaps, from ranks, and from variables in very different units."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

import torchpath as tp
from torchpath.losses import GaussianGraphical
from torchpath.sklearn import SparsePrecision

CHAIN = [(j, j + 1) for j in range(7)]


def chain(rows=300, gaps=0.0):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 8))
    for j in range(1, 8):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    return np.where(rng.random(X.shape) < gaps, np.nan, X + 3)


@pytest.mark.parametrize(("method", "gaps"), [("pearson", 0.2), ("spearman", 0), ("spearman", 0.2)])
def test_the_correlations_are_those_of_pandas(method, gaps):
    X = chain(gaps=gaps).round(1)  # There are ties.
    frame = pd.DataFrame(X).rank() if method == "spearman" else pd.DataFrame(X)
    options = {"correlation": method, "missing": "pairwise" if gaps else None}
    found = tp.solve(GaussianGraphical(X, standardize=True, **options), lam=0.1)
    wanted = tp.solve(GaussianGraphical.from_covariance(frame.corr().to_numpy(), 300), lam=0.1)
    assert_close(found.partial_correlations, wanted.partial_correlations)


def test_weights_repeat_rows_with_ranks_and_gaps():
    X, counts = chain(60, 0.1), np.arange(60) % 3
    options = {"correlation": "spearman", "missing": "pairwise"}
    weighted = tp.solve(GaussianGraphical(X, weights=counts, **options), lam=0.2)
    assert_close(
        weighted.coef, tp.solve(GaussianGraphical(X.repeat(counts, 0), **options), lam=0.2).coef
    )


def test_the_criteria_count_the_rows_that_a_pair_has():
    X = chain(gaps=0.3)
    together = (~np.isnan(X)).T.astype(float) @ ~np.isnan(X)
    rows = together[np.triu_indices(8, 1)].mean()
    S = pd.DataFrame(X).corr().to_numpy() * np.outer(*[np.nanstd(X, 0)] * 2)
    losses = GaussianGraphical(X, missing="pairwise"), GaussianGraphical.from_covariance(S, rows)
    assert_close(*(tp.trace(loss, lambdas=[0.3, 0.1]).criterion("bic") for loss in losses))


@pytest.mark.parametrize("method", ["pearson", "spearman"])
def test_tables_with_gaps_can_be_resampled_and_sparsified(method):
    X = chain(gaps=0.15)
    X = np.exp(X) if method == "spearman" else X
    loss = GaussianGraphical(X, correlation=method, missing="pairwise", standardize=True)
    assert tp.sparsify(loss, size=7).active == CHAIN
    assert tp.stability(loss, subsamples=8).solution.active == CHAIN
    assert int(tp.cross_validate(loss, folds=3, sizes=[0, 3, 7]).mean.argmin()) == 2


def test_refusals_name_the_option():
    with pytest.raises(tp.InputError, match='missing="pairwise"'):
        GaussianGraphical(chain(gaps=0.1))
    with pytest.raises(tp.InputError, match=r"column 8 .* constant or empty"):
        GaussianGraphical(np.c_[chain(), np.full(300, np.nan)], missing="pairwise")
    with pytest.raises(tp.InputError, match="rank correlations"):
        tp.solve(GaussianGraphical(chain(), correlation="spearman"), lam=0.1).predict(chain())


def test_a_covariance_scores_rows_only_with_its_mean(tmp_path):
    X = chain()
    graph = tp.solve(GaussianGraphical.from_covariance(np.cov(X.T), 300, X.mean(0)), lam=0.1)
    density = multivariate_normal(X.mean(0), np.linalg.inv(graph.coef.cpu()))
    assert_close(graph.predict(X).cpu(), torch.tensor(density.logpdf(X)).cpu())
    tp.solve(GaussianGraphical.from_covariance(np.cov(X.T), 300), lam=0.1).save(tmp_path / "graph")
    with pytest.raises(tp.InputError, match="no mean="):
        tp.load(tmp_path / "graph").predict(X)


def test_loud_variables_get_a_warning_only_if_they_take_the_edges(recwarn):
    X = chain()
    GaussianGraphical(X * np.linspace(1, 2, 8))
    loud = np.c_[X, 80 * np.random.default_rng(1).standard_normal(300)]
    GaussianGraphical(loud, standardize=True)
    assert not recwarn
    with pytest.warns(UserWarning, match="standardize=True"):
        GaussianGraphical(loud)


def test_a_column_with_two_values_takes_no_edge():
    X = np.c_[chain(), np.r_[1.0, 2.0, np.full(298, np.nan)]]
    assert tp.sparsify(GaussianGraphical(X, missing="pairwise"), size=7).active == CHAIN


def test_gaps_in_nullable_columns_and_in_the_estimator():
    frame = pd.DataFrame(chain(gaps=0.1))
    expected = tp.solve(GaussianGraphical(frame, missing="pairwise"), lam=0.2).coef
    nullable = GaussianGraphical(frame.convert_dtypes(), missing="pairwise")
    assert_close(tp.solve(nullable, lam=0.2).coef, expected)
    estimator = SparsePrecision(0.2, missing="pairwise").fit(frame)
    assert_close(torch.tensor(estimator.precision_), expected)
    assert estimator.score(frame) == pytest.approx(float(estimator.solution_.predict(frame).mean()))
    assert (estimator.mahalanobis(frame) > 0).all()
    with pytest.raises(ValueError, match='missing="pairwise"'):
        SparsePrecision(0.2).fit(frame)


@pytest.mark.parametrize(("rare", "share"), [(3, 0.1), (20, 0.05), (6, 0.25)])
def test_rarely_observed_columns_take_no_edges_by_chance(rare, share):
    rng = np.random.default_rng(1)
    noise = np.where(rng.random((400, rare)) < share, rng.standard_normal((400, rare)), np.nan)
    X = np.c_[chain(400) + rng.standard_normal((400, 8)) / 2, noise]
    loss = GaussianGraphical(X, missing="pairwise", standardize=True)
    assert tp.solve(loss, size=7).active == CHAIN
    chosen = tp.trace(loss, lambdas=15, lambda_min_ratio=0.1).select("ebic").active
    assert set(CHAIN) <= set(chosen)
    assert sum(j >= 8 for _, j in chosen) < rare  # Without shrinkage, each takes a few.


def test_a_rarely_observed_column_keeps_a_strong_edge():
    X = chain(2000)
    X[200:, 7] = np.nan
    assert tp.solve(GaussianGraphical(X, missing="pairwise"), size=7).active == CHAIN


def test_a_row_with_gaps_has_the_density_of_its_observed_entries(tmp_path):
    X = chain(40, 0.3)
    X[0] = chain(1)
    tp.solve(GaussianGraphical(X, missing="pairwise"), lam=0.3).save(tmp_path / "graph")
    graph = tp.load(tmp_path / "graph")
    mean, covariance = graph.intercept.cpu().numpy(), np.linalg.inv(graph.coef.cpu())
    wanted = [
        multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(row[seen])
        for row, seen in zip(X, ~np.isnan(X), strict=True)
    ]
    assert_close(graph.predict(pd.DataFrame(X)).cpu(), torch.tensor(wanted).cpu())
    with pytest.raises(tp.InputError, match="has 7 columns"):
        graph.predict(X[:, 1:])
    with pytest.raises(tp.InputError, match="finite"):
        tp.solve(GaussianGraphical(chain()), lam=0.3).predict(X)
