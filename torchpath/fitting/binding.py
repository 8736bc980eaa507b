"""Combine a loss with a penalty, or with a stored path that was traced from it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from .. import kernels
from ..errors import InputError
from ..losses.base import Loss, objective_of, shards_of
from ..losses.module import ModuleLoss, with_module
from ..objectives.base import Objective, Smoothness
from ..objectives.parametrization import (
    KernelParametrization,
    LinearParametrization,
    Parametrization,
)
from ..penalties.base import Penalty, Terms, flattened, rebuilt
from ..penalties.lasso import Lasso
from ..penalties.proximal import Proximal
from ..results import checkpoints, storage
from ..results.curve import Curve
from ..results.path import Path
from ..results.record import Record
from ..results.solution import Solution, State
from ..runtime.state import full_precision
from ..solvers.failures import public_errors
from ..solvers.minima import kkt
from ..solvers.problem import Problem


def checked(loss: Loss, penalty: Penalty | None) -> Penalty:
    """Check the types of both arguments, and return the penalty, which defaults to the lasso."""
    if not isinstance(loss, Loss):
        raise InputError(f"loss must be a tp.Loss, such as tp.losses.Logistic(X, y), not {loss!r}")
    return checked_penalty(penalty)


def checked_penalty(penalty: Penalty | None) -> Penalty:
    if not isinstance(penalty, Penalty | None):
        raise InputError(f"penalty must be an instance, such as tp.Lasso(), not {penalty!r}")
    return Lasso() if penalty is None else penalty


def bind(objective: Objective, penalty: Penalty) -> Problem:
    flat, terms = flattened(penalty, objective.parametrization, objective.device)
    name = type(penalty).__name__
    if objective.smoothness is Smoothness.PIECEWISE_LINEAR:
        if not (flat.piecewise_linear and flat.minimises and flat.convex):
            raise InputError(
                f"penalty {name} is not supported with a piecewise linear loss, which is "
                "solved as a linear program; use Lasso, or the loss Huber or SquaredHinge"
            )
        if objective.shards:
            raise InputError(
                "process_group is not supported with a piecewise linear loss, whose solver "
                "pivots on single rows; gather the rows in one process"
            )
    if not flat.convex and not objective.has_value:
        raise InputError(
            f"penalty {name} is not convex and needs the value of a loss, which an estimating "
            "equation does not have; use a convex penalty, such as Lasso"
        )
    with torch.no_grad():
        return Problem(objective, flat, terms)


def attach(curve: Curve, loss: Loss, penalty: Penalty | None) -> Problem:
    """The problem of a path, rebuilt on the loss and the penalty that it was traced from."""
    terms = curve.terms
    last = curve.points[-1]
    stored = curve.parametrization
    objective = objective_of(loss)
    if penalty is None and curve.problem and isinstance(curve.problem.penalty, Proximal):
        penalty = curve.problem.penalty.source
    if (
        type(objective.parametrization) is type(stored)
        and objective.parametrization.size == stored.size
    ):
        if objective.device != last.values.device:
            raise InputError(
                f"loss is on {objective.device}, but the path is on {last.values.device}; move "
                "one of them with .to()"
            )
        objective.adopt(_completed(stored, objective.parametrization))
        problem = bind(objective, penalty or rebuilt(terms))
        if penalty is not None and not _same(problem.terms, terms):
            raise InputError("penalty differs from that of the path; leave it out")
        same_fit = math.isclose(
            problem.value(last),
            curve.values[-1],
            rel_tol=1e-7,
            abs_tol=1e-12 * problem.magnitude**2,
        )
        known = curve.solution(last).kkt
        fresh = (
            last if objective.smoothness is Smoothness.PIECEWISE_LINEAR else replace(last, kkt=None)
        )
        if same_fit and not kkt(problem, fresh) > 10 * known + 1e-6:
            return problem
    culprit = "loss or penalty" if terms.by_user else "loss"
    raise InputError(
        f"{culprit} is not the one that this path was traced from: its data or options differ"
    )


def _completed(stored: Parametrization, own: Parametrization) -> Parametrization:
    """Complete a stored parametrization with the means of unused columns, which files omit."""
    if not (isinstance(stored, LinearParametrization) and isinstance(own, LinearParametrization)):
        return stored
    if stored.center.shape != own.center.shape:
        return own
    return replace(stored, center=stored.center.where(stored.center != 0, own.center))


def _same(new: Terms, old: Terms) -> bool:
    def equal(a: Any, b: Any) -> bool:
        both = isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor)
        return torch.equal(a.cpu(), b.cpu()) if both else type(a) is type(b) and a == b

    pairs = ((value, old.arguments.get(name)) for name, value in new.arguments.items())
    return new.name == old.name and all(equal(a, b) or (a is False and b is None) for a, b in pairs)


@full_precision()
def load(
    file: str | os.PathLike[str],
    loss: Loss | None = None,
    *,
    penalty: Penalty | None = None,
    kernel: Callable[[Any, Any], Any] | None = None,
    device: torch.device | str | None = None,
    name: str | None = None,
) -> Any:
    """Load a saved `Path` or `Solution`, or the solution in a Lightning checkpoint.

    Args:
        file: the file to read.
        loss: the loss that a path was traced from. With it, the path is exact at every λ. Without
            it, a curved path is interpolated, with an error of about 1e-6 times its largest
            coefficient. The results of a `ModuleLoss` need the loss to predict, because a file does
            not store the module.
        penalty: the penalty, if it is a custom one, since a file does not store code. It is needed
            when `loss` is given.
        kernel: the kernel, if it is a custom one. It is needed to predict when `loss` is not given.
        device: the device of the result. The default is the device of `loss`, or else the CPU.
        name: the `name` of the callback, if a checkpoint holds the solutions of several callbacks.

    Returns:
        The stored `Path` or `Solution`.

    Example:
        >>> import torchpath as tp
        >>> loss = tp.losses.LeastSquares([[0.0], [1.0], [2.0]], [0.0, 1.0, 3.0])
        >>> tp.solve(loss, lam=0.1).save("model.pt")
        >>> tp.load("model.pt").active
        [0]
    """
    if loss is not None:
        checked(loss, penalty)
        _require_own_kernel(loss, kernel)
        held = [buffer.device for buffer in loss.buffers()]
        # The features may stay on the host while the computation runs on a GPU.
        device = device or next((place for place in held if place.type != "cpu"), None)
    device = torch.device(device or "cpu")
    if checkpoints.is_checkpoint(file):
        return _from_checkpoint(file, name, loss, kernel).to(device)
    if name is not None:
        raise InputError(
            f"name selects one of the solutions in a checkpoint, but {file} is not a checkpoint; "
            "leave it out"
        )

    record, kind = storage.read(file, device)
    if loss is not None:
        if kind == "solution":
            return _with_module(file, record, loss)
        with shards_of(loss).together(), public_errors():
            problem = attach(Curve(record, None), loss, penalty)
        return Path(replace(record, parametrization=problem.parametrization), problem)

    if penalty is not None:
        terms = flattened(checked_penalty(penalty), record.parametrization, device)[1]
        if not _same(terms, record.terms):
            raise InputError("penalty differs from that in the file; leave it out")
    if kernel is not None:
        model = record.parametrization
        if (
            not (callable(kernel) and isinstance(model, KernelParametrization))
            or model.points is None
        ):
            raise InputError("kernel must be callable, and the file must hold a kernel's centres")
        kernel = kernels.frozen(kernels.as_module(kernel), device)
        record = replace(record, parametrization=replace(model, kernel=kernel))
    return Path(record, None) if kind == "path" else Solution(State.of(record))


def _with_module(file: str | os.PathLike[str], record: Record, loss: Loss) -> Solution:
    """A stored solution of a `ModuleLoss`, which takes its module from the loss."""
    if not isinstance(loss, ModuleLoss):
        raise InputError(f"{file} holds one solution, which needs no loss; leave it out")
    model = with_module(record.parametrization, loss)
    return Solution(State.of(replace(record, parametrization=model)))


def _from_checkpoint(
    file: str | os.PathLike[str], name: str | None, loss: Loss | None, kernel: Any
) -> Solution:
    if loss is not None:
        raise InputError(f"{file} holds one solution, which needs no loss; leave it out")
    return Solution(State.of(checkpoints.read(file, name, kernel)))


def _require_own_kernel(loss: Loss, kernel: Any) -> None:
    """Refuse a `kernel` that is given together with a loss, unless it is the loss's own kernel."""
    # A custom loss may wrap another, as `Spline` does.
    own = getattr(getattr(loss, "loss", loss), "kernel", None)
    if kernel is not None and kernel is not own and kernel != getattr(own, "function", None):
        raise InputError(
            "kernel has no effect when loss is given, because the loss's kernel is used; leave it "
            "out"
        )
