"""Trace many random and degenerate problems, and count the outcomes: `make stress`."""

import argparse
import multiprocessing
import signal
import sys
from collections import Counter
from functools import partial
from types import SimpleNamespace

import meetings
import numpy as np
import oracle
import torch
from problems import FAMILIES, POLYHEDRAL

import torchpath as tp

SOUND = ["exact", "exact to the last bit", "stopped early", "refused"]
FAULTS = ["raised", "silently wrong", "hung"]


def error_of(case, path, penalty, arguments, rounding=False):
    """The largest error along a path, as a share of what is promised, or what `rounding` allows."""
    if case.name in POLYHEDRAL:
        return oracle.objective_gap(case, path, penalty, most=4) / 1e-9
    size = (
        1
        if case.options.get("standardize") or "gamma" in case.options
        else float(abs(case.X).max())
    )
    if not path.lambdas[0] > 1e-13 * size ** (2 if case.y is None else 1):
        return (
            0.0 if not path.events or "lambdas" in arguments else torch.inf
        )  # Nothing to explain.
    unit = (
        1.0
        if case.y is None or case.options.get("standardize")
        else min(1, case.X.std(dtype=float))
    )
    if "lambdas" in arguments:
        lambdas = path.lambdas.tolist()
        return max(oracle.kkt(case, path.at(lam), penalty, unit) for lam in lambdas) / 1e-6
    errors = [0.0]
    for solution in map(path.at, oracle.probes(path, 12)):
        error = oracle.kkt(case, solution, penalty, unit)
        floor = last_bit(case, solution, unit) if rounding and error > 1e-8 else 0.0
        errors.append(error / max(1e-8, floor))
    return float(np.max(errors))


def last_bit(case, solution, unit):
    """How far the last bit of the coefficients moves the gradient, over λ.

    No solution in float64 can be held to less.
    """
    rng, eps = np.random.default_rng(0), np.finfo(float).eps
    _, gradient, free = case.gradients(solution)
    moves = []
    for draw in range(32):
        coef, intercept = (
            v + eps * v.abs() * oracle.tensor(rng.choice([-1, 1], v.shape) if draw else 1)
            for v in (solution.coef, solution.intercept)
        )
        nudged = SimpleNamespace(coef=coef, intercept=intercept, lam=solution.lam)
        _, moved, moved_free = case.gradients(nudged)
        moves += [(moved - gradient).abs().max(), unit * (moved_free - free).abs().max()]
    return float(max(moves)) / solution.lam


def judge(seed, family="small"):
    """The outcome of one problem, and a description of it."""
    if family == "meetings":
        return meetings.judge(seed)
    case, penalty, arguments = FAMILIES[family](seed)
    label = f"{family} seed {seed}: {case.name} {case.X.shape} {penalty} {arguments}"
    try:
        path = tp.trace(case.loss(), penalty, **arguments)
        error = error_of(case, path, penalty, arguments)
        if error > 1 and error_of(case, path, penalty, arguments, rounding=True) <= 1:
            return "exact to the last bit", f"{label}: {error:.3g} times 1e-8, {path.stop.name}"
    except TimeoutError:
        return "hung", label
    except Exception as failure:
        return "raised", f"{label}: {failure!r}"
    if not error <= 1:
        return "silently wrong", f"{label}: {error:.3g} times the promised error"
    finished = path.stop in (tp.Stop.COMPLETE, tp.Stop.LAMBDA_MIN, tp.Stop.MAX_ACTIVE)
    return "exact" if finished else "stopped early", f"{label}: {path.stop.name}"


def _time_out(*_):
    raise TimeoutError


def _guarded(family, seed):
    signal.signal(signal.SIGALRM, _time_out)
    signal.alarm(60)
    try:
        return judge(seed, family)
    finally:
        signal.alarm(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--family", choices=[*FAMILIES, "meetings"], default="small")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    counts, seeds = Counter(), range(options.first, options.first + options.count)
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        for outcome, description in pool.imap_unordered(
            partial(_guarded, options.family), seeds, chunksize=5
        ):
            counts[outcome] += 1
            if outcome not in ("exact", "refused"):
                print(f"{outcome}: {description}", flush=True)
    print(", ".join(f"{counts[outcome]} {outcome}" for outcome in SOUND + FAULTS))
    sys.exit(any(counts[outcome] for outcome in FAULTS))


if __name__ == "__main__":
    main()
