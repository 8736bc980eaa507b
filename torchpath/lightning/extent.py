"""The callback's defaults for where a path ends, and for whether it uses knots or a grid."""

from __future__ import annotations

from typing import Any

from ..fitting.stopping import PastMinimum
from ..losses import GaussianGraphical
from ..losses.base import Loss, unwrapped
from ..objectives.plan import MANY_OUTPUTS
from ..penalties.base import Penalty
from ..penalties.group import Grouped
from ..results.criteria import CRITERIA

_END = 1e-2
"""The default end of a path, as a fraction of the first knot."""
_BUDGET_END = 1e-4
"""The end of a path when a size is given. The size is expected to stop the path sooner."""
_POINTS = 30
"""The points of the default grid."""
_FEW_COEFFICIENTS = 600
"""Most coefficients for which every knot is traced.

There is at least one knot per coefficient, so larger problems would take seconds.
"""
_FEW_ENTRIES = 1_000_000
"""Every knot is traced up to this many coefficients times rows."""
_EDGES_PER_VARIABLE = 5
"""A wide graph's default path is limited to this many edges per variable."""
_LEAST_EDGES = 3000
"""Up to this many edges, a graph is quick to solve however dense it is."""


def has_end(arguments: dict[str, Any]) -> bool:
    """Whether these arguments of `trace` set the end of the path."""
    listed = not isinstance(arguments.get("lambdas"), int | None)
    return listed or bool({"lambda_min", "lambda_min_ratio"} & set(arguments))


def trace_arguments(
    given: dict[str, Any], select: int | str, loss: Loss, penalty: Penalty | None, rows: int
) -> dict[str, Any]:
    """The user's arguments of `trace`, with defaults that suit the size of the problem."""
    arguments = dict(given)
    graphical = isinstance(loss, GaussianGraphical)
    outputs = getattr(unwrapped(loss), "outputs", 1)
    terms = loss.size * (loss.size - 1) // 2 if graphical else loss.size
    coefficients = terms * outputs

    entries = coefficients * (loss.size if graphical else rows)
    large = coefficients > _FEW_COEFFICIENTS or entries > _FEW_ENTRIES
    to_zero = 0 in (given.get("lambda_min"), given.get("lambda_min_ratio"))
    if large and not (to_zero or {"max_knots", "integrator"} & set(given)):
        arguments.setdefault("lambdas", _POINTS)

    end = _END
    if isinstance(select, int):
        arguments.setdefault("max_active", select)
        if select < (terms if isinstance(penalty, Grouped) else coefficients):
            end = _BUDGET_END
    if has_end(given):
        return arguments

    arguments["lambda_min_ratio"] = end
    # The last points would have most of the weights or edges, and take nearly all of the time.
    dense_graph = graphical and arguments.get("lambdas") is not None
    if dense_graph:
        # With redundant units, the criterion's minimum can be at a graph that takes hours to fit.
        arguments.setdefault("max_active", max(_LEAST_EDGES, _EDGES_PER_VARIABLE * loss.size))
    if select in CRITERIA and (outputs >= MANY_OUTPUTS or dense_graph):
        arguments.setdefault("stop", PastMinimum(str(select)))
    elif dense_graph and isinstance(select, str):
        # AIC approximates the held-out loss, and its graph is at least as dense as a stable one.
        arguments.setdefault("stop", PastMinimum("aic"))
    return arguments
