"""A written head is the model that was fitted, and training can go on from it."""

import math

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, callbacks
from networks import trainer
from sklearn.datasets import load_digits
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath.lightning import PathCallback
from torchpath.modules import KernelLayer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error:.*PathCallback")
X, Y = map(torch.tensor, load_digits(n_class=4, return_X_y=True))
X, Y = X[:360].float() / 16, Y[:360]
CHANCE = math.log(4)


def rows(y=Y):
    return DataLoader(TensorDataset(X, y), 30, shuffle=True)


class Net(LightningModule):
    """Notes the loss of each step, and the features that its head had then."""

    def __init__(self, head=None, criterion=F.cross_entropy, dropout=0.0, sgd=None):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(64, 16), nn.ReLU())
        self.head = nn.Linear(16, 4) if head is None else head()
        self.criterion, self.dropout, self.sgd = criterion, dropout, sgd
        self.losses, self.widths = [], []

    def forward(self, x):
        return self.head(F.dropout(self.body(x), self.dropout, self.training))

    def training_step(self, batch):
        loss = self.criterion(self(batch[0]), batch[1])
        self.losses.append(loss.item())
        self.widths.append(int(self.head.weight.any(0).sum()))
        return loss

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        if self.sgd:
            return torch.optim.SGD(self.parameters(), self.sgd, momentum=0.9)
        return torch.optim.Adam(self.parameters(), 0.01)


def writer(**options):
    return PathCallback("head", **{"sparsify": True, "write": True, "name": "p"} | options)


def assert_is_the_head(solution, net, after=lambda scores: scores):
    with torch.no_grad():
        wanted = after(net.eval()(X)).softmax(1)
        assert_close(solution.predict_proba(net.body(X)).float(), wanted, atol=2e-3, rtol=0)


def test_a_network_is_cut_at_the_start_and_trains_on():
    net, callback = Net(), writer(select=1, per_output=True, at_start=True, max_traces=1)
    (run := trainer(callback)).fit(net, rows(), rows())
    assert [entry["step"] for entry in callback.history] == [0]
    assert len(net.losses) == 24 and max(net.widths) <= 4
    assert net.head.weight.count_nonzero(1).tolist() == [1] * 4
    assert sum(net.losses[-4:]) < sum(net.losses[:4])
    # What is shown now is the head that has trained on.
    assert_is_the_head(callback.solution, net)
    assert math.isnan(callback.solution.kkt) and set(run.callback_metrics) == {"p/size"}


@pytest.mark.parametrize("stop", [1, 2, 4])
@pytest.mark.long
def test_a_schedule_of_sizes_survives_a_checkpoint(stop, tmp_path):
    def make():
        return writer(select=[8, 5, 3], at_start=True, max_traces=4)

    saver = callbacks.ModelCheckpoint(tmp_path, filename="{epoch}", save_top_k=-1)
    trainer(make(), saver, max_epochs=4, enable_checkpointing=True).fit(Net(), rows())
    net, callback, file = Net(), make(), tmp_path / f"epoch={stop - 1}.ckpt"
    saved = Net.load_from_checkpoint(file)
    callback.load_state_dict(torch.load(file)["callbacks"][callback.state_key])
    assert_is_the_head(callback.solution, saved)
    trainer(callback, max_epochs=5).fit(net, rows(), ckpt_path=file)
    assert [(e["step"], e["size"]) for e in callback.history] == [(0, 8), (12, 5), (24, 3), (36, 3)]
    assert net.widths[0] == (5 if stop == 1 else 3) and net.widths[-1] == 3


def test_a_schedule_that_is_not_finished_is_reported():
    with pytest.warns(UserWarning, match="ended at size 6, after 1 of the 2 sizes"):
        trainer(writer(select=[6, 3]), max_epochs=1).fit(Net(), rows())


def test_a_monitor_is_not_shown_the_score_of_a_head_that_is_gone():
    run = trainer(writer(select=3, max_traces=1), callbacks.EarlyStopping("p/score", patience=9))
    with pytest.warns(UserWarning, match="worst value once training continues"):
        run.fit(Net(), rows())
    assert run.callback_metrics["p/score"] > 1e29


