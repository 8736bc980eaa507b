"""Run the suite, the demo and the large benchmarks on a device, and print one table.

python tests/report.py cuda
"""

import os
import platform
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import torch

import torchpath as tp

ROOT = Path(__file__).parents[1]
TIME_LIMIT = 3600
"""Seconds for each job. One that takes longer is taken to hang."""


def jobs(device):
    demo = ["examples/demo.py", "--config", "configs/demo.yaml", "--trainer.accelerator", device]
    return {
        "suite": ["-m", "pytest", "-q", "--tb=line", "-rfE", "--device", device],
        "demo": [*demo, "--trainer.devices", "1"],
        "benchmarks": ["benchmarks/training.py", "--device", device],
    }


def run(arguments, limit):
    """A job's outcome and its lines of output, which are also shown as they come."""
    process = subprocess.Popen(
        [sys.executable, "-u", *arguments],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,  # So that the processes that it starts can be ended with it.
    )
    expired = threading.Event()

    def end():
        expired.set()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(limit, end)
    timer.start()
    output = []
    try:
        # Not by lines, since pytest shows its progress within one.
        while character := process.stdout.read(1):
            print(character, end="", file=sys.stderr, flush=True)
            output.append(character)
        outcome = "failed" if process.wait() else "passed"
    except KeyboardInterrupt:
        end()
        raise
    finally:
        timer.cancel()
    return "failed by timing out" if expired.is_set() else outcome, "".join(output).splitlines()


def rows(name, arguments, limit=TIME_LIMIT):
    """The table's rows for one job: its outcome, and then its failures or its figures."""
    print(f"running the {name}", file=sys.stderr)
    start = time.perf_counter()
    outcome, lines = run(arguments, limit)
    yield name, f"{outcome} in {time.perf_counter() - start:.0f} s"

    if name == "suite":
        shown = [line for line in lines if line.startswith(("FAILED", "ERROR"))] + lines[-1:]
    elif name == "benchmarks":
        shown = lines
    else:
        shown = [] if outcome == "passed" else lines[-3:]
    yield from (("", line.strip("| ").replace("|", ";")) for line in shown if line.strip("|- "))


def main(device):
    torch.zeros(1, device=device)
    hardware = torch.cuda.get_device_name() if device == "cuda" else platform.machine()
    versions = f"torchpath {tp.__version__}, torch {torch.__version__}, {platform.platform()}"
    table = [("device", hardware), ("versions", versions)]
    for name, arguments in jobs(device).items():
        table.extend(rows(name, arguments))
    print("| What | Result |\n|---|---|")
    print("\n".join(f"| {what} | {result} |" for what, result in table))
    sys.exit(any(result.startswith("failed") for _, result in table))


if __name__ == "__main__":
    main(sys.argv[1])
