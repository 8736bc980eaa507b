"""Properties that hold for any problem."""

import numpy as np
import oracle
import pytest
import stress
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Case
from problems import correlated, hard_problem, make_case

import torchpath as tp

QUICK = {"derandomize": True, "deadline": None, "database": None}


@pytest.mark.long
def test_degenerate_problems_are_exact_and_few_stop_early():
    results = [stress.judge(seed) for seed in range(20_000, 20_120)]
    assert not [description for outcome, description in results if outcome not in stress.SOUND]
    # About 4% of them separate or are singular.
    assert sum(outcome == "stopped early" for outcome, _ in results) <= 9


HARDEST = [67, 169, 309, 454, 484, 631, 687, 970, 1239, 1317, 1620, 2193, 2893, 2895, 3010, 4667]
HARDEST += [261, 2741, 5165, 8577, 9683]


@pytest.mark.parametrize("seed", HARDEST)
def test_the_hardest_problems_of_the_stress_run(seed):
    outcome, description = stress.judge(seed)
    assert outcome in stress.SOUND, description


def test_a_corrector_that_stalls_among_huge_coefficients_tries_again():
    outcome, description = stress.judge(255, "single")
    assert outcome in stress.SOUND, description


@pytest.mark.parametrize("seed", [47, 921, 1646])
def test_a_near_twin_that_enters_at_rounding_level_leaves_the_segment_above_it_whole(seed):
    case, penalty, _ = hard_problem(seed)
    path = tp.trace(case.loss(), penalty)
    first, last = path.lambdas[[0, -1]].tolist()
    assert path.stop == tp.Stop.PRECISION and last < 1e-7 * first
    assert oracle.kkt(case, path.at(1e-4 * first), penalty) <= 1e-8


@settings(max_examples=40, **QUICK)
@given(
    name=st.sampled_from(["LeastSquares", "Logistic", "Poisson", "Huber"]),
    ratio=st.sampled_from([1.0, 0.5]),
    n=st.integers(20, 50),
    p=st.integers(1, 10),
    rho=st.sampled_from([0, 0.5, 0.9, 0.999]),
    exponent=st.integers(-8, 8),
    seed=st.integers(0, 1000),
)
@pytest.mark.long
def test_order_units_and_tracker_do_not_matter(name, ratio, n, p, rho, exponent, seed):
    rng = np.random.default_rng(seed)
    case = make_case(name, correlated(rng, n, p, rho), seed, standardize=True)
    penalty = tp.ElasticNet(1.0 if name == "Huber" else ratio)
    rows, columns, units = (
        rng.permutation(n),
        rng.permutation(p),
        10.0**exponent * rng.uniform(1, 9, p),
    )
    other = Case(name, (case.X * units)[rows][:, columns], case.y[rows], case.options)
    path, twin = (tp.trace(c.loss(), penalty, lambda_min_ratio=0.02) for c in (case, other))
    assert (path.lambdas.diff() < 0).all()
    for lam in float(path.lambdas[0]) * np.array([0.6, 0.11, 0.03]):
        fit = path.at(lam).decision_function(case.X)
        np.testing.assert_allclose(twin.at(lam).decision_function(other.X), fit[rows], atol=1e-6)
        solved = tp.solve(case.loss(), penalty, lam)
        np.testing.assert_allclose(solved.decision_function(case.X), fit, atol=1e-6)
