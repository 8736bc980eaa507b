"""The base class of every penalty, and what a path keeps of one."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs.labels import plain as plain_label
from ..objectives.module_parametrization import ModuleParametrization
from ..objectives.parametrization import Parametrization
from .flat import AT_BOUND, FlatPenalty
from .proximal import Proximal


@dataclass(frozen=True, eq=False)
class Terms:
    """What a path keeps of its penalty: the weights, and which coordinates enter together."""

    name: str
    arguments: dict[str, Any]
    """The penalty's class, and what it was made with, as tensors and plain values."""
    weights: Tensor
    """Per coordinate: 0 if it is free, infinite if it is excluded."""
    term: Tensor
    """Per coordinate: its term, or −1 for an intercept or a diagonal entry."""
    labels: list[Any] | None
    """The label of each group; None if the terms are the coordinates."""
    ridge: float | None = None
    """The ridge with which `sparsify` fitted the terms that it chose."""

    @property
    def by_user(self) -> bool:
        """Whether the penalty is a user's own, which no file can hold."""
        return "prox" in self.arguments

    @cached_property
    def penalises_diagonal(self) -> bool:
        return bool(self.weights[self.term < 0].any())

    def at_bounds(self, node: Any) -> frozenset[int]:
        """The terms that a node holds at a nonzero bound."""
        if self.arguments.get("lower") is None and self.arguments.get("upper") is None:
            return frozenset()
        return self.of(node.index[node.direction.abs() == AT_BOUND])

    def of(self, index: Tensor) -> frozenset[int]:
        return frozenset(self.term[index].tolist()) - {-1}

    def index(self, term: int, parametrization: Parametrization) -> Any:
        return parametrization.index(term) if self.labels is None else self.labels[term]

    def describe(self, term: int, parametrization: Parametrization) -> str:
        if self.labels is None:
            return parametrization.name(term)
        by_feature = self.arguments["groups"] is None
        return parametrization.feature_name(term) if by_feature else str(self.labels[term])

    def noun(self, parametrization: Parametrization) -> str:
        if self.labels is None and getattr(parametrization, "outputs", 1) > 1:
            return "weights"
        return parametrization.noun if self.arguments.get("groups") is None else "groups"

    def norm(self, index: Tensor, values: Tensor) -> Tensor:
        """Σ weight·‖term‖, for values (..., len(index))."""
        terms = values * self.weights[index]
        if self.labels is None:
            return terms.abs().sum(-1)
        # On the host the sums have a fixed order, so that every rank gets the same bits.
        squares = np.zeros((len(self.labels) + 1, *values.shape[:-1]))
        np.add.at(
            squares, self.term[index].cpu().numpy() + 1, terms.square().movedim(-1, 0).cpu().numpy()
        )
        return values.new_tensor(np.sqrt(squares).sum(0))


