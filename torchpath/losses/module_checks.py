"""Try a user's module on a few rows, and refuse one that would give a wrong answer."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..inputs import examples
from ..inputs.examples import Examples
from ..linalg.draws import generator
from ..objectives.module import Chunk
from ..objectives.module_parametrization import ModuleParametrization
from .derivatives import TensorFunction, differentiating, pattern, require_slope
from .row_criterion import RowCriterion, require_row_by_row

_RANGE = 3.0
"""A row is checked only where its loss is within _RANGE·(1 + |loss at 0|) of its loss at 0.

Further out, criteria clamp their arguments or lose precision.
"""
_CHORDS = 40
"""Random chords in the convexity check. A hidden layer fails most of them, in some row."""
_CHORD_SCALES = (-1.5, 1.5)
"""Range of log₁₀ of a chord's length, relative to the scale of the parameters."""
_ROUNDING = 1e-10
"""Relative rounding error allowed when a midpoint lies above a chord."""
_BATCH_ROUNDING = 1e-4
"""Relative change in an output with the batch size that float32 operations can explain."""


def checked_outputs(model: ModuleParametrization, x: Tensor, rows: Examples) -> Tensor:
    """The module's outputs, or an error that says what is wrong with them."""
    try:
        outputs = model.run(x, rows)
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        raise InputError(
            f"module fails on its inputs: {error}. It runs in float64, so it must not cast to "
            "float32; a tuple of inputs is passed as positional arguments"
        ) from error
    if not isinstance(outputs, Tensor) or outputs.shape[:1] != (examples.count(rows),):
        raise InputError("module must return one tensor, with the rows on its first axis")
    if outputs.dtype != x.dtype:
        raise InputError(
            f"module returns {outputs.dtype} when it runs in float64; it must not cast its outputs"
        )
    return outputs


def check_module(
    model: ModuleParametrization, criterion: RowCriterion, chunk: Chunk, zero: Tensor
) -> None:
    """Refuse a loss that is not finite at zero, not a sum over rows, not convex or not smooth."""

    def row_losses(x: Tensor) -> Tensor:
        outputs = checked_outputs(model, x, chunk.inputs)
        try:
            return criterion(outputs, chunk.targets)
        except (RuntimeError, ValueError):  # A criterion may raise outside its domain.
            return torch.full_like(chunk.weights, torch.nan)

    start = row_losses(zero)
    if not start.isfinite().all():
        raise InputError(
            "the loss is not finite with the trainable parameters at zero, where every path "
            "starts; write the module so that zero is a valid model"
        )

    unit = _unit(row_losses, start, zero)
    _require_independent_rows(model, criterion, chunk, unit * pattern(zero))
    sizes = [math.prod(shape) for _, shape in model.penalised_shapes + model.free_shapes]
    if _is_nonconvex(lambda x: row_losses(unit * x), start, sizes):
        raise InputError(
            "the loss is not convex in the module's trainable parameters, as with a trainable "
            "hidden layer. Freeze the body with requires_grad_(False), or pass the features of "
            "tp.gather_features to a built-in loss"
        )

    total = partial(chunk.loss, model, criterion)
    _require_derivatives(lambda x: total(unit * x), zero)


def _is_near(losses: Tensor, start: Tensor) -> Tensor:
    return (losses - start).abs() <= _RANGE * (1 + start.abs())


def _unit(row_losses: TensorFunction, start: Tensor, zero: Tensor) -> float:
    """A parameter scale at which most rows' losses are within `_RANGE`, for inputs of any scale."""
    for unit in np.logspace(0, -12, 13).tolist():
        if _is_near(row_losses(unit * pattern(zero)), start).double().mean() > 0.9:
            return unit
    return 1.0  # Zero is on the edge of the domain.


def _require_independent_rows(
    model: ModuleParametrization, criterion: RowCriterion, chunk: Chunk, x: Tensor
) -> None:
    outputs = checked_outputs(model, x, chunk.inputs)
    half = slice(max(1, len(outputs) // 2))
    alone = checked_outputs(model, x, chunk.take(half).inputs)
    if (alone - outputs[half]).abs().max() > _BATCH_ROUNDING * outputs.abs().max():
        raise InputError(
            "a row's output depends on the other rows of its batch, so the data cannot be "
            "split into chunks or folds; subclass tp.Loss for such a model"
        )
    require_row_by_row(criterion, outputs, chunk.targets)


def _is_nonconvex(row_losses: TensorFunction, start: Tensor, sizes: list[int]) -> bool:
    """Whether some row's loss lies above a random chord, at its midpoint.

    Unlike the Hessian, a chord also detects the kinks of a ReLU. `sizes` gives the size of each
    parameter tensor. Each tensor is sometimes scaled down, so that none dominates the others.
    """
    draws = generator()
    for _ in range(_CHORDS):
        scales = 10 ** (draws.uniform(*_CHORD_SCALES) - draws.choice([0, 0, 2], len(sizes)))
        ends = draws.standard_normal((2, sum(sizes))) * np.repeat(scales, sizes)
        left, right = torch.from_numpy(ends).to(start.device)
        losses = torch.stack([row_losses(x) for x in (left, (left + right) / 2, right)])

        excess = losses[1] - (losses[0] + losses[2]) / 2
        is_above = excess > _ROUNDING * (1 + losses.abs().sum(0))
        if (is_above & _is_near(losses, start).all(0)).any():
            return True
    return False


def _require_derivatives(total: TensorFunction, zero: Tensor) -> None:
    gradient = torch.func.grad(total)
    point = pattern(zero) / 10
    with differentiating("module"):
        # An embedding's padding row has a value but no gradient, and rightly stays at zero.
        moves = gradient(point) != 0
        moves |= ~moves.any()
        require_slope("module", lambda x: total(x * moves), lambda x: gradient(x * moves), zero)
        torch.func.vmap(torch.func.vjp(gradient, point)[1])(point[None])
