"""`sparsify`: the most accurate model that we can find with a given number of terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast, overload

import torch

from .. import inputs
from ..budgets import pursuit
from ..budgets.centres import Mover, movable
from ..budgets.selection import POOL, Selection, loose_path
from ..errors import InputError, Stop
from ..inputs.state import full_precision
from ..losses.base import Loss, objective_of, replaced, shards_of
from ..losses.linear_model import LinearModel, traits_of
from ..losses.spline import Spline
from ..objectives.linear import LinearObjective
from ..objectives.parametrization import KernelParametrization
from ..objectives.plan import Smoothness
from ..penalties.base import Penalty
from ..penalties.box import Box
from ..penalties.group import GroupLasso
from ..penalties.l1 import L1
from ..penalties.lasso import Lasso
from ..results.path import curve_of
from ..results.solution import Solution, State
from ..solvers.continuation import LOOSE
from ..solvers.grid import ACCURACY
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem
from ..trackers.refit import ridged_accuracy, takes_ridge
from . import binding
from .progress import iterations_shown
from .sizes import Shared, default_penalty
from .solving import require_size, warn_if_short
from .tracing import trace

_STARTING = 0.1
"""The accuracy of a pursuit that only starts the centres."""


@overload
def sparsify(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    size: int,
    per_output: bool = False,
    ridge: float | None = None,
    move: bool = True,
    progress: bool = True,
) -> Solution: ...
@overload
def sparsify(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    size: Sequence[int],
    per_output: bool = False,
    ridge: float | None = None,
    move: bool = True,
    progress: bool = True,
) -> list[Solution]: ...
def sparsify(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    size: int | Sequence[int],
    per_output: bool = False,
    ridge: float | None = None,
    move: bool = True,
    progress: bool = True,
) -> Solution | list[Solution]:
    """An accurate model with exactly `size` weights, groups, support vectors or edges.

    It takes the terms of a lasso three times as large, and prunes them between refits that have no
    penalty but a small ridge. The result has λ = 0, and no gradient. Its `kkt` certifies the
    weights, given the terms and any centres.

    Args:
        loss: what to fit.
        penalty: says what a term is, and gives any bounds and unpenalised features. By default
            `Lasso()`, or `GroupLasso()` for a kernel with several outputs, which share centres.
        size: a number, or a list of numbers for a list of models from one pass down the path.
        per_output: whether the size is a budget for each class or output.
        ridge: r adds r·‖β‖² to each refit, or r·βᵀKβ with a kernel. By default it is in the units
            of each column and falls with the number of rows.
        move: whether a kernel's centres may leave the training rows. They stay if the kernel is
            precomputed or has no gradient, or if the loss is piecewise linear.
        progress: whether a run of over two seconds shows a bar.
    """
    several = hasattr(size, "__iter__") and getattr(size, "ndim", 1) > 0
    sizes = [inputs.count("size", one, 0) for one in (cast(Any, size) if several else [size])]
    found = sparsified(loss, penalty, sizes, per_output, ridge, move, progress)
    return found if several else found[0]


@full_precision()
def sparsified(
    loss: Loss,
    penalty: Penalty | None,
    sizes: list[int],
    per_output: bool = False,
    ridge: float | None = None,
    move: bool = True,
    progress: bool = False,
    poll: Callable[[float], None] | None = None,
) -> list[Solution]:
    """`sparsify` for a list of sizes. `poll` is called at every iteration, and may raise."""
    checked = binding.checked(loss, penalty)
    ridge = None if ridge is None else inputs.number("ridge", ridge)
    if not sizes:
        raise InputError("size is an empty list; give at least one")
    loss = loss.loss if isinstance(loss, Spline) else loss  # A refit needs no approximation.
    with shards_of(loss).together():
        objective = objective_of(loss)
        kernel = objective.parametrization.is_kernel
        if penalty is None:
            checked = default_penalty(loss, Shared.SUPPORT_VECTORS, per_output)
        problem = binding.bind(objective, checked)
        problem.counts.poll = poll
        _check(problem, sizes, per_output, ridge)
        with iterations_shown(problem, "sparsifying", progress):
            if kernel:
                found = _kernel_models(
                    cast(LinearModel, loss), checked, problem, sizes, per_output, ridge, move
                )
            else:
                found = _models(loss, checked, problem, sizes, per_output, ridge)
            by_size = dict(zip(sorted(set(sizes)), found, strict=True))
    noun = problem.terms.noun(problem.parametrization)
    outputs = objective.outputs if per_output else 1
    for size, solution in by_size.items():
        warn_if_short(len(solution.active), size * outputs, noun, 0.0, Stop.LAMBDA_MIN)
    return [by_size[size] for size in sizes]


def _check(problem: Problem, sizes: list[int], per_output: bool, ridge: float | None) -> None:
    terms, outputs = problem.terms, problem.objective.outputs if per_output else 1
    if per_output and not isinstance(problem.penalty, L1):
        raise InputError(
            f"per_output counts single weights, which {terms.name} does not; use Lasso"
        )
    if ridge and not takes_ridge(problem):
        raise InputError("ridge does not apply to a piecewise linear loss or an equation")
    noun = require_size(problem, max(sizes) * outputs)
    forced = problem.allowed & (terms.term >= 0) & (terms.weights == 0)
    count = (
        int(forced.view(-1, outputs).sum(0).max())
        if per_output
        else len(terms.of(forced.nonzero()[:, 0]))
    )
    if count > min(sizes):
        raise InputError(
            f"size is {min(sizes)}, but {count} {noun} are unpenalised and always kept"
        )


def _pools(
    loss: Loss, penalty: Penalty, problem: Problem, counts: list[int], accuracy: float = LOOSE
) -> Iterator[Node]:
    """For each of some rising counts, the first solution with so many terms, or else the last."""
    if problem.descends:
        nodes = loose_path(problem, counts[-1], accuracy)
    else:
        nodes = iter(curve_of(trace(loss, penalty, max_active=counts[-1], progress=False)).nodes)
    node = next(nodes)
    for count in counts:
        while problem.size(node) < count and (following := next(nodes, None)) is not None:
            node = following
        yield node


def _models(
    loss: Loss,
    penalty: Penalty,
    problem: Problem,
    sizes: list[int],
    per_output: bool,
    ridge: float | None,
) -> Iterator[Solution]:
    outputs, sizes = problem.objective.outputs if per_output else 1, sorted(set(sizes))
    ranked = _evened(problem) if outputs > 1 and problem.descends else problem
    pools = _pools(loss, penalty, ranked, [POOL * size * outputs for size in sizes])
    for size, pool in zip(sizes, pools, strict=True):
        unit = pool.lam if 0 < pool.lam < torch.inf else 1.0
        accuracy = ridged_accuracy(problem)
        node = Selection(problem, size, per_output, ridge).run(pool, unit, accuracy).result(unit)
        yield Solution(State(node, problem.parametrization, problem.terms, problem))


def _evened(problem: Problem) -> Problem:
    """The problem in which every output has the same first knot, so that none is left behind."""
    penalty, outputs = cast(L1, problem.penalty), problem.objective.outputs
    first = (penalty.entry_lambda(origin(problem)[1]) * problem.allowed).view(-1, outputs).amax(0)
    share = (
        (first / first.max())
        .nan_to_num(1.0)
        .clamp_min(1e-3)
        .repeat(len(problem.allowed) // outputs)
    )
    return (
        problem.replaced(penalty=replace(penalty, weights=penalty.weights * share))
        if penalty.convex
        else problem
    )


def _kernel_models(
    loss: LinearModel,
    penalty: Penalty,
    whole: Problem,
    sizes: list[int],
    per_output: bool,
    ridge: float | None,
    move: bool,
) -> Iterator[Solution]:
    objective, sizes = cast(LinearObjective, whole.objective), sorted(set(sizes))
    model = cast(KernelParametrization, objective.parametrization)
    moving = move and objective.smoothness is not Smoothness.PIECEWISE_LINEAR and movable(model)
    shared = whole.terms.labels is not None and whole.terms.arguments["groups"] is None
    single = whole.terms.labels is None and objective.outputs == 1
    if moving and (isinstance(whole.penalty, Box) or not (shared or single)):
        raise InputError(
            "centres can move only if each is one term with no bounds; pass move=False, or leave "
            "out penalty and per_output"
        )
    if takes_ridge(whole):
        loss = replaced(loss, ridge=loss.ridge + pursuit.kernel_ridge(objective, ridge))
    required = ((whole.terms.weights == 0) & (whole.terms.term >= 0)).view(-1, objective.outputs)
    narrow = pursuit.narrowed(loss, sizes[-1], moving, required.any(1)[: model.features])
    problem = binding.bind(objective_of(narrow), penalty)
    problem.counts = whole.counts
    problem.objective.expect_many_passes()
    if not moving:
        yield from _models(narrow, penalty, problem, sizes, per_output, 0.0)
        return
    assert model.points is not None
    mover = Mover(objective, loss.features.T[traits_of(loss).counted], float(loss.ridge))
    for size, pool in zip(sizes, _pools(narrow, penalty, problem, sizes, _STARTING), strict=True):
        if not size:
            yield from _models(narrow, penalty, binding.bind(objective, penalty), [0], False, 0.0)
            continue
        start = (
            Selection(problem, size, False, 0.0).largest(pool, 1.0) // objective.outputs
        ).unique()
        yield _on_centres(
            replaced(loss, centres=mover.moved(model.points[start]), size=len(start)), whole
        )


def _on_centres(loss: LinearModel, whole: Problem) -> Solution:
    """The fit with a weight on every centre."""
    problem = binding.bind(objective_of(loss), GroupLasso() if loss.outputs > 1 else Lasso())
    problem.counts, (start, _) = whole.counts, origin(problem)
    unit, support = start.lam or 1.0, (problem.terms.term >= 0).nonzero()[:, 0]
    node = (
        Selection(problem, loss.size, False, 0.0)
        .fitted(start, support, unit, ACCURACY / 100)
        .result(unit)
    )
    return Solution(State(node, problem.parametrization, problem.terms, problem))
