"""`tp.prune` writes the model that `sparsify` finds, and training keeps to its budget."""

import copy
import math
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import prune
from torch.optim import optimizer as optimizers
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath.fitting import pruning

pytestmark = pytest.mark.filterwarnings("error:the trial steps")
X, Y = map(torch.tensor, load_digits(n_class=4, return_X_y=True))
X, Y = X[:240].float() / 16, Y[:240]
BATCHES = list(zip(X.split(30), Y.split(30), strict=True))
CHANCE = math.log(4)
QUICK = {"size": 6, "ridge": 1e-3}
"""With a given ridge nothing is tuned."""


class Net(nn.Module):
    def __init__(self, dropout=0.0, after=lambda scores: scores, outputs=4):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(64, 16), nn.ReLU(), nn.Dropout(dropout))
        self.head = nn.Linear(16, outputs)
        self.after = after

    def forward(self, x):
        return self.after(self.head(self.body(x.to(self.head.bias.device))))


def train(net, optimizer, steps=8, scaler=None):
    """The loss of each step."""
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    losses = []
    for x, y in (BATCHES * steps)[:steps]:
        optimizer.zero_grad()
        scores = net(x)
        loss = F.cross_entropy(scores, y.to(scores.device))
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
    return losses


def features(net):
    return tp.gather_features(net, "head", BATCHES)[0]


def test_the_layer_gets_the_sparsified_model_in_its_own_parameters(device):
    net = Net().to(device)
    parameters = dict(net.named_parameters())
    keys = list(net.state_dict())
    wanted = tp.sparsify(
        tp.losses.Multinomial(features(net), Y.to(device)), size=2, per_output=True
    )

    cut = tp.prune(net, "head", BATCHES, size=2, per_output=True)

    assert_close(net.head.weight, wanted.coef.float())
    assert_close(net.head.bias, wanted.intercept.float())
    assert_close(cut.solution.coef, wanted.coef)
    assert cut.solution.kkt <= 1e-6
    assert all(parameters[name] is value for name, value in net.named_parameters())
    assert list(net.state_dict()) == keys


@pytest.mark.parametrize("made_before", [True, False])
@pytest.mark.parametrize(
    "kind",
    [
        partial(torch.optim.SGD, lr=1e-3, momentum=0.9, weight_decay=0.1),
        partial(torch.optim.AdamW, lr=0.01),
        # Its update of one weight depends on the gradients of all the others.
        lambda parameters: torch.optim.Muon([p for p in parameters if p.ndim == 2], lr=0.01),
    ],
    ids=["SGD", "AdamW", "Muon"],
)
def test_the_zeros_hold_until_they_are_released(kind, made_before, device):
    net = Net().to(device)
    optimizer = kind(net.parameters())
    train(net, optimizer, 2)
    cut = tp.prune(net, "head", BATCHES, **QUICK)
    written = net.head.weight.detach().clone()
    optimizer = optimizer if made_before else kind([net.head.weight, net.head.bias])

    train(net, optimizer, 3, torch.amp.GradScaler("cpu", enabled=device.type == "cpu"))
    assert torch.equal(net.head.weight != 0, written != 0)
    assert torch.equal(net.head.weight != written, written != 0)
    assert not net.head.weight.grad[written == 0].any()
    assert_close(cut.solution.predict_proba(features(net)).float(), net(X).softmax(1))

    cut.remove()
    train(net, optimizer, 1)
    assert net.head.weight.count_nonzero() > 6


def test_removing_leaves_no_hook_and_spares_a_later_cut(monkeypatch):
    monkeypatch.setattr("torchpath.networks.masking._MASKS", {})
    monkeypatch.setattr("torchpath.networks.masking._STEP_HOOKS", [])
    hooks = dict(optimizers._global_optimizer_post_hooks)
    net = nn.Sequential(nn.Linear(64, 4))
    first = tp.prune(net, "0", BATCHES, size=9, ridge=1e-3)
    second = tp.prune(net, "0", BATCHES, **QUICK)

    first.remove()
    train(net, torch.optim.Adam(net.parameters()), 1)
    assert net[0].weight.count_nonzero() == 6

    second.remove()
    assert optimizers._global_optimizer_post_hooks == hooks
    assert b"torchpath" not in pickle.dumps(net)


def test_the_zeros_of_loaded_weights_are_held():
    net, other = Net(), Net()
    dense = copy.deepcopy(net.state_dict())
    tp.prune(net, "head", BATCHES, **QUICK)
    tp.prune(other, "head", [(X, (Y + 1) % 4)], **QUICK)

    net.load_state_dict(other.state_dict())
    train(net, torch.optim.Adam(net.parameters()), 2)
    assert torch.equal(net.head.weight != 0, other.head.weight != 0)
    with pytest.warns(UserWarning, match="64 nonzero weights.*pruned to 6"):
        net.load_state_dict(dense)


def test_a_mask_of_torchs_pruning_is_replaced():
    net, wanted = Net(), Net()
    prune.l1_unstructured(net.head, "weight", 60)
    for each in (net, wanted):
        tp.prune(each, "head", BATCHES, **QUICK)
    assert_close(dict(net.state_dict()), dict(wanted.state_dict()))


