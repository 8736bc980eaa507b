"""The parts of the kernel family, each against autograd or a plain formula."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpath as tp
from torchpath.budgets.kernel.bases import Differentiated, Gaussian
from torchpath.budgets.kernel.centres import CandidateCentres
from torchpath.budgets.kernel.metrics import Bandwidths, Projection
from torchpath.budgets.kernel.samples import Sampler
from torchpath.fitting import binding
from torchpath.losses.base import objective_of


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def test_the_gaussians_closed_form_is_autograds():
    points, centres, outer = normal(9, 3), normal(4, 3, seed=1), normal(9, 4, seed=2)
    results = []
    for basis in (Gaussian(), Differentiated(tp.kernels.RBF(1.0).to(points.device))):
        values, pullback = basis.linearized(points, centres)
        by_points, by_centres = pullback(outer.clone())
        results.append((values, by_points(), by_centres))
    assert_close(*results)


@pytest.mark.parametrize("projects", [False, True])
def test_a_metrics_gradients_are_autograds_and_its_scale_is_the_total_variance(projects):
    coordinates, outer = normal(30, 3) @ normal(3, 3, seed=1), normal(30, 3, seed=2)
    covariance = coordinates.T.cov()
    metric = Bandwidths(covariance.diagonal(), 2.0, 1e4, 4)
    parameters = [metric.log_scale, metric.log_factors]
    if projects:
        metric = Projection(covariance, 2.0, 1e4, 4)
        parameters = [metric.log_scale, metric.log_factors, metric.mixing]
    metric.descend([5 * normal(*p.shape, seed=3) for p in parameters])
    assert_close(metric(coordinates).var(0).sum(), (2 * metric.log_scale[0]).exp())

    ours = metric.gradients(coordinates, outer)
    for parameter in parameters:
        parameter.requires_grad_()
    metric._update()
    wanted = list(torch.autograd.grad((metric(coordinates) * outer).sum(), parameters))
    if projects:
        wanted[2] = metric.whitening.T @ wanted[2]
    assert_close(ours, wanted)


def test_minibatches_estimate_the_weighted_mean_loss():
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((3000, 2)), rng.poisson(1.0, 3000)
    weights, offset = rng.integers(0, 4, 3000), 0.3 * rng.standard_normal(3000)
    loss = tp.losses.Poisson(X, y, weights=weights, offset=offset, kernel=tp.kernels.RBF())
    sampler = Sampler(loss, objective_of(loss))
    eta = sampler.weights.new_tensor(X[:, :1])
    batches = sampler.batches(100, rng)
    mean = torch.stack([batch.rows.value(eta[batch.numbers]) for batch in batches]).mean()
    assert float(mean) == pytest.approx(float(sampler.rows.value(eta[weights > 0])), rel=5e-3)


def test_centres_start_in_every_class_and_only_where_the_penalty_allows():
    X = normal(6000, 2)
    y = np.zeros(6000, dtype=int)
    y[:6], y[6:3000] = 2, 1
    weights = np.where(np.arange(6000) % 2, np.inf, 1.0)
    weights[4000] = 0.0
    loss = tp.losses.KernelLogistic(X, y)
    problem = binding.bind(objective_of(loss), tp.GroupLasso(weights=weights))
    sampler = Sampler(loss, problem.objective)
    chosen = CandidateCentres(problem, sampler).spread(7, lambda points: points).tolist()
    assert chosen[0] == 4000 and len(set(chosen)) == 7
    assert all(row % 2 == 0 for row in chosen)
    assert np.bincount(y[chosen[1:]]).tolist() == [2, 2, 2]
    assert set(range(6)) <= set(sampler.sample(2000).numbers.tolist())
