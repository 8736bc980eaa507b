"""The search for a size."""

import numpy as np
import pytest
import torch

import torchpath as tp
from torchpath.errors import Halt
from torchpath.solvers.grid import SizeLimit
from torchpath.solvers.nodes import Node
from torchpath.solvers.sizes import bracket


class Scripted:
    """It has one term for each 0.05 that λ is under 1, and too many when first asked for 0.7."""

    def __init__(self):
        self.node, self.extra = Node.of(1.0, torch.zeros(1)), {0.7: 20}

    def solve(self, lam, accuracy, limit=None):
        self.node = Node.of(lam, torch.ones(int(20 * (1 - lam)) + self.extra.pop(lam, 0)))
        return self.node


def test_another_solution_of_one_problem_is_not_taken_for_a_tie():
    points, found = [(0.7, True), (0.1, True)], []
    limit = SizeLimit(10, lambda node: len(node.index))
    with pytest.raises(Halt):
        found.extend(bracket.search(Scripted(), points, 1e-9, limit))
    assert len(found[-1].index) == 10
    assert found[-1].lam == pytest.approx(0.45, rel=0.02)


@pytest.mark.filterwarnings("ignore:only 1 of")
def test_searches_for_a_size_out_of_reach_do_not_go_ever_deeper():
    X = np.random.default_rng(0).standard_normal((40, 3))
    loss = tp.losses.LeastSquares(X, X @ [1.0, -1.0, -1.0])
    first = tp.solve(loss, tp.Lasso(positive=True), size=3)
    second = tp.solve(loss, tp.Lasso(positive=True), size=3, start=first)
    assert second.lam == pytest.approx(first.lam, rel=1e-6)
