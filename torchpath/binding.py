"""Join a loss to a penalty, or to a path that was traced from it."""

from __future__ import annotations

import math
import os
from dataclasses import replace

import torch
from torch import nn

from . import storage
from .errors import InputError
from .losses.base import Loss
from .objectives.base import Objective
from .path import Path
from .penalties.base import Penalty
from .penalties.concave import MCP, SCAD
from .penalties.group import GroupLAR, GroupLasso
from .penalties.lasso import LAR, ElasticNet, Lasso
from .problem import Problem
from .readouts import KernelReadout
from .state import full_precision, snapshot

_PENALTIES = {p.__name__: p for p in (Lasso, LAR, ElasticNet, GroupLasso, GroupLAR, SCAD, MCP)}


def checked(loss: Loss, penalty: Penalty | None) -> Penalty:
    """The penalty, by default the lasso, once both arguments are known to be what they should."""
    if not isinstance(loss, Loss):
        raise InputError(f"loss must be a tp.Loss, such as tp.losses.Logistic(X, y), not {loss!r}")
    if not isinstance(penalty, Penalty | None):
        raise InputError(f"penalty must be an instance, such as tp.Lasso(), not {penalty!r}")
    return Lasso() if penalty is None else penalty


def bind(objective: Objective, penalty: Penalty) -> Problem:
    rule, units = penalty._bind(objective.readout, objective.device)
    name = type(penalty).__name__
    if objective.shape == "polyhedral":
        if not (rule.straight and rule.minimises and rule.convex):
            raise InputError(
                f"penalty {name} cannot be followed under a piecewise linear loss, whose path is "
                "that of a linear program; use Lasso, or the loss Huber or SquaredHinge"
            )
        if objective.shards:
            raise InputError(
                "process_group: a piecewise linear loss pivots on single rows; gather them"
            )
    if not rule.convex and not objective.has_value:
        raise InputError(f"penalty {name} needs a loss to descend, which an equation does not have")
    with torch.no_grad():
        return Problem(objective, rule, units)


def attach(path: Path, loss: Loss) -> Problem:
    """The problem of `path`, rebuilt on `loss`, which must be the loss that it was traced from."""
    units, last = path._units, path._points[-1]
    objective = loss._objective()
    if type(objective.readout) is type(path._readout) and objective.readout.size == len(units.unit):
        if objective.device != last.values.device:
            raise InputError(
                f"loss is on {objective.device}, but the path is on {last.values.device}"
            )
        problem = bind(objective, _PENALTIES[units.name](**units.arguments))
        same_fit = math.isclose(
            problem.value(last),
            path._values[-1],
            rel_tol=1e-7,
            abs_tol=1e-12 * problem.magnitude**2,
        )
        known = path._solution(last).kkt
        fresh = last if objective.shape == "polyhedral" else replace(last, kkt=None)
        if same_fit and not problem.kkt(fresh) > 10 * known + 1e-6:
            return problem
    raise InputError(
        "loss is not the one that this path was traced from: its data or options differ"
    )


@full_precision()
def load(
    file: str | os.PathLike[str],
    loss: Loss | None = None,
    *,
    kernel: nn.Module | None = None,
    device: torch.device | str | None = None,
) -> Path:
    """Read a path that `Path.save` wrote, onto `device` (by default the loss's, or the CPU).

    Alone, it interpolates a curved path to about 1e-6 of the coefficients' size. Given its `loss`
    again, it is exact. A kernel of your own is not in the file, so give it as `kernel`.
    """
    if loss is not None:
        checked(loss, None)
        device = device or next((buffer.device for buffer in loss.buffers()), None)
    device = device or "cpu"
    record = storage.read(file, torch.device(device))
    if loss is not None:
        with loss._shards.together():
            problem = attach(Path(record, None), loss)
        return Path(replace(record, readout=problem.readout), problem)
    if kernel is not None:
        if not isinstance(record.readout, KernelReadout) or not isinstance(kernel, nn.Module):
            raise InputError("kernel must be an nn.Module, and the file must hold a kernel model")
        readout = replace(record.readout, kernel=snapshot(kernel, torch.device(device)))
        record = replace(record, readout=readout)
    return Path(record, None)
