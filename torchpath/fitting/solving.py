"""`solve`: the solution at one λ, differentiable through its optimality conditions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError, Stop
from ..losses.base import Loss, objective_of, shards_of
from ..penalties.base import Penalty
from ..results.solution import Solution, State, state_of
from ..runtime.notices import warn
from ..runtime.state import full_precision
from ..solvers.failures import public_errors
from ..solvers.implicit import implicit
from ..solvers.minima import finest, minimum, with_size
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem
from ..solvers.systems import WarmStart
from . import binding
from .progress import iterations_shown
from .tracing import trace


def solve(
    loss: Loss,
    penalty: Penalty | None = None,
    lam: float | Tensor | None = None,
    *,
    size: int | None = None,
    start: Solution | None = None,
    progress: bool = True,
    on_short: Callable[[str], None] | None = None,
) -> Solution:
    """Solve one loss at a λ or a size. `on_short` replaces the warning of a size out of reach."""
    penalty = binding.checked(loss, penalty)
    if size is not None:
        if lam is not None:
            raise InputError("give lam or size, not both")
        size = inputs.count("size", size, 0)
        found, shortfall = _with_size(loss, penalty, size, start, progress)
        if shortfall and on_short is not None:
            on_short(shortfall)
        elif shortfall:
            warnings.warn(shortfall, stacklevel=3)
        if not _differentiable(loss, penalty, None):
            return found
        lam = found.lam
        start = found

    level = inputs.number("lam", lam)
    wanted = _differentiable(loss, penalty, lam)
    with full_precision(grad=wanted), shards_of(loss).together(), public_errors():
        problem = binding.bind(objective_of(loss), penalty)
        objective = problem.objective
        flat = problem.penalty
        descends = problem.descends
        if wanted and not (
            descends
            and flat.convex
            and not (problem.terms.by_user or objective.original or objective.shards)
        ):
            raise InputError(
                "solve has no gradient for LAR, SCAD, MCP, your own penalty, estimating equations, "
                "splines, piecewise linear losses or sharded rows; detach the inputs or use "
                "torch.no_grad()"
            )
        if not descends:
            return trace(loss, penalty, lambda_min=level, progress=False).at(level)
        with torch.no_grad(), iterations_shown(problem, "solving", progress):
            node = minimum(problem, level, *_translated(problem, start))
        x = implicit(problem, node, level if lam is None else lam) if wanted else None
        return Solution(
            State(node, problem.parametrization, problem.terms, problem, problem.warm_start), x
        )


def _differentiable(loss: Loss, penalty: Penalty, lam: Any) -> bool:
    parts = chain(*(vars(module).values() for module in loss.modules()), vars(penalty).values())
    return records(*loss.parameters(), *loss.buffers(), *parts, lam)


def records(*values: Any) -> bool:
    """Whether autograd is on, and follows any of the values."""
    recording = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    return recording and any(isinstance(t, Tensor) and t.requires_grad for t in values)


@full_precision()
def _with_size(
    loss: Loss, penalty: Penalty, size: int, start: Solution | None, progress: bool
) -> tuple[Solution, str | None]:
    """The solution of at most `size` terms, and why it has fewer if it has."""
    with shards_of(loss).together(), public_errors():
        problem = binding.bind(objective_of(loss), penalty)
        noun = require_size(problem, size)
        guess = _translated(problem, start)[0]
        if not problem.descends:
            path = trace(loss, penalty, max_active=size, progress=False)
            found = path.with_size(min(size, int(path.sizes.max())))
            stop = path.stop
        else:
            if problem.terms.by_user and origin(problem)[0].lam == math.inf:
                raise InputError("no λ makes every coefficient zero under this penalty; give lam")
            guess = problem.admissible(guess) if guess and guess.lam else None
            with iterations_shown(problem, "solving", progress):
                node, stop = with_size(problem, size, guess, finest(problem))
            found = Solution(State(node, problem.parametrization, problem.terms, problem))
    if (count := problem.size(state_of(found).node)) > size:
        raise InputError(f"size is {size}, but {count} {noun} are unpenalised and always active")
    return found, _shortfall(count, size, noun, found.lam, stop)


def require_size(problem: Problem, size: int) -> str:
    """What a size counts, if the problem has so many."""
    noun = problem.terms.noun(problem.parametrization)
    if (most := problem.candidates) < size:
        raise InputError(f"size is {size}, but this problem has only {most} {noun}")
    return noun


def warn_if_short(count: int, size: int, noun: str, lam: float, stop: Stop) -> None:
    if shortfall := _shortfall(count, size, noun, lam, stop):
        warn(shortfall)


def _shortfall(count: int, size: int, noun: str, lam: float, stop: Stop) -> str | None:
    if count >= size:
        return None
    reasons = {
        Stop.MAX_ACTIVE: "several enter together just below",
        Stop.LAMBDA_MIN: "the rest stay at zero",
    }
    return (
        f"only {count} of the {size} {noun} asked for are active at λ = {lam:.3g}: "
        f"{reasons.get(stop, stop.value)}"
    )


def _translated(problem: Problem, start: Solution | None) -> tuple[Node | None, WarmStart | None]:
    """A solution of another problem, in the coordinates of this one."""
    if start is None:
        return None, None
    if not isinstance(start, Solution):
        raise InputError(f"start must be a Solution, not {type(start).__name__}")
    old = state_of(start)
    new = problem.parametrization
    device = problem.objective.device
    if type(old.parametrization) is not type(new) or old.parametrization.size != new.size:
        raise InputError(
            f"start has coefficients of shape {tuple(start.coef.shape)}, unlike this loss"
        )
    x = new.encode(start.coef.to(device), start.intercept.to(device))
    return Node.of(start.lam, x), old.warm_start
