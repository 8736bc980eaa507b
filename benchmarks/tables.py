"""Held-out loss on small tables, over that of no model: `python benchmarks/tables.py`.

Each table is halved five times. Every choice is made within the training half.
"""

import warnings
from collections import defaultdict

import abess
import numpy as np
from sklearn import datasets, linear_model, metrics, svm
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from workloads import Missing, labelled

import torchpath as tp

SIZES = (3, 10)
RELAXATIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
TABLES = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True),
    "Friedman, 30 columns": lambda: datasets.make_friedman1(200, 30, noise=3, random_state=0),
    "low rank": lambda: datasets.make_regression(
        200, 100, n_informative=20, effective_rank=5, noise=3, random_state=0
    ),
    "WDBC": lambda: datasets.load_breast_cancer(return_X_y=True),
    "sonar": lambda: labelled("sonar.csv"),
}


class Task:
    """Regression or classification, on some training rows. A model is a function to means."""

    def __init__(self, X, y, binary):
        self.X, self.y, self.binary = X, y, binary
        self.loss = (tp.losses.Logistic if binary else tp.losses.LeastSquares)(X, y)

    def error(self, y, mean):
        if self.binary:
            return metrics.log_loss(y, np.clip(mean, 1e-6, 1 - 1e-6), labels=[0, 1])
        return metrics.mean_squared_error(y, mean)

    def means(self, model):
        if self.binary:
            return lambda X: np.asarray(model.predict_proba(X))[:, 1]
        return lambda X: np.asarray(model.predict(X))

    def sparsify(self, size):
        return self.means(tp.sparsify(self.loss, size=size, progress=False))

    def lasso(self, size):
        return self.means(tp.solve(self.loss, size=size, progress=False))

    def relaxed_lasso(self, size):
        errors = np.zeros(len(RELAXATIONS))
        for train, held in KFold(5).split(self.X):
            lasso = tp.solve(Task(self.X[train], self.y[train], self.binary).loss, size=size)
            fits = (self.means(lasso.refit(relax=relax)) for relax in RELAXATIONS)
            errors += [self.error(self.y[held], fit(self.X[held])) for fit in fits]
        return self.means(tp.solve(self.loss, size=size).refit(relax=RELAXATIONS[errors.argmin()]))

    def best_subset(self, size):
        kind = abess.LogisticRegression if self.binary else abess.LinearRegression
        model = kind(support_size=[size], alpha=[1e-3, 1e-2, 1e-1, 1, 10], cv=5)
        return self.means(model.fit(self.X, self.y))

    def validated_lasso(self):
        if not self.binary:
            return self.means(linear_model.LassoCV().fit(self.X, self.y))
        options = {"penalty": "l1", "solver": "liblinear", "scoring": "neg_log_loss"}
        model = linear_model.LogisticRegressionCV(Cs=np.geomspace(0.01, 30, 20), **options)
        return self.means(model.fit(self.X, self.y))

    def support_vector_machine(self):
        grid = {"C": [0.3, 1, 3, 10, 30], "gamma": np.array([0.1, 0.3, 1, 3]) / self.X.shape[1]}
        model = svm.SVC(probability=True, random_state=0) if self.binary else svm.SVR()
        scoring = "neg_log_loss" if self.binary else "neg_mean_squared_error"
        return self.means(GridSearchCV(model, grid, scoring=scoring).fit(self.X, self.y))


def models(task):
    within = {
        "`sparsify`": task.sparsify,
        "The lasso": task.lasso,
        "The relaxed lasso": task.relaxed_lasso,
        "abess": task.best_subset,
    }
    for size in SIZES:
        for name, fit in within.items():
            yield f"{name}, {size} columns", fit(size)
    yield "Cross-validated lasso, no budget", task.validated_lasso()
    yield "Tuned `SVC` or `SVR`, no budget", task.support_vector_machine()


def shares(X, y):
    """Each method's held-out loss over that of the training mean."""
    binary, found = len(set(y)) == 2, defaultdict(list)
    y = y if binary else y / y.std()
    for seed in range(5):
        train, test, y_train, y_test = train_test_split(X, y, test_size=0.5, random_state=seed)
        mean, scale = train.mean(0), train.std(0)
        task = Task((train - mean) / scale, y_train, binary)
        none = task.error(y_test, np.full(len(test), y_train.mean()))
        for name, model in models(task):
            found[name].append(task.error(y_test, model((test - mean) / scale)) / none)
    return {name: np.mean(values) for name, values in found.items()}


def main():
    warnings.simplefilter("ignore")
    columns = {}
    for name, read in TABLES.items():
        try:
            columns[name] = shares(*read())
        except Missing as reason:
            print(f"{name} is skipped: {reason}")
    print(f"| Method | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for method in columns["diabetes"]:
        print(
            f"| {method} | {' | '.join(f'{column[method]:.3f}' for column in columns.values())} |"
        )


if __name__ == "__main__":
    main()