@pytest.mark.parametrize("hazard", [{"sgd": 0.1}, {"dropout": 0.5}])
def test_training_goes_on_from_a_write_and_the_last_is_the_accurate_one(hazard):
    net, callback = Net(**hazard), writer(select=3, at_start=True, every_n_steps=1000)
    trainer(callback).fit(net, rows())
    assert max(net.losses) < 1.5 * CHANCE and sum(net.losses[:8]) / 8 < CHANCE
    loss = tp.losses.Multinomial(*tp.gather_features(net, "head", [(X, Y)]))
    assert_is_the_head(tp.sparsify(loss, tp.GroupLasso(), size=3), net)


@pytest.mark.long
def test_a_run_that_stops_early_ends_on_the_accurate_head():
    def stop(run, _):
        run.should_stop = True

    net, callback = Net(dropout=0.5), writer(select=[3, 2])
    trainer(callback, callbacks.LambdaCallback(on_train_epoch_end=stop)).fit(net, rows())
    loss = tp.losses.Multinomial(*tp.gather_features(net, "head", [(X, Y)]))
    assert_is_the_head(tp.sparsify(loss, tp.GroupLasso(), size=3), net)
    assert len(callback.history) == 1


@pytest.mark.parametrize(
    ("after", "criterion"),
    [
        (lambda z: z / 10, F.cross_entropy),
        (lambda z: z * torch.tensor([1.0, 2, -3, 4]) + torch.arange(4), F.cross_entropy),
        (lambda z: (3 * z - torch.arange(4)).log_softmax(1), F.nll_loss),
    ],
)
@pytest.mark.parametrize("options", [{}, {"max_traces": 1}])
def test_a_temperature_and_an_offset_are_honoured(after, criterion, options):
    net = Net(criterion=lambda z, y: criterion(after(z), y))
    trainer(callback := writer(select=4, **options)).fit(net, rows())
    assert_is_the_head(callback.solution, net, after)


def test_what_cannot_be_honoured_is_named():
    net = Net(criterion=lambda z, y: F.cross_entropy(z - F.one_hot(y, 4), y))
    with pytest.raises(tp.InputError, match="offset after 'head' that differs from row to row"):
        trainer(writer(select=4)).fit(net, rows())
    assert not net.losses
    net = Net(criterion=lambda z, y: F.cross_entropy(z.tanh(), y))
    with pytest.warns(UserWarning, match="nonlinear function of the outputs of 'head'"):
        trainer(writer(select=4), max_epochs=1).fit(net, rows())


@pytest.mark.parametrize("form", ["module", "function", "pos_weight"])
def test_the_class_weights_of_the_networks_loss_count(form):
    y, weights = (torch.arange(360) % 5 == Y).long(), torch.tensor([1.0, 9.0])
    criterion = {
        "module": nn.CrossEntropyLoss(weights),
        "function": lambda z, y: F.nll_loss(z.log_softmax(1), y, weights),
        "pos_weight": lambda z, y: F.binary_cross_entropy_with_logits(
            z[:, 0], y.float(), pos_weight=weights[1]
        ),
    }[form]
    net = Net(lambda: nn.Linear(16, 1 if form == "pos_weight" else 2), criterion)
    trainer(callback := writer(select=3, sparsify=False), max_epochs=1).fit(net, rows(y))
    loss = tp.losses.Logistic(net.body(X).detach(), y, weights=weights[y])
    wanted = tp.solve(loss, lam=callback.solution.lam)
    assert_close(callback.solution.intercept, wanted.intercept, atol=1e-3, rtol=0)


def test_a_label_that_no_row_has():
    y = F.one_hot(Y.clamp_max(2), 4).float().index_fill(1, torch.tensor([2]), 0.0)
    net = Net(criterion=F.binary_cross_entropy_with_logits)
    trainer(writer(select=3), max_epochs=1).fit(net, rows(y))
    assert net.head.weight.any(0).sum() == 3 and net(X)[:, 2:].sigmoid().max() < 0.02


