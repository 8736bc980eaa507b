"""Graphs that are wide enough for their cost to follow their edges."""

import numpy as np
import oracle
import pytest
import torch
from torch.testing import assert_close

import torchpath as tp
from torchpath.linalg.elimination import Elimination
from torchpath.linalg.patterns import Pattern, SparsePattern

SIZE = 500
rng = np.random.default_rng(0)
X = rng.standard_normal((150, SIZE))
for j in range(1, SIZE):
    X[:, j] += 0.7 * X[:, rng.integers(j)]
EDGES = np.unique(np.sort(rng.integers(SIZE, size=(900, 2))), axis=0)
EDGES = EDGES[EDGES[:, 0] < EDGES[:, 1]].T


def precision(diagonal):
    matrix = np.zeros((SIZE, SIZE))
    matrix[tuple(EDGES)] = np.random.default_rng(1).uniform(-1, 1, EDGES.shape[1])
    return matrix + matrix.T + diagonal * np.eye(SIZE)


def test_elimination_gives_the_inverse_and_the_determinant(device):
    elimination = Elimination(EDGES, SIZE, device)
    assert len(elimination.levels) > 1
    matrix = precision(6.0)[np.ix_(elimination.order, elimination.order)]
    inverse, logdet = elimination.inverse(torch.tensor(matrix, device=device))
    assert_close(inverse, torch.tensor(np.linalg.inv(matrix)))
    assert float(logdet) == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_elimination_notices_an_indefinite_matrix(device):
    elimination = Elimination(EDGES, SIZE, device)
    matrix = precision(1.0)[np.ix_(elimination.order, elimination.order)]
    assert not elimination.inverse(torch.tensor(matrix, device=device))[1].isfinite()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_products_by_edges_equal_dense_ones(dtype, device):
    row, column = torch.tensor(np.c_[EDGES, [range(SIZE)] * 2], device=device)
    outer = torch.tensor(np.corrcoef(X.T), dtype=dtype, device=device)
    v = row.to(dtype).sin()
    sparse, dense = (
        kind(row, column, SIZE).sandwich(outer)(v) for kind in (SparsePattern, Pattern)
    )
    assert_close(sparse, dense, atol=1e3 * torch.finfo(dtype).eps, rtol=0)


def weighted():
    weights = np.random.default_rng(2).choice([0.8, 1.0, 1.5, np.inf], (SIZE, SIZE))
    weights = np.triu(weights, 1)
    weights[0, 400] = 0.0
    return tp.Lasso(weights + weights.T)


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (tp.Lasso(), {}),
        (tp.Lasso(), {"penalize_diagonal": True}),
        (tp.Lasso(lower=-0.2, upper=0.0), {}),
        (tp.ElasticNet(0.8), {}),
        (weighted(), {}),
    ],
)
def test_a_wide_graph_is_optimal(penalty, options):
    case = oracle.Case("GaussianGraphical", X, None, {"standardize": True, **options})
    path = tp.trace(case.loss(), penalty, lambdas=[0.6, 0.45, 0.3])
    assert path.sizes[-1] > SIZE / 2
    for lam in path.lambdas.tolist():
        assert oracle.kkt(case, path.at(lam), penalty) <= 1e-6


def test_a_size_of_a_wide_graph():
    case = oracle.Case("GaussianGraphical", X, None, {"standardize": True})
    solution = tp.solve(case.loss(), size=600)
    assert len(solution.active) == 600
    assert oracle.kkt(case, solution) <= 1e-6


def test_a_sparsified_wide_graph_finds_its_tree():
    solution = tp.sparsify(tp.losses.GaussianGraphical(X), size=SIZE - 1)
    children = {j for _, j in solution.active}  # Each variable has one parent, which comes earlier.
    assert len(solution.active) == SIZE - 1
    assert len(children) >= 0.95 * SIZE
