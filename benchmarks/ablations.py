"""What each route and heuristic is worth: `python benchmarks/ablations.py [name ...]`.

Each row runs one problem with a mechanism on and off, in turns, in processor time on one thread.
A mechanism stays only if its problem loses 10% of its time or 3% of its held-out loss without it,
or fails. The rows for the solvers are here, and those for budgets are in budget_ablations.py.
"""

import argparse
import importlib
import importlib.util
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parent.parent / "tests"))

import numpy as np
import routes
import torch
import workloads

import torchpath as tp
from torchpath import losses


class Row(NamedTuple):
    name: str
    off: dict[str, Any]
    """The values that switch it off, by their names as in tests/routes.py."""
    problem: str
    run: Callable[[], Any]
    """Solves the problem. It should cache its data, because its first run is not timed."""
    measure: str = "time"
    """Or "loss", if `run` returns a held-out loss."""


synthetic = cache(workloads.synthetic)


@cache
def labelled(name):
    X, y = workloads.labelled(name)
    return workloads.standardized(X), y


@cache
def genes(count):
    levels = workloads.table("leukemia.csv.gz")[1][:, 2:].astype(float).clip(100, 16_000)
    return np.log10(levels[:, np.ptp(levels, axis=0) > 500][:, :count])


@cache
def classes(twins=0.0):
    """5,000 rows of 60 classes. With `twins`, half of the columns repeat others that closely."""
    rng = np.random.default_rng(0)
    y = np.arange(5000) % 60
    means = 2 * rng.standard_normal((60, 100)) * (rng.random((60, 100)) < 0.1)
    X = means[y] + rng.standard_normal((5000, 100)) + rng.standard_normal((5000, 1))
    if twins:
        X[:, 50:] = X[:, :50] + twins * rng.standard_normal((5000, 50))
    return X.astype(np.float32), y


def grid(loss, penalty=None, points=100, ratio=0.01):
    return tp.trace(loss, penalty, lambdas=points, lambda_min_ratio=ratio, progress=False)


def spam():
    return losses.Logistic(*labelled("spam.csv.gz"))


def wide():
    return losses.Logistic(*synthetic(500, 3000, "binomial", 20))


def tall():
    return losses.Logistic(*synthetic(20_000, 200, "binomial"))


def graph(data):
    return losses.GaussianGraphical(data, standardize=True)


def kernel(rows):
    return losses.KernelLogistic(*workloads.moons(rows), kernel=tp.kernels.RBF(1.0))


def responses():
    X = synthetic(1000, 300, "gaussian")[0]
    rng = np.random.default_rng(0)
    y = X[:, :30] @ rng.standard_normal((30, 20)) + rng.standard_normal((1000, 20))
    return losses.LeastSquares(X, y)


def neighbours():
    """Some units of a random ReLU layer, as predicted from the others."""
    rng = np.random.default_rng(0)
    units = (rng.standard_normal((2000, 20)) @ rng.standard_normal((20, 340))).clip(min=0)
    return losses.LeastSquares(units[:, 40:], units[:, :40])


