"""The tools that the families share, each against an independent computation."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import approx_fprime
from sklearn.linear_model import LogisticRegression, Ridge
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.budgets import lbfgs
from torchpath.budgets.elimination import eliminate_in_blocks, elimination_order, members_of
from torchpath.budgets.graph.family import HeldOutMoments
from torchpath.budgets.layer.ridge import best_ridge_by_factors
from torchpath.budgets.linear import components, ridge
from torchpath.budgets.linear.held_out import HeldOutRows
from torchpath.budgets.linear.ridge import RidgeValidation
from torchpath.budgets.linear.settings import LinearSettings
from torchpath.budgets.tuning.early_stopping import EarlyStopping
from torchpath.budgets.tuning.folds import Splitting, folds_of
from torchpath.losses.base import objective_of, replaced
from torchpath.objectives.fits import KinkFit
from torchpath.objectives.smoothed import SmoothedKinks
from torchpath.results.solution import state_of
from torchpath.validation import scores

pytestmark = pytest.mark.host_only("the peers compute on the host")
rng = np.random.default_rng(7)
X = rng.standard_normal((80, 12)) + 0.7 * rng.standard_normal((80, 1))
Y = X[:, :4] @ rng.standard_normal((4, 3)) + 2 * rng.standard_normal((80, 3))


def refitted_order(groups, targets):
    """The groups from best to worst, by refitting without each one in turn."""
    left, gone = sorted(set(groups)), []
    while left:

        def residual(without):
            columns = X[:, np.isin(groups, [g for g in left if g != without])]
            return np.square(targets - columns @ np.linalg.lstsq(columns, targets)[0]).sum()

        gone.append(min(left, key=residual))
        left.remove(gone[-1])
    return gone[::-1]


@pytest.mark.parametrize("groups", [np.arange(12), np.array([0, 1, 1, 2, 2, 2, 3, 4, 4, 5, 5, 0])])
def test_elimination_equals_refitting(groups):
    inverse = torch.tensor(np.linalg.inv(X.T @ X))
    table = inverse @ torch.tensor(X.T @ Y)
    order = elimination_order(inverse, table, members_of(torch.tensor(groups)), spared=0)
    assert order.tolist() == refitted_order(groups, Y)


def test_elimination_within_each_output_equals_refitting():
    inverse = torch.tensor(np.linalg.inv(X.T @ X))
    coef = (inverse @ torch.tensor(X.T @ Y)).T
    saliency = eliminate_in_blocks(inverse.expand(3, -1, -1), coef, torch.zeros_like(coef).bool())
    for output, ranks in enumerate(saliency):
        assert ranks.argsort(descending=True).tolist() == refitted_order(
            np.arange(12), Y[:, output]
        )


def test_lbfgs_reaches_the_minimum_of_a_quadratic():
    hessian, linear = torch.tensor(X.T @ X), torch.tensor(X.T @ Y[:, 0])

    def function(x):
        return x @ hessian @ x / 2 - linear @ x, hessian @ x - linear

    found = lbfgs.minimise(function, torch.zeros_like(linear), lbfgs.Stopping(40))
    assert_close(found.x, torch.linalg.solve(hessian, linear), atol=1e-6, rtol=0)


def peer(kind, table, target, strength):
    """scikit-learn's minimum of the mean loss + strength·‖β‖², as a function that gives η."""
    if kind is losses.LeastSquares:
        return Ridge(2 * strength * len(target), solver="svd").fit(table, target).predict
    model = LogisticRegression(C=1 / (2 * strength * len(target)), tol=1e-10, max_iter=1000)
    return model.fit(table, target).decision_function


