"""`trace`: choose a tracker for a loss and a penalty, and run it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .. import inputs
from ..errors import InputError, PathError, Stop
from ..linalg.factors import Indefinite
from ..linalg.shards import Shards
from ..losses.base import Loss, objective_of, shards_of
from ..objectives.base import Smoothness
from ..penalties.base import Penalty
from ..results.curve import Curve
from ..results.path import Path, curve_of
from ..results.record import Interpolation
from ..results.solution import Solution
from ..runtime.state import full_precision, unrecorded
from ..solvers import corrector, grid
from ..solvers.grid import SizeLimit
from ..solvers.minima import follow
from ..solvers.nodes import Node
from ..solvers.origin import origin as find_origin
from ..solvers.problem import Problem
from ..solvers.working_set import GRID_ADVICE, Factored, Step
from ..trackers.curved import Curved
from ..trackers.linear import PiecewiseQuadratic, Straight
from ..trackers.ode import ADAPTIVE_METHODS
from ..trackers.polyhedral import Polyhedral
from ..trackers.screening import Screen
from . import binding
from .recorder import Recorder

Rule = Callable[[Solution], Any]

_BYTES_PER_POINT = 2000
"""The least that a point of a path takes: a few tensors."""
_INTEGRATING = ("ode", *ADAPTIVE_METHODS)
"""The integrators that take every segment, straight ones too."""
_FIRST_LEG = 4
"""The points that are solved together before a rule can end the path. Each later leg doubles."""


def trace(
    loss: Loss,
    penalty: Penalty | None = None,
    lambda_min: float | None = None,
    lambda_min_ratio: float | None = None,
    lambdas: inputs.Data = None,
    max_active: int | None = None,
    max_knots: int | None = None,
    stop: Rule | None = None,
    integrator: str = "auto",
    start: Path | None = None,
    progress: bool = True,
    poll: Callable[[], None] | None = None,
) -> Path:
    """Trace one loss's path. `poll` is called at every node, and may end it by raising."""
    given = penalty
    penalty = binding.checked(loss, penalty)
    check_options(integrator=integrator, stop=stop, max_active=max_active, max_knots=max_knots)
    max_active, max_knots = (None if n is None else int(n) for n in (max_active, max_knots))
    extent = Extent.of(lambda_min, lambda_min_ratio, lambdas)
    if not isinstance(start, Path | None):
        raise InputError(f"start must be a Path, not {type(start).__name__}")
    before = None if start is None else curve_of(start)
    with full_precision(), shards_of(loss).together():
        limits = {"max_active": max_active, "max_knots": max_knots, "integrator": integrator}
        stop = _agree_across_ranks(shards_of(loss), stop, extent, before, limits)
        if before is None:
            problem = binding.bind(objective_of(loss), penalty)
        else:
            problem = binding.attach(before, loss, given)
        if lambdas is None and not (problem.penalty.has_knots and problem.penalty.convex):
            extent = Extent.of(lambda_min, lambda_min_ratio, 100)
        interpolation = _interpolation(problem, extent, integrator)
        nodes = (
            [] if before is None or interpolation is Interpolation.CONSTANT else list(before.nodes)
        )
        if before is not None and (before.record.interpolation is Interpolation.NONE) != (
            interpolation is Interpolation.NONE
        ):
            raise InputError("start: continue a grid with lambdas=, and a path of knots without")
        if before is not None and before.record.interpolation is Interpolation.CURVED:
            interpolation = Interpolation.CURVED
        recorder = Recorder(problem, interpolation, max_active, max_knots, stop, progress, nodes)
        if before is not None:
            recorder.earlier = before.record.statistics
        recorder.poll, recorder.default_end = poll, extent.default_end
        found = _nodes(recorder, extent, integrator, before)
        return _run(recorder, unrecorded(found, problem.closed_form))


def _agree_across_ranks(
    shards: Shards, stop: Rule | None, extent: Extent, before: Curve | None, limits: dict[str, Any]
) -> Rule | None:
    """Refuse arguments that would send the ranks different ways, and return this rank's rule.

    The ranks vote on `stop` at every knot, so one that has no rule gets one that never stops.
    """
    shards.require_same(
        lambdas=(extent.count, extent.values),
        lambda_min=(extent.lambda_min, extent.ratio),
        start=None if before is None else before.nodes[-1].lam,
        **limits,
    )
    if any(shards.gather(stop is not None)) and stop is None:
        return lambda solution: False
    return stop


def check_options(**options: Any) -> None:
    """Refuse those keyword arguments of `trace` that no loss could work with."""
    inputs.choice(
        "integrator", options.get("integrator", "auto"), ("auto", "newton", *_INTEGRATING)
    )
    if (stop := options.get("stop")) is not None and not callable(stop):
        raise InputError(f"stop must be a function of a Solution, not {stop!r}")
    for name, least in (("max_active", 0), ("max_knots", 1)):
        if options.get(name) is not None:
            inputs.count(name, options[name], least)
    Extent.of(*map(options.get, ("lambda_min", "lambda_min_ratio", "lambdas")))


