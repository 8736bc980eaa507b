import os
import sys
from pathlib import Path

import matplotlib
import pytest
import torch

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "examples"))
matplotlib.use("Agg")


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return request.param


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
