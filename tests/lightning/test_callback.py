import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from networks import Network, dataset, loader, trainer
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, IterableDataset, WeightedRandomSampler

import torchpath as tp
from torchpath import losses
from torchpath.lightning import PathCallback

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("error:PathCallback"),
]


def features(network, data=None):
    X, y = (data or dataset()).tensors
    return network.eval().body(X).detach(), y


class Noisy(Dataset):
    def __len__(self):
        return 64

    def __getitem__(self, i):
        return torch.randn(5) + i % 2, i % 2


def wrapped_sampler():
    """What Lightning makes of a user's sampler under DDP."""
    sampler = WeightedRandomSampler(range(1, 67), 66, generator=torch.Generator().manual_seed(1))
    return DistributedSamplerWrapper(sampler, num_replicas=1, rank=0)


class OwnGenerator(torch.Generator):
    pass


class OwnStreams(Noisy):
    def __init__(self):
        self.new, self.old = np.random.default_rng(1), np.random.RandomState(2)
        self.python, self.stateless = random.Random(3), random.SystemRandom()

    def __getitem__(self, i):
        x, y = super().__getitem__(i)
        return x + self.new.random() + self.old.rand() + self.python.random(), y


@pytest.mark.parametrize(
    "data",
    [
        lambda: loader(66),
        lambda: loader(66, generator=torch.Generator().manual_seed(1)),
        lambda: DataLoader(Noisy(), 16, shuffle=True, num_workers=1, persistent_workers=True),
        lambda: loader(66, generator=OwnGenerator()),
        lambda: DataLoader(OwnStreams(), 16),
        lambda: loader(66, shuffle=False, sampler=wrapped_sampler()),
    ],
)
def test_training_is_bit_identical(data):
    kinds = [losses.Logistic, losses.KernelLogistic, losses.GaussianGraphical]
    callbacks = [PathCallback("head", kind, select=4) for kind in kinds]
    callbacks.append(PathCallback("head", every_n_steps=3, name="often"))
    outcomes = []
    for used in ([], callbacks):
        network = Network(norm=True)
        trainer(*used).fit(network, data())
        outcomes.append((network.state_dict(), torch.get_rng_state()))
    assert_close(*outcomes, rtol=0, atol=0)
    assert all(len(c.history) >= 2 and c.history[-1]["kkt"] <= 1e-8 for c in callbacks)
    assert all(module.training for module in network.modules())


def test_the_path_is_that_of_the_final_weights_and_is_logged():
    network, callback, graph = (
        Network(),
        PathCallback("head"),
        PathCallback("head", "GaussianGraphical"),
    )
    run = trainer(callback, graph)
    run.fit(network, loader(), loader(shuffle=False))
    expected = tp.trace(losses.Logistic(*features(network)), lambda_min_ratio=0.01)
    assert_close(callback.path.lambdas, expected.lambdas, rtol=1e-4, atol=0)
    assert [entry["epoch"] for entry in callback.history] == [0, 1]
    logged = {k.removeprefix("head.Logistic/"): float(v) for k, v in run.callback_metrics.items()}
    assert logged["size"] == len(expected.select().active) and logged["kkt"] <= 1e-8
    assert logged["lambda"] == pytest.approx(expected.select().lam, rel=1e-4)
    assert logged["score"] == pytest.approx(float(expected.criterion().min()), rel=1e-4)
    units = {unit for edge in graph.path.at(graph.path.lambdas[-1]).edges for unit in edge}
    assert "3" not in units and "7" in units


@pytest.mark.parametrize("drop_last", [False, True])
def test_support_vectors_are_numbered_as_in_the_data_set(drop_last):
    network, callback = Network(), PathCallback("head", "KernelLogistic", select=4)
    trainer(callback).fit(network, loader(drop_last=drop_last))
    expected = tp.trace(losses.KernelLogistic(*features(network)), max_active=4)
    assert [e.name for e in callback.path.events] == [e.name for e in expected.events]
    assert callback.history[-1]["active"] == expected.with_size(4).active_names