class Penalty:
    """A convex function of the coefficients that is least at zero.

    Write `value` and `prox`, and the penalty works with `trace` on a grid, `solve`,
    `cross_validate`, the callback and the estimators. Both take float64 coefficients in the shape
    of `solution.coef`, on the standardized scale if the loss standardizes. They never see an
    intercept, and a graph's diagonal reads as zero.
    """

    _by_parameter: ClassVar[dict[str, float]] = {}
    """The arguments that may map a module's parameter names to values, and their defaults."""

    def value(self, coef: Tensor) -> Tensor:
        """The penalty at `coef`, a scalar."""
        raise InputError(f"{type(self).__name__} does not define value(self, coef)")

    def prox(self, coef: Tensor, step: float) -> Tensor:
        """The proximal operator: the b that minimises ½‖b − coef‖² + step·value(b)."""
        raise InputError(f"{type(self).__name__} does not define prox(self, coef, step)")

    def group_labels(self, coef: Tensor) -> Tensor | None:
        """Optionally, an integer label for each coefficient, if the penalty is a sum over groups.

        The solver then works only on the groups that are nonzero or about to be, which is much
        faster on wide data. `coef` is zero, and gives the shape and the device. The labels must
        broadcast to that shape. By default the penalty has no groups.
        """
        return None

    def _bind(
        self, parametrization: Parametrization, device: torch.device
    ) -> tuple[FlatPenalty, Terms]:
        if getattr(parametrization, "penalize_diagonal", False):
            raise InputError("penalize_diagonal needs the penalty Lasso or LAR")
        multiplicity = parametrization.multiplicity(device)
        term = torch.where(multiplicity > 0, torch.arange(len(multiplicity), device=device), -1)
        flat = Proximal.checked(copy.deepcopy(self), parametrization, multiplicity)
        return flat, Terms(type(self).__name__, {"prox": True}, multiplicity, term, None)

    def _ordered(self, features: list[str] | None, classes: list[Any] | None = None) -> Penalty:
        """A copy whose Series and data frames are arrays, in the order of the features."""
        twin = copy.copy(self)
        for name, value in vars(self).items():
            vars(twin)[name] = inputs.by_feature(
                name, inputs.by_class(name, value, classes, 0), features
            )
        return twin

    def _terms(self, weights: Tensor, term: Tensor, labels: list[Any] | None) -> Terms:
        def plain(name: str, value: Any) -> Any:
            if isinstance(value, Mapping):
                return {plain_label(label): float(weight) for label, weight in value.items()}
            if value is None or isinstance(value, str | bool) or name == "groups":
                return value
            tensor = inputs.dense(name, value, torch.device("cpu"), finite=False).detach()
            return tensor if tensor.ndim else float(tensor)

        arguments = {name: plain(name, value) for name, value in vars(self).items()}
        return Terms(type(self).__name__, arguments, weights.detach(), term, labels)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return repr(value) if isinstance(value, str | int | float) else "…"

        given = {k: v for k, v in vars(self).items() if v is not None and v is not False}
        given = {k: v for k, v in given.items() if not k.startswith("_")}
        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in given.items())})"


def read_weights(values: inputs.Data, device: torch.device) -> Tensor:
    weights = inputs.dense("weights", values, device, finite=False)
    rule = "a penalty weight must be 0 (free), positive, or infinite (excluded)"
    inputs.require("weights", weights, weights >= 0, rule, entry="position")
    return weights


def finite(weights: Tensor) -> Tensor:
    return torch.where(weights.isinf(), 1.0, weights)


def flattened(
    penalty: Penalty, parametrization: Parametrization, device: torch.device
) -> tuple[FlatPenalty, Terms]:
    """The penalty on a loss's coordinates. An excluded coordinate has weight 1 in it."""
    if type(penalty).prox is not Penalty.prox:
        return Penalty._bind(penalty, parametrization, device)
    if type(penalty).value is not Penalty.value and type(penalty)._bind is not Penalty._bind:
        warnings.warn(
            f"{type(penalty).__name__} has its own value, which the solver ignores: the solution "
            "is that of the built-in penalty. For a penalty of your own, write prox too",
            stacklevel=2,
        )
    classes = getattr(parametrization, "classes", None)
    ordered = penalty._ordered(parametrization.labels, classes)
    if isinstance(parametrization, ModuleParametrization):
        for name, default in ordered._by_parameter.items():
            if isinstance(given := getattr(ordered, name, None), Mapping):
                setattr(ordered, name, parametrization.by_name(name, given, default))
    return ordered._bind(parametrization, device)


def rebuilt(terms: Terms) -> Penalty:
    """The penalty that `terms` came from."""

    def descendants(kind: type[Penalty]) -> Iterator[type[Penalty]]:
        for child in kind.__subclasses__():
            yield child
            yield from descendants(child)

    for kind in () if terms.by_user else descendants(Penalty):
        if kind.__name__ == terms.name and kind.prox is Penalty.prox:
            return kind(**terms.arguments)
    raise InputError(f"a file cannot hold your own penalty {terms.name}: give it as penalty=")
