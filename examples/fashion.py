"""Train a small CNN on Fashion-MNIST, and trace a sparse head, a kernel model and a graph on it.

    python examples/fashion.py --config configs/fashion.yaml --data.folder FOLDER

FOLDER holds the data set's four .gz files (Xiao, Rasul and Vollgraf 2017). Debian's package
dataset-fashion-mnist puts them in /usr/share/datasets/fashion-mnist.
"""

import gzip
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI
from matplotlib import pyplot
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath.lightning import PathCallback

CLASSES = [
    "top",
    "trouser",
    "pullover",
    "dress",
    "coat",
    "sandal",
    "shirt",
    "sneaker",
    "bag",
    "boot",
]
HEADS = ["tp.sparsify", "the lasso", "pruning, refitted"]


class CNN(LightningModule):
    def __init__(self, width: int = 512, learning_rate: float = 1e-3):
        super().__init__()
        self.learning_rate, layers = learning_rate, []
        for before, after in ((1, 16), (16, 32)):
            layers += [nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after)]
            layers += [nn.ReLU(), nn.MaxPool2d(2)]
        hidden = [nn.Flatten(), nn.Linear(32 * 7 * 7, width), nn.BatchNorm1d(width), nn.ReLU()]
        self.body, self.head = nn.Sequential(*layers, *hidden), nn.Linear(width, len(CLASSES))

    def forward(self, images):
        return self.head(self.body(images))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.learning_rate)


class FashionMNIST(LightningDataModule):
    def __init__(self, folder: str, rows: int = 20_000, batch_size: int = 128):
        super().__init__()
        self.batch_size = batch_size
        self.train, self.test = read(folder, "train", rows), read(folder, "t10k")

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True)


def read(folder, split, rows=None):
    def content(name, header):
        file = Path(folder).expanduser() / f"{split}-{name}-ubyte.gz"
        if not file.exists():
            raise SystemExit(f"{file} is missing.\n\n{__doc__}")
        return torch.tensor(np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8)[header:])

    images, labels = content("images-idx3", 16).view(-1, 1, 28, 28), content("labels-idx1", 8)
    return TensorDataset(images[:rows] / 255, labels[:rows].long())


def accuracy(scores, y):
    return float((scores.argmax(1) == y).double().mean())


@torch.no_grad()
def compare_heads(head, train, test):
    """Test accuracy by weights per class: sparsified, by the lasso, and by pruning the head."""
    (X, y), table, sizes = test, {}, (1, 2, 3, 5, 10, 20)
    loss = tp.losses.Multinomial(*train, standardize=True)
    models = tp.sparsify(loss, size=[size * len(CLASSES) for size in sizes])
    for size, model in zip(sizes, models, strict=True):
        worth = head.weight.abs() * train[0].std(0)
        kept = worth >= worth.topk(size).values[:, -1:]
        allowed = tp.Lasso(torch.where(kept, 1.0, torch.inf))
        lasso = tp.solve(loss, size=size * len(CLASSES))
        pruned = tp.sparsify(loss, allowed, size=size * len(CLASSES))  # It can only refit them.
        table[size] = tuple(accuracy(s.decision_function(X), y) for s in (model, lasso, pruned))
    return table


def compare_centres(train, test):
    """Test accuracy by support vectors: moved, chosen among the rows, and drawn uniformly."""
    (X, y), loss, sizes = test, tp.losses.KernelLogistic(*train), (3, 5, 10, 20, 40)
    moved, chosen = (tp.sparsify(loss, size=sizes, move=move) for move in (True, False))
    drawn = [
        tp.sparsify(tp.losses.KernelLogistic(*train, centres=n), size=n, move=False) for n in sizes
    ]
    rows = zip(sizes, moved, chosen, drawn, strict=True)
    return {size: tuple(accuracy(s.decision_function(X), y) for s in row) for size, *row in rows}


def tabulate(table, names, unit):
    print(f"\n{unit:<20}" + "".join(f"{name:>22}" for name in names))
    for size, row in table.items():
        print(f"{size:<20}" + "".join(f"{value:>22.1%}" for value in row))


def show(table, names, unit, dense, ax):
    for name, column in zip(names, zip(*table.values(), strict=True), strict=True):
        ax.plot(list(table), [100 * value for value in column], "o-", label=name)
    ax.axhline(100 * dense, color="0.5", linestyle="--", label="the network's own head")
    ax.set(xscale="log", xlabel=unit, ylabel="test accuracy, %")
    ax.set_xticks(list(table), [str(size) for size in table])
    ax.minorticks_off()
    ax.legend(frameon=False)


def show_images(rows, data, ax):
    images, labels = data[rows]
    images = images[labels.argsort(stable=True), 0]
    blank = images.new_zeros(-len(images) % 5, 28, 28)
    sheet = torch.cat([images, blank]).view(-1, 5, 28, 28).transpose(1, 2).reshape(-1, 140)
    ax.imshow(sheet, cmap="gray_r")
    ax.set(title=f"the images nearest to {len(rows)} moved centres", xticks=[], yticks=[])


def overview(train, heads, dense):
    """The picture of the README: one path, and the accuracy of the heads."""
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    shirts = tp.losses.Logistic(train[0], train[1] == CLASSES.index("shirt"), standardize=True)
    tp.trace(shirts, max_active=16).plot(ax=left)
    left.set_title("every knot: which hidden units find a shirt")
    show(heads, HEADS, "weights per class", dense, right)
    right.set_title("a head within a budget")
    return figure


def report(network, data, callbacks, folder):
    train, test = (
        tp.gather_features(network, "head", DataLoader(part, 500))
        for part in (data.train, data.test)
    )
    dense = accuracy(network.head(test[0]), test[1])
    print(f"\nthe dense head, with {network.head.in_features} weights per class: {dense:.1%}")
    figure, axes = pyplot.subplots(2, 2, figsize=(11, 9), layout="constrained")
    heads = compare_heads(network.head, train, test)
    tabulate(heads, HEADS, "weights per class")
    show(heads, HEADS, "weights per class", dense, axes[0, 0])
    centres = compare_centres(train, test)
    names = ["tp.sparsify", "with move=False", "uniform centres"]
    tabulate(centres, names, "support vectors")
    show(centres, names, "support vectors", dense, axes[0, 1])
    nearest = torch.cdist(callbacks["kernel"].solution.centres.float(), train[0]).argmin(1)
    show_images(nearest, data.train, axes[1, 0])
    callbacks["graph"].solution.plot(ax=axes[1, 1])
    for name, callback in callbacks.items():
        seconds, kkt = callback.path.statistics.seconds, callback.solution.kkt
        print(f"{name}: the last trace took {seconds:.1f} s, with a KKT error of {kkt:.0e}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "fashion.png"), dpi=90)
    overview(train, heads, dense).savefig(Path(folder, "overview.png"), dpi=90)
    print(f"the picture is {Path(folder, 'fashion.png')}")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    cli = LightningCLI(CNN, FashionMNIST, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, datamodule=cli.datamodule)
    found = {c.name: c for c in cli.trainer.callbacks if isinstance(c, PathCallback)}
    report(cli.model, cli.datamodule, found, cli.trainer.default_root_dir)
