"""Newton steps by conjugate gradients, on groups that span many outputs."""

import numpy as np
import oracle
import pytest
from problems import correlated

import torchpath as tp
from torchpath.objectives import plan
from torchpath.solvers import systems

CLASSES = 40


@pytest.fixture
def solves(monkeypatch):
    """Each solve's number of Hessian products, in paths that never factor the whole Hessian."""
    monkeypatch.setattr(plan, "FACTOR_SIZE", 0)
    counts, solve = [], systems.conjugate_gradients

    def counted(product, *arguments):
        def times(v):
            counts[-1] += 1
            return product(v)

        counts.append(0)
        return solve(times, *arguments)

    monkeypatch.setattr(systems, "conjugate_gradients", counted)
    return counts


def classes_on(correlation):
    rng = np.random.default_rng(0)
    X = correlated(rng, 800, 16, correlation)
    scores = X @ rng.standard_normal((16, CLASSES)) / 4 + 2 * rng.gumbel(size=(800, CLASSES))
    return oracle.Case("Multinomial", X, scores.argmax(1))


def worst_error(case, penalty):
    path = tp.trace(case.loss(), penalty, lambdas=5, lambda_min_ratio=0.01)
    return max(oracle.kkt(case, path.at(lam), penalty) for lam in path.lambdas.tolist())


def test_no_newton_step_is_zero_however_large_the_groups(solves):
    assert worst_error(classes_on(0.5), tp.GroupLasso()) <= 1e-6
    assert min(solves) > 0


def test_blocks_by_output_save_products_on_correlated_features(solves, monkeypatch):
    assert worst_error(classes_on(0.98), tp.GroupLasso()) <= 1e-6
    with_blocks = sum(solves)
    solves.clear()
    monkeypatch.setattr(plan, "BLOCK_ENTRIES", 0)
    assert worst_error(classes_on(0.98), tp.GroupLasso()) <= 1e-6
    assert 2 * with_blocks < sum(solves)


@pytest.mark.parametrize(
    "penalty",
    [tp.GroupLasso(np.arange(16) // 4), tp.ElasticNet(0.1)],
    ids=["groups of features", "elastic net"],
)
def test_terms_need_not_be_rows_of_the_table(solves, penalty):
    assert worst_error(classes_on(0.9), penalty) <= 1e-6
    assert solves
