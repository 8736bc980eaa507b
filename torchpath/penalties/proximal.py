"""A user's penalty on flat coordinates, known by its value and its proximal operator alone."""

from __future__ import annotations

import inspect
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..objectives.parametrization import Parametrization
from .flat import FlatPenalty
from .partition import TINY, Partition

_PROBE = 1e-3
"""The step that measures optimality moves x by about this share of its size. A shorter one would
be lost in rounding, and a longer one would understate the violation of small coefficients."""
_FARTHEST = 2.0**40
"""A penalty that no λ up to this many times the gradient makes zero has no first knot."""


_SHORT_STEP = 1e-6
"""Over a step this short, prox sees only the penalty's kink at zero, and none of its curvature."""
_LEAST_ENTRY = 1e-4
"""A group whose entry λ is under this share of its gradient's norm is given that share."""
_ENTRY_TOLERANCE = 1e-7
"""Newton's method converges quadratically, so after a relative step this small it is exact."""
_MAX_ENTRY_STEPS = 20
"""Newton steps after which a group is taken to enter at every λ. They take two to six."""


class NoDerivative(Exception):
    """Autograd cannot differentiate the user's prox."""


class Proximal(FlatPenalty):
    """`source` on the coordinates `index`, with any others at zero.

    `labels` holds the group of every coordinate, if the source declares groups.
    """

    has_knots = False

    def __init__(
        self,
        source: Any,
        parametrization: Parametrization,
        multiplicity: Tensor,
        index: Tensor,
        labels: Tensor | None = None,
    ) -> None:
        self.source = source
        self.parametrization = parametrization
        self.multiplicity = multiplicity
        self.index = index
        self.labels = labels
        self.has_terms = labels is not None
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
        labels = _declared_labels(source, parametrization, multiplicity)
        flat = cls(source, parametrization, multiplicity, index, labels)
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
        if flat.has_terms and not flat._separates(x):
            raise InputError(
                f"{name}.group_labels declares groups, but prox of one group depends on another; "
                "give the same label to all the coefficients that the penalty couples"
            )
        return flat

    def _separates(self, x: Tensor) -> bool:
        """Whether prox acts on each group alone. Any two groups differ in one of the splits."""
        group = self.parts.group
        for step in self._probing_steps(x):
            whole = self.prox(x, step)
            for bit in range(len(self.parts.sizes).bit_length()):
                half = (group >> bit) % 2 == 0
                apart = torch.where(half, self.prox(x * half, step), self.prox(x * ~half, step))
                if not torch.allclose(apart, whole, rtol=1e-9, atol=1e-12):
                    return False
        return True

    @cached_property
    def parts(self) -> Partition:
        """The groups. A penalty that declares none has a single one."""
        return Partition(
            torch.zeros_like(self.index) if self.labels is None else self.labels[self.index]
        )

    def completed(self, index: Tensor) -> Tensor:
        return self.parts.completed(index)

    def restrict(self, index: Tensor) -> Proximal:
        whole = self.source, self.parametrization, self.multiplicity
        return Proximal(*whole, self.index[index], self.labels)

    def couples(self, some: Tensor) -> bool:
        x = (2.4 * self.index.double() + 1).sin() * some
        return any(bool(self.prox(x, step)[~some].any()) for step in self._probing_steps(x))

    def _probing_steps(self, x: Tensor) -> list[float]:
        """Steps at which prox moves x and leaves some of it, whatever the penalty's scale."""
        zeroing = self.first_knot(-x)
        unit = zeroing if 0 < zeroing < math.inf else 1.0
        return [share * unit for share in (1e-4, 0.01, 0.3)]

    def _coef(self, x: Tensor) -> Tensor:
        whole = torch.zeros_like(self.multiplicity).index_copy_(0, self.index, x)
        return self.parametrization.penalised(whole).contiguous()  # The user may call `view`.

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

    def jacobian(self, x: Tensor, step: float) -> Jacobian:
        return Jacobian(self, x, step)

    def entry_lambda(self, g: Tensor) -> Tensor:
        """The dual norm of each group's gradient, by Newton's method from below.

        At a λ where a group is not zero, v = −g/λ splits into r = prox(v) and its projection
        v − r onto the dual ball. The tangent plane there gives the next λ.
        """
        parts = self.parts
        g = g * ~self.free
        lam = (_LEAST_ENTRY * parts.total(g.square()).sqrt()).clamp_min_(TINY)
        for _ in range(_MAX_ENTRY_STEPS):
            v = -g / parts.each(lam)
            r = self.prox(_SHORT_STEP * v, _SHORT_STEP) / _SHORT_STEP
            growth = parts.total(r.square()) / parts.total((v - r) * r).abs().clamp_min_(TINY)
            lam = (lam * (1 + growth)).clamp_max_(1 / TINY)
            rising = growth > _ENTRY_TOLERANCE
            if not rising.any():
                break
        return parts.each(lam.masked_fill_(rising, 1 / TINY)) * (parts.sum(g.abs()) > 0)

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


class Jacobian:
    """The Jacobian of prox at a point, by autograd. It is symmetric."""

    def __init__(self, penalty: Proximal, x: Tensor, step: float) -> None:
        self.penalty = penalty
        self.x = x.clone().requires_grad_()
        try:
            with torch.enable_grad():
                self.value = penalty.prox(self.x, step)
        except (RuntimeError, TypeError) as error:
            raise NoDerivative from error

        self.row_sums = self._backward(torch.ones_like(x))
        probe = torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device).sin() + 0.5
        self.is_diagonal = torch.allclose(self._backward(probe), self.row_sums * probe)

    def times(self, v: Tensor) -> Tensor:
        return self.row_sums * v if self.is_diagonal else self._backward(v)

    def _backward(self, v: Tensor) -> Tensor:
        """The product with a vector, or with each row of a matrix."""
        try:
            (product,) = torch.autograd.grad(
                self.value, self.x, v, retain_graph=True, is_grads_batched=v.ndim > 1
            )
        except RuntimeError as error:
            raise NoDerivative from error
        return product.nan_to_num(0.0, 0.0, 0.0)  # As the derivative of a norm is at zero.

    def matrix(self) -> Tensor:
        """The whole Jacobian. One product gives a row of every group's block."""
        if self.is_diagonal:
            return self.row_sums.diag()

        group = self.penalty.parts.group
        same = group[:, None] == group
        place = same.tril(-1).sum(1)
        places = torch.arange(int(place.max()) + 1, device=place.device)
        return self._backward((places[:, None] == place).to(self.row_sums))[place] * same


def _declared_labels(
    source: Any, parametrization: Parametrization, multiplicity: Tensor
) -> Tensor | None:
    """The group of each coordinate, if the source declares groups. A free one is alone."""
    coef = parametrization.penalised(torch.zeros_like(multiplicity))
    # The method is taken from the class, since an instance may have an attribute of that name.
    declare = inspect.getattr_static(type(source), "group_labels")
    given = declare.__get__(source)(coef) if callable(declare) else None
    if given is None:
        return None

    rule = f"group_labels must return integers that broadcast to the shape {tuple(coef.shape)}"
    try:
        labels = torch.as_tensor(given, device=coef.device).expand(coef.shape)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(rule) from None
    if labels.is_floating_point():
        raise InputError(rule)
    numbers = labels.unique(return_inverse=True)[1]
    flat = parametrization.spread("group_labels", numbers.double()).long()
    alone = -1 - torch.arange(len(flat), device=flat.device)
    return flat.where(multiplicity > 0, alone)
