"""Penalties on single coefficients: the lasso, least angle regression and the elastic net."""

from __future__ import annotations

import math
import warnings
from dataclasses import fields
from typing import ClassVar

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.parametrization import Parametrization
from .base import Penalty, Terms, finite, read_weights
from .box import Box
from .l1 import L1


class Coordinatewise(Penalty):
    """A penalty whose terms are the coefficients."""

    _by_parameter: ClassVar[dict[str, float]] = {
        "weights": 1.0,
        "positive": 0.0,
        "lower": -math.inf,
        "upper": math.inf,
    }

    def __init__(self, weights: Data = None) -> None:
        self.weights = weights

    def _flat(self, weights: Tensor, free: Tensor) -> L1:
        raise NotImplementedError

    def _bind(self, parametrization: Parametrization, device: torch.device) -> tuple[L1, Terms]:
        # A graph has millions of coordinates, so no vector over them is made without need.
        weights = parametrization.multiplicity(device)
        unpenalised = weights == 0
        given = None
        if self.weights is not None:
            given = parametrization.spread("weights", read_weights(self.weights, device))
            weights = given.where(~unpenalised, 0.0) * weights
        free = weights == 0
        if isinstance(parametrization, GraphParametrization) and (
            given is not None or parametrization.penalize_diagonal
        ):
            weights = weights + _diagonal(parametrization, given, unpenalised)

        term = torch.arange(len(weights), device=device).masked_fill_(unpenalised, -1)
        flat = self._flat(weights if given is None else finite(weights), free)
        terms = self._terms(weights, term, None)
        if terms.penalises_diagonal and not (flat.piecewise_linear and flat.convex):
            raise InputError(
                f"{type(self).__name__} cannot penalise a graph's diagonal; use Lasso, or drop "
                "penalize_diagonal and put zeros on the diagonal of any weights"
            )
        if terms.penalises_diagonal and (free & (term >= 0)).any():
            raise InputError("with a penalised diagonal, every edge needs a positive weight")
        return flat, terms


def _diagonal(graph: GraphParametrization, given: Tensor | None, diagonal: Tensor) -> Tensor:
    """The weights of a graph's diagonal entries, and zero for its edges."""
    if given is None:
        return diagonal.double() * graph.penalize_diagonal
    weights = given.where(diagonal, 0.0)
    if weights.isinf().any():
        raise InputError("weights is infinite on the diagonal, which cannot be zero; put 0 there")
    if weights.any() and not graph.penalize_diagonal:
        warnings.warn(
            "weights is not zero on its diagonal, so the precision's diagonal is penalised; put "
            "zeros there to spare it, or pass penalize_diagonal=True to the loss",
            stacklevel=2,
        )
    return weights


class _Bounded(Coordinatewise):
    positive: Data = False
    lower: Data = None
    upper: Data = None

    def __init__(self, weights: Data, positive: Data, lower: Data, upper: Data) -> None:
        super().__init__(weights)
        single = not hasattr(positive, "__len__") or getattr(positive, "ndim", 1) == 0
        self.positive = bool(positive) if single else positive
        self.lower = lower
        self.upper = upper

    def _bind(self, parametrization: Parametrization, device: torch.device) -> tuple[L1, Terms]:
        flat, terms = super()._bind(parametrization, device)
        if self.positive is False and self.lower is None and self.upper is None:
            return flat, terms
        penalised = terms.term >= 0

        def read(
            name: str, value: Data, default: float, low: float, high: float, rule: str
        ) -> Tensor:
            values = inputs.dense(name, default if value is None else value, device, finite=False)
            valid = (values >= low) & (values <= high)
            if name == "positive":
                valid &= values % 1 == 0
            inputs.require(name, values, valid, rule, entry="position")
            spread = parametrization.spread(name, values) if values.ndim else values
            return torch.where(penalised, spread, default)

        rule = "the bounds must hold zero, where the path starts"
        lower = read("lower", self.lower, -math.inf, -math.inf, 0, rule)
        upper = read("upper", self.upper, math.inf, 0, math.inf, rule)
        flags = read("positive", self.positive, 0.0, 0, 1, "give True or False for each feature")
        lower = lower.where(flags == 0, 0.0)
        index = penalised.nonzero()[:, 0]
        units = parametrization.coefficients(index, lower.new_ones(len(index)))
        units = torch.ones_like(lower).index_copy(0, index, units.where(units > 0, 1.0))
        kept = {field.name: getattr(flat, field.name) for field in fields(flat)}
        kept["free"] = flat.free & lower.isinf() & upper.isinf()
        return Box(**kept, lower=_in_units(lower, units), upper=_in_units(upper, units)), terms


def _in_units(bound: Tensor, units: Tensor) -> Tensor:
    """bound/units, rounded so that no coefficient passes its bound on the way back."""
    exists = bound.isfinite()
    flat = bound.where(exists, 0.0) / units
    with torch.no_grad():
        inward = flat.nextafter(torch.zeros_like(flat)) - flat
        inward *= (flat * units).abs() > bound.abs()
    return torch.where(exists, flat + inward, bound)


class Lasso(_Bounded):
    """Σⱼ weightⱼ·|βⱼ|, over lower ≤ β ≤ upper.

    Each argument has one entry per feature, or the shape of `coef`. All but `weights` may also be
    a single value. A pandas Series is matched to the columns by its labels. For a `ModuleLoss`,
    each may be a dictionary from parameter names to values that broadcast to those parameters.

    Args:
        weights: a weight of 0 leaves a feature unpenalised, and infinity excludes it.
        positive: whether a coefficient must be at least 0.
        lower: at most 0, in the units of `coef`.
        upper: at least 0, in the units of `coef`.
    """

    def __init__(
        self,
        weights: Data = None,
        positive: Data = False,
        *,
        lower: Data = None,
        upper: Data = None,
    ) -> None:
        super().__init__(weights, positive, lower, upper)

    def _flat(self, weights: Tensor, free: Tensor) -> L1:
        return L1(weights, free)


class LAR(Coordinatewise):
    """Least angle regression: the lasso's walk, except that a feature never leaves.

    Every active feature keeps |gradientⱼ| = λ·weightⱼ, whatever the sign of its coefficient.
    """

    def _flat(self, weights: Tensor, free: Tensor) -> L1:
        return L1(weights, free, minimises=False)


class ElasticNet(_Bounded):
    """Σⱼ weightⱼ·(l1_ratio·|βⱼ| + (1 − l1_ratio)·βⱼ²/2), as in glmnet.

    The other arguments are those of `Lasso`.
    """

    def __init__(
        self,
        l1_ratio: float | Tensor = 0.5,
        weights: Data = None,
        *,
        positive: Data = False,
        lower: Data = None,
        upper: Data = None,
    ) -> None:
        super().__init__(weights, positive, lower, upper)
        inputs.number("l1_ratio", l1_ratio, 0, 1, "(]")
        self.l1_ratio = l1_ratio

    def _flat(self, weights: Tensor, free: Tensor) -> L1:
        plain = not isinstance(self.l1_ratio, Tensor) and self.l1_ratio == 1
        ridge = None if plain else weights * (1 - self.l1_ratio)
        return L1(weights * self.l1_ratio, free, ridge=ridge)
