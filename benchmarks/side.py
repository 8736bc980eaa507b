"""Time one solver on one problem, in a process of its own, and print the result as JSON."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from workloads import PROBLEMS


def best_time(run, budget=1.5):
    """The fastest of as many runs as fit in the budget, two at least if they are short."""
    times = []
    while (
        not times or (sum(times) < budget and len(times) < 9) or (len(times) < 2 and times[0] < 6)
    ):
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return min(times), result


def peak_megabytes():
    # Unlike getrusage, this does not inherit the peak of the parent process.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def ours(problem, X, y, lambdas, tracker):
    import torchpath as tp

    def run():
        penalty = (
            tp.GroupLasso(np.arange(X.shape[1]) // problem.group) if problem.group > 1 else None
        )
        if problem.family == "graphical":
            loss = tp.losses.GaussianGraphical.from_covariance(X, 1257)
        elif problem.family == "multinomial":
            loss, penalty = tp.losses.Multinomial(X, y), tp.GroupLasso()
        elif problem.kernel:
            loss = tp.losses.KernelLogistic(X, y, kernel=tp.kernels.RBF(1.0))
        else:
            loss = (tp.losses.Logistic if problem.family == "binomial" else tp.losses.LeastSquares)(
                X, y
            )
        extent = {"lambdas": lambdas} if tracker == "grid" else {"lambda_min": lambdas[-1]}
        return tp.trace(loss, penalty, progress=False, **extent)

    def read(path):
        solutions = [path.at(lam) for lam in lambdas]
        return (
            lambdas,
            [s.coef.t().numpy() for s in solutions],
            [s.intercept.numpy() for s in solutions],
        )

    return run, read


def adelie(problem, X, y, lambdas, tolerance):
    import adelie as ad

    def run():
        options = {} if tolerance is None else {"tol": tolerance, "irls_tol": tolerance}
        if tolerance is not None:
            options |= {"max_iters": 10**8, "newton_tol": min(1e-12, max(tolerance, 1e-14))}
        response = np.eye(y.max() + 1)[y] if problem.family == "multinomial" else y
        return ad.grpnet(
            np.asfortranarray(problem.design(X)),
            getattr(ad.glm, problem.family)(response),
            groups=np.arange(0, X.shape[1], problem.group) if problem.group > 1 else None,
            lmda_path=lambdas / (y.max() + 1 if problem.family == "multinomial" else 1),
            early_exit=False,
            progress_bar=False,
            **options,
        )

    return run, lambda fit: (lambdas[: len(fit.lmdas)], fit.betas.toarray(), fit.intercepts)


def scikit(problem, X, y, lambdas, tolerance, name):
    from sklearn.linear_model import lars_path, lasso_path

    def run():
        if name == "lars_path":
            gram = "auto" if len(X) > X.shape[1] else None
            return lars_path(
                X, y - y.mean(), Gram=gram, alpha_min=lambdas[-1], method="lasso", max_iter=10**5
            )[::2]
        options = {} if tolerance is None else {"tol": tolerance, "max_iter": 10**6}
        return lasso_path(X, y - y.mean(), alphas=lambdas, **options)[:2]

    def read(fit):
        some = slice(None, None, 1 + len(fit[0]) // 101)
        # At a knot where a feature leaves, lars_path may keep its rounding, with either sign.
        coefs = np.where(np.abs(fit[1]) > 1e-14, fit[1], 0.0)
        return fit[0][some], coefs.T[some], [y.mean()] * len(fit[0][some])

    return run, read


def in_r(problem, X, y, lambdas, tolerance, name):
    """R times itself, so its start-up and the files do not count."""
    with tempfile.TemporaryDirectory() as folder:
        for label, values in (
            ("X", X.T),
            ("y", np.zeros(1) if y is None else y),
            ("lambdas", lambdas),
        ):
            np.ascontiguousarray(values, float).tofile(Path(folder, label))
        script = Path(__file__).with_name("peers.R")
        arguments = [folder, name, problem.family, len(X), tolerance or 0]
        program = (
            os.environ.get("GLASSOFAST_RSCRIPT", "Rscript") if name == "glassoFast" else "Rscript"
        )
        subprocess.run([program, script, *map(str, arguments)], check=True, stdout=sys.stderr)
        seconds, megabytes, *fit = np.fromfile(Path(folder, "fit"))
    if name.startswith("glasso"):
        return seconds, megabytes, (lambdas, np.reshape(fit, (-1, *X.shape)), lambdas)
    fit = np.reshape(fit, (-1, X.shape[1] + 1))
    return seconds, megabytes, (lambdas[: len(fit)], fit[:, 1:], fit[:, 0])


def main(key, solver, tolerance="default"):
    warnings.simplefilter("ignore")
    problem, tolerance = PROBLEMS[key], None if tolerance == "default" else float(tolerance)
    X, y = problem.data()
    data = (problem, X, y, problem.lambdas(X, y))
    points = None
    if solver in ("glmnet", "glasso", "glassoFast"):
        seconds, megabytes, fit = in_r(*data, tolerance, solver)
    else:
        if solver in ("knots", "grid"):
            run, read = ours(*data, solver)
        else:
            run, read = (
                adelie(*data, tolerance) if solver == "adelie" else scikit(*data, tolerance, solver)
            )
        seconds, result = best_time(run)
        points = len(result.lambdas) if solver == "knots" else None
        megabytes, fit = peak_megabytes(), read(result)
    whole = solver == "lars_path" or len(fit[0]) == problem.points
    kkt = problem.kkt(X, y, *fit) if whole else float("inf")
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, "kkt": kkt, "points": points}))


if __name__ == "__main__":
    main(*sys.argv[1:])
