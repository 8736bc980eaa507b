"""The benchmark problems. Needs numpy alone, so that every environment can read it."""

import csv
import gzip
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np


class Missing(Exception):
    """A data set is not at hand."""


def table(name):
    """The columns of a file in TORCHPATH_DATA, as text."""
    file = Path(os.environ.get("TORCHPATH_DATA", "")) / name
    if "TORCHPATH_DATA" not in os.environ or not file.exists():
        raise Missing(f"{name} is not in the folder named by TORCHPATH_DATA")
    with (gzip.open if name.endswith(".gz") else open)(file, "rt", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    return header, np.array(rows)


def standardized(X):
    return (X - X.mean(0)) / X.std(0)


def synthetic(n, p, family, true=50, classes=1, seed=0):
    """Correlation 0.5^|i−j|, standardized columns, and a linear predictor of spread 3."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((p, n))
    for j in range(1, p):
        X[j] = 0.5 * X[j - 1] + np.sqrt(0.75) * X[j]
    X = np.ascontiguousarray(standardized(X.T))
    eta = X[:, rng.choice(p, true, replace=False)] @ rng.standard_normal((true, classes))
    eta *= 3 / eta.std(0)
    if family == "gaussian":
        return X, eta[:, 0] + rng.standard_normal(n)
    if family == "binomial":
        return X, (eta[:, 0] + rng.logistic(size=n) > 0).astype(float)
    return X, (eta + rng.gumbel(size=eta.shape)).argmax(1)


def labelled(name):
    rows = table(name)[1]
    return rows[:, :-1].astype(float), (rows[:, -1] == max(rows[:, -1])).astype(float)


def moons(n, seed=0):
    rng = np.random.default_rng(seed)
    angle, y = rng.uniform(0, np.pi, n), np.arange(n) % 2
    X = np.column_stack([y + (1 - 2 * y) * np.cos(angle), y / 2 + (1 - 2 * y) * np.sin(angle)])
    return X + 0.25 * rng.standard_normal((n, 2)), y.astype(float)


def stocks(p):
    prices = table("stock_prices.csv.gz")[1][:, :p].astype(float)
    return np.corrcoef(np.diff(np.log(prices), axis=0).clip(-0.1, 0.1).T), None


def kept(name):
    """Correlations that benchmarks/training.py has kept."""
    file = Path(__file__).parent.parent / "outputs" / f"{name}-correlations.npy"
    if not file.exists():
        raise Missing(f"benchmarks/training.py has not made the {name} features")
    return np.load(file), None


def genes():
    """The usual filter of Dudoit, Fridlyand and Speed (2002), which leaves 3,571 genes."""
    levels = table("leukemia.csv.gz")[1][:, 2:].astype(float).clip(100, 16_000)
    low, high = levels.min(0), levels.max(0)
    return np.corrcoef(np.log10(levels[:, (high / low > 5) & (high - low > 500)]).T), None


def gram(X):
    """The RBF kernel with gamma 1."""
    squares = (X**2).sum(1)
    return np.exp(-(squares[:, None] + squares - 2 * X @ X.T).clip(0))


@dataclass
class Problem:
    """`races` lists the pairs (our side, peer). With `knots`, every knot is timed too, alone.

    With `pairs`, a graph is solved at the one λ that so many correlations for each variable exceed.
    """

    title: str
    family: str
    data: object
    ratio: float
    races: tuple = ()
    kernel: bool = False
    group: int = 1
    points: int = 100
    knots: bool = False
    pairs: float = 0

    def design(self, X):
        return gram(X) if self.kernel else X

    def gradient(self, X, y, coef, intercept):
        """That of the mean loss in the coefficients (features, outputs), and in the intercepts."""
        eta = X @ coef + intercept
        if self.family == "multinomial":
            p = np.exp(eta - eta.max(1, keepdims=True))
            residual = p / p.sum(1, keepdims=True) - np.eye(eta.shape[1])[y]
        else:
            residual = (eta if self.family == "gaussian" else 0.5 + np.tanh(eta / 2) / 2) - y[
                :, None
            ]
        return X.T @ residual / len(y), residual.mean(0)

    def lambdas(self, X, y):
        if self.pairs:
            return np.sort(np.abs(X[np.triu_indices(len(X), 1)]))[[-int(self.pairs * len(X))]]
        if self.family == "graphical":
            first = np.abs(X - np.diag(np.diag(X))).max()
        else:
            X = self.design(X)
            Y = np.eye(y.max() + 1)[y] if self.family == "multinomial" else y[:, None]
            groups = (X.T @ (Y - Y.mean(0)) / len(y)).reshape(X.shape[1] // self.group, -1)
            first = np.linalg.norm(groups, axis=1).max() / np.sqrt(groups.shape[1])
        return np.geomspace(first, first * self.ratio, self.points)

    def kkt(self, X, y, lambdas, coefs, intercepts):
        """The largest violation of the optimality conditions over λ, the same for every solver."""
        worst, X = 0.0, self.design(X)
        for lam, coef, intercept in zip(lambdas, coefs, intercepts, strict=True):
            if self.family == "graphical":
                g = X - np.linalg.inv((coef + coef.T) / 2)
                free, b = np.diag(g), (coef - np.diag(np.diag(coef))).reshape(-1, 1)
                g = (g - np.diag(free)).reshape(-1, 1)
            else:
                coef = coef.reshape(X.shape[1], -1)
                g, free = self.gradient(X, y, coef, intercept)
                b, g = (v.reshape(len(v) // self.group, -1) for v in (coef, g))
            width, length = lam * np.sqrt(b.shape[1]), np.linalg.norm(b, axis=1, keepdims=True)
            moving = np.linalg.norm(g + width * b / length.clip(1e-300), axis=1)
            errors = np.where(length[:, 0] > 0, moving, moving - width)
            worst = max(worst, errors.max() / lam, np.abs(free).max() / lam)
        return worst


def _scaled(name):
    X, y = labelled(name)
    return standardized(X), y


PROBLEMS = {
    "wide-squares": Problem(
        "squares 1000×5000",
        "gaussian",
        lambda: synthetic(1000, 5000, "gaussian"),
        1e-2,
        [("knots", "lars_path"), ("grid", "adelie"), ("grid", "glmnet")],
    ),
    "tall-squares": Problem(
        "squares 20000×500",
        "gaussian",
        lambda: synthetic(20000, 500, "gaussian"),
        1e-3,
        [("knots", "lars_path"), ("grid", "lasso_path"), ("grid", "glmnet")],
    ),
    "wdbc": Problem(
        "WDBC logistic",
        "binomial",
        lambda: _scaled("wdbc.csv"),
        1e-3,
        [("grid", "adelie"), ("grid", "glmnet")],
        knots=True,
    ),
    "sonar": Problem(
        "sonar logistic",
        "binomial",
        lambda: _scaled("sonar.csv"),
        1e-3,
        [("grid", "adelie"), ("grid", "glmnet")],
        knots=True,
    ),
    "wide-logistic": Problem(
        "logistic 500×5000",
        "binomial",
        lambda: synthetic(500, 5000, "binomial", true=20),
        5e-2,
        [("grid", "adelie"), ("grid", "glmnet")],
        knots=True,
    ),
    "tall-logistic": Problem(
        "logistic 5000×512",
        "binomial",
        lambda: synthetic(5000, 512, "binomial"),
        1e-2,
        [("grid", "adelie"), ("grid", "glmnet")],
        knots=True,
    ),
    "groups": Problem(
        "logistic 5000×512, groups of 4",
        "binomial",
        lambda: synthetic(5000, 512, "binomial"),
        1e-2,
        [("grid", "adelie")],
        group=4,
    ),
    "classes": Problem(
        "10 classes 5000×512, by feature",
        "multinomial",
        lambda: synthetic(5000, 512, "multinomial", classes=10),
        5e-2,
        [("grid", "adelie")],
    ),
    "mixture": Problem(
        "mixture kernel",
        "binomial",
        lambda: labelled("mixture_train.csv"),
        1e-2,
        [("grid", "adelie")],
        knots=True,
        kernel=True,
    ),
    "moons": Problem(
        "kernel, 2000 moons",
        "binomial",
        lambda: moons(2000),
        1e-2,
        [("grid", "adelie")],
        knots=True,
        kernel=True,
    ),
    "stocks-100": Problem(
        "stocks, p = 100",
        "graphical",
        lambda: stocks(100),
        0.1,
        [("grid", "glasso"), ("grid", "glassoFast")],
        points=20,
    ),
    "stocks-452": Problem(
        "stocks, p = 452",
        "graphical",
        lambda: stocks(452),
        0.1,
        [("grid", "glassoFast")],
        points=20,
    ),
    "units": Problem(
        "a CNN's 512 units",
        "graphical",
        lambda: kept("fashion"),
        0.5,
        [("grid", "glassoFast")],
        points=20,
    ),
    "layer": Problem(
        "distilgpt2's 3,072 units, one λ",
        "graphical",
        lambda: kept("layer"),
        1,
        [("grid", "glassoFast")],
        points=1,
        pairs=1.5,
    ),
    "genes": Problem(
        "3,571 genes, one λ", "graphical", genes, 1, [("grid", "glassoFast")], points=1, pairs=1.5
    ),
}
