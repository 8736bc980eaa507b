"""Every figure that is not a race with a path solver: `python benchmarks/measure.py [name ...]`."""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from side import best_time, in_r, peak_megabytes
from workloads import Missing, Problem, labelled, standardized, synthetic

import torchpath as tp

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "examples"))


def seconds(run):
    return best_time(run, budget=1.0)[0]


def trace(loss, penalty=None, **arguments):
    return tp.trace(loss, penalty, progress=False, **arguments)


def published():
    import papers

    groups = tp.GroupLasso(np.arange(30) % 10)
    runs = {
        "WDBC groups": (papers.wdbc_loss(tp.losses.Exponential), groups, 19 / 569),
        "CGD": (papers.cgd_loss(), None, 0),
        "bladder": (papers.bladder_loss()[0], None, 0),
        "marks": (papers.marks_loss(), None, 0),
    }
    for name, (loss, penalty, end) in runs.items():
        print(f"{name}: {seconds(lambda: trace(loss, penalty, lambda_min=end)):.3f} s")  # noqa: B023
    loss = papers.mixture_loss()
    print(f"mixture with ridge: {seconds(lambda: trace(loss, lambda_min_ratio=0.01)):.3f} s")


def quantile():
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import QuantileRegressor

    X, y = load_diabetes(return_X_y=True)
    X = standardized(X)
    ours, path = best_time(lambda: trace(tp.losses.Quantile(X, y)))
    lambdas = float(path.lambdas[0]) * np.geomspace(1, 1e-3, 100)
    scikit = seconds(lambda: [QuantileRegressor(alpha=lam).fit(X, y) for lam in lambdas])
    quantreg = in_r(Problem("", "quantile", None, 0), X, y, lambdas, None, "quantreg")[0]
    print(f"diabetes, {len(path.lambdas)} knots: {ours:.3f} s; QuantileRegressor {scikit:.2f} s")
    print(f"ratios: {scikit / ours:.1f} to QuantileRegressor, {quantreg / ours:.2f} to quantreg")


def _large(build, **arguments):
    began = time.perf_counter()
    path = trace(build(), **arguments)
    spent, megabytes, last = (
        time.perf_counter() - began,
        peak_megabytes(),
        path.at(path.lambdas[-1]),
    )
    print(f"{spent:.1f} s, {megabytes:.0f} MB, {len(path.lambdas)} points, ", end="")
    print(f"{len(last.active)} active, KKT {last.kkt:.0e}, {path.stop.name}")


def large_quantile():
    X, y = synthetic(10_000, 20, "gaussian", true=10)
    _large(lambda: tp.losses.Quantile(X, y))


def large_kernel():
    X, y = synthetic(20_000, 10, "binomial", true=5)
    _large(lambda: tp.losses.KernelLogistic(X, y, kernel=tp.kernels.RBF(0.5)), max_active=100)


def large_sparse():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((50_000, 100_000), density=1e-3, format="csr", rng=rng)
    eta = X[:, :2000] @ rng.standard_normal(2000)
    y = 3 * eta / eta.std() + rng.logistic(size=50_000) > 0
    _large(lambda: tp.losses.Logistic(X, y, standardize=True), lambdas=100, lambda_min_ratio=0.2)


def _growth(n, p):
    X, y = synthetic(n, p, "binomial")
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak that making the data reached.
    print(f"{n}×{p} to 100 features, {X.nbytes / 2**20:.0f} MB, from {peak_megabytes():.0f} MB:")
    _large(lambda: tp.losses.Logistic(X, y), max_active=100)


def growth_base():
    _growth(2000, 1000)


def growth_rows():
    _growth(20_000, 1000)


def growth_columns():
    _growth(2000, 10_000)


def splines():
    X, y = labelled("sonar.csv")
    loss = tp.losses.Logistic(standardized(X), y)
    exact, path = best_time(lambda: trace(loss, lambda_min_ratio=1e-2))
    print(f"sonar to 0.01: exact {exact:.3f} s")
    for knots, tails in ((2, "curved"), (8, "curved"), (2, "straight"), (8, "straight")):
        fitting, spline = best_time(partial(tp.losses.Spline, loss, knots, tails=tails), 0.5)
        spent, other = best_time(lambda s=spline: trace(s, lambda_min=path.lambdas[-1]))
        gaps = [
            float((other.at(lam).coef - path.at(lam).coef).norm() / path.at(lam).coef.norm())
            for lam in (10 * path.lambdas[-1], path.lambdas[-1])
        ]
        print(
            f"{knots} knots, {tails}: error {spline.error:.4f}, fit {fitting:.3f} s, "
            f"path {spent:.3f} s, ",
            end="",
        )
        print(f"coefficients off by {gaps[0]:.1%} at 0.1 and {gaps[1]:.1%} at 0.01")


