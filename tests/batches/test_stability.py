"""Stability selection and StARS, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from networks import Network, loader, trainer

import torchpath as tp
from torchpath import losses
from torchpath.lightning import PathCallback


def problem(seed, strength=1.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 60))
    return X, strength * X[:, :3].sum(1) + rng.standard_normal(200)


@pytest.mark.parametrize("kind", [losses.LeastSquares, losses.Logistic, losses.Huber])
def test_the_true_features_are_stable(kind):
    X, y = problem(0)
    loss = kind(pd.DataFrame(X).add_prefix("x"), y > 0 if kind is losses.Logistic else y)
    found = tp.stability(loss, subsamples=30, size=4)
    assert sorted(found.selected()) == found.solution.active_names == ["x0", "x1", "x2"]
    assert sum(found.frequencies.values()) == pytest.approx(4)
    assert found.false_selections(0.9) == pytest.approx(16 / (0.8 * 60))
    assert found.frequencies == tp.stability(loss, subsamples=30, size=4).frequencies
    assert [label.get_text() for label in found.plot().get_yticklabels()][:3] == found.selected()


def test_the_bound_on_false_selections_holds():
    runs = [
        tp.stability(losses.LeastSquares(*problem(seed, 0)), subsamples=40) for seed in range(20)
    ]
    for threshold in (0.6, 0.9):
        assert np.mean([len(run.selected(threshold)) for run in runs]) <= runs[0].false_selections(
            threshold
        )
    assert any(run.selected(0.6) for run in runs)


def test_stars_finds_a_chain():
    rng = np.random.default_rng(0)
    precision = np.eye(15) + 0.4 * (np.eye(15, k=1) + np.eye(15, k=-1))
    X = rng.multivariate_normal(np.zeros(15), np.linalg.inv(precision), 400)
    found = tp.stability(losses.GaussianGraphical(X, standardize=True), subsamples=16)
    assert set(found.solution.active) >= {(i, i + 1) for i in range(14)}
    assert len(found.solution.active) <= 20
    shares = np.array(list(found.frequencies.values()))
    assert 0.04 < 2 * (shares * (1 - shares)).sum() / 105 <= 0.05
    with pytest.raises(tp.InputError, match="size="):
        found.false_selections()


@pytest.mark.filterwarnings("ignore:::lightning", "error:PathCallback")
def test_the_callback_selects_by_stability():
    network, callback = Network(), PathCallback("head", select="stability")
    trainer(callback, max_epochs=1).fit(network, loader(200))
    rows = tp.gather_features(network, "head", loader(200, shuffle=False))
    assert callback.solution.active == tp.stability(losses.Logistic(*rows)).solution.active != []
