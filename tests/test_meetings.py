"""A hundred of the draws of `make stress`, in which features meet."""

import meetings
import on_device
import pytest


@pytest.mark.parametrize("seed", range(100))
def test_a_draw_is_right_or_refused_for_a_known_reason(seed):
    outcome, description = meetings.judge(seed)
    if on_device.lacks_sparse(description):
        pytest.skip("the stand-in has no sparse tensors")
    assert outcome in ("exact", "refused"), description