@pytest.mark.parametrize(
    ("data", "max_rows"),
    [
        (lambda: loader(), 30),
        (lambda: loader(generator=torch.Generator().manual_seed(1)), 30),
        (lambda: loader(shuffle=False, sampler=WeightedRandomSampler(range(1, 66), 50)), None),
        (lambda: loader(66, shuffle=False, sampler=wrapped_sampler()), None),
        (lambda: DataLoader(OwnStreams(), 16, shuffle=True), None),
    ],
)
def test_every_trace_reads_the_same_rows(data, max_rows):
    callback = PathCallback("body", "KernelLogistic", select=4, max_rows=max_rows)
    trainer(callback, max_epochs=3).fit(Network(), data())
    first, *later = callback.history
    assert first["active"] and [e["entered"] + e["left"] for e in later] == [[], []]


def test_a_cap_samples_all_of_a_shuffled_data_set():
    X, y = dataset().tensors
    by_class = [(X[i], y[i]) for i in y.argsort()]
    callback = PathCallback("body", select=3, max_rows=20)
    trainer(callback).fit(Network(), DataLoader(by_class, 16, shuffle=True))
    assert callback.solution.predict(X).unique().tolist() == [0, 1]


def test_validation_selects_and_is_monitored(tmp_path):
    network, held = Network(), dataset(40, seed=1)
    callback = PathCallback("head", select="validation", name="probe")
    checkpoint = ModelCheckpoint(tmp_path, monitor="probe/score")
    stopping = EarlyStopping("probe/accuracy", mode="max", patience=1, min_delta=1)
    run = trainer(stopping, checkpoint, callback, max_epochs=5, enable_checkpointing=True)
    run.fit(network, loader(), DataLoader(held, 16))
    X, y = features(network, held)
    scores = [callback.path.at(lam).decision_function(X) for lam in callback.path.lambdas]
    deviance = min(
        2 * nn.functional.binary_cross_entropy_with_logits(s, y.double()) for s in scores
    )
    assert len(callback.history) == 2 and callback.history[-1]["score"] == pytest.approx(
        float(deviance)
    )
    assert float(checkpoint.best_model_score) == pytest.approx(
        min(e["score"] for e in callback.history)
    )


def test_a_failure_warns_and_the_run_goes_on(tmp_path):
    callback = PathCallback("head", lambda X, y: losses.Logistic(X, 0 * y), name="p")
    run = trainer(
        callback,
        ModelCheckpoint(tmp_path, monitor="p/score"),
        EarlyStopping("p/score"),
        enable_checkpointing=True,
    )
    with pytest.warns(UserWarning, match="training goes on.*single class"):
        run.fit(Network(), loader(), loader())
    assert run.current_epoch == 2 and callback.path is None


def test_a_misspelt_layer_fails_at_set_up():
    with pytest.raises(tp.InputError, match=r"'haed'.*\['head'"):
        trainer(PathCallback("haed")).fit(Network(), loader())


def test_a_written_head_keeps_its_zeros_and_its_checkpoints_load(tmp_path):
    def make():
        return PathCallback("head", select=2, write=True, every_n_epochs=5)

    network, callback, file = Network(), make(), tmp_path / "a.ckpt"
    run = trainer(callback)
    run.fit(network, loader())
    X, _ = features(network)
    assert_close(network.head(X).diff()[:, 0], callback.solution.decision_function(X).float())
    run.save_checkpoint(file)
    assert not prune.is_pruned(network.head) and "callbacks" in torch.load(file, weights_only=True)
    assert_close(Network.load_from_checkpoint(file).eval()(dataset().tensors[0]), network.head(X))
    network.load_state_dict(network.state_dict())
    zeros, resumed, later = network.head.weight == 0, Network(), make()
    trainer(later, max_epochs=4).fit(resumed, loader(), ckpt_path=file)
    assert later.history[:2] == callback.history and [e["epoch"] for e in later.history] == [
        0,
        1,
        3,
    ]
    seen = []
    watch = LambdaCallback(on_train_batch_end=lambda *_: seen.append(network.head.weight == 0))
    trainer(watch, callback, max_epochs=1).fit(network.train(), loader())
    assert torch.equal(seen[-1], zeros) and zeros.sum() == 12


