"""Reproduce the papers' examples: `python examples/papers.py [name ...]`.

Data that scikit-learn does not ship are read from the folder named by TORCHPATH_DATA;
docs/papers.md says where each set is published.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes

import torchpath as tp


def read(name):
    if "TORCHPATH_DATA" not in os.environ:
        raise FileNotFoundError(f"set TORCHPATH_DATA to a folder that holds {name}")
    return pd.read_csv(Path(os.environ["TORCHPATH_DATA"], name))


def unit_length(X):
    return (X - X.mean(axis=0)) / np.linalg.norm(X - X.mean(axis=0), axis=0)


def steps(path):
    """The events as the papers write them, counting from 1."""
    return " ".join(f"{'+' if e.kind == 'enter' else '-'}{e.index + 1}" for e in path.events)


def diabetes_loss(kind):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    return kind(unit_length(X), y)


def wdbc_loss(kind):
    X, benign = load_breast_cancer(return_X_y=True)
    return kind(X, 1 - benign, standardize=True)


def cgd_loss():
    d = read("cgd.csv")
    age, height, weight = unit_length(d[["age", "height", "weight"]].to_numpy(float)).T
    hospitals = [d["hos.cat"] == name for name in ("US:other", "Europe:Amsterdam", "Europe:other")]
    columns = [d.treatment != "placebo", d.inherit == "autosomal", age, height, weight]
    columns += [d.steroids, d.propylac, d.sex == "female", *hospitals]
    columns += [age**2, height**2, weight**2, age * height, age * weight, height * weight]
    X = np.column_stack(columns).astype(float)
    return tp.losses.Cox(X, d.stop, d.status, start=d.start, ties="breslow")


def bladder_loss():
    """The loss on unit-length columns, and the lengths that the raw columns had."""
    d = read("bladder_panel.csv").sort_values(["id", "time"])
    totals = d.groupby("id")["count"].cumsum().groupby(d.id).sum()
    X = d.groupby("id")[["treatment", "num", "size"]].first()
    return tp.losses.PanelCount(unit_length(X), totals), np.linalg.norm(X - X.mean(), axis=0)


def marks_loss():
    return tp.losses.GaussianGraphical(read("marks.csv"), standardize=True)


def mixture_loss():
    d = read("mixture_train.csv")
    return tp.losses.KernelLogistic(d[["x1", "x2"]], d.y, kernel=tp.kernels.RBF(1.0), ridge=1e-4)


def mixture_errors(path):
    """The test error and the number of support vectors at each knot."""
    lattice = read("mixture_lattice.csv")
    for solution in map(path.at, path.lambdas):
        h = solution.predict(lattice[["x1", "x2"]]).numpy()
        yield lattice.marginal @ np.where(h, 1 - lattice.prob, lattice.prob), len(solution.active)


def diabetes():
    for kind in (tp.losses.LeastSquares, tp.losses.Poisson):
        print(kind.__name__, steps(tp.trace(diabetes_loss(kind))))


def wdbc():
    for penalty in (tp.LAR(), tp.Lasso()):
        path = tp.trace(wdbc_loss(tp.losses.Logistic), penalty, lambda_min_ratio=1e-3)
        print(penalty, path.select("bic"), f"BIC {path.criterion('bic').min():.3f}")
    groups = tp.GroupLasso(np.arange(30) % 10)
    print(
        "AdaBoost", steps(tp.trace(wdbc_loss(tp.losses.Exponential), groups, lambda_min=19 / 569))
    )


def cgd():
    print(steps(tp.trace(cgd_loss())))


def bladder():
    loss, lengths = bladder_loss()
    path = tp.trace(loss)
    print(path, path.at(0).coef.numpy() / lengths, sep="\n")


def marks():
    print(tp.trace(marks_loss()))


def mixture():
    path = tp.trace(mixture_loss(), lambda_min_ratio=0.01)
    print("best test error {:.4f}, with {} support vectors".format(*min(mixture_errors(path))))


def sobolev():
    x = np.linspace(0, 1, 101)
    y = np.random.default_rng(0).random(101) < 1 / (1 + np.exp(-3 * np.sin(2 * np.pi * x)))
    loss = tp.losses.KernelLogistic(x[:, None], y, kernel=tp.kernels.Sobolev(), ridge=1e-6)
    print(tp.cross_validate(loss, lambdas=30, lambda_min_ratio=1e-4).best)


def leukemia_errors():
    """The test errors at 21 genes, after the preprocessing that is customary for these data."""
    d = read("leukemia.csv.gz")
    X = d.iloc[:, 2:].to_numpy(float).clip(100, 16000)
    X = np.log10(X[:, (X.max(0) / X.min(0) > 5) & (X.max(0) - X.min(0) > 500)])
    X = (X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True)
    train, y = (d.split == "train").to_numpy(), d["class"].to_numpy()
    loss = tp.losses.Logistic(X[train], y[train], standardize=True, ridge=0.01)
    solution = tp.trace(loss, max_active=30).with_size(21)
    return X.shape[1], int((np.asarray(solution.predict(X[~train])) != y[~train]).sum())


def leukemia():
    print("{} genes pass the filter; {} test errors at 21 genes".format(*leukemia_errors()))


def osborne_turlach_path(name, kind):
    """With a penalised column of ones, and every column and y of unit length, uncentred."""
    d = read(f"{name}.csv").drop(columns="Year", errors="ignore").to_numpy(float)
    X, y = np.column_stack([d[:, :-1], np.ones(len(d))]), d[:, -1]
    return tp.trace(kind(X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y), intercept=False))


def quantile():
    for name in ("hald", "iowa", "diabetes", "boston"):
        steps = len(osborne_turlach_path(name, tp.losses.Quantile).lambdas) - 1
        kinds = [e.kind for e in osborne_turlach_path(name, tp.losses.LeastSquares).events]
        print(f"{name}: median regression takes {steps} steps; least squares has ", end="")
        print(f"{kinds.count('enter')} entries and {kinds.count('leave')} exits")


def logistic_spline():
    loss = tp.losses.Logistic([[0.0], [1.0]], [0, 1])
    return tp.losses.Spline(loss, knots=2, interval=(-5, 5), tails="straight")


def spline():
    print(f"largest error {logistic_spline().error:.4f}")


if __name__ == "__main__":
    for example in (
        diabetes,
        wdbc,
        cgd,
        bladder,
        marks,
        mixture,
        sobolev,
        leukemia,
        quantile,
        spline,
    ):
        if example.__name__ in (sys.argv[1:] or [example.__name__]):
            print(f"\n{example.__name__}")
            try:
                example()
            except FileNotFoundError as error:
                print(f"skipped: {error}")
