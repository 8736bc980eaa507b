"""A user's penalty on flat coordinates, known by its value and its proximal operator alone."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..objectives.parametrization import Parametrization
from .flat import FlatPenalty

_PROBE = 1e-3
"""The step that measures optimality moves x by about this share of its size. A shorter one would
be lost in rounding, and a longer one would understate the violation of small coefficients."""
_FARTHEST = 2.0**40
"""A penalty that no λ up to this many times the gradient makes zero has no first knot."""


class Proximal(FlatPenalty):
    """`source` on the coordinates `index`, with any others at zero."""

    def __init__(
        self, source: Any, parametrization: Parametrization, multiplicity: Tensor, index: Tensor
    ) -> None:
        self.source = source
        self.parametrization = parametrization
        self.multiplicity = multiplicity
        self.index = index
        self.weights = multiplicity[index]
        self.free = self.weights == 0
        # A coordinate that stands for two coefficients counts twice in their squared distance.
        self.copies = float(multiplicity.max())

    @classmethod
    def checked(
        cls, source: Any, parametrization: Parametrization, multiplicity: Tensor
    ) -> Proximal:
        """The penalty on every coordinate, once its two methods are seen to agree."""
        index = torch.arange(len(multiplicity), device=multiplicity.device)
        flat = cls(source, parametrization, multiplicity, index)
        name = type(source).__name__
        x = (2.4 * index.double() + 1).sin() * ~flat.free
        if flat.prox(torch.zeros_like(x), 1.0).any():
            raise InputError(f"{name}.prox moves zero, but a penalty must be least there")
        for step in (0.01, 0.3):
            best = flat.prox(x, step)
            trials = best, 0.98 * best, torch.lerp(best, x, 0.02)
            least, *others = (
                float((b - x).square().sum() / 2 + step * flat.value(b)) for b in trials
            )
            if not least <= min(others) + 1e-9 * abs(least):
                raise InputError(
                    f"{name}.prox(coef, step) must minimise ½‖b − coef‖² + step·value(b), but a "
                    "nearby b does better; check prox against value"
                )
        return flat

    def restrict(self, index: Tensor) -> Proximal:
        return Proximal(self.source, self.parametrization, self.multiplicity, self.index[index])

    def couples(self, some: Tensor) -> bool:
        x = (2.4 * self.index.double() + 1).sin() * some
        return any(bool(self.prox(x, step)[~some].any()) for step in (0.01, 0.3))

    def _coef(self, x: Tensor) -> Tensor:
        whole = torch.zeros_like(self.multiplicity).index_copy_(0, self.index, x)
        return self.parametrization.penalised(whole)

    def value(self, x: Tensor) -> Tensor:
        value = torch.as_tensor(self.source.value(self._coef(x)), dtype=x.dtype, device=x.device)
        if value.ndim:
            raise InputError(f"value must return a scalar, but its shape is {tuple(value.shape)}")
        return value

    def prox(self, x: Tensor, step: float) -> Tensor:
        coef = self._coef(x)
        result = self.source.prox(coef, step * self.copies)
        if not (
            isinstance(result, Tensor) and (result.shape, result.dtype) == (coef.shape, x.dtype)
        ):
            raise InputError(f"prox must return a float64 tensor of shape {tuple(coef.shape)}")
        return torch.where(self.free, x, self.parametrization.spread("prox", result)[self.index])

    def entry_lambda(self, g: Tensor) -> Tensor:
        """All the coordinates form one term."""
        return self.first_knot(g) * self.weights.sign()

    def first_knot(self, g: Tensor) -> float:
        """By bisection. It is infinite for a penalty that never makes everything zero."""
        g = g * ~self.free
        size = float(g.abs().max())
        if not 0 < size < math.inf:
            return size
        low = 0.0
        high = 1.0
        while self.prox(-g / size, high).any():
            low = high
            high = 2 * high
            if high > _FARTHEST:
                return math.inf
        while high - low > 1e-13 * high > 1e-13 / _FARTHEST:
            middle = (low + high) / 2
            low, high = (middle, high) if self.prox(-g / size, middle).any() else (low, middle)
        return high * size

    def violation(self, x: Tensor, g: Tensor, lam: float) -> Tensor:
        """The gradient mapping, which is zero at the minimum and nowhere else."""
        size, slope = torch.stack([(x * ~self.free).abs().max(), g.abs().max()]).tolist()
        step = _PROBE * (size or 1.0) / (slope or 1.0)
        return torch.where(self.free, g, (x - self.prox(x - step * g, step * lam)) / step).abs()

    def resolution(self, g: Tensor) -> float:
        """The least `violation` that is more than the rounding of its difference quotient."""
        return 4 * math.ulp(1.0) * float(g.abs().max()) / _PROBE

    def change(self, x: Tensor, new: Tensor) -> Tensor:
        return self.value(new) - self.value(x)
