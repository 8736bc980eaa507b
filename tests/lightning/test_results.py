"""The callback's results belong to the right weights, and reach monitors, loggers and files."""

import copy

import pytest
import torch
from lightning.pytorch import callbacks as lightning
from lightning.pytorch.loggers import CSVLogger
from networks import Network, dataset, loader, trainer
from torch import nn
from torch.nn.utils import parametrizations
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.lightning import PathCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error:PathCallback")
X, Y = dataset().tensors


def score(network):
    loss = losses.Logistic(network.eval().body(X).detach(), Y)
    return pytest.approx(float(tp.trace(loss, lambda_min_ratio=0.01).criterion().min()), rel=1e-4)


def averaging(name):
    if not hasattr(lightning, name):
        pytest.skip(f"this Lightning has no {name}")
    return getattr(lightning, name)(
        **{"decay": 0.7} if "EMA" in name else {"swa_lrs": 0.02, "swa_epoch_start": 2}
    )


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.rand(8))

    def forward(self, a, b):
        return (-torch.cdist(a * self.scale, b * self.scale).square()).exp()


@pytest.mark.parametrize("loss", ["Logistic", "KernelLogistic", "GaussianGraphical", "own kernel"])
def test_a_checkpoint_holds_the_solution(loss, tmp_path):
    def make():
        own = {"loss_args": {"kernel": Scaled()}} if loss == "own kernel" else {}
        return PathCallback("head", "Logistic" if own else loss, select=4, **own)

    (run := trainer(first := make())).fit(Network(), loader())
    run.save_checkpoint(file := tmp_path / "a.ckpt")
    assert torch.load(file, weights_only=True)["callbacks"][first.state_key]["version"] == 2
    trainer(second := make()).validate(Network(), loader(shuffle=False), ckpt_path=file)
    new = torch.rand(5, len(first.solution.coef) if loss == "GaussianGraphical" else 8)
    assert_close(second.solution.decision_function(new), first.solution.decision_function(new))
    assert second.solution.active_names == first.solution.active_names


@pytest.mark.parametrize(
    "ending", ["early", "steps", "StochasticWeightAveraging", "EMAWeightAveraging"]
)
def test_the_solution_is_that_of_the_final_weights(ending):
    schedule = {"every_n_steps": 7} if ending == "steps" else {"every_n_epochs": 9}
    others = [averaging(ending)] if "Averaging" in ending else []
    if ending == "early":
        others = [
            lightning.LambdaCallback(
                on_train_epoch_end=lambda run, _: setattr(
                    run, "should_stop", run.current_epoch == 2
                )
            )
        ]
    network, callback = Network(), PathCallback("head", **schedule)
    trainer(callback, *others, max_epochs=4).fit(network, loader(), loader(shuffle=False))
    assert callback.history[-1]["score"] == score(network)


@pytest.mark.parametrize(
    ("options", "saving"),
    [
        ({"val_check_interval": 0.5}, {}),
        ({"check_val_every_n_epoch": 2}, {}),
        ({}, {"every_n_train_steps": 3}),
        ({}, {}),
    ],
)
def test_a_monitor_reads_the_score_of_the_weights_that_it_saves(options, saving, tmp_path):
    saver = lightning.ModelCheckpoint(tmp_path, monitor="p/score", save_top_k=-1, **saving)
    stopping, callback = (
        lightning.EarlyStopping("p/score", patience=99),
        PathCallback("head", every_n_epochs=3, name="p"),
    )
    with pytest.warns(UserWarning, match="monitors 'p/score', so a path is also traced"):
        run = trainer(stopping, saver, callback, enable_checkpointing=True, **options)
        run.fit(Network(), loader(), loader(shuffle=False))
    assert saver.best_k_models
    for file, value in saver.best_k_models.items():
        assert float(value) == score(Network.load_from_checkpoint(file))


def test_a_failed_trace_does_not_leave_the_last_score_standing():
    made = []

    def once(features, y):
        made.append(None)
        return losses.Logistic(features, y * (len(made) == 1))

    with pytest.warns(UserWarning, match="single class"):
        (run := trainer(PathCallback("head", once, name="p"))).fit(Network(), loader())
    assert run.callback_metrics["p/score"] > 1e29


def test_every_trace_is_logged(tmp_path):
    import pandas

    logger, callback = (
        CSVLogger(tmp_path),
        PathCallback("head", every_n_steps=3, name="p", figures=True),
    )
    with pytest.warns(UserWarning, match="no logger takes figures"):
        trainer(callback, logger=logger, log_every_n_steps=4).fit(Network(), loader())
    table = pandas.read_csv(f"{logger.log_dir}/metrics.csv").dropna(subset="p/score")
    assert table.step.tolist() == [3, 6, 9, 10]
    assert table["p/score"].tolist() == pytest.approx([e["score"] for e in callback.history])


def assert_written(network, callback):
    expected = callback.solution.decision_function(network.eval().body(X).detach())
    assert_close(network(X).diff()[:, 0], expected.float())
    assert_close(copy.deepcopy(network)(X), network(X))


@pytest.mark.parametrize("name", ["StochasticWeightAveraging", "EMAWeightAveraging"])
def test_a_head_is_written_after_the_weights_are_averaged(name):
    network, callback = Network(), PathCallback("head", select=2, write=True)
    trainer(callback, averaging(name), max_epochs=4).fit(network, loader(), loader(shuffle=False))
    assert_written(network, callback)


def test_a_head_without_a_bias():
    network, callback = Network(), PathCallback("head", select=2, write=True)
    network.head = nn.Linear(8, 2, bias=False)
    trainer(callback).fit(network, loader())
    assert_written(network, callback)


UNTIED = pytest.mark.real_device("a move to the stand-in unties shared weights")


@pytest.mark.parametrize(
    "kind", ["weight_norm", "spectral_norm", pytest.param("shared", marks=UNTIED), "subclass"]
)
def test_an_unusual_head_is_refused_before_training(kind):
    network = Network()
    if kind == "shared":
        network.twin = nn.Linear(8, 2)
        network.twin.weight = network.head.weight
    elif kind == "subclass":
        network.head = type("Cosine", (nn.Linear,), {"forward": lambda self, x: x[:, :2]})(8, 2)
    else:
        getattr(parametrizations, kind)(network.head)
    before = copy.deepcopy(network.state_dict())
    with pytest.raises(tp.InputError, match="write=True needs a plain"):
        trainer(PathCallback("head", write=True)).fit(network, loader())
    assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_a_head_is_not_written_from_features_that_a_function_has_changed():
    callback = PathCallback("head", lambda X, y: losses.Logistic(2 * X, y), write=True)
    with pytest.warns(UserWarning, match="layer's own inputs"):
        trainer(callback).fit(network := Network(), loader())
    assert network.head.weight.all()


def test_a_callback_starts_afresh_on_another_model():
    used, fresh = (PathCallback("head", select=2, write=True) for _ in range(2))
    trainer(used).fit(Network(norm=True), loader(64))
    outcomes = []
    for callback in (used, fresh):
        trainer(callback).fit(network := Network(), loader())
        outcomes.append(network.state_dict())
    assert_close(*outcomes, rtol=0, atol=0)
    assert used.history == fresh.history