class Checkpointed(Net):
    def forward(self, x):
        hidden = self.body[0](x.to(self.head.bias.device))
        if self.training:
            return self.head(checkpoint(self.body[1:], hidden, use_reentrant=True))
        return self.head(self.body[1:](hidden))


@pytest.mark.parametrize(
    ("kind", "dropout", "rate"), [(Net, 0.5, None), (Net, 0.0, 0.1), (Checkpointed, 0.0, 0.1)]
)
def test_training_continues_from_the_head(kind, dropout, rate):
    net = kind(dropout).eval()
    optimizer = torch.optim.SGD(net.parameters(), rate or 1e-4, momentum=0.9)
    options = {"size": 6, "ridge": 1e-6}
    plain = copy.deepcopy(net)
    model = tp.sparsify(tp.losses.Multinomial(features(net), Y), **options)
    plain.head.load_state_dict({"weight": model.coef, "bias": model.intercept})
    assert max(train(plain.train(), torch.optim.SGD(plain.parameters(), **optimizer.defaults))) > 3

    tp.prune(net, "head", BATCHES, optimizer=optimizer if rate else None, **options)
    assert max(train(net.train(), optimizer)) < 1.2 * CHANCE


def test_nothing_but_the_head_changes(device):
    net = Net(0.5).to(device)
    net.body.insert(1, nn.BatchNorm1d(16, device=device))
    optimizer = torch.optim.SGD(net.parameters(), 0.1, momentum=0.9)
    train(net, optimizer, 2)
    gradients = []
    net.body[0].weight.register_hook(gradients.append)

    def state():
        held = net.body.state_dict(), optimizer.state_dict(), [p.grad for p in net.parameters()]
        return copy.deepcopy(held[0]), copy.deepcopy(held[1]["state"]), copy.deepcopy(held[2])

    before, stream = state(), torch.get_rng_state()
    loader = DataLoader(TensorDataset(X, Y), 239, shuffle=True)  # The last batch has one row.
    tp.prune(net, "head", loader, optimizer=optimizer, **QUICK)
    assert_close(state(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), stream)
    assert not gradients
    assert all(part.training for part in net.modules())


def test_trial_steps_that_fail_are_reported():
    net = Net(after=lambda scores: 1 / 0 if net.training else scores)
    with pytest.warns(UserWarning, match="trial steps.*ZeroDivisionError"):
        tp.prune(net, "head", BATCHES, **QUICK)
    assert net.head.weight.count_nonzero() == 6

    def relabelled(X, y):
        return tp.losses.Multinomial(X, 3 - y)

    with pytest.warns(UserWarning, match="trial steps.*changes the targets"):
        tp.prune(Net(), "head", BATCHES, loss=relabelled, **QUICK)


@pytest.mark.parametrize("mode", [torch.inference_mode, partial(torch.autocast, "cpu")])
def test_the_callers_mode_does_not_matter(mode):
    net = Net()
    optimizer = torch.optim.SGD(net.parameters(), 0.1, momentum=0.9)
    with mode():
        net(X)
        cut = tp.prune(net, "head", BATCHES, size=6, ridge=1e-6, optimizer=optimizer)
        assert (net(X).argmax(1) == cut.solution.predict(features(net))).float().mean() > 0.95
    assert max(train(net, optimizer)) < 1.2 * CHANCE
    assert net.head.weight.count_nonzero() == 6


@pytest.mark.parametrize("source", ["generator", "file", "compiled"])
def test_other_sources_give_the_same_head(source, tmp_path):
    net, wanted = Net(), Net()
    tp.prune(wanted, "head", BATCHES, **QUICK)
    if source == "generator":
        tp.prune(net, "head", iter(BATCHES), **QUICK)
    elif source == "file":
        tp.prune(net, "head", DataLoader(TensorDataset(X, Y), 50), file=tmp_path / "X.npy", **QUICK)
    else:
        tp.prune(torch.compile(net, backend="eager"), "_orig_mod.head", BATCHES, **QUICK)
    assert_close(net.head.weight, wanted.head.weight, atol=1e-3, rtol=1e-3)


def test_groups_follow_their_examples_through_a_shuffled_sample(monkeypatch):
    def spy(loss, *arguments, groups, ordinary=pruning.sparsified, **options):
        assert groups.tolist() == [f"class {label}" for label in loss.y.tolist()]
        seen.append((len(groups), options["folds"]))
        return ordinary(loss, *arguments, **options)

    seen = []
    monkeypatch.setattr(pruning, "sparsified", spy)
    loader = DataLoader(TensorDataset(X, Y), 30, shuffle=True)
    groups = [f"class {label}" for label in Y.tolist()]
    tp.prune(Net(), "head", loader, groups=groups, folds=3, max_rows=100, **QUICK)
    assert seen == [(100, 3)]


