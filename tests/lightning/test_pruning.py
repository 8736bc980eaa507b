"""`PruningCallback` keeps to its schedule, and no monitor can leave a run over budget."""

import argparse
import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, callbacks, strategies
from networks import trainer
from sklearn.datasets import load_digits
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath.lightning import PathCallback, PruningCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error:the trial steps")
X, Y = map(torch.tensor, load_digits(n_class=3, return_X_y=True))
X, Y = X[:120].float() / 16, Y[:120]
SCHEDULE = {0: 12, 1: 6, 3: 2}


def rows():
    return DataLoader(TensorDataset(X, Y), 30)


class Net(LightningModule):
    """Notes the weights that its head has at each step. Its metric is worse for a smaller head."""

    def __init__(self, dropout=0.0, rate=None):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(64, 8), nn.Tanh(), nn.Dropout(dropout))
        self.head = nn.Linear(8, 3)
        self.rate = rate
        self.sizes = []

    @property
    def size(self):
        return int(self.head.weight.count_nonzero())

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        self.sizes.append(self.size)
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("cost", 1 / self.size + self.current_epoch / 1000)

    def configure_optimizers(self):
        if self.rate:
            return torch.optim.SGD(self.parameters(), self.rate, momentum=0.9)
        return torch.optim.Adam(self.parameters(), 0.01)


def writer(select, **options):
    return PathCallback("head", penalty=tp.Lasso(), select=select, write=True, **options)


def stored_size(file):
    return int(torch.load(file)["state_dict"]["head.weight"].count_nonzero())


def test_it_is_prune_before_the_first_step():
    by_hand, net, callback = Net(), Net(), PruningCallback("head", size=2, per_output=True)
    tp.prune(by_hand, "head", rows(), size=2, per_output=True)
    trainer(max_epochs=1).fit(by_hand, rows())

    (run := trainer(callback, max_epochs=1)).fit(net, rows())
    assert_close(net.state_dict(), by_hand.state_dict(), atol=1e-4, rtol=1e-4)
    assert run.callback_metrics["head/size"] == 6
    for held in (callback, pickle.loads(pickle.dumps(callback))):
        assert_close(held.solution.predict_proba(net.body(X)).float(), net(X).softmax(1))

    trainer(max_epochs=1).fit(net, rows())  # Without the callback, the layer is a plain one again.
    assert net.size == 24


@pytest.mark.long
def test_the_schedule_follows_the_epochs_through_accumulation_and_resuming(tmp_path):
    def fit(net, *others, file=None):
        options = {"accumulate_grad_batches": 2, "enable_checkpointing": bool(others)}
        run = trainer(PruningCallback("head", SCHEDULE), *others, max_epochs=4, **options)
        run.fit(net, rows(), ckpt_path=file)
        return net.sizes

    saver = callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=3, save_top_k=-1)
    assert fit(Net(), saver) == [12] * 4 + [6] * 8 + [2] * 4
    assert fit(Net(), file=tmp_path / "step=3.ckpt") == [6] * 6 + [2] * 4
    assert fit(Net(), file=tmp_path / "step=6.ckpt") == [2] * 4


@pytest.mark.parametrize(
    "make", [lambda: PruningCallback("head", SCHEDULE), lambda: writer([12, 6, 4, 2])]
)
@pytest.mark.long
def test_monitors_compare_only_heads_of_the_final_size(make, tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, "best", monitor="cost")
    stopper = callbacks.EarlyStopping("cost", patience=1, stopping_threshold=0.1)
    run = trainer(stopper, saver, make(), max_epochs=9, enable_checkpointing=True)
    run.fit(Net(), rows(), rows())

    assert run.current_epoch == 5  # The last cut, and one epoch without improvement.
    assert [file.name for file in tmp_path.iterdir()] == ["best.ckpt"]
    assert stored_size(saver.best_model_path) == 2
    assert saver.best_model_score == pytest.approx(0.503)
    assert stopper.stopping_threshold == 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda size: PruningCallback("head", size),
        lambda size: writer(size, at_start=True, max_traces=1),
    ],
)
def test_a_smaller_budget_cuts_a_checkpoint_again(make, tmp_path):
    (run := trainer(make(9), max_epochs=1)).fit(Net(), rows())
    run.save_checkpoint(tmp_path / "9.ckpt")
    trainer(make(4)).fit(net := Net(), rows(), ckpt_path=tmp_path / "9.ckpt")
    assert net.sizes == [4] * 4


def test_a_used_callback_cuts_a_dense_network_again():
    callback = PruningCallback("head", 4)
    for net in (Net(), Net()):
        trainer(callback, max_epochs=1).fit(net, rows())
        assert net.sizes == [4] * 4


