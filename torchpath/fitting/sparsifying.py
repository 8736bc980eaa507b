"""`sparsify`: fit an accurate model with a given number of nonzero terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast, overload

from .. import inputs
from ..budgets.families import family_of
from ..budgets.linear.scaling import warn_if_units_decide
from ..budgets.request import Request
from ..budgets.tuning.folds import checked_splitting
from ..errors import InputError, Stop
from ..losses.base import Loss, objective_of, shards_of, unwrapped
from ..losses.module import ModuleLoss
from ..penalties.base import Penalty
from ..penalties.l1 import L1
from ..penalties.sparse_group import SparseGroupNorm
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
    """Fit an accurate model with exactly `size` weights, groups, support vectors or edges.

    First, the amount of regularization is chosen by cross-validation, for a model whose size is not
    limited. The sparse model is then fitted to the predictions of that model. If the data hold far
    more information than a size needs, the sparse model is fitted directly to the targets.

    The result is not a point of a regularization path: it has λ = 0, and it is not differentiable.
    Its `kkt` measures how well the weights minimize the regularized loss over the selected terms.

    Args:
        loss: the loss and its data.
        penalty: defines what `size` counts (weights or groups), and sets any bounds and unpenalised
            features. The default is `Lasso()`. For a kernel with several outputs it is
            `GroupLasso()`, so that the outputs share their support vectors. Custom penalties are
            not supported.
        size: the number of nonzero terms. A list of numbers gives a list of models, with the
            cross-validation run only once.
        per_output: whether `size` applies to each class or output separately.
        ridge: a fixed ridge strength r, which adds r·‖β‖² to the loss, or r·βᵀKβ with a kernel. If
            it is given, nothing is tuned. By default the ridge is tuned, and so is the bandwidth of
            a kernel that has none.
        move: whether a kernel's centres may move away from the training rows. They never move if
            the kernel is precomputed or not differentiable, or if the loss is piecewise linear.
        folds: the cross-validation folds, in any form that `cross_validate` accepts. With a number
            of folds, identical rows stay in the same fold, and some folds may be skipped if the
            signal is strong.
        groups: a group label for each row, such as a patient ID. The rows of a group stay in the
            same fold.
        progress: whether to show a progress bar if the computation takes over two seconds.

    Returns:
        A `Solution`, or a list of them in the order of `size`. `solution.ridge` is the ridge
        strength that was used.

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
    loss = unwrapped(loss)  # A refit needs no approximation.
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
            f"sparsify cannot determine the terms and bounds of your own penalty {terms.name}; "
            "use tp.solve(size=), or Lasso or GroupLasso with weights and bounds"
        )
    if isinstance(problem.penalty, SparseGroupNorm):
        raise InputError(
            f"sparsify counts either groups or single weights, and {terms.name} has both; use "
            "tp.solve(size=), or Lasso or GroupLasso"
        )
    if per_output and not isinstance(problem.penalty, L1):
        raise InputError(
            f"per_output counts single weights, which {terms.name} does not; use Lasso"
        )
    if ridge and not takes_ridge(problem):
        raise InputError(
            "ridge does not apply to a piecewise linear loss or an estimating equation; leave it "
            "out"
        )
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
