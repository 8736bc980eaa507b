"""What each integrator does, and what it reports."""

import math
from itertools import pairwise

import papers
import pytest
from problems import make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.trackers import ode


@pytest.mark.parametrize("name", ["Logistic", "KernelLogistic", "GaussianGraphical"])
def test_statistics_count_the_segments(name, tmp_path):
    loss = make_case(name).loss()
    auto, ode = (tp.trace(loss, lambda_min_ratio=0.05, integrator=i) for i in ("newton", "ode"))
    assert_close(auto.lambdas, ode.lambdas, rtol=1e-8, atol=0)
    segments = len(auto.lambdas) - 1
    assert (ode.statistics.segments_by_ode, ode.statistics.segments_by_newton) == (segments, 0)
    assert auto.statistics.segments_by_ode + auto.statistics.segments_by_newton == segments
    ode.save(tmp_path / "path")
    assert tp.load(tmp_path / "path").statistics == ode.statistics


@pytest.fixture
def landings(monkeypatch):
    """Where each integration has stopped, before Newton's method corrects it."""
    found, integrate = [], ode.integrate

    def noted(*arguments):
        found.append(integrate(*arguments))
        return found[-1]

    monkeypatch.setattr(ode, "integrate", noted)
    return found


def test_integration_alone_finds_the_knots_of_wu(landings):
    """Table 1 of Wu (2011) has the logistic path, whose BIC is least at the knot 0.00521565."""
    loss = papers.wdbc_loss(tp.losses.Logistic)
    path = tp.trace(loss, lambda_min_ratio=0.01, integrator="dopri5")
    knots = [landing.lam for landing in landings if landing.event is not None]
    assert knots == pytest.approx(path.lambdas[1:-1].tolist(), rel=1e-6)
    assert min(abs(lam / 0.00521565 - 1) for lam in knots) <= 1e-6


def test_integration_alone_finds_the_knots_of_efron_et_al(landings):
    loss = papers.diabetes_loss(tp.losses.LeastSquares)
    tp.trace(loss, lambda_min_ratio=0.1, integrator="dopri5")
    knots = [442 * landing.lam for landing in landings if landing.event is not None]
    assert knots == pytest.approx([889.3138, 452.8957, 316.0734, 130.1295], rel=1e-6)


@pytest.mark.parametrize("method", ["dopri8", "bosh3", "fehlberg2"])
def test_every_adaptive_method_gives_the_same_knots(method):
    loss = make_case("Poisson").loss()
    found = tp.trace(loss, max_knots=3, integrator=method)
    assert_close(found.lambdas, tp.trace(loss, max_knots=3).lambdas, rtol=1e-9, atol=0)


def test_fixed_steps_stop_near_each_knot_and_name_its_event(landings):
    path = tp.trace(make_case("Poisson").loss(), lambda_min_ratio=0.05)
    events = [landing for landing in landings if landing.event is not None]
    knots = path.lambdas.tolist()
    assert [landing.event % 7 for landing in events] == [event.index for event in path.events[1:]]
    for landing, (above, knot) in zip(events, pairwise(knots), strict=False):
        assert abs(math.log(landing.lam / knot)) <= 0.1 * math.log(above / knot)


def test_steps_that_fall_short_end_at_a_waypoint(landings, monkeypatch):
    loss = make_case("Poisson").loss()
    expected = tp.trace(loss, max_knots=2).lambdas
    landings.clear()
    monkeypatch.setattr(ode, "_OVERSHOOT", 0.1)
    assert_close(tp.trace(loss, max_knots=2).lambdas, expected)
    assert landings[0].event is None


def test_the_default_integrates_curved_segments_alone():
    curved, straight = (tp.trace(make_case(name).loss()) for name in ("Poisson", "LeastSquares"))
    assert curved.statistics.segments_by_ode >= len(curved.lambdas) - 2 > 0
    assert straight.statistics.segments_by_ode == straight.statistics.segments_by_newton == 0
