"""Every pair of loss and penalty meets its optimality conditions, by the oracle's reckoning."""

import numpy as np
import oracle
import pytest
import torch
from problems import (
    PENALTIES,
    POLYHEDRAL,
    SMOOTH,
    SPLINES,
    correlated,
    make_case,
    make_penalty,
    makes_sense,
)

import torchpath as tp


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", SMOOTH + SPLINES + POLYHEDRAL)
def test_at_and_between_knots(loss, penalty, device):
    case = make_case(loss)
    if case.y is None:
        case.X[:, 1] *= -1  # A positive precision needs a negative correlation.
    chosen = make_penalty(penalty, case)
    if not makes_sense(loss, penalty):
        with pytest.raises(tp.InputError, match="penalty"):
            tp.trace(case.loss(device), chosen)
        return
    path = tp.trace(case.loss(device), chosen, lambda_min_ratio=0.1 if "Kernel" in loss else 0.01)
    # A frozen direction may ask of a softmax what no finite coefficients give. Whether it
    # does so here turns on rounding, and the path is checked either way.
    stranded = loss == "KernelMultinomial" and penalty in ("GroupLAR-l1", "GroupLAR-l2")
    assert path.stop is tp.Stop.LAMBDA_MIN or (stranded and path.stop is tp.Stop.SINGULAR)
    assert path.events and (path.lambdas.diff() < 0).all()
    if loss in POLYHEDRAL:
        assert oracle.objective_gap(case, path, chosen, most=5) <= 1e-9
    else:
        assert oracle.worst_kkt(case, path, chosen, most=15) <= 1e-8
    assert path.at(path.lambdas[-1] * 1.1).kkt <= 1e-8


@pytest.mark.parametrize("penalty", ["weighted", "ElasticNet", "GroupLasso", "SCAD", "MCP"])
@pytest.mark.parametrize("loss", SMOOTH + SPLINES)
def test_on_a_grid(loss, penalty, device):
    case = make_case(loss, **({"ridge": 1e-2} if "Kernel" in loss else {}))
    penalty = make_penalty("Lasso" if case.y is None and "Group" in penalty else penalty, case)
    path = tp.trace(case.loss(device), penalty, lambdas=6, lambda_min_ratio=0.2)
    lambdas = path.lambdas.tolist()
    assert len(lambdas) == 6 and path.events
    for lam in [*lambdas, (lambdas[-1] + lambdas[-2]) / 2]:
        assert oracle.kkt(case, path.at(lam), penalty) <= 1e-6


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("matrix", [True, False])
@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic", "Poisson", "Multinomial", "Huber"])
def test_every_option_at_once(loss, matrix, intercept, device):
    rng = np.random.default_rng(1)
    X, root = correlated(rng, 60, 6) * rng.uniform(0.5, 3, 6) + 1, rng.standard_normal((6, 3))
    options = {"weights": rng.integers(0, 4, 60), "ridge": root @ root.T / 50 if matrix else 0.05}
    options["offset"] = rng.standard_normal((60, 3) if loss == "Multinomial" else 60) / 3
    case = make_case(loss, X, standardize=True, intercept=intercept, **options)
    path = tp.trace(case.loss(device))
    assert path.stop is tp.Stop.COMPLETE and oracle.worst_kkt(case, path, most=20) <= 1e-8


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_entry_times_strata_and_weights(ties, device):
    rng = np.random.default_rng(2)
    options = {
        "start": rng.integers(0, 3, 60) * 0.4,
        "strata": rng.choice(3, 60, p=[0.7, 0.2, 0.1]),
    }
    case = make_case("Cox", integer=True, ties=ties, weights=rng.integers(0, 3, 60), **options)
    case.options["start"] = np.minimum(case.options["time"] - 0.5, rng.integers(0, 4, 60))
    assert oracle.worst_kkt(case, tp.trace(case.loss(device)), most=15) <= 1e-8


