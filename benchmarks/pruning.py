"""Pruning beside the same recipe written by hand: `python benchmarks/pruning.py [seeds]`.

It prints test accuracies of the small CNN of under_budget.py on 10,000 images of Fashion-MNIST.
FASHION_MNIST names the images' folder.
"""

import copy
import logging
import sys
import warnings
from collections import defaultdict

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset
from training import images
from under_budget import CLASSES, DENSE_EPOCHS, FURTHER_EPOCHS, RATES, WIDTH, Net
from workloads import Missing

import torchpath as tp
from torchpath.lightning import PruningCallback

RATE = RATES[0]
CENTRES = 3


def train(net, loader):
    """A plain loop with the optimizer and the schedule of `Net`."""
    optimizer = torch.optim.Adam(net.train().parameters(), RATE)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, FURTHER_EPOCHS * len(loader))
    for _ in range(FURTHER_EPOCHS):
        for batch in loader:
            optimizer.zero_grad()
            net.training_step(batch).backward()
            optimizer.step()
            cosine.step()
    return net


def one_weight_per_class(dense, rows):
    """Each way to prune a trained network, with the network that it ends on."""
    loader = DataLoader(rows, 128, shuffle=True)
    budget = {"size": 1, "per_output": True}

    net = copy.deepcopy(dense)
    loss = tp.losses.Multinomial(*tp.gather_features(net, "head", loader))
    model = tp.sparsify(loss, **budget, progress=False)
    net.head.load_state_dict({"weight": model.coef, "bias": model.intercept})
    yield "`sparsify`, with no more training", net

    net.head.weight.register_hook(lambda gradient: gradient * (model.coef != 0))
    yield "`sparsify`, and a gradient mask by hand", train(net, loader)

    net = copy.deepcopy(dense)
    cut = tp.prune(net, "head", loader, **budget, progress=False)
    yield "`tp.prune` in a plain loop", train(net, loader)
    cut.remove()

    callback = PruningCallback("head", **budget)
    yield "`PruningCallback`", copy.deepcopy(dense).fit(rows, FURTHER_EPOCHS, RATE, callback)


def kernel_head(rows, *callbacks):
    net = Net()
    net.head = tp.modules.KernelLayer(WIDTH, CLASSES, centres=CENTRES)
    return net.fit(rows, DENSE_EPOCHS, RATE, *callbacks)


def main(seeds):
    data = images(10_000)
    rows = TensorDataset(*data.train[:])
    scores = defaultdict(list)
    for seed in range(seeds):
        torch.manual_seed(seed)
        dense = Net().fit(rows, DENSE_EPOCHS, RATE)
        scores["The dense network"].append(dense.accuracy(*data.test[:]))
        for name, net in one_weight_per_class(dense, rows):
            assert net.head.weight.count_nonzero() == CLASSES
            scores[f"1 weight per class: {name}"].append(net.accuracy(*data.test[:]))

        pursuit = PruningCallback("head", size={1: CENTRES})
        for name, callbacks in (("from scratch", []), ("cut after one epoch", [pursuit])):
            torch.manual_seed(seed)
            accuracy = kernel_head(rows, *callbacks).accuracy(*data.test[:])
            scores[f"{CENTRES} support vectors: {name}"].append(accuracy)

    print("| Head | Mean | Each seed |\n|---|---|---|")
    for name, values in scores.items():
        print(f"| {name} | {np.mean(values):.1f} | {', '.join(f'{v:.1f}' for v in values)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    try:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
    except Missing as reason:
        print(f"skipped: {reason}")