@dataclass(frozen=True)
class Extent:
    """How far to go, and at which λ to solve."""

    lambda_min: float | None
    ratio: float | None
    count: int | None = None
    values: list[float] | None = None

    @classmethod
    def of(cls, lambda_min: Any, ratio: Any, lambdas: Any) -> Extent:
        if lambda_min is not None and ratio is not None:
            raise InputError("give lambda_min or lambda_min_ratio, not both")
        lambda_min = None if lambda_min is None else inputs.number("lambda_min", lambda_min)
        ratio = None if ratio is None else inputs.number("lambda_min_ratio", ratio, 0, 1, "[]")
        if lambdas is None:
            return cls(lambda_min, ratio)
        if isinstance(lambdas, numbers.Integral):
            if 0 in (lambda_min, ratio):
                raise InputError("a log-spaced grid cannot reach 0; list the lambdas instead")
            count = inputs.count("lambdas", lambdas, 1)
            cpu = torch.device("cpu")
            inputs.require_memory("lambdas", (count,), _BYTES_PER_POINT, cpu, "ask for fewer")
            return cls(lambda_min, ratio, count)
        values = inputs.dense("lambdas", lambdas, torch.device("cpu")).detach()
        if values.ndim != 1 or not len(values):
            raise InputError(f"lambdas must be a count or a sequence of values, not {lambdas!r}")
        inputs.require("lambdas", values, values >= 0, "λ cannot be negative")
        if lambda_min is not None or ratio is not None:
            raise InputError("lambdas lists its own end, so drop lambda_min and lambda_min_ratio")
        return cls(None, None, None, sorted(set(values.tolist()), reverse=True))

    @property
    def gridded(self) -> bool:
        return self.count is not None or self.values is not None

    @property
    def default_end(self) -> bool:
        return self.count is not None and self.lambda_min is None and self.ratio is None

    def resolve(
        self, first: float, top: float, wide: bool, weak_ridge: float = math.inf
    ) -> tuple[float, list[float] | None]:
        """The last λ and the grid, given the first knot and where this trace starts.

        A grid's default end is at most `weak_ridge`, the problem's `weak_ridge_lambda`.
        """
        if self.values is not None:
            return self.values[-1], self.values
        if top == math.inf:
            raise InputError(
                "no λ makes every coefficient zero under this penalty, so a grid has nowhere to "
                "start; list the values in lambdas="
            )
        default = 0.0 if self.count is None else 1e-2 if wide else 1e-3
        ratio = default if self.ratio is None else self.ratio
        end = first * ratio if self.lambda_min is None else self.lambda_min
        if self.count is None:
            return end, None
        if self.default_end:
            end = min(end, weak_ridge)
        if end >= top or self.count == 1:
            return max(end, top), [max(end, top)]
        inner = (top * (end / top) ** (i / (self.count - 1)) for i in range(self.count - 1))
        return end, [*inner, end]


def _interpolation(problem: Problem, extent: Extent, integrator: str) -> Interpolation:
    objective = problem.objective
    flat = problem.penalty
    if integrator in _INTEGRATING and objective.smoothness in (
        Smoothness.PIECEWISE_QUADRATIC,
        Smoothness.PIECEWISE_LINEAR,
    ):
        raise InputError(
            f"integrator={integrator!r} needs a loss with continuous curvature; use 'auto'"
        )
    if objective.smoothness is Smoothness.PIECEWISE_LINEAR:
        return Interpolation.CONSTANT
    if extent.gridded and flat.minimises and objective.has_value:
        return Interpolation.NONE
    if not flat.has_knots:
        raise InputError(
            f"penalty {problem.terms.name} needs a loss to minimise, which an estimating equation "
            "does not have; use Lasso or GroupLasso"
        )
    if objective.smoothness is Smoothness.PIECEWISE_QUADRATIC and (
        not flat.piecewise_linear or objective.shards
    ):
        cause = (
            "rows spread over ranks" if flat.piecewise_linear else f"penalty {problem.terms.name}"
        )
        advice = "pass lambdas=100 for a grid" if flat.minimises else "use a smooth loss"
        raise InputError(
            f"the knots of a piecewise quadratic loss cannot be followed with {cause}; {advice}"
        )
    piecewise_linear = flat.piecewise_linear and objective.smoothness is not Smoothness.SMOOTH
    straight = piecewise_linear and integrator not in _INTEGRATING
    return Interpolation.LINEAR if straight else Interpolation.CURVED


def _nodes(
    recorder: Recorder, extent: Extent, integrator: str, before: Curve | None
) -> Iterator[Node]:
    """The nodes of the path, from the tracker that its interpolation calls for."""
    if recorder.interpolation is Interpolation.CONSTANT:
        return _vertices(recorder, extent)
    if recorder.interpolation is Interpolation.NONE:
        return _grid_points(recorder, extent, before)
    return _knots(recorder, extent, integrator, before)


