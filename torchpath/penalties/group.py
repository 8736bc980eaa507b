"""Penalties on groups of features (Xiao, Wu and Zhou 2015, sections 3.2 and 3.3)."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import labels
from ..inputs.frames import Labels, feature_order
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.parametrization import Parametrization
from .base import Penalty, Terms, finite, read_weights
from .flat import SeparablePenalty
from .group_norm import GroupNorm
from .partition import Partition


def _several(entry: Any) -> bool:
    return isinstance(entry, set | range) or (
        (isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) > 0) and len(entry) != 1
    )


class _Labelled(list[Any]):
    """The entries of a Series with its index, so that a penalty made from them matches it too."""

    def __init__(self, entries: list[Any], features: Labels) -> None:
        super().__init__(entries)
        self.features = features


def _read_groups(groups: inputs.Data) -> list[Any]:
    if isinstance(groups, Mapping):
        raise InputError(
            "groups must hold one label for each column, not a dictionary: write "
            "{'a': [0, 2], 'b': [1]} as ['a', 'b', 'a'], or give a Series indexed by column names"
        )
    if isinstance(groups, list | tuple) and any(_several(entry) for entry in groups):
        raise InputError(
            "groups must hold one label for each column, not a list of columns for each "
            "group: write [[0, 1], [2]] as [0, 0, 1]"
        )
    entries = labels.read("groups", groups, entry="column")
    index = groups.features if isinstance(groups, _Labelled) else inputs.row_labels(groups)
    return entries if index is None else _Labelled(entries, index)


class Grouped(Penalty):
    """A penalty whose terms are groups of features."""

    weights: inputs.Data = None
    _variant: str | None = None

    def __init__(self, groups: inputs.Data = None, weights: inputs.Data = None) -> None:
        self.groups = None if groups is None else _read_groups(groups)
        self.weights = weights

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self.groups, _Labelled):
            return vars(self)
        return vars(self) | {"groups": list(self.groups), "_index": self.groups.features}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_index" in state:
            self.groups = _Labelled(state["groups"], vars(self).pop("_index"))

    def _ordered(self, features: list[str] | None, classes: list[Any] | None = None) -> Penalty:
        twin = copy.copy(self)
        if self.groups is not None:
            groups = _read_groups(self.groups)  # They may have been assigned since.
            order = (
                feature_order("groups", groups.features, features)
                if isinstance(groups, _Labelled)
                else None
            )
            twin.groups = list(groups) if order is None else [groups[i] for i in order]
        names = features if twin.groups is None else labels.distinct("groups", twin.groups)
        if isinstance(self.weights, Mapping):
            number = {n: i for i, n in enumerate(features or ())} if self.groups is None else {}
            twin.weights = {number.get(k, labels.plain(k)): v for k, v in self.weights.items()}
        elif self.weights is not None:
            twin.weights = inputs.by_feature("weights", self.weights, names)
        return twin

    def _bind(
        self, parametrization: Parametrization, device: torch.device
    ) -> tuple[SeparablePenalty, Terms]:
        if isinstance(parametrization, GraphParametrization):
            raise InputError(
                f"penalty {type(self).__name__} groups features, but a graphical model's "
                "coefficients are edges; use Lasso with a matrix of weights"
            )
        given = list(range(parametrization.features)) if self.groups is None else self.groups
        if len(given) != parametrization.features:
            raise InputError(
                f"groups has {len(given)} labels, but the loss has {parametrization.features} "
                f"{parametrization.noun}; give one label for each"
            )
        names = labels.distinct("groups", given)
        term = parametrization.spread("groups", labels.encode(given, names, device) + 1) - 1
        sizes = torch.bincount(term + 1)[1:].double()
        by_group = self._weights(names, sizes if self._variant == "l1" else sizes.sqrt())
        weights = torch.cat([by_group.new_zeros(1), by_group])[term + 1]
        # A free coordinate is a group of its own, so that it can be excluded alone.
        alone = len(names) + torch.arange(len(term), device=device)
        rule = GroupNorm(finite(weights), Partition(term.where(weights > 0, alone)), self._variant)
        return rule, self._terms(weights, term, names)

    def _weights(self, names: list[Any], default: Tensor) -> Tensor:
        given = self.weights
        if given is None:
            return default
        if isinstance(given, Mapping):
            if unknown := set(given) - set(names):
                raise InputError(
                    f"weights names the group {unknown.pop()!r}, which is not in groups"
                )
            given = [given.get(n, d) for n, d in zip(names, default.tolist(), strict=True)]
        weights = read_weights(given, default.device)
        if weights.shape != default.shape:
            raise InputError(
                f"weights has shape {tuple(weights.shape)}, but there are {len(names)} groups; "
                "give one for each, in the sorted order of their labels"
            )
        if weights.requires_grad and (weights == 0).any():
            raise InputError("weights has a 0, where a group's solution has no gradient in it")
        return weights


class GroupLasso(Grouped):
    """Σ_g weight_g·‖β_g‖₂.

    `groups` holds one label per feature; by default each feature is alone. With several outputs a
    group spans them all, so `GroupLasso()` keeps or removes whole inputs. `weights` follows the
    sorted labels, or maps labels to weights. The default is √(coefficients in the group).
    """


class GroupLAR(Grouped):
    """Least angle regression by groups: an active group keeps ‖gradient_g‖ = λ·weight_g for good.

    In the variant "standard" a group's coefficients stay parallel to its gradient, as in the group
    lasso. In "l2" its gradient keeps the direction that it had on entry. "l1" does the same in the
    ℓ1 norm, with the group's size as the default weight.
    """

    def __init__(
        self, groups: inputs.Data = None, variant: str = "standard", weights: inputs.Data = None
    ) -> None:
        super().__init__(groups, weights)
        self.variant = variant.lower() if isinstance(variant, str) else variant
        inputs.choice("variant", self.variant, ("standard", "l1", "l2"))

    @property
    def _variant(self) -> str:  # type: ignore[override]
        return self.variant
