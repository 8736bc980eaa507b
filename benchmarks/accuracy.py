"""Test accuracy within a budget, over three splits: `python benchmarks/accuracy.py [name ...]`.

A peer's regularisation is chosen on validation rows. sparsify has no argument but the size.
"""

import os
import sys
import time
import warnings
from collections import defaultdict
from contextlib import redirect_stdout

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from torch.utils.data import DataLoader
from training import fit, images
from workloads import Missing

import torchpath as tp

PER_CLASS, CENTRES = (1, 2, 5, 10, 30), (5, 10, 30)


def score(predict, X, y):
    """The accuracy of a function that gives labels, or a logit for each class."""
    found = np.asarray(predict(X))
    return 100 * float(np.mean((found.argmax(1) if found.ndim > 1 else found) == np.asarray(y)))


def log_loss(logits, X, y):
    return float(torch.nn.functional.cross_entropy(torch.as_tensor(logits(X)), y))


def best(models, validation):
    return max(models, key=lambda model: score(model.predict, *validation))


def head_rivals(train, validation, seed):
    """For each method, a function that gives its predictors at every size."""
    X, y = train
    classes = int(y.max()) + 1
    sizes, loss = [k * classes for k in PER_CLASS], tp.losses.Multinomial(X, y)

    def largest(weight, size):
        return weight.abs() >= weight.abs().flatten().topk(size).values[-1]

    def refitted(kept):
        allowed = tp.Lasso(torch.where(kept, 1.0, torch.inf))
        ridged = (tp.losses.Multinomial(X, y, ridge=r) for r in (1e-2, 1e-3, 1e-4))
        fits = [tp.solve(r, allowed, 0, progress=False) for r in ridged]
        return best(fits, validation).decision_function

    def ridge():
        return best([LogisticRegression(C=C).fit(X, y) for C in (1e-3, 1e-2, 1e-1)], validation)

    def pruning():
        weight = torch.tensor(ridge().coef_)
        return [refitted(largest(weight, size)) for size in sizes]

    def saga():
        """At each budget, the best of the path's points when cut to it."""
        from glm_saga.elasticnet import IndexedTensorDataset, glm_saga

        torch.manual_seed(seed)
        linear = torch.nn.Linear(X.shape[1], classes)
        torch.nn.init.zeros_(linear.weight), torch.nn.init.zeros_(linear.bias)
        loader = DataLoader(IndexedTensorDataset(X, y), 512, shuffle=True)
        options = {"k": 12, "epsilon": 2e-2, "tol": 1e-4, "do_zero": False, "lookbehind": 3}
        with open(os.devnull, "w") as quiet, redirect_stdout(quiet):
            path = glm_saga(linear, loader, 0.1, 2000, 0.99, **options)["path"]

        def cut(point, size):
            weight = point["weight"] * largest(point["weight"], size)
            return lambda Z: Z @ weight.T + point["bias"]

        return [
            max((cut(p, size) for p in path), key=lambda f: score(f, *validation)) for size in sizes
        ]

    def abess():
        """Its multinomial model selects whole features, so each class is fitted against
        the rest."""
        from abess import LogisticRegression as Subset

        def one_against_rest(k):
            fits = [
                Subset(support_size=[k], alpha=[1e-3]).fit(X.numpy(), (y == c).int().numpy())
                for c in range(classes)
            ]
            return refitted(torch.tensor(np.array([fit.coef_ != 0 for fit in fits])))

        return [one_against_rest(k) for k in PER_CLASS]

    return {
        "sparsify": lambda: [
            m.decision_function for m in tp.sparsify(loss, size=sizes, progress=False)
        ],
        "the lasso": lambda: [
            tp.solve(loss, size=size, progress=False).decision_function for size in sizes
        ],
        "glm_saga, cut": saga,
        "abess, refitted": abess,
        "pruning, refitted": pruning,
        "dense ridge refit": lambda: [ridge().decision_function],
    }