@pytest.mark.parametrize("penalty", [tp.Lasso(), tp.GroupLasso()])
@pytest.mark.parametrize("classes", [2, 4])
def test_softmax_with_an_even_number_of_classes(classes, penalty):
    case = make_case("Multinomial", seed=1)
    case.y = case.y * classes // 4
    path = tp.trace(case.loss(), penalty)
    assert path.stop is tp.Stop.COMPLETE and oracle.worst_kkt(case, path, penalty) <= 1e-8
    assert abs(path.at(0.01).intercept.sum()) < 1e-12


def test_the_pinned_intercept_of_many_classes_is_as_exact_as_the_rest():
    case, penalty = (
        make_case("Multinomial", correlated(np.random.default_rng(0), 600, 60)),
        tp.GroupLasso(),
    )
    case.y = (case.X[:, :20] + np.random.default_rng(1).gumbel(size=(600, 20))).argmax(1)
    path = tp.trace(case.loss(), penalty, lambdas=20, lambda_min_ratio=0.2)
    for solution in map(path.at, path.lambdas[1:]):
        assert solution.kkt == pytest.approx(oracle.kkt(case, solution, penalty), abs=1e-12)
        assert solution.kkt <= 1e-6


@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic", "Multinomial", "GaussianGraphical"])
def test_ode_and_jumps_find_the_same_knots(loss):
    built = make_case(loss).loss()
    auto, ode = (tp.trace(built, lambda_min_ratio=0.01, integrator=i) for i in ("newton", "ode"))
    assert [(e.kind, e.index) for e in auto.events] == [(e.kind, e.index) for e in ode.events]
    torch.testing.assert_close(auto.lambdas, ode.lambdas, rtol=1e-7, atol=0)


def test_ode_integrates_every_segment(monkeypatch):
    from torchpath.trackers import ode

    calls, real = [], ode.odeint
    monkeypatch.setattr(ode, "odeint", lambda *a, **k: calls.append(1) or real(*a, **k))
    path = tp.trace(make_case("Logistic").loss(), lambda_min_ratio=0.01, integrator="ode")
    assert len(calls) >= len(path.lambdas) - 1


def test_a_slack_that_dips_inside_one_step_is_found():
    class Bump(tp.Loss):
        """The second gradient passes λ only while the first coefficient is near 0.3."""

        def forward(self, b):
            pull = 0.706 - 0.5 * (b[0] - 0.3) ** 2 - (b[0] - 0.3)
            return (b[0] - 1) ** 2 / 2 + 50 * b[1] ** 2 - b[1] * pull

    path = tp.trace(Bump(2), lambda_min=0.45)
    assert [(e.kind, e.index) for e in path.events] == [("enter", 0), ("enter", 1), ("leave", 1)]


@pytest.mark.parametrize("penalty", [tp.Lasso(), tp.LAR(), tp.Lasso([0, 1, 1, 2])])
def test_estimating_equation_with_an_asymmetric_jacobian(penalty):
    rng = torch.Generator().manual_seed(0)
    A, b = torch.randn(4, 4, generator=rng).double(), torch.randn(4, generator=rng).double()

    def score(beta):
        return (A - A.T) @ beta + beta + beta**3 / 3 - b

    path = tp.trace(tp.losses.EstimatingEquation(score, 4), penalty)
    assert path.stop is tp.Stop.COMPLETE and score(path.at(0).coef).abs().max() < 1e-12
    for lam in oracle.probes(path):
        beta = path.at(lam).coef
        assert oracle.violation(beta, score(beta), lam, penalty) <= 1e-8 * lam


@pytest.mark.parametrize("variant", ["standard", "l1", "l2"])
def test_group_lar_keeps_its_directions(variant):
    case, groups = make_case("Logistic"), np.array([0, 0, 1, 1, 2, 2])
    path = tp.trace(case.loss(), tp.GroupLAR(groups, variant), lambda_min_ratio=0.01)
    first = groups == path.events[0].index
    beta, gradient, _ = case.gradients(path.at(path.lambdas[-1]))
    reference = -beta if variant == "standard" else case.gradients(path.at(path.lambdas[0]))[1]
    assert torch.cosine_similarity(gradient[first], reference[first], 0) > 1 - 1e-12
    assert all(event.kind == "enter" for event in path.events)