def test_version_1_state_opens():
    state = torch.load(ROOT / "tests/fixtures/v1-callback.pt", weights_only=True)
    callback, network = PathCallback("head", select=2, write=True, every_n_steps=100), Network()
    callback.load_state_dict(state)
    trainer(callback, max_epochs=1).fit(network, loader())
    assert torch.equal(network.state_dict()["head.weight"] != 0, state["mask"])
    assert [entry["size"] for entry in callback.history] == [
        2,
        2,
    ] and callback.plot_history().images


def test_figures(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    callback = PathCallback(
        "head", "GaussianGraphical", name="g", figures=True, figure_dir=tmp_path
    )
    logger = TensorBoardLogger(tmp_path)
    trainer(callback, logger=logger, max_epochs=1).fit(Network(), loader())
    tags = EventAccumulator(logger.log_dir).Reload().Tags()
    assert set(tags["images"]) == {"g/path", "g/history", "g/graph"} and "g/size" in tags["scalars"]
    assert len(list(tmp_path.glob("g-*.png"))) == 3


class Stream(IterableDataset):
    def __iter__(self):
        while True:
            yield from ({"x": x, "label": y} for x, y in dataset())


@pytest.mark.parametrize("variant", ["bf16", "compiled", "compiled part", "stream"])
def test_real_runs(variant):
    network, callback = Network(), PathCallback("head", max_rows=65)
    data = DataLoader(Stream(), 16) if variant == "stream" else loader()
    if variant == "compiled part":
        network.head = torch.compile(network.head, backend="eager")
    model = torch.compile(network, backend="eager") if variant == "compiled" else network
    precision = "bf16-mixed" if variant == "bf16" else "32-true"
    trainer(callback, precision=precision, limit_train_batches=5).fit(model, data)
    expected = tp.trace(losses.Logistic(*features(network)), max_knots=1).lambdas[0]
    assert_close(
        callback.path.lambdas[0], expected, rtol=0.02 if variant == "bf16" else 1e-5, atol=0
    )


def test_sequence_and_spatial_axes():
    X, y, tags = torch.randn(6, 3, 4), torch.arange(6), torch.arange(18).view(6, 3)
    tags[0, 0] = -100

    def gather(layer, targets, **options):
        batches = [(X[:5], targets[:5]), (X[5:], targets[5:])]
        return tp.gather_features(nn.Sequential(layer), "0", batches, **options)

    assert_close(gather(nn.Linear(4, 1), y), (X.mean(1), y))
    assert_close(gather(nn.Conv1d(3, 1, 1), y), (X.mean(2), y))
    assert_close(gather(nn.Linear(4, 1), tags), (X.flatten(0, 1)[1:], tags.flatten()[1:]))
    assert_close(gather(nn.ReLU(), y, axes="flatten", max_rows=4), (X.flatten(1)[:4], y[:4]))
    assert_close(gather(nn.ReLU(), y, axes="rows"), (X.flatten(0, 1), y.repeat_interleave(3)))


@pytest.mark.host_only("it runs in a process of its own, as `make test-cuda` does on a GPU")
def test_the_demo(tmp_path):
    command = [
        ROOT / "examples/demo.py",
        "--config",
        ROOT / "configs/demo.yaml",
        "--trainer.max_epochs=1",
    ]
    result = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, capture_output=True, text=True
    )
    assert "support vectors" in result.stdout and "edges" in result.stdout, result.stderr
    assert "trained on" in result.stdout and result.returncode == 0, result.stderr
    pictures = [file.name for file in tmp_path.glob("outputs/demo/*.png")]
    assert len(pictures) == 3
    assert all(name in result.stdout for name in pictures)
