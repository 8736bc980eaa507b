"""Let the rows choose a budget's shrinkage, on models that have no budget.

A sparse model's own terms have seen every row, so leaving rows out of it would be too hopeful.
The rows judge a ridge fit and a lasso instead, and the best mixture of the two becomes a teacher.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.factors import Indefinite
from ..losses.base import Loss
from ..losses.graphical import GaussianGraphical
from ..objectives.linear import LinearObjective
from ..objectives.plan import Smoothness, plan
from ..solvers.nodes import Node
from ..solvers.problem import Problem, nonempty
from . import graphs, ridge
from .greedy import matching_pursuit
from .lasso import LassoPath
from .rows import Rows, counted_rows
from .teacher import Teacher, Turning, Unseen, blend

_PLENTY = 100
"""With so many rows for each weight a model cannot fit noise, and needs no teacher."""
_CHEAP_FLOPS = 1e8
"""Even then it gets one if a Hessian of all the columns costs under this."""
_MAX_ENTRIES = 2**25
"""The most entries of X (256 MB) that the dense teacher copies."""
_MAX_COMPONENTS = 2048
_MAX_PASS_FLOPS = 3e9
"""The most that a pass of the dense teacher may cost. It makes a hundred or more."""
_FREE_SCALE = 30.0
"""An unpenalised column is made this much larger, so that the ridge hardly holds it."""
_TRIAL_TERMS = 100
"""A lasso that trails the ridge is given up at so many weights, or at three for each output."""
_FAR_BEHIND = 1.0
"""A lasso whose risk is higher than the ridge's by this share would only blur it."""
_OPTIMISM = 0.25
"""Leave-one-out flatters a lasso by about this share of its weights for each row, at first."""
_MOST_USED = 0.9
"""Beyond this many weights for each row, a lasso is held to be flattered no more."""
_MAX_TERMS = 2000
"""A lasso whose risk still falls at so many weights is given up."""
_MANY_CANDIDATES = 200_000
"""With so many candidates each solve is costly, so a teacher stays near the size of the budget."""
_MAX_HELD_OUT_VARIABLES = 500
"""A wider graph's lasso is judged by Akaike's criterion, which needs no second path."""


class Tuning(NamedTuple):
    """What the rows have chosen."""

    teacher: Teacher | None = None
    rival: Tensor | None = None
    """Coordinates, best first, of which any number are a support that is worth a try."""


def tuned(loss: Loss, path: LassoPath, spread: Tensor | None, weights: int) -> Tuning:
    """The tuning for models of up to so many `weights`, on columns with the variances `spread`."""
    objective = path.problem.objective
    if objective.sample is None or not weights:
        return Tuning()
    if isinstance(objective, LinearObjective):
        return _linear(Rows(objective), path, spread, weights)
    most = max(3 * weights, _MAX_TERMS if path.problem.count < _MANY_CANDIDATES else 0)
    if isinstance(loss, GaussianGraphical) and _can_hold_out(loss, path.problem):
        return Tuning(_held_out_graph(loss, path, most))
    return Tuning(_by_akaike(path, most))


def _linear(rows: Rows, path: LassoPath, spread: Tensor | None, weights: int) -> Tuning:
    problem = path.problem
    objective = rows.objective
    cheap = objective.rows * objective.design.count**2 * objective.outputs <= _CHEAP_FLOPS
    if rows.count >= _PLENTY * weights and not cheap:
        return Tuning()

    dense = _dense(problem, rows, spread)
    sparse = _sparse(path, rows, dense, weights)
    if dense and sparse and sparse.risk > dense.risk + _FAR_BEHIND * abs(dense.risk):
        sparse = None
    teacher = blend(dense, sparse) if dense and sparse else dense or sparse
    least_squares = objective.smoothness is Smoothness.QUADRATIC and objective.outputs == 1
    pursuit = matching_pursuit(problem, rows, weights) if least_squares else None
    if pursuit is None:
        return Tuning(teacher)
    better = teacher is None or pursuit.teacher.risk < teacher.risk
    if better and pursuit.terms and objective.ridge is None:
        teacher = pursuit.teacher
    return Tuning(teacher, pursuit.order)


def _dense(problem: Problem, rows: Rows, spread: Tensor | None) -> Teacher | None:
    """The ridge teacher, unless it costs too much."""
    objective = rows.objective
    design = objective.design
    outputs = objective.outputs
    candidates = (problem.allowed & (problem.terms.term >= 0)).view(-1, outputs)
    features = candidates.any(1).nonzero()[:, 0]
    rank = len(features) if objective.shards else min(len(features), objective.rows)
    affordable = objective.rows * len(features) <= _MAX_ENTRIES and rank <= _MAX_COMPONENTS
    if not (rank and affordable and objective.rows * rank * outputs <= _MAX_PASS_FLOPS):
        return None

    free = (problem.terms.weights == 0).view(-1, outputs)[features].all(1)
    scale = torch.where(free, _FREE_SCALE, 1.0).double()
    if spread is not None:
        scale *= spread[features * outputs].rsqrt().nan_to_num(posinf=0.0)
    dtype = ridge.precision(rows, rank)
    columns = design.select(features).tile(slice(None), dtype).mul_(scale[:, None].to(dtype))
    components = ridge.principal_components(columns, rows)
    del columns
    found = ridge.best_ridge(components, rows, polling(problem)) if len(components.scores) else None
    if found is None:
        return None

    # The loss's own ridge supplies part of the shrinkage already.
    missing = 1.0
    if objective.ridge is not None and objective.coupling is None:
        missing = max(0.0, 1 - float(objective.ridge * scale.square().median()) / found.ridge)
    table = found.gradient.new_zeros(design.count, outputs)
    table[features] = found.gradient * (missing / scale.where(scale > 0, 1.0))[:, None]
    return Teacher(table.view(-1), found.risk, found.unseen)


