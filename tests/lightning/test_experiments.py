"""What the callback reports in an experiment, and what it leaves behind."""

import gc
import weakref

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from networks import Network, dataset, loader, trainer
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath import losses
from torchpath.lightning import PathCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
held = DataLoader(dataset(48, seed=1), 48)


class Validated(Network):
    def validation_step(self, batch):
        self.log("loss", F.cross_entropy(self(batch[0]), batch[1]))


@pytest.mark.parametrize("select", [2, "bic", "validation", "stability"])
def test_held_out_metrics_are_those_of_the_chosen_model(select):
    def weighted(X, y):
        return losses.Logistic(X, y, weights=1.0 + 2 * y)

    network, callback = Network(), PathCallback("head", weighted, select=select, name="probe")
    (run := trainer(callback)).fit(network, loader(), held)
    X, y = tp.gather_features(network, "head", held)
    eta, share = callback.solution.decision_function(X), (1.0 + 2 * y.double()) / (1 + 2 * y).sum()
    wanted = share @ ((eta > 0) == y).double(), 2 * share @ F.softplus(eta * (1 - 2 * y))
    history = pd.DataFrame(callback.history)
    assert history[["accuracy", "deviance"]].iloc[-1].tolist() == pytest.approx(
        [*map(float, wanted)]
    )
    assert run.callback_metrics["probe/accuracy"] == pytest.approx(float(wanted[0]))
    assert history.terms.iloc[-1] == callback.solution.active


def test_a_checkpoint_holds_the_head_that_was_validated(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="loss")
    trainer(PathCallback("head", select=2, write=True), saver, enable_checkpointing=True).fit(
        Validated(), loader(), held
    )
    best, (x, y) = Validated.load_from_checkpoint(saver.best_model_path).eval(), next(iter(held))
    assert_close(F.cross_entropy(best(x), y), saver.best_model_score)


def test_a_solution_of_other_weights_is_not_passed_off():
    network, run = Network(), trainer(PathCallback("head", select=2))
    run.fit(network, loader())
    network.body[0].weight.data.mul_(2)
    with pytest.warns(UserWarning, match="not of the current weights"):
        run.validate(network, held, verbose=False)


def test_a_written_head_is_a_plain_layer_afterwards():
    network = Network()
    network.head = nn.Linear(8, 3)  # No row has the third class.
    run = trainer(
        PathCallback("head", select=3, write=True, loader=loader(), every_n_steps=10**6),
        max_epochs=1,
    )
    run.validate(network, held, verbose=False)
    run.fit(network, loader())
    assert network.head.weight.any(0).sum() == 3 and [*dict(network.head.named_parameters())] == [
        "weight",
        "bias",
    ]
    x = dataset().tensors[0]
    assert network.eval()(x).softmax(1)[:, 2].max() == 0
    nn.init.zeros_(network.head.weight)
    assert_close(torch.jit.script(network.head)(torch.ones(8)), network.head.bias)


@pytest.mark.parametrize("rows", [65, 48], ids=["training", "validation"])
def test_a_pass_that_runs_out_of_memory(rows):
    lost = []

    class Short(Network):
        def forward(self, x):
            assert not (self.training and lost and lost[0]() is not None)
            if not (self.training or lost) and (len(x) == 48) == (rows == 48):
                lost.append(weakref.ref(hidden := self.body(x)))
                raise torch.OutOfMemoryError(len(hidden))
            return super().forward(x)

    callback = PathCallback("head", select=2)
    gc.disable()
    try:
        with pytest.warns(UserWarning, match="OutOfMemoryError"):
            trainer(callback).fit(Short(), loader(), held)
    finally:
        gc.enable()
    assert [entry["epoch"] for entry in callback.history] == ([0, 1] if rows == 48 else [1])


