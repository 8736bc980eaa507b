"""Some of the draws of `make stress`, in which features meet."""

import meetings
import pytest
import routes

from torchpath.objectives import plan
from torchpath.solvers import route

# A linear program that rounding takes past a bound, one that is empty at every λ, and a kernel
# that returns float64 in a float32 pass.
RARE = [2530, 2453, 3553]


@pytest.mark.parametrize("seed", [*range(60), *RARE])
def test_a_draw_is_right_or_refused_for_a_known_reason(seed):
    outcome, description = meetings.judge(seed)
    assert outcome in ("exact", "refused"), description


def test_every_threshold_and_route_exists():
    assert all(routes.places(name) for name in [*routes.THRESHOLDS, *routes.ROUTES])
    with pytest.raises(LookupError, match="is gone"):
        routes.places("objectives.plan:NO_SUCH_NAME")


def test_a_threshold_is_lowered_wherever_it_was_imported_and_then_restored():
    before = plan.WIDE_GRAPH
    with routes.lowered({"objectives.plan:WIDE_GRAPH": 3}):
        assert plan.WIDE_GRAPH == route.WIDE_GRAPH == 3
    assert plan.WIDE_GRAPH == route.WIDE_GRAPH == before
