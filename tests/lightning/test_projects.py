"""The callback in modules, loaders and Trainers that were not written for it."""

import copy
import os
import signal

import pytest
import pytorch_lightning
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.exceptions import SIGTERMException
from networks import Network, dataset, default_sigterm, loader, trainer
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchpath as tp
from torchpath import losses
from torchpath.lightning import PathCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error:PathCallback")
X, Y = dataset().tensors


class Spy:
    def __call__(self, features, targets):
        self.X, self.y = features, targets
        return losses.LeastSquares(features, targets)


def hidden(network, x=X):
    return network.eval().body(x).detach()


def rows(x, y, **options):
    return DataLoader(TensorDataset(x, y), 16, **options)


class Stepping:
    """No forward, a step that scales its inputs, logs, counts and optimises by hand."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization, self.losses = False, []
        self.body, self.head = nn.Linear(5, 8), nn.Linear(8, 2)

    def training_step(self, batch, batch_idx):
        loss = nn.functional.cross_entropy(self.head(self.body(batch[0] / 2)), batch[1])
        self.log("loss", loss)
        self.losses.append(loss.item())
        self.optimizers().zero_grad()
        self.manual_backward(loss)
        self.optimizers().step()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("base", [LightningModule, pytorch_lightning.LightningModule])
def test_a_module_that_has_only_a_step(base):
    network, callback = type("Module", (Stepping, base), {})(), PathCallback("head", spy := Spy())
    make = (
        trainer
        if base is LightningModule
        else lambda *c: pytorch_lightning.Trainer(
            max_epochs=2,
            callbacks=list(c),
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            accelerator="cpu",
        )
    )
    make(callback).fit(network, loader())
    assert_close(spy.X, hidden(network, X / 2))
    assert len(network.losses) == 10


def test_a_step_that_toggles_optimizers_and_accumulates_trains_as_it_does_alone():
    class Alternating(Stepping, LightningModule):
        def training_step(self, batch, batch_idx):
            for optimizer in self.optimizers():
                self.toggle_optimizer(optimizer)
                if batch_idx == 0:
                    optimizer.zero_grad()
                self.manual_backward(self.head(self.body(batch[0])).square().mean())
                optimizer.step()
                self.untoggle_optimizer(optimizer)

        def configure_optimizers(self):
            return [torch.optim.SGD(part.parameters(), 0.01) for part in (self.body, self.head)]

    outcomes = []
    for callbacks in ([], [PathCallback("head", select=2, every_n_steps=4)]):
        torch.manual_seed(0)
        trainer(*callbacks, max_epochs=1).fit(network := Alternating(), loader())
        outcomes.append(network.state_dict())
    assert_close(*outcomes, rtol=0, atol=0)


def test_a_step_that_changes_the_inputs_of_forward_is_reported():
    class Scaling(Network):
        def training_step(self, batch):
            return super().training_step((batch[0] / 255, batch[1]))

    with pytest.warns(UserWarning, match="changes its inputs.*unpack="):
        trainer(PathCallback("head")).fit(Scaling(), loader())


def test_a_head_that_is_built_late():
    class Late(Network):
        def configure_model(self):
            self.late = nn.Linear(8, 2)

        def forward(self, x):
            return self.late(self.body(x))

    trainer(PathCallback("late", spy := Spy())).fit(network := Late(), loader())
    assert_close(spy.X, hidden(network))


def test_a_stream_keeps_its_place():
    class Endless(IterableDataset):
        def __init__(self):
            self.cursor = {"at": 0}

        def __iter__(self):
            for _ in range(32):
                self.cursor["at"] += 1
                yield X[self.cursor["at"] % 65], Y[self.cursor["at"] % 65]

    outcomes = []
    for callbacks in ([], [PathCallback("head")]):
        trainer(*callbacks).fit(network := Network(), DataLoader(Endless(), 8))
        outcomes.append(network.state_dict())
    assert_close(*outcomes, rtol=0, atol=0)
    held = Endless()
    held.cursor["source"] = (row for row in X)
    with pytest.warns(UserWarning, match="cannot be copied.*loader="):
        trainer(PathCallback("head")).fit(Network(), DataLoader(held, 8))


def test_the_trainers_limit_holds():
    trainer(PathCallback("body", spy := Spy()), limit_train_batches=0.4).fit(Network(), rows(X, Y))
    assert_close(spy.X, X[:32])


@pytest.mark.parametrize("positions", [1, 3])
def test_a_cap_samples_sorted_rows(positions):
    class Pooling(Network):
        def forward(self, x):
            return super().forward(x).mean(1)

    x, spy = X[:, None].expand(-1, positions, -1), Spy()
    callback = PathCallback("head", spy, max_rows=24 * positions, axes="rows")
    trainer(callback).fit(Pooling(), rows(x, Y.sort().values))
    assert len(spy.y) == 24 * positions and 0.25 < spy.y.double().mean() < 0.75


def test_callbacks_that_are_due_together_read_once():
    network, calls, spies = Network(), [], (Spy(), Spy())
    network.head.register_forward_hook(lambda layer, *_: calls.append(layer.training))
    callbacks = PathCallback("body", spies[0], source="output"), PathCallback("head", spies[1])
    trainer(*callbacks, max_epochs=1).fit(network, loader())
    assert calls.count(False) == 5
    assert_close(spies[0].X, spies[1].X)


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_a_frozen_model(stage):
    network = type("Tested", (Network,), {"test_step": Network.validation_step})()
    callback = PathCallback("head", spy := Spy(), loader=loader())
    for _ in range(2):
        getattr(trainer(callback), stage)(network, loader(20, shuffle=False))
    assert len(callback.history) == 1
    assert_close(spy.X, hidden(network))
    with pytest.warns(UserWarning, match="loader="):
        getattr(trainer(PathCallback("head")), stage)(network, loader(shuffle=False))


def four_classes():
    network = Network()
    network.head = nn.Linear(8, 4)
    return network, rows(X, X[:, :4].argmax(1))


def test_a_size_counts_features_unless_the_penalty_is_the_lasso():
    whole, single = PathCallback("head", select=3), PathCallback("head", None, tp.Lasso(), select=3)
    kernel = PathCallback("head", "KernelLogistic", select=3)
    trainer(whole, single, kernel).fit(*four_classes())
    assert whole.solution.classes == [0, 1, 2, 3] and whole.name == "head.Logistic"
    assert [int(c.solution.coef.any(0).sum()) for c in (whole, kernel)] == [3, 3]
    assert single.solution.coef.count_nonzero() == 3


def test_several_labels_a_row_get_the_binomial_loss():
    class Tagger(Network):
        def training_step(self, batch):
            return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    tags, network = (X[:, :2] > 0).float(), Tagger()
    trainer(callback := PathCallback("head")).fit(network, rows(X, tags))
    expected = tp.solve(losses.Binomial(hidden(network), tags), lam=callback.solution.lam)
    assert_close(callback.solution.coef, expected.coef, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss_args": {"standardise": True}}, "standardize"),
        ({"loss": "KernelLogistic", "loss_args": {"gamma": 1}}, "unknown key 'gamma'"),
        ({"trace_args": {"lambda": 30}}, "lambdas"),
        ({"trace_args": {"integrator": "rk4"}}, "integrator"),
        ({"loss": "GaussianGraphical", "write": True}, "linear model"),
        ({"select": 3, "per_output": True}, "needs sparsify=True"),
        ({"select": []}, "empty list"),
        ({"select": [4, 2.5]}, "select"),
        ({"max_traces": 0}, "max_traces"),
        ({"source": "outputs"}, "source"),
    ],
)
def test_a_wrong_option_fails_at_once(options, message):
    with pytest.raises(tp.InputError, match=message):
        PathCallback("head", **options)


def test_a_scaling_from_the_training_rows_applies_to_the_validation_rows():
    def scaled(features, y):
        return losses.Logistic((features - features.mean(0)) / features.std(0, correction=0), y)

    def ranked(features, y):
        return losses.Logistic(features.argsort(0).argsort(0), y)

    held, options = rows(3 * X[:30] + 1, Y[:30]), {"select": "validation"}
    own, built_in = (
        PathCallback("body", scaled, **options),
        PathCallback("body", loss_args={"standardize": True}, **options),
    )
    trainer(own, built_in).fit(Network(), loader(), held)
    assert own.history[-1]["score"] == pytest.approx(built_in.history[-1]["score"], rel=1e-4)
    with pytest.warns(UserWarning, match="learns more from its rows"):
        trainer(PathCallback("body", ranked, **options)).fit(Network(), loader(), held)


def test_validation_rows_are_read_as_validation_reads_them():
    class Augmenting(Network):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return (batch[0] + 5 * self.trainer.training, batch[1])

    callback, spied = PathCallback("body", select="validation"), []
    network = Augmenting()
    network.body.register_forward_pre_hook(lambda _, args: spied.append(args[0]))
    run = trainer(callback, max_epochs=1, check_val_every_n_epoch=2, num_sanity_val_steps=0)
    run.fit(network, loader(), rows(X[:9], Y[:9]))
    assert_close(spied[-1], X[:9])


def test_a_large_problem_gets_a_grid_with_the_documented_end():
    wide = Network()
    wide.body, wide.head = nn.Sequential(nn.Linear(5, 700), nn.ReLU()), nn.Linear(700, 2)
    callbacks = [PathCallback("head"), PathCallback("body", trace_args={"lambdas": 7})]
    trainer(*callbacks).fit(wide, loader())
    for callback, points in zip(callbacks, (30, 7), strict=True):
        lambdas = callback.path.lambdas
        assert len(lambdas) == points and lambdas[-1] / lambdas[0] == pytest.approx(0.01)
    cold = tp.solve(losses.Logistic(hidden(wide), Y), lam=callbacks[0].solution.lam)
    assert_close(
        callbacks[0].solution.predict_proba(hidden(wide)),
        cold.predict_proba(hidden(wide)),
        rtol=0,
        atol=1e-4,
    )


def test_a_trace_gives_way_to_sigterm():
    seen = []

    def stop(solution):
        seen.append(os.kill(os.getpid(), signal.SIGTERM))

    callback = PathCallback("head", trace_args={"stop": stop})
    with default_sigterm(), pytest.raises(SIGTERMException):
        trainer(callback).fit(Network(), loader())
    assert len(seen) == 1 and not callback.history


def test_a_callback_can_be_copied_after_use():
    trainer(callback := PathCallback("head")).fit(Network(), loader())
    assert_close(copy.deepcopy(callback).solution.coef, callback.solution.coef)


class OnMps(torch.Tensor):
    """It claims to be on a device that has no float64."""

    device = torch.device("mps")

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if isinstance(result, OnMps) and function is torch.Tensor.to and str(args[1]) == "cpu":
            return result.as_subclass(torch.Tensor)
        assert not (isinstance(result, OnMps) and result.dtype == torch.float64)
        return result


@pytest.mark.host_only("it has a device of its own")
@pytest.mark.parametrize("options", [{"loss": "GaussianGraphical"}, {"select": "validation"}])
def test_features_leave_a_device_without_float64_before_any_cast(options, monkeypatch):
    from torchpath.lightning.gathering import Source

    def gather(*arguments, ordinary=Source.gather):
        return [r._make(part.as_subclass(OnMps) for part in r) for r in ordinary(*arguments)]

    monkeypatch.setattr(Source, "gather", gather)
    trainer(callback := PathCallback("head", **options)).fit(Network(), loader(), loader())
    assert callback.solution.kkt <= 1e-8 and callback.solution.coef.is_cpu