def kernel_rivals(train, validation, seed):
    X, y = train
    gamma = 1 / float(X.var(0).sum())
    loss = tp.losses.KernelLogistic(X, y)

    def nystroem(centres):
        """The best of three bandwidths and two penalties."""
        models = []
        for width in (gamma / 4, gamma, 4 * gamma):
            basis = Nystroem(gamma=width, n_components=len(centres)).fit(centres)
            for C in (1, 100):
                models.append(
                    make_pipeline(
                        basis, LogisticRegression(C=C, max_iter=300).fit(basis.transform(X), y)
                    )
                )
        return best(models, validation).predict

    def svc():
        model = best(
            [SVC(C=C, gamma=g * gamma).fit(X, y) for C in (1, 10, 100) for g in (0.25, 1, 4)],
            validation,
        )
        print(f"  SVC has {len(model.support_)} support vectors")
        return [model.predict]

    return {
        "sparsify": lambda: [m.predict for m in tp.sparsify(loss, size=CENTRES, progress=False)],
        "Nystroem, k-means": lambda: [
            nystroem(KMeans(m, random_state=seed).fit(X).cluster_centers_) for m in CENTRES
        ],
        "Nystroem, uniform": lambda: [nystroem(X[:m].numpy()) for m in CENTRES],
        "SVC": svc,
    }


def table(name):
    if not os.environ.get("TORCHPATH_DATA"):
        raise Missing("TORCHPATH_DATA does not name a folder with the papers' data")
    import pandas as pd

    frame = pd.read_csv(os.path.join(os.environ["TORCHPATH_DATA"], f"{name}.csv.gz"))
    y, X = torch.tensor(pd.factorize(frame.pop("class"))[0]), torch.tensor(frame.to_numpy()).float()
    return ((X + 0.1).log() if name == "spam" else X), y


def table_splits(X, y):
    for seed in range(3):
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(seed))
        yield [(X[rows], y[rows]) for rows in order.tensor_split([len(X) // 2, len(X) * 65 // 100])]


def head_splits():
    """Heads are fitted on images that the network trained on. It has seen none of the others."""
    network, data = fit(images(20_000), 4, "cpu"), images(26_000)
    (X, y), test = (
        tp.gather_features(network, "head", DataLoader(part, 500))
        for part in (data.train, data.test)
    )
    with torch.no_grad():
        print(f"  the network's own head | {score(network.head, *test):.1f} |", end=" ")
        print(f"log loss {log_loss(network.head, *test):.3f}")
    for seed in range(3):
        train, validation = slice(seed, 9000, 3), slice(20_000 + seed, None, 3)
        yield (X[train], y[train]), (X[validation], y[validation]), test


def compare(splits, rivals, logits=False):
    scores, losses, times = defaultdict(list), defaultdict(list), defaultdict(float)
    for seed, parts in enumerate(splits):
        mean, scale = parts[0][0].mean(0), parts[0][0].std(0)
        train, validation, test = (((X - mean) / scale, y) for X, y in parts)
        for name, run in rivals(train, validation, seed).items():
            began = time.perf_counter()
            predictors = run()
            times[name] += (time.perf_counter() - began) / 3
            scores[name].append([score(predict, *test) for predict in predictors])
            losses[name].append([log_loss(predict, *test) for predict in predictors if logits])
    for name, rows in scores.items():
        cells = [f"{value:.1f}" for value in np.mean(rows, 0)]
        if logits:
            cells = [f"{a}, {b:.2f}" for a, b in zip(cells, np.mean(losses[name], 0), strict=True)]
        spread = np.ptp(rows, 0).max()
        print(
            f"  {name} | {' | '.join(cells)} | {times[name]:.1f} s | range {spread:.1f}", flush=True
        )


ROWS = {
    "heads": lambda: compare(head_splits(), head_rivals, logits=True),
    "spam": lambda: compare(table_splits(*table("spam")), kernel_rivals),
    "satellite": lambda: compare(table_splits(*table("satellite")), kernel_rivals),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ROWS:
        print(name)
        try:
            ROWS[name]()
        except Missing as reason:
            print(f"skipped: {reason}")