def criterion():
    X, y = synthetic(20_000, 200, "binomial")
    losses = tp.losses.Criterion(X, y, torch.nn.BCEWithLogitsLoss()), tp.losses.Logistic(X, y)
    general, built_in = (seconds(lambda loss=loss: trace(loss, max_active=50)) for loss in losses)
    print(f"20000×200 to 50 features: Criterion {general:.2f} s, Logistic {built_in:.2f} s")


def gradients():
    for n, p, lam in ((2000, 200, 0.005), (500, 2000, 0.02), (5000, 512, 0.002)):
        X, y = synthetic(n, p, "binomial")
        X = torch.tensor(X, requires_grad=True)

        def solve(X, start=None, y=y, lam=lam):
            return tp.solve(tp.losses.Logistic(X, y), lam=lam, start=start)

        steps, noise, solution = [], torch.Generator().manual_seed(0), solve(X)
        for _ in range(30):
            X = (X + 1e-3 * torch.randn(n, p, generator=noise)).detach().requires_grad_()
            cold, began = _once(lambda X=X: solve(X)), time.perf_counter()
            solution = solve(X, solution)
            warm = time.perf_counter() - began
            steps.append([cold, warm, _once(solution.coef.sum().backward)])
        cold, warm, back = 1e3 * torch.tensor(steps).mean(0)
        print(
            f"{n}×{p}: cold {cold:.0f} ms, warm {warm:.0f} ms (ratio {cold / warm:.1f}), "
            f"backward {back:.0f} ms"
        )


def cross_validation():
    loss = tp.losses.Logistic(*synthetic(2000, 200, "binomial"))
    trace(loss, lambdas=100)
    one = ten = 0.0
    for _ in range(10):  # In turns, and ten at a time, so that both sides meet the same noise.
        one += _once(lambda: [trace(loss, lambdas=100) for _ in range(10)]) / 100
        ten += _once(lambda: tp.cross_validate(loss)) / 10
    print(f"2000×200: one grid {one:.2f} s, ten folds {ten:.2f} s, ratio {ten / one:.1f}")


def integrators():
    import papers

    cases = {
        "WDBC": (papers.wdbc_loss(tp.losses.Logistic), 1e-3),
        "mixture kernel": (papers.mixture_loss(), 1e-2),
        "graph": (tp.losses.GaussianGraphical(synthetic(200, 10, "gaussian", true=3)[0]), 1e-2),
    }
    for name, (loss, ratio) in cases.items():
        times, paths = {"auto": [], "newton": []}, {}
        for method in [*times] * 9:  # In turns, so that both meet the same noise.
            paths[method] = trace(loss, lambda_min_ratio=ratio, integrator=method)
            times[method].append(paths[method].statistics.seconds)
        auto, newton = map(min, times.values())
        gap = (paths["auto"].lambdas / paths["newton"].lambdas - 1).abs().max()
        counts = [path.statistics.segments_by_ode for path in paths.values()]
        print(f"{name}: newton {newton:.3f} s, auto {auto / newton:.2f} times that; ", end="")
        print(f"{counts[0]} and {counts[1]} segments by ODE; knots agree to {gap:.0e}")


def traffic():
    import torch.distributed as dist

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    sizes, reduce = [], dist.all_reduce
    dist.all_reduce = lambda t, *a, **k: sizes.append(t.nbytes) or reduce(t, *a, **k)
    loss = tp.losses.Logistic(*synthetic(5000, 512, "binomial"), process_group=dist.group.WORLD)
    knots = len(trace(loss, lambda_min_ratio=0.01).lambdas)
    print(f"5000×512: {sum(sizes) / knots / 1e3:.0f} kB in {len(sizes) / knots:.0f} calls a knot")


def _once(run):
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


FIGURES = [published, quantile, large_quantile, splines, criterion, gradients, cross_validation]
FIGURES += [integrators, traffic, growth_base, growth_rows, growth_columns]
FIGURES += [large_sparse, large_kernel]

if __name__ == "__main__":
    figures = {figure.__name__: figure for figure in FIGURES}
    if len(sys.argv) == 2:
        warnings.simplefilter("ignore")
        print(f"\n{sys.argv[1]}", flush=True)
        try:
            figures[sys.argv[1]]()
        except (Missing, FileNotFoundError) as reason:
            print(f"skipped: {reason}")
    else:  # A process each, so that peak memory is the figure's own.
        for name in sys.argv[1:] or figures:
            subprocess.run([sys.executable, __file__, name], check=True)
