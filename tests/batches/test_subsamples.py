"""Subsamples of rows that stand for several observations."""

import numpy as np
import pytest
import torch
from scipy.special import expit
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.batches.subsamples import halves, small_subsamples

SWITCHES = (np.arange(8)[:, None] >> np.arange(3) & 1).astype(float)
TRIALS = np.array([900, 20, 30, 700, 25, 40, 800, 35])


def successes(effect, seed=0):
    return np.random.default_rng(seed).binomial(TRIALS, expit(effect * SWITCHES[:, 0] - 0.5))


@pytest.mark.parametrize("kind", ["Logistic", "Multinomial", "Binomial", "two labels"])
def test_a_strong_effect_in_a_table_of_counts_is_stable(kind):
    won = successes(1.5)
    if kind == "Binomial":
        loss = losses.Binomial(SWITCHES, won, TRIALS)
    elif kind == "two labels":
        loss = losses.Binomial(SWITCHES, np.c_[won, successes(1.0, 1)], TRIALS)
    else:
        X, y = np.r_[SWITCHES, SWITCHES], np.arange(16) < 8
        loss = getattr(losses, kind)(X, y, weights=np.r_[won, TRIALS - won])
    penalty = tp.GroupLasso() if loss.outputs > 1 else None
    assert tp.stability(loss, penalty, size=1, subsamples=10).frequencies == {"0": 1.0}


def test_halves_of_trials_add_up_and_vary_as_halves_of_single_rows_do():
    won = np.c_[successes(1.5), successes(0.0, 1)]
    loss = losses.Binomial(SWITCHES, won, TRIALS)
    shares, y = halves(loss, 2000, np.random.default_rng(0))
    trials = shares * loss.weights
    drawn = y * trials[..., None]
    assert_close(trials[:1000] + trials[1000:], loss.weights.expand(1000, -1))
    assert_close(drawn[:1000] + drawn[1000:], torch.tensor(won).double().expand(1000, -1, -1))

    # The mean of half of n values, drawn without replacement, has variance p·(1 − p)/(n − 1).
    p = won[0] / TRIALS[0]
    stratified = 1 - TRIALS[0] / TRIALS.sum()
    ratios = y[:, 0].var(0).cpu().numpy() / (p * (1 - p) / (TRIALS[0] - 1))
    assert ((0.8 * stratified < ratios) & (ratios < 1.15)).all()


def test_weights_that_are_not_counts_keep_rows_whole():
    loss = losses.LeastSquares(SWITCHES, SWITCHES[:, 0], weights=TRIALS / TRIALS.mean())
    assert halves(loss, 4, np.random.default_rng(0)).shares.sum(1).tolist() == [4] * 4


def test_stars_draws_observations():
    loss = losses.GaussianGraphical(SWITCHES, weights=TRIALS)
    for rows, weights in small_subsamples(loss, 3, np.random.default_rng(0)):
        assert weights.sum() == int(10 * np.sqrt(TRIALS.sum()))
        assert (weights <= TRIALS[rows]).all()