def _set_end(recorder: Recorder, extent: Extent, first: float, top: float) -> float:
    """Tell the recorder the last λ and the grid, given the first knot and the trace's first λ."""
    recorder.end, recorder.grid = _resolved(recorder.problem, extent, first, top)
    return recorder.end


def _resolved(
    problem: Problem, extent: Extent, first: float, top: float
) -> tuple[float, list[float] | None]:
    weak_ridge = problem.weak_ridge_lambda if extent.default_end else math.inf
    return extent.resolve(first, top, problem.objective.wide, weak_ridge)


def _vertices(recorder: Recorder, extent: Extent) -> Iterator[Node]:
    """The solutions of a linear program, between which the path jumps."""
    _set_end(recorder, extent, 0.0, 0.0)  # In case there is no first knot.
    tracker = Polyhedral(recorder.problem)
    yield from tracker.nodes(lambda first: _set_end(recorder, extent, first, first))


def _grid_points(recorder: Recorder, extent: Extent, before: Curve | None) -> Iterator[Node]:
    """The solutions at the λ of a grid."""
    problem = recorder.problem
    budget = None if recorder.max_active is None else SizeLimit(recorder.max_active, problem.size)
    # Shortlists solve all the points that they are given before they yield the first.
    in_legs = problem.shortlisted and (recorder.stop or recorder.max_knots) is not None

    def first_leg_end(first: float) -> float:
        end, lambdas = _resolved(problem, extent, first, first)
        return (lambdas or [end])[: _FIRST_LEG if in_legs else None][-1]

    origin = find_origin(problem, first_leg_end, budget)[0]
    node = None if before is None else before.nodes[-1]
    _set_end(recorder, extent, origin.lam, (node or origin).lam)
    assert recorder.grid is not None
    lambdas = recorder.grid
    if before is not None:
        lambdas = [lam for lam in lambdas if lam < before.nodes[-1].lam]
        recorder.grid = [*before.lambdas, *lambdas]
    elif math.inf > origin.lam > lambdas[0]:
        recorder.nodes.append(origin)

    leg = _FIRST_LEG if in_legs else len(lambdas)
    while lambdas:
        points = [(lam, True) for lam in lambdas[:leg]]
        yield from follow(problem, node, points, grid.ACCURACY, budget)
        node = recorder.nodes[-1]
        lambdas = lambdas[leg:]
        leg *= 2


def _knots(
    recorder: Recorder, extent: Extent, integrator: str, before: Curve | None
) -> Iterator[Node]:
    """Every knot of a continuous path, and the waypoints of its curved segments."""
    problem = recorder.problem
    problem.objective.expect_many_passes()
    origin, gradient = find_origin(problem)
    last = origin if before is None else before.nodes[-1]
    end = _set_end(recorder, extent, origin.lam, last.lam)
    if before is None:
        recorder.nodes.append(origin)
    if end >= last.lam or not problem.allowed.any():
        return
    _check_size(recorder, gradient)

    curved = recorder.interpolation is Interpolation.CURVED

    def track(work: Factored, node: Node) -> Iterator[Step]:
        if curved:
            return Curved(work, end, integrator).steps(node)
        pieces = problem.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC
        return (PiecewiseQuadratic if pieces else Straight)(work, end).steps(node)

    gradient = gradient if before is None else problem.gradient(last)
    yield from Screen(problem, curved).nodes(track, last, gradient)


def _check_size(recorder: Recorder, gradient: torch.Tensor) -> None:
    """Refuse or warn of a path whose active set is set to grow very large."""
    problem = recorder.problem
    if problem.objective.collinear:
        return
    if recorder.max_active is None and recorder.max_knots is None and recorder.stop is None:
        candidates = int(
            (problem.termwise.entry_lambda(gradient) * problem.allowed > recorder.end).sum()
        )
        size = min(candidates, problem.objective.rank)
        inputs.require_memory("the active Hessian", (size, size), 32, gradient.device, GRID_ADVICE)
        recorder.warn_if_long(size)


def _run(recorder: Recorder, nodes: Iterator[Node]) -> Path:
    try:
        try:
            stop = recorder.run(nodes)
        except Indefinite:
            stop = Stop.NOT_CONVEX
        except corrector.Outside:
            raise PathError("the loss's derivatives are not finite at the next point") from None
        except (MemoryError, torch.OutOfMemoryError) as error:
            raise PathError(f"the trace ran out of memory; {GRID_ADVICE}") from error
        except RuntimeError as error:
            if isinstance(error, torch.linalg.LinAlgError) or "allocate memory" in str(error):
                raise PathError(f"the trace failed: {error}") from error
            raise
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        vars(error)["path"] = recorder.path(Stop.INTERRUPTED if interrupted else Stop.FAILED)
        raise
    path = recorder.path(stop)
    if path is None:
        raise PathError(f"the path has no point: {stop.value}")
    return path
