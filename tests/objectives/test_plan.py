"""The cost model's choices, for a table of shapes."""

import pytest
import torch

from torchpath.objectives.plan import Shape, Smoothness, Storage, System, plan

SINGLE, DOUBLE = torch.float32, torch.float64
SQUARES = {"smoothness": Smoothness.QUADRATIC}
FORMED, CACHED, IN_PLACE = Storage.FORMED, Storage.CACHED, Storage.IN_PLACE


def linear(rows, features, outputs=1, **more):
    sizes = {"size": features * outputs, "total": 10**5, "in_place": True}
    return Shape(rows=rows, features=features, outputs=outputs, **sizes | more)


CASES = {
    "a small table": (linear(500, 30), {}, DOUBLE, FORMED, System.CHOLESKY),
    "a network's features": (linear(60_000, 200), {}, SINGLE, IN_PLACE, System.LBFGS),
    "the same, exactly": (
        linear(60_000, 200),
        {"precision": DOUBLE},
        DOUBLE,
        CACHED,
        System.CHOLESKY,
    ),
    "a kernel": (linear(60_000, 200, in_place=False), {}, DOUBLE, CACHED, System.LBFGS),
    "sparse text": (linear(50_000, 8000, stored=10**6), {}, DOUBLE, FORMED, System.CG),
    "ten classes in groups": (linear(5000, 400, 10), {}, SINGLE, IN_PLACE, System.BLOCK_CG),
    "a tracker on as much": (
        linear(5000, 400, 10),
        {"precision": DOUBLE, "factor": True},
        DOUBLE,
        CACHED,
        System.CHOLESKY,
    ),
    "tall squares": (
        linear(20_000, 500, total=500, **SQUARES),
        {"precision": DOUBLE},
        DOUBLE,
        IN_PLACE,
        System.CHOLESKY,
    ),
    "wide squares": (linear(1000, 500, **SQUARES), {}, DOUBLE, CACHED, System.CHOLESKY),
    "many classes": (linear(50_000, 50, 200), {}, SINGLE, IN_PLACE, System.BLOCK_LBFGS),
    "the same, in float64": (
        linear(50_000, 50, 200),
        {"precision": DOUBLE},
        DOUBLE,
        IN_PLACE,
        System.BLOCK_CG,
    ),
    "few weights of many classes, in float64": (
        linear(50_000, 10, 200),
        {"precision": DOUBLE},
        DOUBLE,
        IN_PLACE,
        System.CHOLESKY,
    ),
    "many classes on a kernel": (
        linear(50_000, 50, 200, in_place=False),
        {},
        DOUBLE,
        CACHED,
        System.BLOCK_LBFGS,
    ),
    "many classes with blocks too large": (
        linear(50_000, 500, 200),
        {},
        SINGLE,
        IN_PLACE,
        System.CG,
    ),
    "a small graph": (
        Shape(50, 100, variables=14, components=(14,)),
        {},
        DOUBLE,
        FORMED,
        System.CHOLESKY,
    ),
    "a large graph": (
        Shape(2500, 10**5, variables=400, components=(400,)),
        {},
        DOUBLE,
        FORMED,
        System.CG,
    ),
    "a large loss of one's own": (Shape(2500, 2500), {}, DOUBLE, FORMED, System.CG),
}


@pytest.mark.parametrize("name", CASES)
def test_the_choices(name):
    shape, demands, *expected = CASES[name]
    assert list(plan(shape, **demands)[:3]) == expected


def test_only_tall_data_are_sampled():
    assert 4000 <= plan(linear(10**6, 200)).sample < 2 * 10**5
    assert plan(linear(5000, 200)).sample == 5000
    assert plan(linear(10**6, 200), DOUBLE).sample is None


def test_only_many_classes_on_many_rows_are_streamed():
    chosen = plan(linear(50_000, 50, 200))
    assert chosen.streamed and chosen.costly_gradient and chosen.keeps_tiles
    assert not plan(linear(10**6, 50, 200)).keeps_tiles
    assert not plan(linear(50_000, 50, 10)).streamed
    assert not plan(linear(500, 50, 200)).streamed
    assert not plan(linear(50_000, 50, 200), DOUBLE, factor=True).streamed
