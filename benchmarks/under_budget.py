"""Test accuracy of networks that are trained under a budget: `python benchmarks/under_budget.py`.

Each method's learning rate is chosen on validation images. FASHION_MNIST names the images' folder.
"""

import copy
import logging
import warnings
from collections import defaultdict

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelPruning
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from training import images
from workloads import Missing

import torchpath as tp
from torchpath.lightning import PruningCallback

WIDTH, CLASSES, FEATURES = 256, 10, 4
DENSE_EPOCHS, FURTHER_EPOCHS = 8, 2
RATES = (5e-3, 2e-2)


class Net(LightningModule):
    def __init__(self, width=WIDTH):
        super().__init__()
        layers = []
        for before, after in ((1, 8), (8, 16)):
            layers += [nn.Conv2d(before, after, 3, 2, 1), nn.BatchNorm2d(after), nn.ReLU()]
        layers += [nn.Flatten(), nn.Linear(784, WIDTH), nn.BatchNorm1d(WIDTH), nn.ReLU()]
        if width < WIDTH:
            layers += [nn.Linear(WIDTH, width), nn.BatchNorm1d(width)]
        self.body, self.head = nn.Sequential(*layers), nn.Linear(width, CLASSES)

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.rate)
        steps = self.trainer.estimated_stepping_batches
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]

    def fit(self, rows, epochs, rate, *callbacks):
        self.rate = rate
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        options = {"accelerator": "cpu", "enable_model_summary": False, **quiet}
        trainer = Trainer(max_epochs=epochs, callbacks=list(callbacks), **options)
        trainer.fit(self.train(), DataLoader(rows, 128, shuffle=True))
        return self

    @torch.no_grad()
    def accuracy(self, x, y):
        return 100 * float((self.eval()(x).argmax(1) == y).float().mean())


class GradualPruning(Callback):
    """The cubic schedule of Zhu and Gupta (2017), which ends at 60% of the run."""

    def __init__(self, by_class):
        self.by_class = by_class
        self.mask = torch.ones(())

    @torch.no_grad()
    def on_train_batch_end(self, trainer, net, *_):
        weight = net.head.weight.mul_(self.mask)
        last = 1 if self.by_class else FEATURES
        left = max(0, 1 - trainer.global_step / (0.6 * trainer.estimated_stepping_batches))
        kept = round(last + (weight.shape[1] - last) * left**3)
        sizes = weight.abs() if self.by_class else weight.norm(dim=0, keepdim=True)
        self.mask = sizes >= sizes.topk(kept).values[:, -1:]
        weight.mul_(self.mask)


def recipes(rows, dense, by_class):
    """Functions from a learning rate to a network: one weight a class, or a few shared features."""
    whole = DENSE_EPOCHS + FURTHER_EPOCHS

    def further(callback, rate, epochs=FURTHER_EPOCHS):
        net = copy.deepcopy(dense)
        return net.fit(rows, epochs, rate, callback(net))

    def ours(net):
        if by_class:
            return PruningCallback("head", size=1, per_output=True)
        return PruningCallback("head", size=FEATURES, penalty=tp.GroupLasso())

    def lightnings(net):
        """It prunes at the end of an epoch, so it gets one more."""
        spare = CLASSES * (WIDTH - 1) if by_class else WIDTH - FEATURES
        options = {
            "amount": lambda epoch: 0 if epoch else spare,
            "use_lottery_ticket_hypothesis": False,
        }
        if by_class:
            return ModelPruning("l1_unstructured", [(net.head, "weight")], **options)
        options |= {"use_global_unstructured": False, "pruning_dim": 1, "pruning_norm": 2}
        return ModelPruning("ln_structured", [(net.head, "weight")], **options)

    def narrow(rate):
        net = Net(CLASSES if by_class else FEATURES)
        if by_class:
            net.head.weight.data = torch.eye(CLASSES)
            net.head.weight.register_hook(lambda gradient: gradient * torch.eye(CLASSES))
        return net.fit(rows, whole, rate)

    def gradual(net=None):
        return GradualPruning(by_class)

    return {
        "Trained, then the callback": lambda rate: further(ours, rate),
        "Trained, then `ModelPruning`": lambda rate: further(lightnings, rate, FURTHER_EPOCHS + 1),
        "Trained, then gradual pruning": lambda rate: further(gradual, rate),
        "From scratch, gradual pruning": lambda rate: Net().fit(rows, whole, rate, gradual()),
        "From scratch, a narrow layer": narrow,
    }


def main():
    data = images(15_000)
    rows, validation = TensorDataset(*data.train[:10_000]), data.train[10_000:]
    scores = defaultdict(list)
    for seed in range(2):
        torch.manual_seed(seed)
        dense = Net().fit(rows, DENSE_EPOCHS, RATES[0])
        scores["The dense network", True].append(dense.accuracy(*data.test[:]))
        for by_class in (True, False):
            for name, train in recipes(rows, dense, by_class).items():
                best = max(map(train, RATES), key=lambda net: net.accuracy(*validation))
                assert best.head.weight.count_nonzero() <= CLASSES * (1 if by_class else FEATURES)
                scores[name, by_class].append(best.accuracy(*data.test[:]))
    print(f"The dense network: {np.mean(scores.pop(('The dense network', True))):.1f}")
    print(f"| Method | 1 weight per class | {FEATURES} features |\n|---|---|---|")
    for name in dict.fromkeys(name for name, _ in scores):
        print(
            f"| {name} | {np.mean(scores[name, True]):.1f} | {np.mean(scores[name, False]):.1f} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    try:
        main()
    except Missing as reason:
        print(f"skipped: {reason}")