@pytest.mark.parametrize("route", ["scores", "in place", "sparse", "wide"])
@pytest.mark.parametrize(
    ("kind", "target"),
    [(losses.LeastSquares, Y), (losses.Logistic, Y[:, 0] > 0), (losses.Multinomial, Y.argmax(1))],
)
def test_folds_that_are_fitted_together_equal_separate_fits(kind, target, route, monkeypatch):
    few = {"components": 3, "component_rows": 40, "stacked_coefficients": 80}
    settings = LinearSettings(ridge_tolerance=1e-10, **few if route == "in place" else {})
    for module in (ridge, components):
        monkeypatch.setattr(module, "LINEAR", settings)
    table = np.c_[X, 0.3 * np.random.default_rng(1).random((80, 100))] if route == "wide" else X
    table = table.clip(0) if route == "sparse" else table
    loss = kind(scipy.sparse.csr_array(table) if route == "sparse" else table, target)

    objective = objective_of(loss)
    folds = folds_of(loss, Splitting())
    with torch.no_grad():
        validation = RidgeValidation(loss, objective, objective.design, lambda: None)
        best = validation.best(folds)
    assert validation.components.complete == (route != "in place")

    def centred(eta):  # A softmax does not see a shift of all its classes.
        return eta - eta.mean(1, keepdims=True) if kind is losses.Multinomial else eta

    for fold, eta in zip(folds, best.predictions, strict=True):
        train, test = fold.train.numpy() > 0, fold.test.numpy() > 0
        wanted = peer(kind, table[train], target[train], best.ridge)(table[test])
        np.testing.assert_allclose(centred(eta.numpy()), centred(wanted), atol=1e-3)
    eta = (objective.design.matvec(best.coef) + objective.parametrization.baseline).squeeze(1)
    wanted = peer(kind, table, target, best.ridge)(table)
    np.testing.assert_allclose(centred(eta.numpy()), centred(wanted), atol=1e-3)


def test_a_layers_factors_give_the_ridge_fits_of_scikit_learn():
    loss = losses.LeastSquares(X, Y)
    objective = objective_of(loss)
    folds = folds_of(loss, Splitting())
    best = best_ridge_by_factors(loss, objective, lambda: None, objective.design, folds)

    def held_out(strength):
        total = 0.0
        for fold in folds:
            train, test = fold.train.numpy() > 0, fold.test.numpy() > 0
            predict = peer(losses.LeastSquares, X[train], Y[train], strength)
            total += np.square(predict(X[test]) - Y[test]).sum() / 2
        return total / 80

    assert best.loss == pytest.approx(held_out(best.ridge))
    assert best.loss < min(held_out(best.ridge * 10), held_out(best.ridge / 100))


@pytest.mark.parametrize(
    "loss",
    [
        losses.Poisson(X, np.round(np.abs(Y[:, 0])), weights=1 + np.arange(80) % 2, offset=X[:, 5]),
        losses.Cox(X, np.exp(Y[:, 0] / 4), Y[:, 1] < 1),
        losses.GaussianGraphical(X.clip(-0.5, 0.5), standardize=True),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_a_folds_loss_is_half_the_deviance_of_cross_validate(loss):
    fold = folds_of(loss, Splitting())[0]
    graph = isinstance(loss, losses.GaussianGraphical)
    held_out = (HeldOutMoments if graph else HeldOutRows)(loss, fold)
    models = [tp.solve(replaced(loss, weights=fold.train), size=size) for size in (1, 6)]
    ours = [held_out.loss(state_of(m).problem, state_of(m).node) / fold.weight for m in models]
    deviances = scores.held_out("deviance", loss, fold.train, fold.test, models)
    # A graph's loss is a whole deviance, up to a constant.
    assert (ours[0] - ours[1]) * (1 if graph else 2) == pytest.approx(-float(deviances.diff()))


def test_smoothed_kinks_approach_the_loss_and_have_its_slopes():
    y, eta = torch.tensor(Y[:, 0]), torch.tensor(Y[:, 1])
    kinks = KinkFit(y, torch.full_like(y, -0.1), torch.full_like(y, 0.9))
    assert_close(SmoothedKinks(kinks, kinks.weights, 1e-6).value(eta), kinks.value(eta))
    smoothed = SmoothedKinks(kinks, kinks.weights, 0.5)
    slopes = approx_fprime(eta.numpy(), lambda x: float(smoothed.value(torch.tensor(x))), 1e-7)
    np.testing.assert_allclose(smoothed.gradient(eta), slopes, atol=1e-5)
    change = (smoothed.gradient(eta + 1e-7) - smoothed.gradient(eta)) / 1e-7
    assert_close(smoothed.curvature(eta).diagonal(), change, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("values", "seen"), [([5, 4, 4.5, 3, 3.5, 3.6, 1], 6), ([5, 4, 20, 1], 3), ([5, np.nan, 1], 2)]
)
def test_early_stopping_waits_out_a_small_rise_and_not_a_large_one(values, seen):
    stopping = EarlyStopping(patience=2, nat=1.0)
    for value in values:
        stopping.improves(value)
        if stopping.should_stop:
            break
    assert len(stopping.losses) == seen
    assert stopping.least == np.nanmin(values[:seen])
