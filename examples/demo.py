"""Train a small network on the handwritten digits, and fit sparse models on its hidden units."""

import logging
import warnings
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import torchpath as tp
from torchpath.lightning import PathCallback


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


def report(network, data, callbacks):
    train, (X, y) = (
        tp.gather_features(network, "head", DataLoader(part, 256))
        for part in (data.train, data.test)
    )

    def accuracy(predicted):
        return f"{(predicted == y).double().mean():.1%}"

    print(f"\n{'test accuracy':<28}{'tp.sparsify':>12}{'the lasso':>12}")
    for loss, penalty, sizes, noun in (
        (tp.losses.Multinomial(*train, standardize=True), tp.Lasso(), [10, 20, 50], "weights"),
        (tp.losses.KernelLogistic(*train), tp.GroupLasso(), [3, 5, 10], "support vectors"),
    ):
        for size, model in zip(sizes, tp.sparsify(loss, penalty, size=sizes), strict=True):
            lasso = tp.solve(loss, penalty, size=size)
            ours, theirs = accuracy(model.predict(X)), accuracy(lasso.predict(X))
            print(f"{size:<3}{noun:<25}{ours:>12}{theirs:>12}")
    dense = f"all {network.head.weight.numel():,} weights"
    print(f"{dense:<28}{accuracy(network.head(X).argmax(1)):>12}\n")
    for callback in callbacks:
        print(f"{callback.name}: {callback.solution}")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    cli = LightningCLI(Network, Digits, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, datamodule=cli.datamodule)
    report(
        cli.model, cli.datamodule, [c for c in cli.trainer.callbacks if isinstance(c, PathCallback)]
    )
    folder = Path(cli.trainer.default_root_dir)
    print(f"\nThe pictures are in {folder}. Start with head-sizes.png and graph-graph.png.")
