"""Budgets on a network's features, where dead units can leave fewer terms than were asked for."""

from __future__ import annotations

from collections.abc import Callable

from ..errors import InputError
from ..losses.base import Loss, objective_of, unwrapped
from ..penalties.base import Penalty
from ..results.solution import Solution
from ..runtime.state import full_precision
from . import binding


@full_precision()
def largest_size(loss: Loss, penalty: Penalty | None, per_output: bool) -> int:
    """The number of terms that `sparsify` can choose. A dead unit is not one of them."""
    objective = objective_of(unwrapped(loss))
    count = binding.bind(objective, binding.checked(loss, penalty)).candidates
    shared_centres = objective.parametrization.is_kernel and penalty is None
    outputs = getattr(unwrapped(loss), "outputs", 1)
    return count // outputs if per_output or shared_centres else count


def within_size(
    fit: Callable[[int], Solution], loss: Loss, penalty: Penalty | None, size: int, per_output: bool
) -> Solution:
    """`fit(size)`, or the fit with every term if there are fewer."""
    try:
        return fit(size)
    except InputError:  # Counting the terms takes a pass over the rows, so it waits until now.
        largest = largest_size(loss, penalty, per_output)
        if size <= largest:
            raise
    return fit(largest)