@pytest.mark.parametrize("form", [tuple, dict])
def test_forward_gets_only_what_training_gives_it(form):
    class Hinted(Network):
        def forward(self, x, hint=None):
            return super().forward(x if hint is None else hint)

        def training_step(self, batch):
            x, _, y = batch.values() if form is dict else batch
            return F.cross_entropy(self(x), y)

    x, y = dataset().tensors
    rows = list(TensorDataset(x, x.flip(0), y))
    rows = (
        [dict(zip(("x", "hint", "y"), row, strict=True)) for row in rows] if form is dict else rows
    )
    network, callback = Hinted(), PathCallback("head", select=2)
    trainer(callback).fit(network, DataLoader(rows, 16))
    loss = losses.Logistic(network.eval().body(x).detach(), y)
    assert_close(
        callback.solution.coef, tp.solve(loss, lam=callback.solution.lam).coef, atol=1e-4, rtol=0
    )


def test_dead_units_keep_their_numbers():
    network, callback = Network(), PathCallback("head", "GaussianGraphical", select=6)
    trainer(callback).fit(network, loader())
    X, graph = tp.gather_features(network, "head", loader())[0], callback.solution
    live = X.any(0).nonzero()[:, 0]
    wanted = tp.solve(losses.GaussianGraphical(X[:, live]), lam=graph.lam)
    assert 3 not in live and graph.coef[3].count_nonzero() == 1
    assert_close(graph.coef[live][:, live], wanted.coef, atol=1e-3, rtol=1e-4)


def test_figures_are_kept_for_each_step_and_each_name(tmp_path):
    class Album(CSVLogger):
        def log_image(self, key, images, step):
            sent.append((key, images[0].shape[2], step))

    sent, options = [], {"select": 2, "figure_dir": tmp_path / "figures"}
    callbacks = (
        PathCallback("head", name="a/b", figures=True, **options),
        PathCallback("head", name="a_b", **options),
    )
    trainer(*callbacks, logger=Album(tmp_path)).fit(Network(), loader(), held)
    assert len(list(tmp_path.glob("figures/*.png"))) == 2 * 2 * 3
    assert [entry[1:] for entry in sent if entry[0] == "a/b/sizes"] == [(3, 4), (3, 9)]


def test_validation_rows_of_a_class_that_training_lacks_count_as_errors():
    x, y = dataset(48, seed=1).tensors
    y = y.index_fill(0, torch.arange(6), 2)
    callback = PathCallback("body", select=2, name="p")
    with pytest.warns(UserWarning, match="6 of the 48 validation rows"):
        (run := trainer(callback, max_epochs=1)).fit(
            Network(), loader(), DataLoader(TensorDataset(x, y), 48)
        )
    wanted = (callback.solution.predict(x) == y).double().mean()
    assert run.callback_metrics["p/accuracy"] == pytest.approx(float(wanted))


def test_a_model_that_cannot_be_scored_shows_no_accuracy():
    x, y = dataset(48, seed=1).tensors
    run = trainer(PathCallback("body", select=2, name="p"), max_epochs=1)
    run.fit(Network(), loader(), DataLoader(TensorDataset(x, y + 2), 48))
    assert set(run.callback_metrics) == {"p/size", "p/lambda", "p/score", "p/kkt"}


def test_a_feature_in_large_units_is_reported_at_the_users_line():
    x, y = dataset().tensors
    x[:, 4] *= 1e5
    with pytest.warns(UserWarning, match="smaller units.*standardize") as caught:
        trainer(PathCallback("body"), max_epochs=1).fit(
            Network(), DataLoader(TensorDataset(x, y), 16)
        )
    assert [w.filename for w in caught if "smaller units" in str(w.message)] == [__file__]


def test_no_trace_comes_before_the_first_step_of_accumulated_gradients(tmp_path):
    callback = PathCallback("head", select=2, name="p")
    saver = ModelCheckpoint(tmp_path, monitor="p/score", every_n_train_steps=2)
    options = {"accumulate_grad_batches": 2, "enable_checkpointing": True, "max_epochs": 1}
    trainer(callback, saver, **options).fit(Network(), loader(64))
    assert [entry["step"] for entry in callback.history] == [2]
