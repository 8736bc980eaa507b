"""Choose the parts that solve a problem. docs/how-it-works.md has the same choice as a table."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..objectives.graphical import GraphObjective
from ..objectives.linear import LinearObjective
from ..objectives.plan import WIDE_GRAPH, Smoothness, plan, window_length
from ..penalties.l1 import L1
from ..penalties.proximal import Proximal
from .checks.edges import ListedEdges
from .checks.full_pass import FullPass
from .continuation import Continuation, Route
from .grid import Targets
from .methods.graph_newton import GraphNewton
from .methods.newton import Newton
from .methods.proximal import ProximalNewton
from .methods.window import WINDOW, GramWindow, Window
from .nodes import Node
from .parts import Method
from .problem import Problem
from .screening import screens
from .sizes import bracket, knots


def route(problem: Problem, targets: Targets = ()) -> Route:
    """The route to some targets. With none, it is the route to one positive λ at a time."""
    if isinstance(problem.penalty, Proximal):
        return Route((ProximalNewton(problem),), FullPass(problem), bracket.search)
    if is_wide_graph(problem) and all(lam > 0 for lam, _ in targets):
        return Route((GraphNewton(problem),), ListedEdges(problem), knots.search)

    newton = Newton(problem)
    methods: tuple[Method, ...] = (newton,)
    if suits_windows(problem, targets):
        shape = problem.objective.shape(problem.coordinates)
        if screens(problem, by_knots=False) or window_length(shape) > 1:
            methods = Window(problem), newton
        elif plan(shape).gram:  # Here a copy of the features for each window would cost too much.
            methods = GramWindow(problem, newton), newton
    return Route(methods, FullPass(problem), bracket.search, problem.shortlisted)


def continuation(
    problem: Problem, start: Node, gradient: Tensor, earlier: Sequence[Node] = ()
) -> Continuation:
    """The loop that solves one positive λ after another, from `start` and its whole gradient."""
    chosen = route(problem)
    chosen.check.begin(start, gradient)
    return Continuation(problem, chosen, start, earlier)


def is_wide_graph(problem: Problem) -> bool:
    objective = problem.objective
    wide = isinstance(objective, GraphObjective) and len(objective.covariance) >= WIDE_GRAPH
    return wide and not isinstance(problem.penalty, Proximal)


def suits_windows(problem: Problem, targets: Targets) -> bool:
    objective = problem.objective
    penalty = problem.penalty
    if not (isinstance(objective, LinearObjective) and isinstance(penalty, L1)):
        return False
    plain = objective.outputs == 1 and objective.coupling is None and not objective.collinear
    smooth = objective.smoothness in (Smoothness.SMOOTH, Smoothness.QUADRATIC)
    convex = penalty.convex and penalty.minimises and not objective.bounded_domain
    enough = sum(wanted for _, wanted in targets) >= WINDOW.least_points
    return plain and smooth and convex and enough and not problem.shortlisted
