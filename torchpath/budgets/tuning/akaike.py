"""Choose the λ of a lasso by Akaike's criterion, for a loss that has no rows to hold out."""

from __future__ import annotations

from ..lasso import LassoPath
from .early_stopping import EarlyStopping
from .lasso import LassoChoice


def least_aic(path: LassoPath, most: int) -> LassoChoice:
    """The search is given up beyond `most` terms. The loss must know its number of rows."""
    problem = path.problem
    sample = problem.objective.sample
    assert sample is not None
    nat = sample.observations / (sample.total * sample.effective_rows)

    stopping = EarlyStopping(1, nat)
    complete = True
    for node in path:
        stopping.improves(problem.value(node) + nat * problem.size(node))
        if stopping.should_stop:
            break
        if problem.size(node) > most:
            complete = False
            break
    return LassoChoice(stopping.best, complete)