def drifting_classes():
    """Twelve classes, on columns that are the steps of a random walk."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 80)).cumsum(1) / 3 + 3 * rng.standard_normal((300, 1))
    scores = X @ (rng.standard_normal((80, 12)) * (rng.random((80, 12)) < 0.3))
    scores = 2 * scores / scores.std() + rng.gumbel(size=scores.shape)
    return losses.Multinomial(X, scores.argmax(1))


def module():
    X, y = map(torch.tensor, synthetic(3000, 200, "multinomial", 50, 10))
    layer = torch.nn.Linear(200, 10, dtype=torch.float64)
    torch.nn.init.zeros_(layer.bias)
    return losses.ModuleLoss(layer, torch.nn.functional.cross_entropy, X, y)


def warm_solves():
    X, y = synthetic(3000, 200, "binomial")
    solution = None
    for i in range(20):
        solution = tp.solve(losses.Logistic(X * (1 + i / 1000), y), lam=0.004, start=solution)


class OwnLasso(tp.Penalty):
    def value(self, coef):
        return coef.abs().sum()

    def prox(self, coef, step):
        return torch.nn.functional.softshrink(coef, step)

    def group_labels(self, coef):
        return torch.arange(coef.numel()).view(coef.shape)


def returning(value):
    return lambda *_: value


NEVER = 10**9
FIVES = tp.GroupLasso(np.arange(3000) // 5)
SCREENING = "solvers.screening:SCREENING."
WINDOW = "solvers.methods.window:WINDOW."
WINDOW_DESCENT = "solvers.methods.window_descent:WINDOW_DESCENT."
SPLITTING = "solvers.splitting:SPLITTING."
GRAPH = "solvers.methods.graph_newton:GRAPH."

ROWS = [
    # The loop
    Row(
        "screening",
        {SCREENING + "small": NEVER},
        "logistic 500×3000, groups of 5",
        lambda: grid(wide(), FIVES, 10, 0.3),
    ),
    Row(
        "unscreened-quadratic",
        {SCREENING + "small_quadratic": 0},
        "40 correlated responses, by feature",
        lambda: grid(neighbours(), tp.GroupLasso(), 30),
    ),
    Row(
        "limited-growth",
        {SCREENING + "growth": NEVER},
        "kernel, 1,500 moons",
        lambda: grid(kernel(1500), points=6, ratio=0.03),
    ),
    Row(
        "secant",
        {"solvers.prediction:Secant.guesses": returning(None)},
        "logistic 500×3000, groups of 5",
        lambda: grid(wide(), FIVES, 50, 0.2),
    ),
    Row(
        "waypoints",
        {"solvers.grid:_MAX_LAMBDA_RATIO": NEVER},
        "logistic 500×3000 at one small λ",
        lambda: tp.solve(wide(), lam=0.002),
    ),
    Row(
        "skipped-checks",
        {"solvers.checks.full_pass:FULL_PASS.trusted_ratio": 0.0},
        "logistic 2000×8000, size 100",
        lambda: tp.solve(losses.Logistic(*synthetic(2000, 8000, "binomial"), copy=False), size=100),
    ),
    Row(
        "warm-hessian",
        {"solvers.minima:_suits": returning(False)},
        "logistic 3000×200, 20 warm starts",
        warm_solves,
    ),
    # Windows
    Row("windows", {WINDOW + "least_points": NEVER}, "spam, 100 λ", lambda: grid(spam())),
    Row(
        "gram-windows",
        {"solvers.methods.window:GramWindow._longest": returning(1)},
        "squares 50000×120, 100 λ",
        lambda: grid(losses.LeastSquares(*synthetic(50_000, 120, "gaussian")), ratio=1e-3),
    ),
    Row(
        "anderson",
        {WINDOW_DESCENT + "memory": 0},
        "spam, 100 λ",
        lambda: grid(spam(), ratio=1e-3),
    ),
    Row(
        "window-float32",
        {WINDOW_DESCENT + "float32_error": math.inf},
        "logistic 5000×512, 100 λ",
        lambda: grid(losses.Logistic(*synthetic(5000, 512, "binomial")), ratio=0.03),
    ),
    Row(
        "window-pace",
        {WINDOW + "changes": NEVER},
        "squares 1000×5000, 100 λ",
        lambda: grid(losses.LeastSquares(*synthetic(1000, 5000, "gaussian"))),
    ),
    # Newton's method
    Row(
        "carried-hessian",
        {"objectives.plan:Plan.inherits_hessian": returning(False)},
        "squares 2000×3000, 7 λ",
        lambda: grid(losses.LeastSquares(*synthetic(2000, 3000, "gaussian")), points=7),
    ),
    Row(
        "float32-steps",
        {"objectives.linear:LinearObjective.fits_float32": False},
        "logistic 20000×200, 7 λ",
        lambda: grid(tall(), points=7),
    ),
    Row(
        "streaming",
        {"objectives.plan:MANY_OUTPUTS": NEVER},
        "60 classes, 5000×100",
        lambda: grid(losses.Multinomial(*classes()), points=4, ratio=0.1),
    ),
    Row(
        "loose-first-classes",
        {"solvers.methods.newton:NEWTON.streamed_first_accuracy": 0.0},
        "60 classes with twin columns, at one λ",
        lambda: tp.solve(losses.Multinomial(*classes(0.5)), lam=0.001),
    ),
    Row(
        "box-qp",
        {"solvers.block_cholesky:BLOCKS.small_pivot": 0.0},
        "60 classes with twin columns",
        lambda: grid(losses.Multinomial(*classes(1e-3)), points=4, ratio=0.2),
    ),
    Row(
        "reweighted-groups",
        {"penalties.group_norm:GroupNorm.row_groups": returning(None)},
        "20 responses, 1000×300, by feature",
        lambda: grid(responses(), tp.GroupLasso(), 20),
    ),
    Row(
        "splitting",
        {"penalties.sparse_group:SparseGroupNorm.proximal_operator": returning(None)},
        "20 responses, 1000×300, sparse groups",
        lambda: grid(responses(), tp.SparseGroupLasso(), 20),
    ),
    Row(
        "splitting-anderson",
        {SPLITTING + "memory": 0},
        "40 correlated responses, sparse groups",
        lambda: grid(neighbours(), tp.SparseGroupLasso(), 20),
    ),
    Row(
        "loose-splitting",
        {SPLITTING + "loose_accuracy": 0.0},
        "40 correlated responses, sparse groups",
        lambda: grid(neighbours(), tp.SparseGroupLasso(), 20),
    ),
    Row(
        "settling",
        {"solvers.descent:_Progress.is_stalled": False},
        "12 classes on a random walk, sparse groups",
        lambda: grid(drifting_classes(), tp.SparseGroupLasso(), 20, 0.001),
    ),
    Row(
        "gradients-alone",
        {"objectives.plan:_AUTOGRAD_HESSIAN": math.inf},
        "a module of 2,000 weights",
        lambda: grid(module(), points=6, ratio=0.05),
    ),
    # Trackers
    Row(
        "lazy-rows",
        {"solvers.systems:SYSTEMS.lazy_share": 0.0},
        "logistic 20000×200, every knot to 12 features",
        lambda: tp.trace(
            losses.Logistic(*synthetic(20_000, 200, "binomial", 5)), max_active=12, progress=False
        ),
    ),
    # Sizes
    Row(
        "loose-trials",
        {"solvers.sizes.bracket:BRACKET.loosest": 0.0},
        "60 classes, 300 weights",
        lambda: tp.solve(losses.Multinomial(*classes()), size=300),
    ),
    Row(
        "knot-search",
        {"solvers.sizes.knots:KNOTS.least_edges": NEVER},
        "1,000 genes, 2,000 edges",
        lambda: tp.solve(graph(genes(1000)), size=2000),
    ),
    # Graphs
    Row(
        "listed-edges",
        {"solvers.route:is_wide_graph": returning(False)},
        "2,000 genes, 3,000 edges",
        lambda: tp.solve(graph(genes(2000)), size=3000),
    ),
    Row(
        "tight-graph-sets",
        {GRAPH + "margin": 0.2},
        "1,000 genes, 5 λ",
        lambda: grid(graph(genes(1000)), points=5, ratio=0.7),
    ),
    Row(
        "sparse-elimination",
        {"objectives.plan:_SPARSE_SHARE": 0.0},
        "1,000 genes at one λ",
        lambda: tp.solve(graph(genes(1000)), lam=0.6),
    ),
    # Kernels
    Row(
        "shortlists",
        {"objectives.linear:LinearObjective.costly": False},
        "kernel, 8,000 moons, 50 λ",
        lambda: grid(kernel(8000), points=50, ratio=0.3),
    ),
    # A user's penalty
    Row(
        "declared-groups",
        {"penalties.proximal:_declared_labels": returning(None)},
        "logistic 500×3000",
        lambda: grid(wide(), OwnLasso(), 10, 0.2),
    ),
    Row(
        "multipliers",
        {"solvers.methods.proximal_model:ProximalModel._by_multipliers": returning(None)},
        "kernel, 100 moons",
        lambda: grid(kernel(100), OwnLasso(), 5, 0.02),
    ),
]


def _time_out(*_):
    raise TimeoutError


def measured(row, values, limit):
    """The row's time or loss with these values in force, or the error that it raises."""
    signal.signal(signal.SIGPROF, _time_out)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began = time.process_time()
    try:
        with routes.lowered(values):
            result = row.run()
    except (TimeoutError, MemoryError, tp.PathError) as error:
        return error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return time.process_time() - began if row.measure == "time" else result


