"""Trace many random and degenerate problems, and count the outcomes: `make stress`."""

import argparse
import multiprocessing
import signal
import sys
from collections import Counter

import oracle
import torch
from problems import POLYHEDRAL, SPLINES, hard_problem

import torchpath as tp

OUTCOMES = ["exact", "stopped early", "raised", "silently wrong", "hung"]


def error_of(case, path, penalty, arguments):
    """The largest error along a path, as a share of what is promised."""
    if case.name in POLYHEDRAL:
        return oracle.objective_gap(case, path, penalty, most=4) / 1e-9
    size = 1 if case.options.get("standardize") or "gamma" in case.options else abs(case.X).max()
    if not path.lambdas[0] > 1e-13 * size ** (2 if case.y is None else 1):
        return (
            0.0 if not path.events or "lambdas" in arguments else torch.inf
        )  # Nothing to explain.
    unit = 1.0 if case.y is None or case.options.get("standardize") else min(1, case.X.std())
    if "lambdas" in arguments:
        lambdas = path.lambdas.tolist()
        return max(oracle.kkt(case, path.at(lam), penalty, unit) for lam in lambdas) / 1e-6
    solutions = [path.at(lam) for lam in oracle.probes(path, 12)]
    errors = (oracle.kkt(case, s, penalty, unit) / max(1e-8, last_bit(case, s)) for s in solutions)
    return max(errors, default=0.0)


def last_bit(case, solution):
    """What the last bit of the coefficients does to a piecewise quadratic's gradient, over λ."""
    if case.name not in ("LeastSquares", *SPLINES):
        return 0.0
    X, mean, scale = case.design()
    centred = (X - mean).abs()
    worst = (centred / scale).T * case.weights @ centred @ solution.coef.abs().t()
    return torch.finfo(torch.float64).eps * float(worst.max()) / solution.lam


def judge(seed):
    """The outcome of one problem, and a description of it."""
    case, penalty, arguments = hard_problem(seed)
    label = f"seed {seed}: {case.name} {case.X.shape} {penalty} {arguments}"
    try:
        path = tp.trace(case.loss(), penalty, **arguments)
        error = error_of(case, path, penalty, arguments)
    except TimeoutError:
        return "hung", label
    except Exception as failure:
        return "raised", f"{label}: {failure!r}"
    if not error <= 1:
        return "silently wrong", f"{label}: {error:.3g} times the promised error"
    finished = path.stop in (tp.Stop.COMPLETE, tp.Stop.LAMBDA_MIN)
    return "exact" if finished else "stopped early", f"{label}: {path.stop.name}"


def _time_out(*_):
    raise TimeoutError


def _guarded(seed):
    torch.set_num_threads(1)
    signal.signal(signal.SIGALRM, _time_out)
    signal.alarm(60)
    try:
        return judge(seed)
    finally:
        signal.alarm(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    counts, seeds = Counter(), range(options.first, options.first + options.count)
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        for outcome, description in pool.imap_unordered(_guarded, seeds, chunksize=5):
            counts[outcome] += 1
            if outcome != "exact":
                print(f"{outcome}: {description}", flush=True)
    print(", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES))
    sys.exit(any(counts[outcome] for outcome in OUTCOMES[2:]))


if __name__ == "__main__":
    main()
