"""Small work runs on one thread, and the caller's setting comes back."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from problems import make_case

import torchpath as tp

pytestmark = pytest.mark.host_only("threads are the CPU's")


@pytest.fixture(autouse=True)
def _three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("rows", "expected"), [(60, 1), (80_000, 3)])
def test_only_small_work_gives_up_threads(rows, expected):
    seen = set()
    case = make_case("LeastSquares", np.random.default_rng(0).standard_normal((rows, 30)))
    tp.trace(case.loss(), lambdas=5, stop=lambda _: seen.add(torch.get_num_threads()))
    assert seen == {expected}
    assert torch.get_num_threads() == 3


def test_the_setting_is_back_after_an_error():
    with pytest.raises(tp.InputError):
        tp.solve(make_case("Logistic").loss(), lam=-1)
    assert torch.get_num_threads() == 3


def test_the_setting_is_back_after_fits_that_overlap():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: tp.trace(make_case("Logistic", seed=seed).loss()), range(8)))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == 3
    assert torch.get_num_threads() == 3


def test_a_thread_that_starts_during_a_fit_gets_the_usual_setting():
    def look(_):
        with ThreadPoolExecutor(1) as pool:
            seen.add((torch.get_num_threads(), pool.submit(torch.get_num_threads).result()))

    seen = set()
    tp.trace(make_case("Logistic").loss(), lambdas=3, stop=look)
    assert seen == {(1, 3)}
