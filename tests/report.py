"""Run the suite, the demo and the large benchmarks on a device, and print one table.

python tests/report.py cuda
"""

import platform
import subprocess
import sys
import time
from pathlib import Path

import torch

import torchpath as tp

ROOT = Path(__file__).parents[1]


def jobs(device):
    demo = ["examples/demo.py", "--config", "configs/demo.yaml", "--trainer.accelerator", device]
    return {
        "suite": ["-m", "pytest", "-q", "--tb=line", "-rfE", "--device", device],
        "demo": [*demo, "--trainer.devices", "1"],
        "benchmarks": ["benchmarks/training.py", "--device", device],
    }


def rows(name, arguments):
    """The table's rows for one job: its outcome, and then its failures or its figures."""
    print(f"running the {name}", file=sys.stderr)
    start = time.perf_counter()
    run = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    outcome = "failed" if run.returncode else "passed"
    yield name, f"{outcome} in {time.perf_counter() - start:.0f} s"
    lines = run.stdout.splitlines()
    if name == "suite":
        shown = [line for line in lines if line.startswith(("FAILED", "ERROR"))] + lines[-1:]
    else:
        shown = (lines if name == "benchmarks" else []) + run.stderr.splitlines()[-3:] * (
            outcome == "failed"
        )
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
