"""`trace`: choose a tracker for a loss and a penalty, and run it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from . import binding, inputs
from .errors import InputError, PathError, Stop
from .linalg.factors import Indefinite
from .losses.base import Loss
from .nodes import Node
from .path import Path
from .penalties.base import Penalty
from .problem import Problem
from .readouts import KernelReadout
from .recorder import Recorder
from .solution import Solution
from .state import full_precision, unrecorded
from .trackers import grid, newton
from .trackers.curved import Curved
from .trackers.linear import Linear, PiecewiseQuadratic
from .trackers.subproblem import GRID_ADVICE, Step, Subproblem


def trace(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    lambda_min: float | None = None,
    lambda_min_ratio: float | None = None,
    lambdas: inputs.Data = None,
    max_active: int | None = None,
    max_knots: int | None = None,
    stop: Callable[[Solution], Any] | None = None,
    integrator: str = "auto",
    start: Path | None = None,
    progress: bool = True,
) -> Path:
    """The solutions of min loss(β) + λ·penalty(β) for every λ, from the first knot down.

    Args:
        penalty: by default `Lasso()`.
        lambda_min, lambda_min_ratio: where to end, outright or as a share of the first knot. By
            default the path goes on to 0, or as far as the mathematics allows.
        lambdas: a count or a sequence. Solve at these λ only, and skip the knots between them. A
            count is log-spaced, by default down to 1e-3 of the first knot (1e-2 for wide data).
        max_active: end before more features, groups or edges than this are active.
        max_knots: end at this many knots or grid points.
        stop: sees the solution at each knot as it is found, and ends the path by returning true.
        integrator: "ode" integrates every segment with torchdiffeq; "auto" jumps to near events.
        start: a path of the same loss, to be continued from its end with its own penalty.
        progress: whether a run of over two seconds shows a bar.

    Raises:
        InputError: for an argument that cannot be used.
        PathError: on a numerical failure or a lack of memory. Its `.path` is the valid part, and so
            is that of any other exception that ends a trace, KeyboardInterrupt included.
    """
    penalty, given = binding.checked(loss, penalty), penalty
    inputs.choice("integrator", integrator, ("auto", "ode"))
    if stop is not None and not callable(stop):
        raise InputError(f"stop must be a function of a Solution, not {stop!r}")
    max_active = None if max_active is None else inputs.count("max_active", max_active, 0)
    max_knots = None if max_knots is None else inputs.count("max_knots", max_knots, 1)
    extent = _Extent.of(lambda_min, lambda_min_ratio, lambdas)
    with full_precision(), loss._shards.together():
        if start is None:
            problem = binding.bind(loss._objective(), penalty)
        else:
            problem = _resumed(start, loss, given)
        if not problem.rule.convex and lambdas is None:
            extent = replace(extent, count=100)
        shape = _shape(problem, extent, integrator)
        nodes = [] if start is None or shape == "steps" else list(start._nodes)
        if start is not None and (start._record.shape == "grid") != (shape == "grid"):
            raise InputError("start: continue a grid with lambdas=, and a path of knots without")
        if start is not None and start._record.shape == "curved":
            shape = "curved"
        recorder = Recorder(problem, shape, max_active, max_knots, stop, progress, nodes)
        found = _nodes(recorder, extent, integrator, start)
        return _run(recorder, unrecorded(found, problem.objective.closed_form))


@dataclass(frozen=True)
class _Extent:
    """How far to go, and at which λ to solve."""

    lambda_min: float | None
    ratio: float | None
    count: int | None = None
    values: list[float] | None = None

    @classmethod
    def of(cls, lambda_min: Any, ratio: Any, lambdas: Any) -> _Extent:
        if lambda_min is not None and ratio is not None:
            raise InputError("give lambda_min or lambda_min_ratio, not both")
        lambda_min = None if lambda_min is None else inputs.number("lambda_min", lambda_min)
        ratio = None if ratio is None else inputs.number("lambda_min_ratio", ratio, 0, 1, "[]")
        if lambdas is None:
            return cls(lambda_min, ratio)
        if isinstance(lambdas, numbers.Integral):
            if 0 in (lambda_min, ratio):
                raise InputError("a log-spaced grid cannot reach 0; list the lambdas instead")
            return cls(lambda_min, ratio, inputs.count("lambdas", lambdas, 1))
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

    def resolve(self, first: float, top: float, wide: bool) -> tuple[float, list[float] | None]:
        """The last λ and the grid, given the first knot and where this trace starts."""
        if self.values is not None:
            return self.values[-1], self.values
        default = 0.0 if self.count is None else 1e-2 if wide else 1e-3
        ratio = default if self.ratio is None else self.ratio
        end = first * ratio if self.lambda_min is None else self.lambda_min
        if self.count is None:
            return end, None
        if end >= top or self.count == 1:
            return max(end, top), [max(end, top)]
        inner = (top * (end / top) ** (i / (self.count - 1)) for i in range(self.count - 1))
        return end, [*inner, end]


def _resumed(start: Path, loss: Loss, penalty: Penalty | None) -> Problem:
    if not isinstance(start, Path):
        raise InputError(f"start must be a Path, not {type(start).__name__}")
    problem = binding.attach(start, loss)
    if penalty is not None:
        units = penalty._bind(problem.readout, problem.objective.device)[1]
        same = all(
            torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b
            for a, b in zip(
                units.arguments.values(), problem.units.arguments.values(), strict=False
            )
        )
        if units.name != problem.units.name or not same:
            raise InputError("penalty differs from that of the path in start; leave it out")
    return problem


def _shape(problem: Problem, extent: _Extent, integrator: str) -> str:
    objective, rule = problem.objective, problem.rule
    if integrator == "ode" and objective.shape in ("spline", "polyhedral"):
        raise InputError("integrator='ode' needs a loss with continuous curvature; use 'auto'")
    if objective.shape == "polyhedral":
        return "steps"
    if extent.gridded and rule.minimises and objective.has_value:
        return "grid"
    if objective.shape == "spline" and (not rule.straight or objective.shards):
        cause = "rows spread over ranks" if rule.straight else f"penalty {problem.units.name}"
        advice = "pass lambdas=100 for a grid" if rule.minimises else "use a smooth loss"
        raise InputError(
            f"the knots of a piecewise quadratic loss cannot be followed with {cause}; {advice}"
        )
    straight = rule.straight and objective.shape != "smooth"
    return "linear" if straight and integrator == "auto" else "curved"


def _nodes(
    recorder: Recorder, extent: _Extent, integrator: str, start: Path | None
) -> Iterator[Node]:
    problem, shape = recorder.problem, recorder.shape
    wide = problem.objective.rank < problem.readout.size

    def ending(first: float, top: float | None = None) -> float:
        recorder.end, recorder.grid = extent.resolve(first, first if top is None else top, wide)
        return recorder.end

    if shape == "steps":
        ending(0.0)  # In case there is no first knot.
        yield from problem.polyhedral().nodes(ending)
        return
    origin, gradient = problem.origin
    last = origin if start is None else start._nodes[-1]
    end = ending(origin.lam, last.lam)
    if shape == "grid":
        assert recorder.grid is not None
        if start is None:
            recorder.nodes += [origin] * (origin.lam > recorder.grid[0])
            yield from problem.descend(None, recorder.grid, grid.ACCURACY)
        else:
            below = [lam for lam in recorder.grid if lam < last.lam]
            recorder.grid = [*start._lambdas, *below]
            yield from problem.descend(last, below, grid.ACCURACY)
        return
    if start is None:
        recorder.nodes.append(origin)
    if end >= last.lam or not problem.allowed.any():
        return
    _foresee(recorder, gradient)

    def track(sub: Subproblem, trail: list[Node], _: Node | None) -> Iterator[Step]:
        if shape == "curved":
            return Curved(sub, end, jump=integrator == "auto").steps(trail[-1])
        kind = PiecewiseQuadratic if problem.objective.shape == "spline" else Linear
        return kind(sub, end).steps(trail[-1])

    gradient = gradient if start is None else problem.gradient(last)
    yield from problem.screen(True, shape == "curved").nodes(track, [last], gradient)


def _foresee(recorder: Recorder, gradient: torch.Tensor) -> None:
    """Refuse or warn of a path whose active set is set to grow very large."""
    problem = recorder.problem
    # A kernel's columns are so alike that nearly all are under pressure and few ever enter.
    if isinstance(problem.readout, KernelReadout):
        return
    if recorder.max_active is None and recorder.max_knots is None and recorder.stop is None:
        pressed = int((problem.rule.pressure(gradient) * problem.allowed > recorder.end).sum())
        size = min(pressed, problem.objective.rank)
        inputs.require_memory("the active Hessian", size, 4, gradient.device, GRID_ADVICE)
        recorder.warn_if_long(size)


def _run(recorder: Recorder, nodes: Iterator[Node]) -> Path:
    try:
        try:
            stop = recorder.run(nodes)
        except Indefinite:
            stop = Stop.NOT_CONVEX
        except newton.Outside:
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
