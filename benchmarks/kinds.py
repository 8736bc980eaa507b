"""`sparsify` on many kinds of generated data, beside the lasso.

    python benchmarks/kinds.py [--seeds 4] [word ...]

A score is the share of the true model's gain over the empty model that a model reaches on new rows.
The true model scores 1, and a negative score is worse than no model.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from scipy.special import expit

import torchpath as tp


@dataclass(frozen=True)
class Kind:
    """The true linear predictor has `terms` features, mean `level` and deviation `signal`."""

    loss: str
    rows: int = 400
    columns: int = 100
    terms: int = 8
    signal: float = 1.5
    level: float = 0.0
    sizes: tuple[int, int] = (8, 40)
    outputs: tuple[int, ...] = ()
    design: str = "normal"
    flaw: str | None = None
    """What is done to the training rows: see `training_rows`."""


KINDS = {
    "Plain logistic": Kind("Logistic"),
    "0.2% positives": Kind("Logistic", 20_000, signal=1, level=-6.7),
    "2% positives, balanced": Kind("Logistic", 2000, signal=1, level=-4.4, flaw="balanced"),
    "Survey weights": Kind("Logistic", flaw="survey"),
    "Bootstrap sample": Kind("LeastSquares", 150, 200, flaw="bootstrap"),
    "Faint signal": Kind("LeastSquares", 5000, 200, signal=0.08),
    "Wide": Kind("LeastSquares", 80, 3000, 5, 2, sizes=(5, 30)),
    "Huber, one outlier": Kind("Huber", signal=2, flaw="outlier"),
    "Median regression": Kind("Quantile", 200),
    "Rare counts": Kind("Poisson", 20_000, signal=0.7, level=-6),
    "Survival, 5% events": Kind("Cox", 1500, signal=1, level=-3.5),
    "Skewed columns": Kind("Logistic", signal=3, design="skewed"),
    "Sparse words": Kind("Logistic", 3000, 3000, 200, 2.5, sizes=(30, 300), design="words"),
    "Ten classes": Kind("Multinomial", 1500, 150, 20, sizes=(30, 200), outputs=(10,)),
    "60 outputs, groups": Kind("LeastSquares", 100, 500, 5, 0.4, sizes=(5, 20), outputs=(60,)),
}
NEW_ROWS = 10_000
"""Models are scored on so many new rows, or on five times the training rows if that is more."""


def columns(kind, rows, random):
    shape = rows, kind.columns
    if kind.design == "skewed":
        return random.lognormal(sigma=1.5, size=shape)
    if kind.design == "words":
        words = (random.zipf(1.2, (rows, 40)) - 1) % kind.columns
        entries = np.ones(words.size), (np.arange(rows).repeat(40), words.ravel())
        return scipy.sparse.csr_array(entries, shape).sign()
    return random.standard_normal(shape) + random.normal(scale=0.5, size=(rows, 1))


def targets(name, eta, random):
    """The loss's arguments after X."""
    if name == "Logistic":
        return (random.random(eta.shape) < expit(eta),)
    if name == "Multinomial":
        return (np.argmax(eta + random.gumbel(size=eta.shape), axis=1),)
    if name == "Poisson":
        return (random.poisson(np.exp(eta)),)
    if name == "Cox":
        times = random.exponential(np.exp(-eta))
        return np.minimum(times, 1), times < 1
    heavy = name in ("Huber", "Quantile")
    return (eta + (random.standard_t(3, eta.shape) if heavy else random.normal(size=eta.shape)),)


def training_rows(kind, y, random):
    """The numbers of the training rows, and the weight of every row. It may change `y`."""
    rows = np.arange(kind.rows)
    weights = np.ones(len(y))
    if kind.flaw == "balanced":
        weights = 0.5 / np.where(y, y.mean(), 1 - y.mean())
    elif kind.flaw == "survey":
        weights = 1000 * random.lognormal(sigma=0.5, size=len(y))
    elif kind.flaw == "bootstrap":
        rows = random.choice(rows, len(rows))
    elif kind.flaw == "outlier":
        y[0] = 1e6
    return rows, weights


class Trial:
    """One draw of a kind: the training `loss`, its `penalty`, and a way to score a model."""

    def __init__(self, kind, seed):
        random = np.random.default_rng(seed)
        X = columns(kind, kind.rows + max(NEW_ROWS, 5 * kind.rows), random)
        eta = X[:, : kind.terms] @ random.standard_normal((kind.terms, *kind.outputs))
        eta = kind.level + kind.signal * (eta - eta.mean(0)) / eta.std(0)
        y = targets(kind.loss, eta, random)
        rows, weights = training_rows(kind, y[0], random)
        if kind.flaw == "balanced":
            eta = eta - np.log(y[0].mean() / (1 - y[0].mean()))

        self.make = getattr(tp.losses, kind.loss)
        self.loss = self.make(X[rows], *(part[rows] for part in y), weights=weights[rows])
        grouped = kind.loss == "LeastSquares" and kind.outputs
        self.penalty = tp.GroupLasso() if grouped else tp.Lasso()

        new = slice(kind.rows, None)
        self.new = X[new], [part[new] for part in y], weights[new]
        self.truth = self.risk(eta[new])
        self.empty = self.risk_of(tp.solve(self.loss, self.penalty, size=0, progress=False))

    def risk(self, eta):
        """The mean loss of some predictions, which are the offset of a model with no weights."""
        _, y, weights = self.new
        loss = self.make(np.zeros((len(eta), 1)), *y, weights=weights, offset=eta, intercept=False)
        return float(loss(torch.zeros(*eta.shape[1:], 1, dtype=torch.float64)))

    def risk_of(self, model):
        return self.risk(model.decision_function(self.new[0]).cpu().numpy())

    def score(self, model):
        return (self.empty - self.risk_of(model)) / (self.empty - self.truth)


def compare(kind, seed):
    """The scores of `sparsify`, the lasso and the cross-validated lasso, and the first's time."""
    trial = Trial(kind, seed)
    problem = trial.loss, trial.penalty
    start = time.process_time()
    ours = tp.sparsify(*problem, size=kind.sizes, progress=False)
    seconds = time.process_time() - start

    lassos = [tp.solve(*problem, size=size, progress=False) for size in kind.sizes]
    tuned = tp.cross_validate(*problem, 5, lambdas=20, lambda_min_ratio=0.02, progress=False).best
    return [*map(trial.score, [*ours, *lassos, tuned]), seconds]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="run only the kinds with one of these in the name")
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    print("| Data | Sizes | `sparsify` | The lasso | Cross-validated lasso, no budget | Time |")
    print("|---|---|---|---|---|---|")
    for name, kind in KINDS.items():
        if arguments.words and not any(word in name for word in arguments.words):
            continue
        means = np.mean([compare(kind, seed) for seed in range(arguments.seeds)], axis=0)
        row = "| {} | {}, {} | {:.2f}, {:.2f} | {:.2f}, {:.2f} | {:.2f} | {:.1f} s |"
        print(row.format(name, *kind.sizes, *means), flush=True)


if __name__ == "__main__":
    main()