def test_beside_lightnings_pruning():
    def pruning(**options):
        return callbacks.ModelPruning("l1_unstructured", amount=0.2, **options)

    with pytest.raises(tp.InputError, match="parameters_to_prune"):
        trainer(writer(select=3), pruning()).fit(Net(), rows())
    net = Net()
    below = pruning(parameters_to_prune=[(net.body[0], "weight")])
    trainer(below, callback := writer(select=3)).fit(net, rows())
    assert net.head.weight.any(0).sum() == 3 and not net.body[0].weight.all()
    assert_is_the_head(callback.solution, net)


@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 12}])
def test_the_last_checkpoint_has_a_head_that_is_written_at_the_end(saving, tmp_path):
    net, saver = Net(), callbacks.ModelCheckpoint(tmp_path, **saving)
    run = trainer(writer(select=3, every_n_steps=1000), saver, enable_checkpointing=True)
    run.fit(net, rows())
    assert_close(torch.load(saver.best_model_path)["state_dict"], net.state_dict())


def test_a_checkpoint_of_averaged_weights_has_the_head_that_was_scored(tmp_path):
    if not hasattr(callbacks, "EMAWeightAveraging"):
        pytest.skip("this Lightning has no EMAWeightAveraging")
    saver = callbacks.ModelCheckpoint(tmp_path, monitor="p/deviance", save_top_k=-1)
    others = callbacks.EMAWeightAveraging(decay=0.8), saver
    trainer(writer(select=3), *others, enable_checkpointing=True).fit(Net(), rows(), rows())
    assert len(saver.best_k_models) == 2
    for file, deviance in saver.best_k_models.items():
        assert_close(2 * F.cross_entropy(Net.load_from_checkpoint(file)(X), Y), deviance)
    with pytest.raises(tp.InputError, match="at_start and max_traces"):
        trainer(writer(select=3, max_traces=1), others[0]).fit(Net(), rows())


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (None, {}),
        (None, {"max_traces": 1, "select": 2}),
        (tp.kernels.Laplacian(), {"loss_args": {"standardize": True}, "move": False}),
        (tp.kernels.Polynomial(2, 0.1), {"max_traces": 1, "sparsify": False}),
    ],
)
def test_support_vectors_are_written_into_a_kernel_layer(kernel, options, device):
    net = Net(lambda: KernelLayer(16, 4, centres=3, kernel=kernel)).to(device)
    held = dict(net.named_parameters())
    callback = writer(every_n_epochs=9, **options)
    trained = {}
    watch = callbacks.LambdaCallback(on_train_end=lambda *_: trained.update(net.named_parameters()))
    trainer(callback, watch, max_epochs=2 if "max_traces" in options else 1).fit(net, rows())
    assert list(dict(net.named_parameters())) == list(held)
    assert set(map(id, trained.values())) == set(map(id, held.values()))
    assert (
        len(callback.solution.centres) == net.head.weight.any(0).sum() == options.get("select", 3)
    )
    assert_is_the_head(callback.solution, net)
    assert (net(X).argmax(1) == Y).float().mean() > 0.7


@pytest.mark.parametrize(
    ("head", "options", "message"),
    [
        (None, {"loss": "KernelLogistic"}, "make the layer a tp.modules.KernelLayer"),
        (lambda: KernelLayer(16, 4, centres=3), {"select": 4}, "only 3 centres"),
    ],
)
def test_a_model_that_the_layer_cannot_hold_is_refused(head, options, message):
    with pytest.raises(tp.InputError, match=message):
        trainer(writer(**options)).fit(Net(head), rows())


@pytest.mark.long
def test_a_checkpoint_just_before_an_epochs_trace_does_not_lose_it(tmp_path):
    saver = callbacks.ModelCheckpoint(
        tmp_path, "{step}", every_n_train_steps=len(rows()), save_top_k=-1
    )
    trainer(writer(select=[6, 4, 2]), saver, max_epochs=3, enable_checkpointing=True).fit(
        Net(), rows()
    )
    for epochs in (1, 2):
        net, resumed = Net(), writer(select=[6, 4, 2])
        file = tmp_path / f"step={epochs * len(rows())}.ckpt"
        trainer(resumed, max_epochs=3).fit(net, rows(), ckpt_path=file)
        assert [entry["size"] for entry in resumed.history] == [6, 4, 2]
