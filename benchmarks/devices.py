"""The main jobs on a GPU and on the same machine's CPU: `python benchmarks/devices.py [name ...]`.

Each job runs twice on each device, and the second run is timed. The first loads CUDA's libraries.
"""

import sys
import time
import warnings

import torch

import torchpath as tp
from torchpath import losses


def labelled(rows, columns, classes):
    """Normal features, and classes that each depend on ten of them."""
    torch.manual_seed(0)
    X = torch.randn(rows, columns)
    weights = torch.randn(columns, classes) * (torch.rand(columns, classes) < 10 / columns)
    return X, (X @ weights + torch.randn(rows, classes)).argmax(1)


def classifier(kind, *shape):
    return lambda device: kind(*(part.to(device) for part in labelled(*shape)))


def probes(count):
    def build(device):
        X, _ = labelled(50_000, 128, 2)
        Y = X[:, :count] + X[:, 64 : 64 + count] + torch.randn(len(X), count) > 0
        return tp.Batch(losses.Logistic, X.to(device), Y.T.to(device))

    return build


def graph(units):
    def build(device):
        X, _ = labelled(2000, units, 2)
        X = X + X.roll(1, 1) * torch.rand(units)
        return losses.GaussianGraphical(X.to(device), standardize=True)

    return build


BINARY = classifier(losses.Logistic, 8000, 128, 2)
MANY = classifier(losses.Multinomial, 6000, 370, 200)
GRID = {"lambda_min_ratio": 0.01}
JOBS = {
    "every knot of 8,000 × 128, to 30 features": (BINARY, tp.trace, {"max_active": 30}),
    "100 λ on 8,000 × 128": (BINARY, tp.trace, {"lambdas": 100, **GRID}),
    "30 λ for 10 classes on 20,000 × 512": (
        classifier(losses.Multinomial, 20_000, 512, 10),
        tp.trace,
        {"lambdas": 30, **GRID},
    ),
    "200 classes on 6,000 × 370, `solve(size=2000)`": (MANY, tp.solve, {"size": 2000}),
    "200 classes, `sparsify` to 5 a class": (MANY, tp.sparsify, {"size": 5, "per_output": True}),
    "30 moving centres on 8,000 × 128": (
        classifier(losses.KernelLogistic, 8000, 128, 10),
        tp.sparsify,
        {"size": 30},
    ),
    "4 probes on 50,000 × 128": (probes(4), tp.solve, {"size": 10}),
    "32 probes on 50,000 × 128": (probes(32), tp.solve, {"size": 10}),
    "512 edges among 512 units": (graph(512), tp.solve, {"size": 512}),
}
LARGE_JOBS = {
    "10 classes on 300,000 × 512, `sparsify` to 5 a class": (
        classifier(losses.Multinomial, 300_000, 512, 10),
        tp.sparsify,
        {"size": 5, "per_output": True},
    ),
    "100 moving centres on 300,000 × 128": (
        classifier(losses.KernelLogistic, 300_000, 128, 10),
        tp.sparsify,
        {"size": 100},
    ),
    "3,000 edges among 3,072 units": (graph(3072), tp.solve, {"size": 3000}),
}


def seconds(build, verb, arguments, device):
    """The time of the second run, without that of building the loss."""
    for _ in range(2):
        loss = build(device)
        torch.cuda.synchronize()
        began = time.perf_counter()
        verb(loss, **arguments, progress=False)
        torch.cuda.synchronize()
    return time.perf_counter() - began


def chosen(jobs, names):
    """The jobs with one of `names` in their titles, or all of them if there are no names."""
    return {
        title: job for title, job in jobs.items() if not names or any(n in title for n in names)
    }


def main(names):
    warnings.simplefilter("ignore")
    print(f"| Job | {torch.cuda.get_device_name()} | {torch.get_num_threads()} CPU threads |")
    print("|---|---|---|")
    for title, job in chosen(JOBS | LARGE_JOBS, names).items():
        print(f"| {title} | {seconds(*job, 'cuda'):.2f} s | {seconds(*job, 'cpu'):.2f} s |")


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit("this benchmark needs a CUDA device")
    main(sys.argv[1:])
