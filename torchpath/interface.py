"""`solve` and `trace`, which take one loss or a batch of them."""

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
    """The solutions of min loss(β) + λ·penalty(β) for every λ, from the first knot down.

    Args:
        loss: what to fit, such as `tp.losses.Logistic(X, y)`. A `Batch` is solved on one grid, by
            default of 100 points, and gives `Paths`.
        penalty: by default `Lasso()`.
        lambda_min: where to end. By default at 0, or as far as the mathematics allows.
        lambda_min_ratio: where to end, as a share of the first knot.
        lambdas: a count or a sequence. Solve at these λ only, and skip the knots between them. A
            count is log-spaced, by default down to 1e-3 of the first knot (1e-2 for wide data).
        max_active: end before more features, groups or edges than this are active. A grid ends on
            a λ that has exactly that many, or the most under it where a tie skips that size.
        max_knots: end at this many knots or grid points.
        stop: sees the solution at each knot as it is found, and ends the path by returning true.
        integrator: "auto" follows a straight segment in closed form, and integrates a curved one
            with torchdiffeq. "ode" integrates both. "newton" jumps across short curved segments.
            The name of an adaptive method of torchdiffeq, such as "dopri5", integrates both with
            that, and locates each knot before Newton's method polishes it.
        start: a path of the same loss, to be continued from its end with its own penalty.
        progress: whether a run of over two seconds shows a bar.

    Returns:
        A `Path`, or `Paths` for a batch.

    Raises:
        InputError: for an argument that cannot be used.
        PathError: on a numerical failure or a lack of memory. Its `.path` is the valid part, and so
            is that of any other exception that ends a trace, KeyboardInterrupt included.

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
    """The minimum of loss(β) + lam·penalty(β), from the warm `start` if one is given.

    `coef`, `intercept` and the predictions are differentiable once in every tensor that the loss or
    the penalty holds, and in `lam`. At a knot the solution has a kink, and the gradient is that of
    the side on which `solution.active` stays as it is. If the active Hessian is singular there is
    no gradient, and the backward pass raises PathError.

    Args:
        loss: what to fit. A `Batch` gives `Solutions`, and `lam` or `size` may then have an entry
            for each problem.
        penalty: by default `Lasso()`.
        lam: the strength of the penalty.
        size: in place of `lam`, the number of nonzero features, groups or edges. The result is
            within 2% of the λ where one more enters. If that size is out of reach, it warns.
        start: the solution of a like problem, such as that of the last training step.
        progress: whether a run of over two seconds shows a bar.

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
