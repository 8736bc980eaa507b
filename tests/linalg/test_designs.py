"""Every kind of design against the plain dense matrix that it stands for."""

import pytest
import torch
from torch.testing import assert_close

import torchpath as tp
from torchpath.linalg import computed, dense, products
from torchpath.linalg.cache import Cache
from torchpath.linalg.dense import Dense
from torchpath.linalg.sparse import Sparse
from torchpath.linalg.standardized import Standardized, standardized_copy
from torchpath.losses.kernel_design import Gram


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape))).double()


X = normal(70, 9).half().double()
X[:, 4] = 2.0
SOME = torch.tensor([1, 4, 5, 8])
CENTER, FACTOR = normal(9), normal(10)[:9].abs()
STANDARDIZED = torch.cat([(X - CENTER) * FACTOR, torch.ones(70, 1)], 1)


def kernel(centres):
    points, one = X.T, torch.ones(())
    gram = Gram(tp.kernels.RBF(0.1), points, points if centres is X else centres.T, 0 * one, one)
    return gram.design(), (-0.1 * torch.cdist(X, centres).square()).exp()


def cached():
    cache = Cache()
    cache.select(Dense(X.T), torch.tensor([0, 2, 5]))
    return cache.select(Dense(X.T), torch.arange(1, 9)), X[:, 1:]


KINDS = {
    "by columns": lambda: (Dense(X.T.contiguous()), X),
    "by rows, in float16": lambda: (Dense(X.half().T), X),
    "some rows": lambda: (Dense(X.float().T).take(torch.arange(5, 70)), X[5:]),
    "sparse": lambda: (Sparse.of(X.relu().T.to_sparse()), X.relu()),
    "kernel": lambda: kernel(X),
    "kernel on other centres": lambda: kernel(normal(90, 9)),
    "cached": cached,
    "standardized": lambda: (Standardized(Dense(X.half().T), CENTER, FACTOR, True), STANDARDIZED),
    "standardized sparse": lambda: (
        Standardized(Sparse.of(X.T.to_sparse()), CENTER, FACTOR, True).formed(torch.arange(10)),
        STANDARDIZED,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("view", ["whole", "select", "take"])
@torch.no_grad()
def test_the_contract(kind, view, monkeypatch):
    # Everything counts as large, so that each design works piece by piece.
    for module, name, value in (
        (dense, "TILE", 64),
        (dense, "_COPIED", 0),
        (computed, "CHEAP_ENTRIES", 0),
        (computed, "_BLOCK", 16),
    ):
        monkeypatch.setattr(module, name, value)
    design, matrix = KINDS[kind]()
    if view == "select":
        design, matrix = design.select(SOME[:3]), matrix[:, SOME[:3]]
    if view == "take":
        design, matrix = design.take(torch.arange(0, 60, 2)), matrix[0:60:2]
    (rows, count), some = matrix.shape, torch.tensor([2, 0])
    assert (design.rows, design.count) == (rows, count)
    for outputs in ((), (3,)):
        coef, residual = normal(count, *outputs), normal(rows, *outputs)
        assert_close(design.matvec(coef), matrix @ coef)
        assert_close(design.rmatvec(residual), matrix.T @ residual)
        assert_close(design.squares(residual.abs()), matrix.square().T @ residual.abs())
    weights, center = normal(rows).abs(), normal(count)
    assert_close(design.squares(weights, center), weights @ (matrix - center).square())
    assert_close(design.columns(some), matrix.T[some])
    assert_close(torch.cat([tile for _, tile in design.tiles(16)], 1).double(), matrix.T)
    assert_close(design.entries(SOME[:, None], some).double(), matrix[SOME][:, some])
    formed = standardized_copy(design, some, center[:2], weights[:2], False)
    assert_close(formed.tile(slice(None)).T, (matrix[:, some] - center[:2]) * weights[:2])
    assert_close(
        formed.gram(weights.mul, None),
        formed.rmatvec(weights[:, None] * formed.tile(slice(None)).T),
    )
    assert torch.equal(design.extremes.sum(0) > 1e-12, matrix.std(0) > 1e-12)


@pytest.mark.parametrize("threads", [2, 3])
def test_products_in_bands(threads, monkeypatch):
    monkeypatch.setattr(products, "_SERIAL", True)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    calls, bmm = [], torch.bmm
    monkeypatch.setattr(torch, "bmm", lambda *parts: calls.append(1) or bmm(*parts))
    features = normal(301, 4003)
    for outputs in ((), (3,)):
        coef, residual = normal(301, *outputs), normal(4003, *outputs)
        assert_close(products.combinations(features, coef), features.T @ coef)
        assert_close(products.correlations(features, residual), features @ residual)
    assert len(calls) == 2
