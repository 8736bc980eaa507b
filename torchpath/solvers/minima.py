"""The minima of a problem: at some λ, at one, or with a given size. Start reading here."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import torch

from ..errors import Halt, PathError, Stop
from ..linalg.factors import Indefinite
from ..objectives.plan import Smoothness, plan
from ..runtime.state import unrecorded
from .continuation import Continuation
from .descent import minimise
from .grid import ACCURACY, SizeLimit, Targets, with_waypoints
from .nodes import Node
from .origin import above, origin
from .problem import Problem
from .route import continuation as continuation
from .route import is_wide_graph, route
from .shortlist import Shortlists
from .systems import WarmStart
from .working_set import working_set

SOLVE_ACCURACY = 1e-10
"""The violation, over λ, that is allowed in a solution at one λ."""


@dataclass(frozen=True)
class MinimaSettings:
    search_ratio: float = 0.7
    """A search for a size lowers λ by this factor at each step, in which a support seldom
    doubles."""
    search_depth: float = 1e-6
    """The search ends at this share of the first knot, below which rounding decides what enters."""
    warm_set_ratio: float = 1.25
    """A warm start's working set is reused if it is at most this many times its support, plus the
    spares. A larger one costs more than a new Hessian."""
    warm_set_spares: int = 96
    """The spare coordinates that any working set may have, and which therefore do not count."""


MINIMA = MinimaSettings()


def follow(
    problem: Problem,
    start: Node | None,
    targets: Targets,
    accuracy: float,
    limit: SizeLimit | None = None,
) -> Iterator[Node]:
    """The minimum at each wanted target, from `start` or from the origin."""
    chosen = route(problem, targets)
    if start is None or not (chosen.shortlisted or chosen.check.begin(start)):
        start, gradient = origin(problem, lambda first: targets[-1][0], limit)
        chosen.check.begin(start, gradient)
        higher = [lam for lam, wanted in targets if wanted and lam >= start.lam]
        yield from (replace(above(problem.terms, start, lam), knot=True) for lam in higher)
        targets = [target for target in targets if target[0] < start.lam]

    steps = with_waypoints(start.lam, targets)
    if chosen.shortlisted:
        yield from Shortlists(problem).follow(start, steps, accuracy, limit)
        return
    solver = Continuation(problem, chosen, start)
    for node in solver.follow(steps, accuracy, limit):
        problem.warm_start = solver.method.warm_start() if len(targets) == 1 else None
        yield node


def minimum(
    problem: Problem, lam: float, start: Node | None, warm: WarmStart | None = None
) -> Node:
    """The minimum at one λ. `start` and `warm` may come from any like problem."""
    node = None if start is None else problem.admissible(replace(start, lam=lam))
    if node is not None and warm is not None and _suits(problem, node, warm):
        # The old Hessian may mislead, and then the search below starts afresh.
        with suppress(Halt, PathError, Indefinite):
            node, optimal = next(unrecorded(_resumed(problem, node, warm), problem.closed_form))
            if optimal:
                return node
    try:
        nodes = follow(problem, node, [(lam, True)], finest(problem))
        return next(unrecorded(nodes, problem.closed_form))
    except (Halt, PathError, Indefinite) as error:
        if start is not None:  # It can lie so far out that the loss has no curvature left there.
            return minimum(problem, lam, None)
        reason = str(error) or Stop.NOT_CONVEX.value
        raise PathError(f"there is no solution at λ = {lam:g}: {reason}") from None


def finest(problem: Problem) -> float:
    """The accuracy of a single solution. Where each digit takes several passes, it is a grid's."""
    shape = problem.objective.shape(problem.allowed.view(torch.uint8).argmax()[None])
    return ACCURACY if plan(shape).streamed else SOLVE_ACCURACY


def _suits(problem: Problem, start: Node, warm: WarmStart) -> bool:
    # A quadratic is known by its Hessian alone, so it cannot do with an old one.
    smooth = problem.objective.smoothness is Smoothness.SMOOTH
    if problem.terms.by_user or not (start.lam and problem.penalty.convex and smooth):
        return False
    tight = (
        len(warm.index) <= MINIMA.warm_set_ratio * len(start.index) + MINIMA.warm_set_spares
        and warm.hessian is not None
    )
    here = warm.x.device == start.values.device
    return tight and here and bool(problem.allowed[warm.index].all())


def _resumed(problem: Problem, start: Node, warm: WarmStart) -> Iterator[tuple[Node, bool]]:
    """The minimum on the old working set, and whether it is that of the whole problem."""
    lam = start.lam
    index = warm.index
    x = start.on(warm.index)
    work = working_set(problem, index, lambda loss: loss.at(x), previous=replace(warm, x=x))
    found = minimise(work, work.solver.anchor, lam, SOLVE_ACCURACY)
    node = work.solution(lam, found.x)
    outside = problem.allowed.index_fill(0, index, False)
    # The old Hessian's units say nothing of this problem's rounding, so none is allowed for.
    allowed = work.tolerance.allowed(10 * SOLVE_ACCURACY * lam, 0)
    optimal = bool((work.penalty.violation(found.x, found.gradient, lam) <= allowed).all())
    if optimal and outside.any():
        violation = problem.penalty.violation(node.dense(len(outside)), found.certified()[1], lam)
        optimal = bool((violation[outside] <= 0).all())
    problem.warm_start = work.solver.carry(index).portable()
    yield node, optimal


def with_size(
    problem: Problem, size: int, start: Node | None, accuracy: float, end: float | None = None
) -> tuple[Node, Stop]:
    """The least penalised solution before `size` is exceeded, and why the search ended there.

    Given an `end`, it is looked for between there and `start`, a solution within that size.
    Otherwise `start` is any guess.
    """
    limit = SizeLimit(size, problem.size)
    guessed = start is not None and end is None
    wide = is_wide_graph(problem)
    found = start or origin(problem, lambda first: MINIMA.search_depth * first, limit)[0]
    if guessed and problem.size(found) < size and not (wide or problem.shortlisted):
        # The guess may be the end of a search that fell short. Each would go deeper than the last.
        end = MINIMA.search_depth * origin(problem)[0].lam or None
    end = MINIMA.search_depth * found.lam if end is None else end
    count = (
        math.ceil(math.log(max(end / found.lam, MINIMA.search_depth), MINIMA.search_ratio))
        if found.lam > end
        else 0
    )
    points = [(found.lam * MINIMA.search_ratio**i, False) for i in range(not guessed, count)] + [
        (end, True)
    ]
    if start is None and not (problem.terms.by_user or wide):
        # Where many terms start near their bound, a whole step would let in far too many.
        entry = (problem.termwise.entry_lambda(origin(problem)[1]) * problem.allowed).unique()
        if len(entry) > size + 1 and found.lam > (lam := float(entry[-size - 2])) > points[0][0]:
            points.insert(0, (lam, False))
    nodes = follow(problem, start, points, accuracy, limit)
    try:
        for node in unrecorded(nodes, problem.closed_form):
            found = node
    except Halt as halt:
        return found, halt.stop
    return found, Stop.LAMBDA_MIN


def kkt(problem: Problem, node: Node) -> float:
    """The largest violation over λ; at λ = 0, over the first knot."""
    if node.kkt is not None:
        return node.kkt
    return problem.violation(node) / (node.lam or origin(problem)[0].lam or 1.0)
