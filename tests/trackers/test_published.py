"""The values in the papers, by both integrators."""

import numpy as np
import papers
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import torchpath as tp
from torchpath import losses

pytestmark = pytest.mark.parametrize("integrator", ["newton", "ode"])


def test_diabetes_least_squares(integrator, device):
    loss, order = (
        papers.diabetes_loss(losses.LeastSquares).to(device),
        "+3 +9 +4 +7 +2 +10 +5 +8 +6 +1",
    )
    assert papers.steps(tp.trace(loss, tp.LAR(), integrator=integrator)) == order
    path = tp.trace(loss, integrator=integrator)
    assert papers.steps(path) == order + " -7 +7"
    knots = [949.4353, 889.3138, 452.8957, 316.0734, 130.1295, 88.7843, 68.9648, 19.9812]
    assert_allclose(
        442 * path.lambdas.cpu(), [*knots, 5.4775, 5.0882, 2.1823, 1.3104, 0], atol=5e-5
    )


def test_diabetes_poisson(integrator, device):
    loss = papers.diabetes_loss(losses.Poisson).to(device)
    assert len(tp.trace(loss, tp.LAR(), integrator=integrator).events) == 10
    path = tp.trace(loss, integrator=integrator)
    assert papers.steps(path) == "+3 +9 +4 +7 +2 +10 +5 +6 +1 -7 +8 +7 -8 +8"


TABLE_1 = {
    2: (0.2077, 0.1624),
    8: (0.6170, 0.5767),
    11: (1.5370, 1.4667),
    20: (-0.3169, -0.2833),
    21: (4.3576, 3.4047),
    22: (1.0325, 1.0343),
    23: (-0.9287, 0),
    25: (0.5470, 0.5339),
    27: (0.5176, 0.4395),
    28: (1.1496, 1.0998),
    29: (0.3378, 0.3257),
}


@pytest.mark.parametrize(
    ("column", "penalty", "lam", "bic"),
    [(0, tp.LAR(), 0.00473519, 150.235), (1, tp.Lasso(), 0.00521565, 146.065)],
)
def test_wu_table_1(integrator, device, column, penalty, lam, bic):
    loss = papers.wdbc_loss(losses.Logistic).to(device)
    path = tp.trace(loss, penalty, lambda_min_ratio=1e-3, integrator=integrator)
    solution = path.select("bic")
    expected = [TABLE_1.get(j + 1, (0, 0))[column] for j in range(30)]
    assert_allclose(
        solution.coef.cpu().numpy() * load_breast_cancer().data.std(0), expected, atol=5e-5
    )
    assert solution.lam == pytest.approx(lam, abs=5e-9)
    assert float(path.criterion("bic").min()) == pytest.approx(bic, abs=5e-4)
    assert column == 0 or papers.steps(path).startswith("+28 +23 +21 -23 +8 ")


def test_wdbc_groups(integrator, device):
    loss, penalty = (
        papers.wdbc_loss(losses.Exponential).to(device),
        tp.GroupLasso(np.arange(30) % 10),
    )
    path = tp.trace(loss, penalty, lambda_min=19 / 569, integrator=integrator)
    assert papers.steps(path) == "+3 +8 +1 -3 +2 +9 +5"


def test_marks(integrator, device, data):
    path = tp.trace(papers.marks_loss().to(device), integrator=integrator)
    edges = "alg–ana alg–sta vec–alg ana–sta mec–vec mec–alg vec–ana vec–sta mec–ana mec–sta"
    assert [e.name for e in path.events] == [*edges.split(), "mec–ana", "mec–ana"]
    assert [e.kind for e in path.events] == ["enter"] * 10 + ["leave", "enter"]
    knots = [0.7108, 0.6647, 0.6096, 0.6, 0.5534, 0.5463, 0.4385, 0.3437, 0.2861, 0.2802]
    assert_allclose([e.lam for e in path.events], [*knots, 0.0064, 0.0004], atol=5e-5)
    assert path.at(0.7).edges == [("alg", "ana")]


def test_bladder(integrator, device, data):
    loss, lengths = papers.bladder_loss()
    path = tp.trace(loss.to(device), integrator=integrator)
    assert [e.name for e in path.events] == ["num", "treatment", "size"]
    assert_allclose(path.at(0).coef.cpu().numpy() / lengths, [-1.4628, 0.3700, -0.0581], atol=5e-5)


def test_mixture(integrator, data):
    path = tp.trace(papers.mixture_loss(), lambda_min_ratio=0.01, integrator=integrator)
    assert float(path.lambdas[0]) == pytest.approx(0.04957266, abs=5e-9)
    assert (len(path.events), sum(e.kind == "leave" for e in path.events)) == (101, 36)
    error, size = min(papers.mixture_errors(path))
    assert (round(error, 4), size) == (0.2205, 26)
