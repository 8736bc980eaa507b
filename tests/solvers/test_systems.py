"""Every kind of Newton system against a dense solve."""

import pytest
import torch
from problems import make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.fitting.binding import bind
from torchpath.linalg.active import ActiveSet
from torchpath.losses.base import objective_of
from torchpath.objectives.plan import Plan
from torchpath.solvers.block_cholesky import BlockCholesky
from torchpath.solvers.quasi_newton import LBFGS
from torchpath.solvers.systems import Cholesky, ConjugateGradients

KINDS = {
    "Cholesky": lambda point: Cholesky(point, Plan(), True),
    "blocks": lambda point: BlockCholesky(point, 0.0),
    "L-BFGS": lambda point: LBFGS(Cholesky(point, Plan(), True), 1.0),
    "L-BFGS on blocks": lambda point: LBFGS(BlockCholesky(point, 0.0), 1.0),
    "CG": lambda point: ConjugateGradients(point, None),
    "CG on blocks": lambda point: ConjugateGradients(point, BlockCholesky(point, 0.0)),
}


def expansions(name, penalty):
    """A penalty's model and two expansions, at points with no zero entry."""
    problem = bind(objective_of(make_case(name, seed=1).loss()), penalty)
    index = problem.allowed.nonzero()[:, 0]
    loss, x = problem.objective.restrict(index), (index + 1.0).double().sin() / 4
    point = loss.at(x)
    model = problem.termwise.restrict(index).model(x, point.gradient, 0.1, x.abs())[1]
    return model.penalty_hessian, point, loss.at(1.2 * x), index


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [tp.Lasso(), tp.ElasticNet(), tp.GroupLasso()], ids=repr)
@torch.no_grad()
def test_the_contract(kind, penalty):
    # The outputs of this loss are uncoupled, so that its blocks are its whole Hessian.
    K, point, other, index = expansions("Binomial", penalty)
    system, rhs, H = KINDS[kind](other), point.x.cos(), point.hessian()
    system.measure(system.diagonal())
    system.update(other, point)
    system.refresh(point)
    system.measure(system.diagonal())
    assert_close(system.h, H.diagonal())
    assert_close(system.hvps(rhs[None])[0], H @ rhs)
    for out in (0, 3, 5):
        active = ActiveSet(index // 2 != out)
        system.factorize(active, K)
        on = active.index
        matrix = H[on][:, on] + (0 if K is None else K.block(on))
        wanted = torch.zeros_like(rhs).index_copy(0, on, torch.linalg.solve(matrix, rhs[on]))
        assert_close(system.solve(rhs), wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["L-BFGS", "L-BFGS on blocks"])
@torch.no_grad()
def test_an_update_meets_the_secant_equation(kind):
    _, point, other, index = expansions("Multinomial", tp.Lasso())
    system = KINDS[kind](point)
    system.measure(system.diagonal())
    system.update(point, other)
    system.factorize(ActiveSet(index >= 0), None)
    assert_close(system.solve(other.gradient - point.gradient), other.x - point.x)


@torch.no_grad()
def test_a_carried_factor_is_that_of_the_new_working_set():
    objective = objective_of(make_case("Logistic").loss())
    old, new = torch.tensor([0, 2, 6]), torch.tensor([0, 1, 2, 4, 6])
    system = Cholesky(objective.restrict(old).at(old.double() / 9), Plan(), True)
    system.measure(system.diagonal())
    system.factorize(ActiveSet(old >= 0), None)
    carried = system.carry(old).carry_to(new, objective.restrict(new), None, Plan(), True)
    carried.measure(carried.diagonal())
    carried.factorize(ActiveSet(new >= 0), None)
    H = objective.restrict(new).at(carried.anchor.x).hessian()
    assert_close(carried.solve(new.double()), torch.linalg.solve(H, new.double()))
