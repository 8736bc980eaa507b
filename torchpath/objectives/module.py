"""The working form of a `ModuleLoss`: a sum over chunks of rows, differentiated one at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import examples
from ..inputs.examples import Examples
from ..linalg.draws import generator
from .autograd import AutogradObjective, Function, without_nudge
from .base import Sample
from .module_parametrization import ModuleParametrization
from .plan import KEPT_TILES, Workload
from .workload import workload_of

RowLosses = Callable[[Tensor, Tensor], Tensor]
_PROBES = 128
"""Groups of rows whose random sums estimate the columns' squares, to within √(2/128), or 12%."""


class Chunk(NamedTuple):
    """Some rows, with their shares of the mean loss."""

    inputs: Examples
    targets: Tensor
    weights: Tensor

    def take(self, rows: Tensor | slice) -> Chunk:
        return Chunk(examples.take(self.inputs, rows), self.targets[rows], self.weights[rows])

    def loss(self, model: ModuleParametrization, row_losses: RowLosses, x: Tensor) -> Tensor:
        """These rows' part of the loss. The module runs in the precision of x."""
        return self.weights @ row_losses(model.run(x, self.inputs).double(), self.targets)

    def split(self, height: int) -> Iterator[Chunk]:
        for start in range(0, len(self.weights), height):
            yield self.take(slice(start, start + height))


class ModuleObjective(AutogradObjective):
    """Σᵢ weightᵢ·row_losses(module(inputᵢ), targetᵢ).

    Args:
        parametrization: holds the module.
        row_losses: maps outputs and targets to a loss for each row.
        rows: all the rows that count.
        sample: what the criteria know of them.
        single: whether the module also runs in float32.
    """

    parametrization: ModuleParametrization
    independent_intercepts = False

    def __init__(
        self,
        parametrization: ModuleParametrization,
        row_losses: RowLosses,
        rows: Chunk,
        sample: Sample,
        single: bool,
    ) -> None:
        super().__init__(parametrization.size, rows.weights.device, self._value, None)
        self.parametrization = parametrization
        self.row_losses = row_losses
        self.rows = rows
        self._converted: dict[torch.dtype, list[Chunk]] = {}
        self.sample = sample
        self.single = single
        # A solver pins the unpenalised parameters that repeat others, as one bias of a softmax
        # does. The errors of the rest add up in the pinned one's gradient.
        self.summands = min(
            sample.responses + 1, parametrization.size - parametrization.features + 1
        )
        self._chunks(torch.float64)

    @property
    def rank(self) -> int:
        assert self.sample is not None
        return min(super().rank, len(self.rows.weights) * self.sample.responses)

    def _chunks(self, dtype: torch.dtype) -> list[Chunk]:
        """The rows for a pass in `dtype`. Inputs that are not too large are converted only once."""
        if dtype not in self._converted:
            rows = self.rows
            if sum(part.numel() for part in rows.inputs.values()) <= KEPT_TILES:
                rows = rows._replace(inputs=examples.cast(rows.inputs, dtype))
            self._converted[dtype] = list(rows.split(self.parametrization.chunk_rows))
            self.parametrization.network(dtype, self.device)
        return self._converted[dtype]

    def _parts(self, dtype: torch.dtype = torch.float64) -> list[Function]:
        """Functions of x in `dtype`, which add up to the loss."""
        model = self.parametrization
        return [partial(chunk.loss, model, self.row_losses) for chunk in self._chunks(dtype)]

    def _value(self, x: Tensor) -> Tensor:
        return torch.stack([part(x) for part in self._parts()]).sum()

    def evaluate(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        gradient = torch.zeros_like(x)
        value = x.new_zeros(())
        for part in self._parts(dtype):
            slopes, share = _gradient_and_value(part, x.to(dtype))
            gradient = gradient + slopes
            value = value + share
        return gradient, value

    def gradient_terms(self) -> list[Function]:
        return [torch.func.grad(part) for part in self._parts()]

    @cached_property
    def workload(self) -> Workload:
        return workload_of(self._parts()[0], self.origin())._replace(single=self.single)

    @cached_property
    def column_squares(self) -> Tensor:  # type: ignore[override]
        """The weighted squares of the columns of the module's Jacobian, at the origin.

        With random signs, the square of a sum over rows is on average the sum of their squares. So
        the estimate takes one pass, however many parameters there are.
        """
        draws = generator()
        x = self.origin() + self.nudge

        def random_sum(chunk: Chunk, x: Tensor) -> Tensor:
            outputs = self.parametrization.run(x, chunk.inputs).reshape(len(chunk.weights), -1)
            signs = torch.from_numpy(draws.choice([-1.0, 1.0], outputs.shape)).to(self.device)
            return chunk.weights.sqrt() @ (outputs * signs).sum(1)

        height = min(math.ceil(len(self.rows.weights) / _PROBES), self.parametrization.chunk_rows)
        squares = torch.zeros_like(x)
        with torch.no_grad():
            for chunk in self.rows.split(height):
                squares += _gradient_and_value(partial(random_sum, chunk), x)[0].square()
        return _denoised(without_nudge(squares.nan_to_num(0.0, 0.0)))


def _denoised(squares: Tensor) -> Tensor:
    """Estimates, with their logarithms shrunk to the mean by the share of noise in their variance.

    Columns of equal size thus get equal estimates (James and Stein 1961).
    """
    seen = squares > 0
    logs = squares[seen].log()
    if len(logs) < 2:
        return squares
    signal = (1 - 2 / _PROBES / logs.var()).clamp_min(0)
    return (logs.mean() + signal * (squares.log() - logs.mean())).exp().where(seen, 0.0)


def _gradient_and_value(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """As torch.func.grad_and_value. Where no graph is wanted, plain autograd is faster."""
    if torch.is_grad_enabled():
        return torch.func.grad_and_value(function)(x)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        return torch.autograd.grad(value, x)[0], value.detach()