def test_a_regression_head_without_a_bias():
    net = Net(outputs=1)
    net.head = nn.Linear(16, 1, bias=False)
    net.forward = lambda x: net.head(net.body(x))
    y = X[:, 20] + 1
    wanted = tp.sparsify(tp.losses.LeastSquares(features(net), y, intercept=False), **QUICK)
    tp.prune(net, "head", [(X, y)], loss="LeastSquares", **QUICK)
    assert_close(net.head.weight[0], wanted.coef.float(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("ending", [torch.log_softmax, torch.softmax])
def test_a_learned_temperature_before_a_softmax_is_allowed_for(ending):
    net = Net(after=lambda scores: ending(scores / net.temperature, 1))
    net.temperature = nn.Parameter(torch.tensor([[2.0, 3.0, 4.0, 5.0]]))
    cut = tp.prune(net, "head", BATCHES, **QUICK)
    found = net(X).exp() if ending is torch.log_softmax else net(X)
    assert_close(found, cut.solution.predict_proba(features(net)).float())


def test_a_kernel_layer_gets_as_many_support_vectors_as_it_has_centres(device):
    net = Net()
    net.head = tp.modules.KernelLayer(16, 4, centres=3)
    cut = tp.prune(net.to(device), "head", BATCHES, ridge=1e-4, move=False)
    assert len(cut.solution.centres) == 3
    assert_close(
        net(X).softmax(1), cut.solution.predict_proba(features(net)).float(), atol=2e-3, rtol=0
    )


def test_a_size_that_dead_units_put_out_of_reach_keeps_the_others():
    net = Net()
    net.body[0].bias.data[:] = torch.tensor([-100.0] * 4 + [2.0] * 12)
    tp.prune(net, "head", BATCHES, size=14, penalty=tp.GroupLasso(), ridge=1e-3)
    assert net.head.weight.any(0).sum() == 12


class DeepSpeedEngine(Net):
    pass


def functional_tail():
    net = Net(after=lambda scores: scores.relu() @ net.table.T)
    net.table = nn.Parameter(torch.randn(4, 4))
    return net


@pytest.mark.parametrize(
    ("make", "layer", "options", "message"),
    [
        (Net, "body.0", {}, "hidden layer.*'head.weight'"),
        (functional_tail, "head", {}, "hidden layer.*'table'"),
        (Net, "body", {}, "is a Sequential"),
        (Net, "haed", {}, "nearest names"),
        (DeepSpeedEngine, "head", {}, "master weights"),
        (Net, "head", {"groups": [0, 1]}, "2 labels, fewer"),
        (Net, "head", {"size": None}, "pass size="),
        (Net, "head", {"size": 17, "per_output": True}, "only 16 inputs"),
        (Net, "head", {"loss": nn.CrossEntropyLoss()}, "torch's criteria"),
        (Net, "head", {"loss": "KernelLogistic"}, "KernelLayer"),
        (Net, "head", {"optimizer": torch.optim.SGD}, "optimizer must be"),
        (lambda: Net(outputs=3), "head", {}, "4 outputs, but the layer has 3"),
    ],
)
def test_what_cannot_be_pruned_is_named_and_left_alone(make, layer, options, message):
    net = make()
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(tp.InputError, match=message):
        tp.prune(net, layer, BATCHES, **QUICK | options)
    assert_close(net.state_dict(), before, rtol=0, atol=0)


@pytest.mark.host_only("Fabric chooses its own device")
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_under_fabric(precision):
    from lightning.fabric import Fabric

    fabric = Fabric(accelerator="cpu", precision=precision)
    net = Net()
    model, optimizer = fabric.setup(net, torch.optim.SGD(net.parameters(), 0.1, momentum=0.9))
    loader = fabric.setup_dataloaders(DataLoader(TensorDataset(X, Y), 30))

    tp.prune(model, "head", loader, size=6, ridge=1e-6, optimizer=optimizer)
    for x, y in loader:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        fabric.backward(loss)
        optimizer.step()
        assert loss < 1.2 * CHANCE
    assert net.head.weight.count_nonzero() == 6


@pytest.mark.host_only("the Trainer chooses its own device")
def test_under_the_trainer_of_transformers(tmp_path):
    transformers = pytest.importorskip("transformers")
    pytest.importorskip("accelerate")
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=20, intermediate_size=16, num_labels=3, **shape)
    model = transformers.BertForSequenceClassification(config)
    tokens = torch.randint(1, 20, (96, 5))
    rows = [{"input_ids": row, "labels": row[0] % 3} for row in tokens]
    options = {"max_steps": 4, "weight_decay": 0.1, "use_cpu": True, "report_to": []}
    arguments = transformers.TrainingArguments(tmp_path, learning_rate=0.01, **options)
    trainer = transformers.Trainer(model, arguments, train_dataset=rows)

    tp.prune(model, "classifier", trainer.get_train_dataloader(), **QUICK)
    written = model.classifier.weight.detach().clone()
    trainer.train()

    assert torch.equal(model.classifier.weight != written, written != 0)
    stored = type(model).from_pretrained(tmp_path / "checkpoint-4")
    assert torch.equal(stored.classifier.weight, model.classifier.weight)
    assert stored.classifier.weight.count_nonzero() == 6
