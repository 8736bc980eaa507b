"""`solve` and `trace`, which accept a single loss or a `Batch` of problems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, overload

from . import inputs
from .batches import solving as batches
from .batches.batch import Batch, problems_of, tensors_of
from .batches.results import Paths, Solutions
from .errors import InputError
from .fitting import binding, solving, tracing
from .inputs import Data
from .losses.base import Loss
from .penalties.base import Penalty
from .results.path import Path
from .results.solution import Solution


@overload
def trace(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    lambda_min: float | None = None,
    lambda_min_ratio: float | None = None,
    lambdas: Data = None,
    max_active: int | None = None,
    max_knots: int | None = None,
    stop: Callable[[Solution], Any] | None = None,
    integrator: str = "auto",
    start: Path | None = None,
    progress: bool = True,
) -> Path: ...
@overload
def trace(
    loss: Batch,
    penalty: Penalty | None = None,
    *,
    lambda_min: float | None = None,
    lambda_min_ratio: float | None = None,
    lambdas: Data = None,
    progress: bool = True,
) -> Paths: ...
def trace(
    loss: Loss | Batch,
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
) -> Any:
    """Compute the regularization path: the minimizers of loss(β) + λ·penalty(β) for every λ.

    A knot is a value of λ at which the set of active (nonzero) coefficients changes. The path
    starts at the first knot, above which all penalised coefficients are zero, and continues to
    smaller λ.

    Args:
        loss: the loss and its data, such as `tp.losses.Logistic(X, y)`. The problems of a `Batch`
            are solved on one shared grid of λ, which has 100 points by default.
        penalty: the penalty. The default is `Lasso()`.
        lambda_min: the smallest λ to compute. By default the path continues to 0, or until it
            cannot be continued. `path.stop` gives the reason.
        lambda_min_ratio: the smallest λ to compute, as a fraction of the first knot.
        lambdas: a sequence of λ values, or their number. If given, only these values are solved,
            and the knots between them are skipped. A number gives a log-spaced grid, which by
            default ends at 1e-3 times the first knot (1e-2 if there are more features than rows).
        max_active: the largest number of active features, groups or edges. The path ends before it
            exceeds this number. A grid ends at a λ with exactly this many. If a tie skips that
            size, it ends at the largest size below it.
        max_knots: the largest number of knots or grid points to compute.
        stop: a function that is called with the `Solution` at each knot, as soon as the knot is
            found. The path ends when it returns True.
        integrator: how to follow the path between two knots. "auto" uses the closed form on linear
            segments, and integrates curved segments with torchdiffeq. "ode" integrates both kinds.
            "newton" crosses short curved segments with Newton's method. The name of an adaptive
            torchdiffeq method, such as "dopri5", integrates both kinds with that method, and
            locates each knot before Newton's method refines it.
        start: an earlier path of the same loss. It is continued from its end, with the penalty that
            it was computed with.
        progress: whether to show a progress bar if the computation takes over two seconds.

    Returns:
        A `Path`, or `Paths` for a batch.

    Raises:
        InputError: if an argument is invalid.
        PathError: if the solver fails numerically or runs out of memory. Its attribute `.path`
            holds the valid part of the path. Any other exception that ends a trace, including
            KeyboardInterrupt, gets the same attribute.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> import torchpath as tp
        >>> path = tp.trace(tp.losses.LeastSquares(*load_diabetes(return_X_y=True)))
        >>> path.events[0].index, len(path.lambdas)
        (2, 13)
    """
    ends: dict[str, Any] = {
        "max_active": max_active,
        "max_knots": max_knots,
        "stop": stop,
        "start": start,
    }
    if not isinstance(loss, Batch):
        extent = lambda_min, lambda_min_ratio, lambdas
        return tracing.trace(
            loss, penalty, *extent, **ends, integrator=integrator, progress=progress
        )
    _refuse(**ends, integrator=None if integrator == "auto" else integrator)
    grid = tracing.Extent.of(lambda_min, lambda_min_ratio, 100 if lambdas is None else lambdas)
    return batches.trace(problems_of(loss), binding.checked_penalty(penalty), grid, progress)


@overload
def solve(
    loss: Loss,
    penalty: Penalty | None = None,
    lam: Data = None,
    *,
    size: int | None = None,
    start: Solution | None = None,
    progress: bool = True,
) -> Solution: ...
@overload
def solve(
    loss: Batch,
    penalty: Penalty | None = None,
    lam: Data = None,
    *,
    size: Data = None,
    progress: bool = True,
) -> Solutions: ...
def solve(
    loss: Loss | Batch,
    penalty: Penalty | None = None,
    lam: Data = None,
    *,
    size: Data = None,
    start: Solution | None = None,
    progress: bool = True,
) -> Any:
    """Minimize loss(β) + lam·penalty(β) for one value of `lam`, or for one model size.

    The solution's `coef`, `intercept` and predictions are differentiable once with respect to `lam`
    and to every tensor in the loss or the penalty. The solution is not differentiable at a knot,
    where the active set changes. There the gradient is the one-sided derivative for which
    `solution.active` does not change. If the Hessian of the active coefficients is singular, no
    gradient exists, and the backward pass raises `PathError`.

    Args:
        loss: the loss and its data. For a `Batch`, `lam` or `size` may have one entry for each
            problem.
        penalty: the penalty. The default is `Lasso()`.
        lam: the regularization strength λ.
        size: the number of nonzero features, groups or edges, as an alternative to `lam`. The λ of
            the result is within 2% of the value at which the next one enters. A warning is issued
            if this size cannot be reached.
        start: a warm start: the solution of a similar problem, such as the one from the previous
            training step.
        progress: whether to show a progress bar if the computation takes over two seconds.

    Returns:
        A `Solution`, or `Solutions` for a batch.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> import torchpath as tp
        >>> tp.solve(tp.losses.LeastSquares(*load_diabetes(return_X_y=True)), size=3).active
        [2, 3, 8]
    """
    if not isinstance(loss, Batch):
        return solving.solve(loss, penalty, lam, size=size, start=start, progress=progress)
    _refuse(start=start)
    penalty = binding.checked_penalty(penalty)
    wanted = solving.records(*tensors_of(loss), *vars(penalty).values(), lam)
    return batches.solve(problems_of(loss), penalty, lam, size, progress, wanted)


def _refuse(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} does not apply to a Batch; pass batch[i] for one problem")
