"""Time torchpath beside its peers, one process at a time, and write a table and a plot."""

import argparse
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from matplotlib import pyplot
from threadpoolctl import threadpool_info
from workloads import PROBLEMS, Missing

# Tolerances to try in turn, until a peer's KKT error is about 1e-6.
LADDERS = {
    "adelie": [1e-14, 1e-17, 1e-20],
    "glmnet": [1e-17, 1e-20],
    "glasso": [1e-6, 1e-8],
    "glassoFast": [1e-7, 1e-9],
    "lasso_path": [1e-8, 1e-10, 1e-12],
    "lars_path": [],
}
TOO_SLOW_TO_TIGHTEN = {("classes", "adelie")}
EQUAL = 2e-6


def run(python, key, solver, tolerance="default", limit=400):
    command = [python, Path(__file__).with_name("side.py"), key, solver, str(tolerance)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as process:
        try:
            result = json.loads(process.communicate(timeout=limit)[0].splitlines()[-1])
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            result = {"seconds": limit, "unfinished": True}
    print(key, solver, tolerance, result, file=sys.stderr, flush=True)
    return result


def measure(key, adelie):
    """The results of each side, and of each peer at its defaults and tightened."""
    results = {"knots": run(sys.executable, key, "knots")} if PROBLEMS[key].knots else {}
    for side, peer in PROBLEMS[key].races:
        if side not in results:
            results[side] = run(sys.executable, key, side)
        if peer not in results:
            python = adelie if peer == "adelie" else sys.executable
            results[peer] = latest = run(python, key, peer)
            for tolerance in [] if (key, peer) in TOO_SLOW_TO_TIGHTEN else LADDERS[peer]:
                if latest.get("kkt", 0) > EQUAL:
                    results[f"{peer}, tight"] = latest = run(python, key, peer, tolerance, 60)
    return results


def cell(result):
    if result is None:
        return ""
    if "unfinished" in result:
        return f"over {result['seconds']} s"
    return f"{result['seconds']:.3g} s, {result['megabytes']:.0f} MB, {result['kkt']:.0e}"


def table(everything):
    yield "| Problem | Tracker | torchpath | Peer | At its defaults | Tightened | Ratio |"
    yield "|---|---|---|---|---|---|---|"
    for key, results in everything.items():
        for side, peer in PROBLEMS[key].races:
            tight = results.get(f"{peer}, tight")
            rival = tight or results[peer]
            ratio = "over " if "unfinished" in rival else ""
            ratio += f"{rival['seconds'] / results[side]['seconds']:.3g}"
            cells = [PROBLEMS[key].title, side, cell(results[side]), peer, cell(results[peer])]
            yield "| " + " | ".join([*cells, cell(tight), ratio]) + " |"


def knots_table(everything):
    yield "| Problem | Knots | Every knot | Over our grid of 100 |"
    yield "|---|---|---|---|"
    for key, results in everything.items():
        if PROBLEMS[key].knots:
            knots = results["knots"]
            ratio = knots["seconds"] / results["grid"]["seconds"]
            yield f"| {PROBLEMS[key].title} | {knots['points']} | {cell(knots)} | {ratio:.1f} |"


def plot(everything, file):
    figure, axes = pyplot.subplots(4, 4, figsize=(12, 10), layout="constrained", sharey=True)
    colours = {"knots": "C3", "grid": "C1", "adelie": "C0", "glmnet": "C2", "glasso": "C4"}
    colours, legend = colours | {"lasso_path": "C5", "glassoFast": "C6"}, {}
    for ax, (key, results) in zip(axes.flat, everything.items(), strict=False):
        for name in (name for name in results if "tight" not in name):
            runs = [results.get(label, {}) for label in (name, f"{name}, tight")]
            points = [(r["seconds"], r["kkt"]) for r in runs if "kkt" in r]
            ours = name in ("knots", "grid")
            style = {
                "color": colours.get(name, "0.4"),
                "label": f"torchpath, {name}" if ours else name,
            }
            ax.loglog(
                *zip(*points, strict=True), "*" if ours else "o-", ms=12 if ours else 5, **style
            )
        ax.set_title(PROBLEMS[key].title, size=10)
        ax.set_xlim(ax.get_xlim()[0] / 3, ax.get_xlim()[1] * 3)
        ax.tick_params(which="minor", labelbottom=False)
        legend.update(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    for ax in axes.flat[len(everything) :]:
        ax.remove()
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=8, frameon=False)
    figure.supxlabel("seconds")
    figure.supylabel("KKT error over λ")
    figure.savefig(file, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--adelie", required=True, help="a Python that has adelie")
    options, everything = parser.parse_args(), {}
    for key in options.problems:
        try:
            PROBLEMS[key].data()
        except Missing as reason:
            print(f"{key} is skipped: {reason}", file=sys.stderr)
            continue
        everything[key] = measure(key, options.adelie)
    Path("outputs").mkdir(exist_ok=True)
    Path("outputs/benchmarks.json").write_text(json.dumps(everything, indent=1))
    plot(everything, "outputs/benchmarks.png")
    print("\n".join([*table(everything), "", *knots_table(everything)]))
    for pool in threadpool_info():
        print(f"{pool['prefix']} {pool['version']} runs kernels for {pool.get('architecture')}")


if __name__ == "__main__":
    main()
