"""The working form of a loss that has only a formula: torch.func supplies the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.draws import generator
from .base import Expansion, Objective, Restriction, Sample
from .parametrization import Parametrization
from .plan import Plan, Shape, Workload, affords_hessian, hessian_rows_at_once
from .workload import workload_of

Function = Callable[[Tensor], Tensor]
Pullback = Callable[[Tensor], tuple[Tensor]]
NUDGE = 1e-100
"""Paths start at zero, where autograd errs on smooth formulas made of abs and relu, such as the
usual one of the logistic loss. So derivatives are taken this far off."""
_WHOLE_HESSIAN = 1024
"""Up to this many coordinates, the Hessian is kept when its diagonal is asked for."""


def without_nudge(gradient: Tensor) -> Tensor:
    """A derivative that only the nudge kept from zero is zero, with its own derivative intact."""
    return gradient - gradient.detach() * (gradient.abs() < 1e20 * NUDGE)


class AutogradObjective(Objective):
    """Differentiates `gradient` over the working set only, unless `hessian` is given.

    Without a `gradient`, one pass through `value` gives both.
    """

    closed_form = False
    column_squares: Tensor | None = None
    """A multiple of about the Hessian's diagonal, if the loss has a cheap way to it."""

    def __init__(
        self,
        size: int,
        device: torch.device,
        value: Function | None,
        gradient: Function | None,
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

    def evaluate(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """The gradient at x, and the value if it comes free. Both are returned in float64.

        The work is done in `dtype`, which is float32 only if the workload allows that.
        """
        if self.gradient is not None:
            return self.gradient(x), None
        assert self.value is not None
        return torch.func.grad_and_value(self.value)(x)

    def gradient_terms(self) -> list[Function]:
        """Functions that add up to the gradient. Only one's graph is held in memory at a time."""
        return [lambda x: self.evaluate(x, torch.float64)[0]]

    @cached_property
    def workload(self) -> Workload:
        if self.value is None or self.hessian is not None:
            return Workload()
        return workload_of(self.value, self.origin())

    @cached_property
    def nudge(self) -> Tensor:
        steps = torch.arange(self.parametrization.size, device=self.device)
        return NUDGE * (2 + steps.double().sin())

    def shape(self, index: Tensor) -> Shape:
        return super().shape(index)._replace(workload=self.workload)

    def restrict(
        self, index: Tensor, plan: Plan | None = None, previous: Restriction | None = None, /
    ) -> Restriction:
        return _Restriction(self, index, plan or Plan())


class _Restriction(Restriction):
    def __init__(self, objective: AutogradObjective, index: Tensor, plan: Plan) -> None:
        self.objective = objective
        self.index = index
        self.plan = plan
        self.zeros = objective.origin()

    def embed(self, x: Tensor) -> Tensor:
        return self.zeros.index_copy(0, self.index, x)

    def restricted(self, gradient: Function) -> Function:
        """A gradient in every coordinate, as a function on the working set."""
        return lambda x: gradient(self.embed(x) + self.objective.nudge)[self.index]

    def gradients(self, points: Tensor) -> Tensor:
        return torch.stack([self.at(x).whole for x in points])

    def at(self, x: Tensor) -> _AutogradExpansion:
        return _AutogradExpansion(self, x, torch.float64)


class _AutogradExpansion(Expansion):
    loss: _Restriction

    def __init__(self, loss: _Restriction, x: Tensor, dtype: torch.dtype) -> None:
        self.loss = loss
        self.objective = loss.objective
        self.x = x
        self.dtype = dtype
        gradient, self._value = self.objective.evaluate(loss.embed(x) + self.objective.nudge, dtype)
        self.whole = without_nudge(gradient)
        """The gradient in every coordinate."""
        self.gradient = self.whole[loss.index]

    def moved(self, x: Tensor) -> Expansion:
        return _AutogradExpansion(self.loss, x, self.loss.plan.precision)

    def certified(self, exact: bool = True) -> tuple[Expansion, Tensor]:
        point = self.loss.at(self.x) if exact and self.dtype != torch.float64 else self
        return point, point.whole

    def value(self) -> Tensor:
        if self._value is not None:
            return self._value
        value = self.objective.value
        # Without a loss, the gradient's length still gives a scale for rounding errors.
        return self.gradient.square().sum() if value is None else value(self.loss.embed(self.x))

    def _pullback(self, term: Function) -> Pullback:
        return torch.func.vjp(self.loss.restricted(term), self.x)[1]

    @cached_property
    def _only_pullback(self) -> Pullback:
        return self._pullback(self.objective.gradient_terms()[0])

    def _pullbacks(self) -> Iterable[Pullback]:
        """Functions whose results add up to a Hessian-vector product."""
        terms = self.objective.gradient_terms()
        return [self._only_pullback] if len(terms) == 1 else map(self._pullback, terms)

    @cached_property
    def _matrix(self) -> Tensor:
        given = self.objective.hessian
        index = self.loss.index
        if given is not None:
            return given(self.loss.embed(self.x))[index][:, index]
        return self._rows(torch.arange(len(index), device=index.device))

    def _rows(self, rows: Tensor) -> Tensor:
        units = self.x.new_zeros(len(rows), len(self.x)).scatter_(1, rows[:, None], 1.0)
        total = torch.zeros_like(units)
        at_once = hessian_rows_at_once(self.objective.workload)
        for pullback in self._pullbacks() if len(rows) else ():
            total = total + torch.func.vmap(pullback, chunk_size=at_once)(units)[0]
        return without_nudge(total)

    @property
    def _has_matrix(self) -> bool:
        """Whether the whole Hessian is at hand, or no part of it is cheaper."""
        return "_matrix" in vars(self) or self.objective.hessian is not None

    def hessian(self, rows: Tensor | None = None) -> Tensor:
        if rows is None:
            return self._matrix
        return self._matrix[rows] if self._has_matrix else self._rows(rows)

    def diagonal(self) -> Tensor:
        if self._has_matrix:
            return self._matrix.diagonal()
        is_costly = not affords_hessian(self.objective.shape(self.loss.index))
        if is_costly and self.objective.column_squares is not None:
            return self.approximate_diagonal()
        if len(self.x) <= _WHOLE_HESSIAN:
            return self._matrix.diagonal()

        parts = torch.arange(len(self.x), device=self.x.device).split(256)
        return torch.cat([self._rows(part).gather(1, part[:, None])[:, 0] for part in parts])

    def approximate_diagonal(self) -> Tensor:
        """The columns' squares or a constant, scaled by the curvature in a random direction."""
        squares = self.objective.column_squares
        squares = torch.ones_like(self.x) if squares is None else squares[self.loss.index]
        signs = torch.from_numpy(generator().choice([-1.0, 1.0], len(self.x))).to(self.x.device)
        direction = signs * squares.rsqrt().nan_to_num(posinf=0.0)
        curvature = (direction @ self.hvp(direction)).abs()
        return squares * curvature / direction.count_nonzero().clamp_min(1)

    def hvp(self, v: Tensor) -> Tensor:
        if self._has_matrix or not self.objective.has_value:
            return self._matrix @ v
        return sum((pullback(v)[0] for pullback in self._pullbacks()), torch.zeros_like(v))
