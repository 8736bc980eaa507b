"""The callback's choice of a size, and the work that it leaves undone."""

import pytest
import torch
from networks import Network, loader, trainer
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath.lightning import PathCallback, choosing

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error:.*PathCallback")


def probed(callbacks, *tables):
    """Run some callbacks on the layer "body", whose inputs are the first table's."""
    network = Network()
    network.body, network.head = nn.Identity(), nn.Linear(tables[0][0].shape[1], 3)
    loaders = [DataLoader(TensorDataset(*table), 500) for table in tables]
    trainer(*callbacks, max_epochs=1).fit(network, *loaders)


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def test_validation_chooses_the_size_for_the_sparsified_model():
    table = normal(900, 61)
    X, y = table[:, 1:], (table[:, :5].sum(1) > 0).long()
    sparse, lasso = (
        PathCallback("body", select="validation", sparsify=flag, name=str(flag))
        for flag in (True, False)
    )
    probed([sparse, lasso], (X[:200], y[:200]), (X[200:], y[200:]))
    true = tp.sparsify(tp.losses.Logistic(X[:200], y[:200]), size=4).predict_proba(X[200:])
    assert len(sparse.solution.active) <= 6 < len(lasso.solution.active)
    assert sparse.history[0]["score"] <= 2.0001 * nn.functional.nll_loss(true.log(), y[200:])


@pytest.mark.parametrize("select", [2, "bic"])
def test_a_budget_for_each_class(select):
    X = normal(200, 12)
    callback = PathCallback("body", select=select, sparsify=True, per_output=True)
    probed([callback], (X, (X[:, :3] + X[:, 3:6] + X[:, 9:].roll(1, 0)).argmax(1)))
    counts = callback.solution.coef.count_nonzero(1).tolist()
    assert counts == [counts[0] if select == "bic" else 2] * 3


@pytest.mark.parametrize("move", [True, False])
def test_centres_move_unless_told_not_to(move):
    X = normal(80, 2)
    callback = PathCallback("body", "KernelLogistic", select=3, sparsify=True, move=move)
    probed([callback], (X, (X.norm(dim=1) > 1).long()))
    assert (torch.cdist(callback.solution.centres, X.double()).amin(1).max() > 1e-3) == move


def test_a_path_is_traced_only_when_it_is_read(monkeypatch):
    monkeypatch.setattr(choosing, "trace", None)
    network, callback = Network(), PathCallback("head", select=3, sparsify=True)
    trainer(callback).fit(network, loader(), loader(shuffle=False))
    loss = tp.losses.Logistic(*tp.gather_features(network, "head", loader()))
    assert_close(callback.path.lambdas, tp.trace(loss, max_active=3).lambdas, rtol=1e-4, atol=0)
    assert callback.path is callback.path


def test_a_size_is_reached_on_a_grid_of_the_users_own():
    X = normal(200, 6)
    callback = PathCallback("body", select=4, trace_args={"lambdas": 10})
    probed(
        [callback],
        (X * torch.tensor([500, 1, 1, 1, 1, 1]), (X.sum(1) + X[:, 0].roll(1) > 0).long()),
    )
    assert len(callback.solution.active) == 4


@pytest.mark.parametrize("select", ["bic", "validation"])
def test_a_graphs_path_ends_soon_after_its_best_point(select):
    noise = normal(200, 61)
    X, y = noise[:, 1:] + 0.7 * noise[:, :-1], torch.zeros(200).long()
    callback = PathCallback("body", "GaussianGraphical", select=select)
    probed([callback], (X[:80], y[:80]), (X[80:], y[80:]))
    assert callback.solution.lam > callback.path.lambdas[-1] > 0.04 * callback.path.lambdas[0]
    assert sum(j == i + 1 for i, j in callback.solution.active) > 50


def test_a_graph_whose_criterion_goes_on_falling_ends_at_a_size(monkeypatch):
    monkeypatch.setattr("torchpath.lightning.extent._LEAST_EDGES", 0)
    net = Network()
    net.body, net.head = (
        torch.nn.Sequential(torch.nn.Linear(5, 60), torch.nn.ReLU()),
        torch.nn.Linear(60, 2),
    )
    callback = PathCallback("head", "GaussianGraphical", loss_args={"standardize": True})
    trainer(callback, max_epochs=1).fit(net, loader(600))
    assert callback.path.stop is tp.Stop.MAX_ACTIVE
    assert callback.path.sizes[-1] <= 300
