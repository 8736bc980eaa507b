"""`sparsify`: the most accurate model that we can find with a given number of terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast, overload

from .. import inputs
from ..budgets.families import family_of
from ..budgets.linear.scaling import warn_if_units_decide
from ..budgets.request import Request
from ..budgets.tuning.folds import checked_splitting
from ..errors import InputError, Stop
from ..losses.base import Loss, objective_of, shards_of
from ..losses.module import ModuleLoss
from ..losses.spline import Spline
from ..penalties.base import Penalty
from ..penalties.l1 import L1
from ..results.path import curve_of
from ..results.refits import takes_ridge
from ..results.solution import Solution
from ..runtime.state import full_precision
from ..solvers.failures import public_errors
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from . import binding
from .progress import iterations_shown
from .sizes import Shared, default_penalty
from .solving import require_size, warn_if_short
from .tracing import trace


@overload
def sparsify(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    size: int,
    per_output: bool = False,
    ridge: float | None = None,
    move: bool = True,
    folds: Any = 5,
    groups: inputs.Data = None,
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
    folds: Any = 5,
    groups: inputs.Data = None,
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
    folds: Any = 5,
    groups: inputs.Data = None,
    progress: bool = True,
) -> Solution | list[Solution]:
    """An accurate model with exactly `size` weights, groups, support vectors or edges.

    The amount of regularization is chosen by cross-validation, on a model that has no budget. The
    sparse model is then fitted to that model's predictions. The result has λ = 0 and passes no
    gradient. Its `kkt` certifies that the weights minimise the regularized loss, given the terms.

    Args:
        loss: what to fit.
        penalty: says what a term is, and gives any bounds and unpenalised features. By default
            `Lasso()`, or `GroupLasso()` for a kernel with several outputs, which share centres.
            A penalty of your own is refused.
        size: a number, or a list of numbers for a list of models that share one tuning.
        per_output: whether the size is a budget for each class or output.
        ridge: r adds r·‖β‖² to each refit, or r·βᵀKβ with a kernel. Nothing is then tuned. By
            default the ridge is chosen, and so is the bandwidth of a kernel that has none.
        move: whether a kernel's centres may leave the training rows. They stay if the kernel is
            precomputed or has no gradient, or if the loss is piecewise linear.
        folds: how rows are held out, in any form that `cross_validate` takes. With a count,
            identical rows stay in one fold, and a strong signal may need only some folds.
        groups: a label for each row. The rows of a group, such as one patient, stay in one fold.
        progress: whether a run of over two seconds shows a bar.

    Returns:
        A solution, or a list of them in the order of `size`. Its `ridge` is the one that was used.

    Example:
        >>> from sklearn.datasets import load_wine
        >>> import torchpath as tp
        >>> loss = tp.losses.Multinomial(*load_wine(return_X_y=True), standardize=True)
        >>> tp.sparsify(loss, size=2, per_output=True).coef.count_nonzero(1).tolist()
        [2, 2, 2]
    """
    several = hasattr(size, "__iter__") and getattr(size, "ndim", 1) > 0
    sizes = [inputs.count("size", one, 0) for one in (cast(Any, size) if several else [size])]
    found = sparsified(
        loss, penalty, sizes, per_output, ridge, move, progress, folds=folds, groups=groups
    )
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
    *,
    folds: Any = 5,
    groups: inputs.Data = None,
) -> list[Solution]:
    """`sparsify` for a list of sizes. `poll` is called at every iteration, and may raise."""
    checked = binding.checked(loss, penalty)
    ridge = None if ridge is None else inputs.number("ridge", ridge)
    if not sizes:
        raise InputError("size is an empty list; give at least one")
    if per_output and isinstance(loss, ModuleLoss) and loss.outputs > 1:
        raise InputError(
            "per_output does not apply to a ModuleLoss, which cannot tell the parameters of one "
            "output from another's; give a total size, or use a built-in loss"
        )
    loss = loss.loss if isinstance(loss, Spline) else loss  # A refit needs no approximation.
    with shards_of(loss).together(), public_errors():
        objective = objective_of(loss)
        if penalty is None:
            checked = default_penalty(loss, Shared.SUPPORT_VECTORS, per_output)
        problem = binding.bind(objective, checked)
        problem.counts.poll = poll
        _check(problem, sizes, per_output, ridge)
        rising = sorted(set(sizes))
        splitting = checked_splitting(loss, folds, groups)
        request = Request(
            checked, rising, per_output, ridge, move, splitting, problem.counts, _knots
        )
        family = family_of(loss, problem)
        with iterations_shown(problem, "sparsifying", progress):
            models = family.models(family.tune(request), request)
            by_size = dict(zip(rising, models, strict=True))
        if rising[-1]:
            warn_if_units_decide(loss, problem, by_size[rising[-1]])
    noun = problem.terms.noun(problem.parametrization)
    outputs = objective.outputs if per_output else 1
    for size, solution in by_size.items():
        warn_if_short(len(solution.active), size * outputs, noun, 0.0, Stop.LAMBDA_MIN)
    return [by_size[size] for size in sizes]


def _check(problem: Problem, sizes: list[int], per_output: bool, ridge: float | None) -> None:
    terms = problem.terms
    outputs = problem.objective.outputs if per_output else 1
    if terms.by_user:
        raise InputError(
            f"sparsify cannot tell the terms and bounds of your own penalty {terms.name}; use "
            "tp.solve(size=), or Lasso or GroupLasso with weights and bounds"
        )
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


def _knots(loss: Loss, penalty: Penalty, terms: int) -> Sequence[Node]:
    return curve_of(trace(loss, penalty, max_active=terms, progress=False)).nodes
