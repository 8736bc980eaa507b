import os
import random
import sys
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import on_device
import pytest
import torch

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "examples"))
matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help='such as "cuda", or "second" for a stand-in')
    parser.addoption("--sample", type=int, help="run at most so many cases of each test")


def pytest_collection_modifyitems(config, items):
    name = config.getoption("device")
    stand_in = name == on_device.STAND_IN
    for item in items:
        if stand_in and not torch.__version__.startswith(on_device.STAND_IN_TORCH + "."):
            reason = f"the stand-in rests on private parts of torch {on_device.STAND_IN_TORCH}"
            item.add_marker(pytest.mark.skip(reason))
        for marker, applies in ("host_only", name != "cpu"), ("real_device", stand_in):
            if applies and (mark := item.get_closest_marker(marker)):
                item.add_marker(pytest.mark.skip(mark.args[0]))
    if most := config.getoption("sample"):
        kept = _sample(items, most)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]


def _sample(items, most):
    """Some cases of each short test, the same in every run, and a share of a long sweep."""
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("long"):
            cases[item.nodeid.partition("[")[0]].append(item)
    kept = set()
    for test, found in cases.items():
        count = min(len(found), max(most, len(found) // 6))
        kept.update(random.Random(test).sample(found, count))
    return kept


@pytest.fixture(autouse=True)
def device(request):
    """The device of the run. The data of every loss, and every Trainer's network, go there."""
    chosen = on_device.resolve(request.config.getoption("device"))
    with nullcontext() if chosen.type == "cpu" else on_device.placed(chosen):
        yield chosen


@pytest.fixture
def data():
    """Reads one of the papers' data sets, or skips the test."""
    if not os.environ.get("TORCHPATH_DATA"):
        pytest.skip("TORCHPATH_DATA does not name a folder with the papers' data")
    from papers import read

    return read


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