def _sparse(path: LassoPath, rows: Rows, dense: Teacher | None, weights: int) -> Teacher | None:
    """The lasso that leave-one-out likes best. None if it would have to go too far to tell."""
    problem = path.problem
    objective = rows.objective
    if plan(objective.shape(problem.allowed.nonzero()[:1, 0])).streamed:
        return None
    trial = max(_TRIAL_TERMS, 3 * objective.outputs)
    most = min(_MAX_TERMS, max(3 * weights, 3 * trial))
    turning = Turning(patience=2)
    best = None
    for node in path:
        size = len(node.support())
        if size > 2 * most:
            break
        with suppress(Indefinite):
            eta, hidden = _left_out(rows, node)
            risk = rows.risk(eta) + hidden
            if turning.improves(risk + abs(risk) * _optimism(size, rows)):
                best = node, eta
        trails = best is not None and size > trial and _trails(best[1], dense)
        if turning.has_turned or trails or size > most:
            break
    if best is None or (dense is None and size > most and not turning.since_least):
        return None
    node, eta = best
    unseen = Unseen(rows, slice(None), eta)
    return Teacher(problem.gradient(node), rows.risk(eta), unseen)


def _optimism(size: int, rows: Rows) -> float:
    """The share by which leave-one-out may flatter a lasso. It takes the active set as given,
    which fails ever more as the weights use up the rows."""
    used = min(size / (rows.count * rows.objective.outputs), _MOST_USED)
    return _OPTIMISM * used / (1 - used) ** 2


def _trails(eta: Tensor, dense: Teacher | None) -> bool:
    """Whether some left-out predictions of all the rows are worse than the dense teacher's."""
    if dense is None or dense.unseen is None:
        return False
    return dense.unseen.rows.risk(eta[dense.unseen.which]) > dense.risk


def _left_out(rows: Rows, node: Node) -> tuple[Tensor, float]:
    """`Rows.left_out` for a lasso, whose active set is taken to stay as it is."""
    objective = rows.objective
    outputs = objective.outputs
    features, place = (nonempty(node.index) // outputs).unique(return_inverse=True)
    columns = objective.design.columns(features)
    coef = columns.new_zeros(outputs, len(features))
    coef[node.index % outputs, place[: len(node.index)]] = node.values
    eta = (coef @ columns).T
    curvatures = rows.curvatures(eta)
    is_intercept = features == objective.design.raw.count
    prior = torch.zeros_like(coef[0])
    if objective.ridge is not None and objective.coupling is None:
        prior = 2 * objective.ridge * ~is_intercept
    leverages = []
    for output in range(outputs):
        own = (coef[output] != 0) | is_intercept
        leverages.append(
            ridge.leverage(columns[own], curvatures[:, output], prior[own].diag(), rows)
        )
    return rows.left_out(eta, torch.stack(leverages, 1))


def _least_risk(path: LassoPath, risk: Callable[[Node], float], most: int) -> Node | None:
    """The solution at which the risk turns up. None if it is still falling past `most` terms."""
    turning = Turning(patience=1)
    best = None
    for node in path:
        if turning.improves(risk(node)):
            best = node
        if turning.has_turned:
            break
        if path.problem.size(node) > most:
            return None
    return best


def _lasso_teacher(problem: Problem, node: Node | None) -> Teacher | None:
    if node is None:
        return None
    return Teacher(problem.gradient(node), math.nan)


def _by_akaike(path: LassoPath, most: int) -> Teacher | None:
    """The lasso of least AIC, for a likelihood whose rows cannot be left out."""
    problem = path.problem
    assert problem.objective.sample is not None
    sample = problem.objective.sample
    total = sample.total * counted_rows(problem.objective) / sample.observations
    best = _least_risk(path, lambda node: problem.value(node) + problem.size(node) / total, most)
    return _lasso_teacher(problem, best)


def _can_hold_out(loss: GaussianGraphical, problem: Problem) -> bool:
    if loss.weights is None or problem.objective.shards or problem.objective.indefinite:
        return False
    return loss.size <= _MAX_HELD_OUT_VARIABLES and int((loss.weights > 0).sum()) >= 10


def _held_out_graph(loss: GaussianGraphical, path: LassoPath, most: int) -> Teacher | None:
    """The graphical lasso whose λ is best for a held-out fifth of the rows."""
    part, risk = graphs.held_out(loss, path.problem)
    best = _least_risk(LassoPath(part, most), risk, most)
    if best is None:
        return None
    # The best λ falls with the root of the number of rows.
    return _lasso_teacher(path.problem, path.at(best.lam * math.sqrt(0.8)))


def polling(problem: Problem) -> Callable[[], None]:
    """A function that tells whoever watches `problem` of one more step. They may raise."""

    def poll() -> None:
        if problem.counts.poll is not None:
            problem.counts.poll(0.0)

    return poll
