"""The papers' results that do not depend on an integrator."""

import papers
import pytest
import torch

from torchpath import losses


@pytest.mark.parametrize(
    ("name", "steps"), {"hald": 13, "iowa": 37, "diabetes": 551, "boston": 818}.items()
)
def test_osborne_and_turlach_table_1(name, steps, data):
    assert len(papers.osborne_turlach_path(name, losses.Quantile).lambdas) - 1 == steps


@pytest.mark.parametrize(
    ("name", "entries", "exits"), [("hald", 5, 0), ("iowa", 9, 0), ("diabetes", 14, 3)]
)
def test_osborne_and_turlach_table_2(name, entries, exits, data):
    kinds = [event.kind for event in papers.osborne_turlach_path(name, losses.LeastSquares).events]
    assert (kinds.count("enter"), kinds.count("leave")) == (entries, exits)


def test_leukemia(data):
    assert papers.leukemia_errors() == (3571, 2)


def test_the_spline_of_equation_36(device):
    spline = papers.logistic_spline()
    assert spline.error == pytest.approx(0.0379, abs=5e-4)
    eta = torch.linspace(-8, 8, 1601, dtype=torch.float64, device=device)
    values = torch.stack([spline(eta.new_zeros(1), level) for level in eta])
    curved = eta[1:-1][values.diff(n=2) > 1e-9]
    assert curved[[0, -1]].tolist() == pytest.approx([-2.77, 2.77], abs=0.03)
