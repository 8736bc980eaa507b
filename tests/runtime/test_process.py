"""A fit leaves the process as it found it."""

import io
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import tqdm.std
from networks import Network, default_sigterm, loader, trainer
from problems import make_case

import torchpath as tp
from torchpath.fitting.progress import delayed_bar
from torchpath.lightning import PathCallback


def test_warnings_are_not_left_off_by_batches_in_threads():
    case = make_case("Huber")
    before = list(warnings.filters)
    batches = [tp.Batch(tp.losses.Huber, case.X, np.stack([case.y + i] * 3)) for i in range(8)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda batch: tp.solve(batch, lam=0.1), batches))
    assert warnings.filters == before


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older torch")
def test_an_inherited_tf32_setting_is_still_inherited():
    torch.backends.cuda.matmul.fp32_precision = "none"
    torch.backends.fp32_precision = "tf32"
    try:
        tp.sparsify(make_case("Logistic").loss(), size=2)
    finally:
        torch.backends.fp32_precision = "none"
    assert torch.backends.cuda.matmul.fp32_precision == "none"


def test_sigterm_ends_the_moving_of_centres():
    def kernel(a, b):
        if b.requires_grad and len(a) == 65:
            passes.append(len(passes) or os.kill(os.getpid(), signal.SIGTERM))
        return (-(a[:, None] - b).square().mean(2)).exp()

    passes = []
    hook = PathCallback(
        "head", "KernelLogistic", select=3, sparsify=True, loss_args={"kernel": kernel}
    )
    with default_sigterm(), pytest.raises(SystemExit):
        trainer(hook).fit(Network(), loader())
    assert 0 < len(passes) < 10


def test_a_log_file_is_not_filled_with_redraws(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with delayed_bar("solving", True) as bar:
        for second in range(3600):
            now[0] = float(second)
            bar.update()
    assert 1 <= log.getvalue().count("solving") <= 10
