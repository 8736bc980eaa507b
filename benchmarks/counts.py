"""What the main jobs ask of a device, as counted by the stand-in of the tests. No GPU is needed.

python benchmarks/counts.py [name ...]
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import torch
from second_device import DEVICE, counting

import torchpath as tp
from torchpath import losses


def labelled(rows, columns, classes):
    """Normal features, and classes that each depend on ten of them."""
    torch.manual_seed(0)
    X = torch.randn(rows, columns)
    weights = torch.randn(columns, classes) * (torch.rand(columns, classes) < 10 / columns)
    y = (X @ weights + torch.randn(rows, classes)).argmax(1)
    return X.to(DEVICE), y.to(DEVICE)


def probes(count):
    X, _ = labelled(50_000, 128, 2)
    Y = X[:, :count] + X[:, 64 : 64 + count] + torch.randn(len(X), count).to(DEVICE) > 0
    return tp.Batch(losses.Logistic, X, Y.T)


def graph():
    X, _ = labelled(2000, 512, 2)
    return losses.GaussianGraphical(X + X.roll(1, 1) * torch.rand(512).to(DEVICE), standardize=True)


def binary():
    return losses.Logistic(*labelled(8000, 128, 2))


def many():
    return losses.Multinomial(*labelled(6000, 370, 200))


GRID = {"lambda_min_ratio": 0.01}
JOBS = {
    "every knot of 8,000 × 128, to 30 features": (binary, tp.trace, {"max_active": 30}),
    "100 λ on 8,000 × 128": (binary, tp.trace, {"lambdas": 100, **GRID}),
    "30 λ for 10 classes on 20,000 × 512": (
        lambda: losses.Multinomial(*labelled(20_000, 512, 10)),
        tp.trace,
        {"lambdas": 30, **GRID},
    ),
    "200 classes on 6,000 × 370, `solve(size=2000)`": (many, tp.solve, {"size": 2000}),
    "200 classes, `sparsify` to 5 a class": (many, tp.sparsify, {"size": 5, "per_output": True}),
    "30 moving centres on 8,000 × 128": (
        lambda: losses.KernelLogistic(*labelled(8000, 128, 10)),
        tp.sparsify,
        {"size": 30},
    ),
    "4 probes on 50,000 × 128": (lambda: probes(4), tp.solve, {"size": 10}),
    "32 probes on 50,000 × 128": (lambda: probes(32), tp.solve, {"size": 10}),
    "512 edges among 512 units": (graph, tp.solve, {"size": 512}),
}


def main(names):
    warnings.simplefilter("ignore")
    print("| Job | Launches | Waits | GFLOP in float32 | In float64 |\n|---|---|---|---|---|")
    for name, (build, verb, arguments) in JOBS.items():
        if names and not any(part in name for part in names):
            continue
        loss = build()
        with counting() as count:
            verb(loss, **arguments, progress=False)
        single, double = (count.flops[dtype] / 1e9 for dtype in (torch.float32, torch.float64))
        print(f"| {name} | {count.launches:,} | {count.syncs:,} | {single:.1f} | {double:.1f} |")


if __name__ == "__main__":
    main(sys.argv[1:])