def compared(row, repeats, limit):
    """The cells of a row of the table."""
    if row.measure == "time":
        row.run()
    on = []
    off = []
    for _ in range(repeats if row.measure == "time" else 1):
        on.append(measured(row, {}, 0))
        off.append(measured(row, row.off, limit))
        if isinstance(off[-1], Exception):
            return f"{on[-1]:.3g}", type(off[-1]).__name__, "did not finish"
    ratio = min(off) / min(on)
    verdict = "" if ratio >= (1.1 if row.measure == "time" else 1.03) else " (does not pay)"
    return f"{min(on):.3g}", f"{min(off):.3g}", f"{ratio:.2f}{verdict}"


def main():
    rows = list(ROWS)
    if importlib.util.find_spec("budget_ablations"):
        rows += importlib.import_module("budget_ablations").ROWS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(row.name for row in rows))
    parser.add_argument("--repeats", type=int, default=3, help="the least time of these is shown")
    parser.add_argument("--limit", type=float, default=30, help="seconds for a run without it")
    options = parser.parse_args()
    if unknown := set(options.names) - {row.name for row in rows}:
        parser.error(f"there is no row {unknown.pop()}")

    warnings.simplefilter("ignore")
    print("| Mechanism | Problem | Measure | On | Off | Ratio |\n|---|---|---|---|---|---|")
    for row in rows:
        if row.name in options.names or not options.names:
            try:
                cells = compared(row, options.repeats, options.limit)
            except workloads.Missing as missing:
                cells = "", "", str(missing)
            print("|", " | ".join([row.name, row.problem, row.measure, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
