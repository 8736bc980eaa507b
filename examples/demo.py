"""Train a small network on the handwritten digits, and fit sparse models on its hidden units."""

import copy
import logging
import warnings
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import torchpath as tp
from torchpath.lightning import PathCallback, PruningCallback

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class Network(LightningModule):
    def __init__(self, width: int = 128, learning_rate: float = 0.005):
        super().__init__()
        self.learning_rate = learning_rate
        self.body = nn.Sequential(
            nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, width), nn.ReLU()
        )
        self.head = nn.Linear(width, 10)

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1], label_smoothing=0.1)

    def validation_step(self, batch):
        self.log("validation_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.learning_rate)


class Digits(LightningDataModule):
    def __init__(self, batch_size: int = 32):
        super().__init__()
        self.batch_size = batch_size
        X, y = map(torch.tensor, load_digits(return_X_y=True))
        rows = TensorDataset(X.float() / 16, y)
        self.train, self.validation, self.test = random_split(rows, [0.6, 0.15, 0.25])

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.validation, 256)


def accuracy(predicted, y):
    return f"{(predicted.cpu() == y.cpu()).double().mean():.1%}"


def report(network, data, callbacks):
    train, (X, y) = (
        tp.gather_features(network, "head", DataLoader(part, 256))
        for part in (data.train, data.test)
    )

    print(f"\n{'test accuracy':<28}{'tp.sparsify':>12}{'the lasso':>12}")
    for loss, penalty, sizes, noun in (
        (tp.losses.Multinomial(*train, standardize=True), tp.Lasso(), [10, 20, 50], "weights"),
        (tp.losses.KernelLogistic(*train), tp.GroupLasso(), [3, 5, 10], "support vectors"),
    ):
        for size, model in zip(sizes, tp.sparsify(loss, penalty, size=sizes), strict=True):
            lasso = tp.solve(loss, penalty, size=size)
            ours, theirs = accuracy(model.predict(X), y), accuracy(lasso.predict(X), y)
            print(f"{size:<3}{noun:<25}{ours:>12}{theirs:>12}")
    dense = f"all {network.head.weight.numel():,} weights"
    print(f"{dense:<28}{accuracy(network.head(X).argmax(1), y):>12}\n")
    for callback in callbacks:
        print(f"{callback.name}: {callback.solution}")


def train_under_budgets(network, data, accelerator, epochs):
    """Prune the trained network's head to a budget, and fine-tune the network."""
    sparse, kernel = copy.deepcopy(network), copy.deepcopy(network)
    kernel.head = tp.modules.KernelLayer(network.head.in_features, 10, centres=3)
    runs = {
        "1 weight per class": (sparse, {"size": 1, "per_output": True}),
        "3 support vectors": (kernel, {}),
    }
    images, labels = next(iter(DataLoader(data.test, len(data.test))))
    features = tp.gather_features(network, "head", DataLoader(data.train, 256))
    X, _ = tp.gather_features(network, "head", [(images, labels)])
    post_hoc = (
        tp.sparsify(tp.losses.Multinomial(*features, standardize=True), size=1, per_output=True),
        tp.sparsify(tp.losses.KernelLogistic(*features), size=3),
    )

    print(f"\n{'test accuracy':<28}{'post hoc':>12}{'trained on':>12}")
    for (name, (net, budget)), model in zip(runs.items(), post_hoc, strict=True):
        net.learning_rate /= 5
        callback = PruningCallback("head", **budget)
        trainer = Trainer(
            accelerator=accelerator, devices=1, max_epochs=epochs, callbacks=[callback], **QUIET
        )
        trainer.fit(net.train(), data.train_dataloader())
        before = accuracy(model.predict(X), labels)
        after = accuracy(net.cpu().eval()(images).argmax(1), labels)
        print(f"{name:<28}{before:>12}{after:>12}")


def draw(callbacks, folder):
    head, graph = callbacks
    pictures = {
        "head-path.png": head.path.plot,
        "head-history.png": head.plot_history,
        "graph.png": graph.solution.plot,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, plot in pictures.items():
        plot().figure.savefig(folder / name)
    print(f"\nThe pictures are in {folder}: {', '.join(pictures)}.")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    cli = LightningCLI(Network, Digits, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, datamodule=cli.datamodule)
    found = [callback for callback in cli.trainer.callbacks if isinstance(callback, PathCallback)]
    cli.model.to(cli.trainer.strategy.root_device)  # Lightning has moved it back to the CPU.
    report(cli.model, cli.datamodule, found)
    draw(found, Path(cli.trainer.default_root_dir))
    train_under_budgets(cli.model, cli.datamodule, cli.trainer.accelerator, cli.trainer.max_epochs)
