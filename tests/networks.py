"""A small network and its data, for the tests of the callback."""

import signal
from contextlib import contextmanager

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpath as tp


def dataset(rows=65, seed=0):
    X = torch.randn(rows, 5, generator=(generator := torch.Generator().manual_seed(seed)))
    return TensorDataset(X, (X[:, 0] + torch.randn(rows, generator=generator) > 0).long())


def loader(rows=65, **options):
    return DataLoader(dataset(rows), **{"batch_size": 16, "shuffle": True, **options})


class Network(LightningModule):
    def __init__(self, norm=False):
        super().__init__()
        torch.manual_seed(0)
        middle = nn.BatchNorm1d(8) if norm else nn.Identity()
        self.body = nn.Sequential(nn.Linear(5, 8), middle, nn.ReLU(), nn.Dropout(0.3))
        self.head = nn.Linear(8, 2)
        self.body[0].bias.data[3] = -100  # A dead unit, unless it is normalised.

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        x, y = (batch["x"], batch["label"]) if isinstance(batch, dict) else batch
        return nn.functional.cross_entropy(self(x), y)

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


def placement():
    """Where a Trainer runs. `pytest --device` replaces it."""
    return {"accelerator": "cpu"}


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"max_epochs": 2, "enable_checkpointing": False, **quiet}
    defaults |= {} if {"accelerator", "strategy"} & set(options) else placement()
    return Trainer(callbacks=list(callbacks), **defaults | options)


@contextmanager
def default_sigterm():
    """Lightning calls the handler that it finds, so the test runner's is set aside."""
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


class LogCosh(tp.Loss):
    """A user's own loss."""

    def __init__(self, X, y):
        super().__init__(X.shape[1], n_samples=len(X))
        self.register_buffer("X", X)
        self.register_buffer("y", y)

    def forward(self, coef):
        return (self.X @ coef - self.y).cosh().log().mean()
