"""The working form of a loss that has only a formula: torch.func supplies the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .base import Expansion, Objective, Restriction, Sample
from .parametrization import Parametrization
from .plan import Plan

Function = Callable[[Tensor], Tensor]
NUDGE = 1e-100
"""Paths start at zero, where autograd errs on smooth formulas made of abs and relu, such as the
usual one of the logistic loss. So derivatives are taken this far off."""


def without_nudge(gradient: Tensor) -> Tensor:
    """A derivative that only the nudge kept from zero is zero, with its own derivative intact."""
    return gradient - gradient.detach() * (gradient.abs() < 1e20 * NUDGE)


class AutogradObjective(Objective):
    """Differentiates `gradient` over the working set only, unless `hessian` is given."""

    closed_form = False

    def __init__(
        self,
        size: int,
        device: torch.device,
        value: Function | None,
        gradient: Function,
        hessian: Function | None = None,
        n_samples: float | None = None,
    ) -> None:
        self.parametrization = Parametrization(size, None)
        self.device = device
        self.value = value
        self.gradient = gradient
        self.hessian = hessian
        self.has_value = value is not None
        self.sample = None if n_samples is None else Sample(n_samples, n_samples)

    def restrict(
        self, index: Tensor, plan: Plan | None = None, previous: Restriction | None = None, /
    ) -> Restriction:
        return _Restriction(self, index)


class _Restriction(Restriction):
    def __init__(self, objective: AutogradObjective, index: Tensor) -> None:
        self.objective = objective
        self.index = index
        self.zeros = objective.origin()
        self.nudge = NUDGE * (2 + torch.arange(len(self.zeros), device=index.device).double().sin())

    def embed(self, x: Tensor) -> Tensor:
        return self.zeros.index_copy(0, self.index, x)

    def gradient(self, x: Tensor) -> Tensor:
        return self._whole(x)[self.index]

    def _whole(self, x: Tensor) -> Tensor:
        return without_nudge(self.objective.gradient(self.embed(x) + self.nudge))

    def gradients(self, points: Tensor) -> Tensor:
        return torch.stack([self._whole(x) for x in points])

    def at(self, x: Tensor) -> Expansion:
        return _Expansion(self, x)


class _Expansion(Expansion):
    loss: _Restriction

    def __init__(self, loss: _Restriction, x: Tensor) -> None:
        self.loss = loss
        self.x = x
        self.gradient = loss.gradient(x)

    def value(self) -> Tensor:
        value = self.loss.objective.value
        # Without a loss, the gradient's length still gives a scale for rounding errors.
        return self.gradient.square().sum() if value is None else value(self.loss.embed(self.x))

    @cached_property
    def _pullback(self) -> Callable[[Tensor], tuple[Tensor]]:
        return torch.func.vjp(self.loss.gradient, self.x)[1]

    @cached_property
    def _matrix(self) -> Tensor:
        given = self.loss.objective.hessian
        index = self.loss.index
        if given is not None:
            return given(self.loss.embed(self.x))[index][:, index]
        return self._rows(torch.arange(len(index), device=index.device))

    def _rows(self, rows: Tensor) -> Tensor:
        units = self.x.new_zeros(len(rows), len(self.x)).scatter_(1, rows[:, None], 1.0)
        if not len(rows):
            return units
        return without_nudge(torch.func.vmap(self._pullback, chunk_size=256)(units)[0])

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        return self._matrix if rows is None else self._matrix[rows]

    def diagonal(self) -> Tensor:
        if self.loss.objective.hessian is not None or len(self.x) <= 1024:
            return self._matrix.diagonal()
        parts = torch.arange(len(self.x), device=self.x.device).split(256)
        return torch.cat([self._rows(part).gather(1, part[:, None])[:, 0] for part in parts])

    def hvp(self, v: Tensor) -> Tensor:
        objective = self.loss.objective
        if "_matrix" in vars(self) or objective.hessian is not None or not objective.has_value:
            return self._matrix @ v
        return self._pullback(v)[0]
