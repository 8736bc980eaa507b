"""Trace many random and degenerate problems, and count the outcomes: `make stress`."""

import argparse
import logging
import multiprocessing
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import meetings
import numpy as np
import oracle
import routes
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


def _guarded(family, other_release, seed):
    """A draw's outcome and description, the routes that it reached, and its CPU time."""
    if other_release:
        routes.forget_missing()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    signal.signal(signal.SIGPROF, _time_out)
    signal.setitimer(signal.ITIMER_PROF, 60)  # In CPU time, which a busy machine does not use up.
    began = time.process_time()
    try:
        with routes.watched() as reached:
            return *judge(seed, family), reached, time.process_time() - began
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--family", choices=[*FAMILIES, "meetings"], default="small")
    parser.add_argument("--first", type=int, default=0, help="the first of `count` seeds")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--slow", type=float, default=20, help="list draws over so many seconds")
    parser.add_argument(
        "--other-release", action="store_true", help="skip the names in routes.py that it lacks"
    )
    options = parser.parse_args()
    if options.other_release:
        routes.forget_missing()
    for name in [*routes.THRESHOLDS, *routes.ROUTES]:
        routes.places(name)

    seeds = options.seeds or range(options.first, options.first + options.count)
    run = partial(_guarded, options.family, options.other_release)
    counts = Counter()
    visits = Counter()
    seconds = 0.0
    with ExitStack() as stack:
        results = map(run, seeds)
        if options.workers > 1:
            pool = stack.enter_context(multiprocessing.get_context("spawn").Pool(options.workers))
            results = pool.imap_unordered(run, seeds, chunksize=5)
        for outcome, description, reached, spent in results:
            counts[outcome] += 1
            visits.update(reached)
            seconds += spent
            if outcome not in ("exact", "refused"):
                print(f"{outcome}: {description}", flush=True)
            elif spent > options.slow:
                print(f"slow, {spent:.1f} s: {description}", flush=True)

    print(", ".join(f"{counts[outcome]} {outcome}" for outcome in SOUND + FAULTS))
    print(f"{seconds / len(seeds):.2f} s of CPU for each draw")
    unreached = [name for name in routes.ROUTES if not visits[name]]
    print(f"Routes that no draw reached: {', '.join(unreached) or 'none'}")
    sys.exit(any(counts[outcome] for outcome in FAULTS))


if __name__ == "__main__":
    main()
