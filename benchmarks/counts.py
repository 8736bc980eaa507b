"""What the main jobs ask of a device, as counted by the stand-in of the tests. No GPU is needed.

python benchmarks/counts.py [name ...]
"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import torch
from devices import JOBS, chosen
from second_device import DEVICE, counting


def main(names):
    warnings.simplefilter("ignore")
    print("| Job | Launches | Waits | GFLOP in float32 | In float64 |\n|---|---|---|---|---|")
    for name, (build, verb, arguments) in chosen(JOBS, names).items():
        loss = build(DEVICE)
        with counting() as count:
            verb(loss, **arguments, progress=False)
        single, double = (count.flops[dtype] / 1e9 for dtype in (torch.float32, torch.float64))
        print(f"| {name} | {count.launches:,} | {count.syncs:,} | {single:.1f} | {double:.1f} |")


if __name__ == "__main__":
    main(sys.argv[1:])
