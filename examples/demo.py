"""Train a small network on the breast cancer data, and trace two paths on its features."""

import logging
import warnings

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp
from torchpath.lightning import PathCallback


class Network(LightningModule):
    def __init__(self, width: int = 16, learning_rate: float = 0.01):
        super().__init__()
        self.learning_rate = learning_rate
        self.body = nn.Sequential(
            nn.Linear(30, 64), nn.ReLU(), nn.Dropout(0.2), nn.Linear(64, width), nn.ReLU()
        )
        self.head = nn.Linear(width, 2)

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1], label_smoothing=0.1)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.learning_rate)


class BreastCancer(LightningDataModule):
    def __init__(self, batch_size: int = 32):
        super().__init__()
        self.batch_size = batch_size
        X, y = load_breast_cancer(return_X_y=True)
        X, X_test, y, y_test = train_test_split(X, y, test_size=0.3, stratify=y, random_state=0)
        self.train, self.test = (
            TensorDataset(torch.tensor((rows - X.mean(0)) / X.std(0)).float(), torch.tensor(labels))
            for rows, labels in ((X, y), (X_test, y_test))
        )

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True)


def report(network, data, callbacks):
    features, y = tp.gather_features(network, "head", DataLoader(data.test, 256))
    own = (network.head(features).argmax(1) == y).double().mean()
    print(f"\n{'model':<26}{'kept':<28}held-out accuracy")
    print(f"{'the network':<26}{'':<28}{own:.1%}")
    for callback in callbacks:
        solution, size = callback.solution, len(callback.solution.active)
        if callback.name == "graph":
            pairs = len(solution.coef) * (len(solution.coef) - 1) // 2
            print(f"{'precision matrix':<26}{size} of {pairs} edges")
        else:
            accuracy = (solution.predict(features) == y).double().mean()
            kept = f"{size} of {len(data.train)} support vectors"
            print(f"{'support vector pursuit':<26}{kept:<28}{accuracy:.1%}")
    print(f"\nlargest KKT error: {max(e['kkt'] for c in callbacks for e in c.history):.0e}")


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    cli = LightningCLI(Network, BreastCancer, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, datamodule=cli.datamodule)
    report(
        cli.model, cli.datamodule, [c for c in cli.trainer.callbacks if isinstance(c, PathCallback)]
    )
    print(f"pictures and logs are in {cli.trainer.default_root_dir}")
