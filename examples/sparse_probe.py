"""A sparse probe on a pretrained ResNet's embeddings of the digits, beside Adam with an L1 term.

Needs `pip install transformers`, and downloads microsoft/resnet-50 from huggingface.co.
"""

import time
from pathlib import Path

import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits
from torch import nn
from transformers import AutoModel

import torchpath as tp


@torch.no_grad()
def embeddings():
    digits = load_digits()
    images = torch.tensor(digits.images).float()[:, None] / 8 - 1
    images = nn.functional.interpolate(images, 64, mode="bilinear").expand(-1, 3, -1, -1)
    model = AutoModel.from_pretrained("microsoft/resnet-50").eval()
    X = torch.cat([model(batch).pooler_output.flatten(1) for batch in images.split(128)])
    return X, torch.tensor(digits.target >= 5)


def adam(X, y, lam, steps=1000):
    head = nn.Linear(X.shape[1], 1)
    optimizer = torch.optim.Adam(head.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        fit = nn.functional.binary_cross_entropy_with_logits(head(X)[:, 0], y.float())
        (fit + lam * head.weight.abs().sum()).backward()
        optimizer.step()
        schedule.step()
    return head.requires_grad_(False)


def main():
    torch.manual_seed(0)
    X, y = embeddings()
    X = (X - X[::2].mean(0)) / (X[::2].std(0) + 1e-2)
    (X, X_test), (y, y_test) = (X[::2], X[1::2]), (y[::2], y[1::2])
    began = time.perf_counter()
    path = tp.trace(tp.losses.Logistic(X, y), max_active=150)
    print(f"{len(path.lambdas)} exact knots in {time.perf_counter() - began:.1f} s")
    accuracy = [(path.at(lam).predict(X_test) == y_test).double().mean() for lam in path.lambdas]
    ax = pyplot.subplots(layout="constrained")[1]
    ax.plot(path.sizes[1:], accuracy[1:], label="exact path")
    print("      λ | path: features, accuracy | Adam: nonzero, over 1e-3, accuracy")
    rivals = []
    for size in (5, 20, 50, 150):
        solution = path.with_size(size)
        head = adam(X, y, solution.lam)
        ours = (solution.predict(X_test) == y_test).double().mean()
        theirs = ((head(X_test)[:, 0] > 0) == y_test).double().mean()
        nonzero, large = int((head.weight != 0).sum()), int((head.weight.abs() > 1e-3).sum())
        print(
            f"{solution.lam:7.4f} | {size:14}, {ours:8.1%} | {nonzero:13}, {large:9}, {theirs:8.1%}"
        )
        rivals.append((nonzero, theirs))
    ax.scatter(*zip(*rivals, strict=True), color="C1", label="Adam with an L1 term")
    ax.set(xscale="log", xlabel="nonzero features", ylabel="test accuracy (digit ≥ 5)")
    ax.legend()
    Path("outputs").mkdir(exist_ok=True)
    ax.figure.savefig("outputs/sparse_probe.png")


if __name__ == "__main__":
    main()