def test_a_schedule_that_is_not_finished_is_reported():
    with pytest.warns(UserWarning, match="ended before epoch 5"):
        trainer(PruningCallback("head", {5: 2})).fit(Net(), rows())


class Manual(Net):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch))
        self.optimizers().step()


class NeedsItsHooks(Net):
    def on_train_batch_start(self, batch, batch_idx):
        self.factor = 1.0

    def training_step(self, batch):
        return self.factor * super().training_step(batch)


def test_a_step_that_cannot_be_tried_out_gets_the_head_of_one_that_can():
    heads = []
    look = callbacks.LambdaCallback(
        on_train_start=lambda _, net: heads.append(net.head.weight.detach().clone())
    )
    for net in (Net(), Net(0.3, 0.1), Manual(0.3, 0.1), NeedsItsHooks(0.3, 0.1)):
        torch.manual_seed(0)
        trainer(PruningCallback("head", 6), look, max_steps=1).fit(net, rows())
    unshrunk, wanted, *others = heads
    assert wanted.norm() < unshrunk.norm() / 2
    assert_close(others, [wanted, wanted])


class Teaching(Net):
    """Its step averages the body into a frozen copy, in both ways in which that is written."""

    def __init__(self):
        super().__init__(rate=0.01)
        self.teacher = copy.deepcopy(self.body).requires_grad_(False)
        self.backbone = nn.Linear(64, 77).requires_grad_(False)

    def training_step(self, batch):
        with torch.no_grad():
            self.teacher[0].weight.data.mul_(0.5)
            self.teacher[0].bias.data = 0.5 * self.teacher[0].bias.data
        return super().training_step(batch)


def test_trial_steps_restore_a_teacher_and_copy_no_frozen_backbone(monkeypatch):
    def clone(tensor, ordinary=torch.Tensor.clone, **options):
        copied.add(tensor.shape)
        return ordinary(tensor, **options)

    copied, net = set(), Teaching()
    monkeypatch.setattr(torch.Tensor, "clone", clone)
    halved = {name: value / 2 for name, value in net.teacher.state_dict().items()}
    trainer(PruningCallback("head", 6), max_steps=1).fit(net, rows())
    assert_close(dict(net.teacher.state_dict()), halved, rtol=0, atol=0)
    assert (8, 64) in copied
    assert (77, 64) not in copied


class DeepSpeedStrategy(strategies.SingleDeviceStrategy):
    """Stands for Lightning's, which needs a GPU."""


@pytest.mark.parametrize(
    "make",
    [lambda layer: PruningCallback(layer, {1: 4}), lambda layer: PathCallback(layer, write=True)],
)
def test_a_write_that_would_do_harm_is_refused_before_training(make):
    net = Net()
    with pytest.raises(tp.InputError, match="hidden layer"):
        trainer(make("body.0")).fit(net, rows())
    with pytest.raises(tp.InputError, match="DeepSpeed"):
        trainer(make("head"), accelerator="cpu", strategy=DeepSpeedStrategy()).fit(net, rows())
    assert not net.sizes


def test_weight_averaging_is_refused_or_reported(tmp_path):
    averaging = callbacks.StochasticWeightAveraging(0.01, 1)
    with pytest.raises(tp.InputError, match="average"):
        trainer(PruningCallback("head", 4), averaging).fit(Net(), rows())
    run = trainer(
        writer(4), averaging, callbacks.ModelCheckpoint(tmp_path), enable_checkpointing=True
    )
    with pytest.warns(UserWarning, match="no checkpoint will hold the sparse head"):
        run.fit(Net(), rows())


@pytest.mark.parametrize("size", [[8, 4], {}, {-1: 3}, {0: 2.5}])
def test_a_wrong_size_fails_at_once(size):
    with pytest.raises(tp.InputError, match="size"):
        PruningCallback("head", size)


def test_load_finds_the_solutions_in_a_checkpoint(tmp_path):
    net, file = Net(), tmp_path / "last.ckpt"
    # Lightning stores such objects as they are, and loading must not run their code.
    net.on_save_checkpoint = lambda stored: stored.update(own=argparse.Namespace(folder=tmp_path))
    probe = PathCallback("head", select=2, name="probe")
    (run := trainer(PruningCallback("head", 4), probe, max_epochs=1)).fit(net, rows())
    run.save_checkpoint(file)

    assert_close(tp.load(file, name="head").predict_proba(net.body(X)).float(), net(X).softmax(1))
    assert_close(tp.load(file, name="probe").coef, probe.solution.coef)
    with pytest.raises(tp.InputError, match=r"\['head', 'probe'\]; choose one"):
        tp.load(file)

    run.save_checkpoint(file, weights_only=True)
    with pytest.raises(tp.InputError, match="checkpoint with no solution"):
        tp.load(file)
