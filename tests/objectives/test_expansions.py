"""Every kind of expansion against autograd on the loss's own formula."""

import numpy as np
import pytest
import torch
from networks import LogCosh
from problems import correlated, make_case
from torch.testing import assert_close

from torchpath.losses.base import objective_of
from torchpath.objectives.plan import Plan, Storage
from torchpath.objectives.quadratic import Quadratic, SharedQuadratic

PLANS = {
    "formed": Plan(),
    "cached": Plan(storage=Storage.CACHED),
    "in place": Plan(storage=Storage.IN_PLACE),
    "in float32": Plan(torch.float32, Storage.IN_PLACE),
}
LINEAR = ["Logistic", "Multinomial", "Binomial", "Responses", "Cox", "KernelMultinomial"]
KINDS = [(name, plan) for name in LINEAR for plan in PLANS]
PLANS["streamed"] = Plan(storage=Storage.IN_PLACE, streamed=True)
PLANS["streamed in float32"] = Plan(
    torch.float32, Storage.IN_PLACE, streamed=True, keeps_tiles=True
)
KINDS += [(name, plan) for name in LINEAR[1:4] for plan in PLANS if "streamed" in plan]
KINDS += [(name, "formed") for name in ("GaussianGraphical", "own", "gram", "shared gram")]


def problem(name):
    """A loss, and its value as a function of `coef` and `intercept`."""
    X = correlated(np.random.default_rng(0), 50, 6)
    if name == "own":
        loss = LogCosh(torch.tensor(X), torch.tensor(X[:, 0]))
        return loss, lambda coef, _: loss(coef)
    if name == "GaussianGraphical":
        S = torch.tensor(np.cov(X.T, bias=True))
        return make_case(name, X).loss(), lambda coef, _: (S * coef).sum() - coef.logdet()
    name = {"gram": "LeastSquares", "shared gram": "Responses"}.get(name, name)
    case = make_case(name, X, 1, ridge=0.1, weights=np.arange(50) % 3 + 1)
    design = case.design()[0]
    R = 0.1 * (design if "Kernel" in name else torch.eye(6).double())
    return case.loss(), lambda coef, b: case.value(design, coef, b) + (coef @ R * coef).sum()


@pytest.mark.parametrize(("name", "plan"), KINDS)
def test_the_contract(name, plan):
    loss, formula = problem(name)
    with torch.no_grad():
        objective = objective_of(loss)
    origin, size = objective.origin(), objective.parametrization.size
    index = ((torch.arange(size) % 5 != 1) | (origin != 0)).nonzero()[:, 0]
    x = origin[index] + 0.03 * index.double().cos()
    whole = origin.index_copy(0, index, x)

    def value(flat):
        return formula(*objective.parametrization.decode(flat))

    gradient = torch.autograd.functional.jacobian(value, whole)
    hessian = torch.autograd.functional.hessian(value, whole)[index][:, index]
    v, close = index.double().sin(), {"atol": 1e-5 if "32" in plan else 1e-10, "rtol": 0}
    with torch.no_grad():
        restriction = objective.restrict(index, PLANS[plan])
        if "gram" in name:
            zero = restriction.at(0 * x)
            restriction = SharedQuadratic(zero) if " " in name else Quadratic(zero, zero.hessian())
        point = (start := restriction.at(origin[index])).moved(x)
        assert_close(point.value() - start.value(), value(whole) - value(origin), **close)
        assert_close(point.gradient, gradient[index], **close)
        assert_close(point.certified()[1], gradient, **close)
        assert_close(restriction.gradients(torch.stack([x, x]))[1], gradient, **close)
        assert_close(point.hessian(), hessian, **close)
        assert_close(point.approximate_hessian(torch.tensor([3, 0])), hessian[[3, 0]], **close)
        assert_close(point.hvp(v), hessian @ v, **close)
        assert_close(point.approximate_hvp(v), hessian @ v, atol=1e-5, rtol=0)
        if name != "Cox":  # Its diagonal is a bound.
            assert_close(point.diagonal(), hessian.diagonal(), **close)
        if objective.outputs > 1:
            table, blocks, _ = point.blocks()
            for (_, slots, _), batch in zip(table.batches, blocks, strict=True):
                for places, block in zip(slots, batch, strict=True):
                    real = places < len(index)
                    wanted = hessian[places[real]][:, places[real]]
                    assert_close(block[real][:, real], wanted, **close)
