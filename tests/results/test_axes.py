"""The axes of pictures."""

from itertools import pairwise

import pytest
from problems import make_case

import torchpath as tp


@pytest.mark.parametrize("ratio", [0.9, 0.3, 0.05, 1e-4])
def test_the_labels_of_a_logarithmic_axis_stay_apart(ratio):
    ax = tp.trace(make_case("Logistic").loss(), lambdas=8, lambda_min_ratio=ratio).plot()
    ax.figure.canvas.draw()
    low, high = sorted(ax.get_xlim())
    shown = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    spans = sorted(tuple(t.get_window_extent().intervalx) for t in shown if t.get_text())
    assert len(spans) >= 2
    assert all(left[1] < right[0] for left, right in pairwise(spans))
