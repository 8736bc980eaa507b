"""The draws of `meetings.py` for `tp.prune` and `PruningCallback`."""

import tempfile
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from networks import Network, dataset, loader, trainer
from torch.testing import assert_close

import torchpath as tp
from torchpath.lightning import PruningCallback

X = dataset(64).tensors[0]


def _network(d):
    net = Network(d.pick("norm", False, True))
    head = d.pick("head", "linear", "linear", "no bias", "kernel")
    if head == "kernel":
        net.head = tp.modules.KernelLayer(8, 2, centres=3)
    elif head == "no bias":
        net.head = torch.nn.Linear(8, 2, bias=False)
    return net


def _options(d, net):
    options = {"max_rows": d.pick("max_rows", None, 40)}
    if isinstance(net.head, torch.nn.Linear):
        options["penalty"] = d.pick("penalty", None, tp.GroupLasso(), tp.Lasso(positive=True))
        options["loss"] = d.pick("loss", None, "Logistic", tp.losses.Probit, tp.losses.Hinge)
        if options["loss"] is tp.losses.Hinge:
            options["penalty"] = None
    return options


@torch.no_grad()
def _check(net, solution, size):
    """The head is within its budget, and is the model that is reported."""
    assert net.head.weight.any(0).sum() <= size
    features = net.eval().body(X.to(net.device))
    margins = net.head(features).diff()[:, 0].double()
    found = solution.decision_function(features).to(margins.device)
    assert_close(found, margins, atol=1e-3 * (1 + float(margins.abs().max())), rtol=0)


def prune(d):
    """A plain loop, under an optimizer that has momentum from before the cut."""
    net = _network(d)
    kind = d.pick("optimizer", torch.optim.SGD, torch.optim.AdamW, torch.optim.RMSprop)
    momentum = {} if kind is torch.optim.AdamW else {"momentum": 0.9}
    optimizer = kind(net.parameters(), 0.005, weight_decay=0.01, **momentum)

    def train():
        for batch in loader(64):
            optimizer.zero_grad()
            net.train().training_step(batch).backward()
            optimizer.step()

    train()
    size = d.pick("size", 1, 2, 3)
    batches = d.pick("batches", lambda rows: rows, list, iter)(loader(64))
    given = d.pick("given", False, True)
    options = _options(d, net) | {"optimizer": optimizer if given else None}
    cut = tp.prune(net, "head", batches, size=size, progress=False, **options)
    assert cut.solution.kkt <= 1e-5
    _check(net, cut.solution, size)

    train()
    _check(net, cut.solution, size)
    cut.remove()


def pruning_callback(d):
    """A schedule that is interrupted, resumed, and read from its last checkpoint."""
    net = _network(d)
    options = _options(d, net)
    size = d.pick("size", 2, {0: 3, 1: 2}, {1: 2})
    accumulated = d.pick("accumulate", 1, 3)

    with tempfile.TemporaryDirectory() as folder:
        file = None
        for epochs in d.pick("runs", [2], [1, 2]):
            saver = ModelCheckpoint(folder, "last", enable_version_counter=False)
            run = trainer(
                PruningCallback("head", size, **options),
                saver,
                max_epochs=epochs,
                enable_checkpointing=True,
                accumulate_grad_batches=accumulated,
            )
            run.fit(net, loader(64), ckpt_path=file)
            file = Path(folder) / "last.ckpt"
        _check(net, tp.load(file), 2)
