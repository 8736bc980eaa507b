"""The library leaves torch's thread settings alone, and works after a user has changed them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchpath as tp

pytestmark = pytest.mark.host_only("threads are the CPU's")

# A call of torch.set_num_threads cannot be undone, so this runs in a process of its own.
_ON_TWO_THREADS = """
import torch
import torchpath as tp

torch.manual_seed(0)
matrices = torch.randn(2, 256, 256, dtype=torch.float64) + 20 * torch.eye(256)
wanted = torch.stack([torch.linalg.slogdet(matrix).logabsdet for matrix in matrices])

# A small fit runs on the user's threads, and the user's batched LU still works afterwards.
threads = torch.get_num_threads()
X = torch.randn(60, 5)
seen = set()
loss = tp.losses.LeastSquares(X, X[:, 0] + X[:, 1])
tp.trace(loss, stop=lambda _: seen.add(torch.get_num_threads()))
assert seen == {threads}
torch.testing.assert_close(torch.linalg.slogdet(matrices).logabsdet, wanted)

# The gradient of a batch solves one system of order 200 for each problem.
torch.set_num_threads(2)
X = torch.randn(400, 200, dtype=torch.float64)
Y = torch.randn(2, 400, dtype=torch.float64, requires_grad=True)
batch = tp.Batch(tp.losses.LeastSquares, X, Y, intercept=False)
coef = tp.solve(batch, lam=1e-6).coef
assert coef.count_nonzero() == 400
coef.sum().backward()
torch.testing.assert_close(Y.grad, torch.linalg.pinv(X).sum(0).expand(2, -1))
"""


def test_batched_lu_works_after_a_fit_and_after_the_user_sets_the_threads():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", _ON_TWO_THREADS]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr[-2000:]


def test_the_library_never_sets_the_number_of_threads():
    sources = Path(tp.__file__).parent.rglob("*.py")
    assert not [path.name for path in sources if "set_num_threads(" in path.read_text("utf-8")]
