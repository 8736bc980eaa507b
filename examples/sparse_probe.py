"""A sparse probe on a pretrained ResNet's embeddings of the digits, and Adam with L1 to compare.

Needs `pip install transformers`, and downloads microsoft/resnet-50 from huggingface.co.
"""

import torch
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
    loss, sizes = tp.losses.Logistic(X, y), (5, 20, 50, 150)
    print("features | test accuracy: sparsify, the lasso | Adam: nonzero, over 1e-3, accuracy")
    for size, model in zip(sizes, tp.sparsify(loss, size=sizes), strict=True):
        lasso = tp.solve(loss, size=size)
        head = adam(X, y, lasso.lam)
        answers = model.predict(X_test), lasso.predict(X_test), head(X_test)[:, 0] > 0
        best, shrunk, theirs = ((answer == y_test).double().mean() for answer in answers)
        nonzero, large = int((head.weight != 0).sum()), int((head.weight.abs() > 1e-3).sum())
        print(f"{size:8} | {best:23.1%}, {shrunk:9.1%} | {nonzero:13}, {large:9}, {theirs:8.1%}")


if __name__ == "__main__":
    main()
