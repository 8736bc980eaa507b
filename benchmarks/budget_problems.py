"""Small problems for `sparsify`, on which budget_ablations.py switches its heuristics off.

Each function fits some models, and returns their mean loss on rows that they have not seen.
"""

from functools import cache

import kinds
import numpy as np
import torch
import workloads
from sklearn import datasets

import torchpath as tp
from torchpath import losses

SEEDS = range(3)


@cache
def table(name):
    """The class of the loss, X and y."""
    if name == "digits":
        return losses.Multinomial, *datasets.load_digits(return_X_y=True)
    if name == "wdbc":
        return losses.Logistic, *datasets.load_breast_cancer(return_X_y=True)
    if name == "diabetes":
        return losses.LeastSquares, *datasets.load_diabetes(return_X_y=True)
    if name == "satellite":
        rows = workloads.table("satellite.csv.gz")[1]
        labels = np.unique(rows[:, -1], return_inverse=True)[1]
        return losses.Multinomial, rows[:, :-1].astype(float), labels
    if name in ("sonar", "spam"):
        X, y = workloads.labelled({"sonar": "sonar.csv", "spam": "spam.csv.gz"}[name])
        return losses.Logistic, np.log(X + 0.1), y
    random = np.random.default_rng(1)
    if name == "probe":
        X = random.standard_normal((22_000, 1000), dtype=np.float32)
        return losses.Logistic, X, X.sum(1) / 20 > random.logistic(size=len(X))
    return generated(name, random)


def generated(name, random):
    X = random.standard_normal((3000, 1000 if name == "wide noise" else 120))
    noise = random.standard_normal(len(X))
    if name == "wide noise":
        return losses.LeastSquares, X, noise
    if name == "spectra":
        waves = np.cos(np.arange(12)[:, None] * np.linspace(0, 3, 80) + random.random((12, 1)))
        curves = X[:, :12] * 0.6 ** np.arange(12) @ waves + 1e-3 * X[:, 40:]
        return losses.LeastSquares, curves, X[:, 5] + X[:, 8] + 0.3 * noise
    if name == "50 outputs":
        signal = X[:, :12] @ random.standard_normal((12, 50))
        return losses.LeastSquares, X, signal + 3 * random.normal(size=signal.shape)
    if name == "layer":
        units = (X[:, :20] @ random.standard_normal((20, 200)) - 5).clip(0)
        return losses.LeastSquares, units, units @ random.standard_normal((200, 30))
    if name == "60 classes":
        y = np.arange(len(X)) % 60
        return losses.Multinomial, X + 2 * random.standard_normal((60, 120))[y], y
    if name == "friedman":
        return losses.LeastSquares, *datasets.make_friedman1(3000, 25, noise=1, random_state=1)
    if name == "long friedman":
        return losses.LeastSquares, *datasets.make_friedman1(25_000, noise=0.3, random_state=1)
    if name == "oblique":
        return losses.LeastSquares, X[:, :10], np.sin(X[:, :10].sum(1)) + 0.1 * noise
    if name == "checkerboard":
        points = random.uniform(0, 6, (4000, 2))
        return losses.Logistic, points, points.astype(int).sum(1) % 2
    raise KeyError(name)


def held_out(name, rows, size, penalty=None, seeds=SEEDS, **options):
    """The mean test loss of `sparsify`, on so many rows of a table."""
    kind, X, y = table(name)
    found = []
    for seed in seeds:
        train, test = np.split(np.random.default_rng(seed).permutation(len(X)), [rows])
        loss = kind(X[train], y[train], **options)
        model = tp.sparsify(loss, penalty, size=size, progress=False)
        eta = model.decision_function(X[test])
        # The predictions are the offset of a model with no weights.
        scorer = kind(np.zeros((len(test), 1)), y[test], offset=eta, intercept=False)
        found.append(float(scorer(torch.zeros(*eta.shape[1:], 1, dtype=torch.float64))))
    return np.mean(found)


def kernel(name, rows, size, seeds=SEEDS[:2], standardize=True):
    return held_out(name, rows, size, None, seeds, kernel=tp.kernels.RBF(), standardize=standardize)


def awkward(name):
    """The mean test loss at the generous size of a kind of data in kinds.py."""
    kind = kinds.KINDS[name]
    found = []
    for seed in SEEDS:
        trial = kinds.Trial(kind, seed)
        model = tp.sparsify(trial.loss, trial.penalty, size=kind.sizes[1], progress=False)
        found.append(trial.risk_of(model))
    return np.mean(found)


def graph(rows, size, seed=1):
    """The test deviance of a graph: 20 variables share a factor, and 30 form a chain."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows + 5000, 50))
    X[:, :20] = 0.4 * X[:, :20] + random.standard_normal((len(X), 1))
    for column in range(21, 50):
        X[:, column] += 0.6 * X[:, column - 1]
    return deviance(X, rows, size)


def tight_chain():
    """The same for eight variables, each with a correlation of 0.99 with the next."""
    steps = np.arange(8)
    covariance = 0.99 ** abs(steps[:, None] - steps)
    X = np.random.default_rng(1).multivariate_normal(np.zeros(8), covariance, 5000)
    return deviance(X, 100, 7)


def deviance(X, rows, size):
    model = tp.sparsify(losses.GaussianGraphical(X[:rows]), size=size, progress=False)
    product = model.coef.numpy() @ np.cov(X[rows:].T)
    return np.trace(product) - np.linalg.slogdet(product)[1] - len(product)
