"""What each integrator does, and what it reports."""

import subprocess
import sys

import pytest
from problems import make_case
from torch.testing import assert_close

import torchpath as tp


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


def test_the_step_limit_needs_no_assertion():
    script = """
import torch, torchpath as tp
from torchpath.trackers import ode

steps, real = [], ode.odeint
def counted(*arguments, event_fn, **options):
    steps.append(0)
    def event(t, x):
        steps[-1] += 1
        return event_fn(t, x)
    return real(*arguments, event_fn=event, **options)
ode.odeint, ode._OVERSHOOT = counted, 0.01
X = torch.arange(60.0).view(20, 3).sin() + torch.eye(20, 3)
tp.trace(tp.losses.Poisson(X, torch.arange(20) % 4), max_knots=2, integrator="ode")
print(max(steps) - 2 == ode._MOST_STEPS)
"""
    result = subprocess.run([sys.executable, "-O", "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "True", result.stderr


def test_the_default_integrates_curved_segments_alone():
    curved, straight = (tp.trace(make_case(name).loss()) for name in ("Poisson", "LeastSquares"))
    assert curved.statistics.segments_by_ode >= len(curved.lambdas) - 2 > 0
    assert straight.statistics.segments_by_ode == straight.statistics.segments_by_newton == 0
