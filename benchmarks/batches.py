"""Many problems on one X: `python benchmarks/batches.py`, after training.py has made features."""

import time
import warnings
from functools import partial

import numpy as np
import torch
from sklearn.decomposition import sparse_encode
from torch.nn.functional import normalize
from training import fashion

import torchpath as tp

SAMPLE = 8
"""A loop is timed on so many problems, and scaled."""


def seconds(run):
    began = time.perf_counter()
    return run(), time.perf_counter() - began


def report(name, make, fit, **peers):
    found, ours = seconds(lambda: fit(make()))
    batch, last = make(), found.at(found.lambdas[-1]) if isinstance(found, tp.Paths) else found
    loop = seconds(lambda: [fit(batch[i]) for i in range(SAMPLE)])[1] * len(batch) / SAMPLE
    others = "".join(f", {peer} {seconds(run)[1] / ours:.1f}" for peer, run in peers.items())
    print(
        f"{name}: {ours:.2f} s, KKT {last.kkt.max():.0e}; times that: a loop "
        f"{loop / ours:.1f}{others}"
    )


def codes(X, lam=1e-4):
    atoms, signals = normalize(X[:10_000]), normalize(X[10_000:11_024])
    D, Y, alpha = atoms.double().numpy(), signals.double().numpy(), lam * X.shape[1]
    peers = {}
    try:
        import spams

        peers["SPAMS"] = partial(
            spams.lasso, np.asfortranarray(Y.T), D=np.asfortranarray(D.T), lambda1=alpha, pos=True
        )
    except ImportError:
        print("spams-bin is not installed")
    some = seconds(lambda: sparse_encode(Y[: 4 * SAMPLE], D, alpha=alpha, positive=True))[1]
    print(f"sparse_encode takes {some:.1f} s for {4 * SAMPLE} of the {len(Y)} signals")
    make = partial(tp.Batch, tp.losses.LeastSquares, atoms.T, signals, intercept=False)
    report(
        "codes",
        make,
        partial(tp.solve, penalty=tp.Lasso(positive=True), lam=lam, progress=False),
        **peers,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    X, y = fashion(20_000, "cpu")
    codes(X)
    ten = partial(tp.solve, size=10, progress=False)
    report("neurons", partial(tp.Batch, tp.losses.LeastSquares, X[:, 128:], X[:, :128].T), ten)
    report(
        "labels", partial(tp.Batch, tp.losses.Logistic, X[:2000, 128:], X[:2000, :128].T > 0), ten
    )
    halves = torch.rand(1000, 100, generator=torch.Generator().manual_seed(0)).argsort(1) < 50
    grid = partial(tp.trace, lambdas=10, lambda_min_ratio=0.1, progress=False)
    report(
        "halves", partial(tp.Batch, tp.losses.Logistic, X[:100], y[:100] < 5, weights=halves), grid
    )
