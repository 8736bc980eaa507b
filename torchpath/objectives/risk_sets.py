"""The Cox partial likelihood, by running sums over risk sets."""

from __future__ import annotations

import torch
from torch import Tensor

from .curvatures import Curvature
from .fits import Fit


class RiskSets:
    """The map A from a value per row to its sum over the risk set of each event.

    Each distinct (stratum, event time) has a slot. A stratum's slots run back in time, so a row
    joins a running sum at its last slot and leaves it at its start. Strata of like length share a
    table with one row each, so that no sum carries rounding over from another stratum.
    """

    def __init__(
        self, start: Tensor, stop: Tensor, event: Tensor, stratum: Tensor, efron: bool
    ) -> None:
        self.events = event.nonzero()[:, 0]
        times = stop[self.events].unique()
        span = len(times) + 1

        def key(time: Tensor) -> Tensor:
            return stratum * span + span - 1 - torch.searchsorted(times, time, right=True)

        keys, slot, ties = key(stop)[self.events].unique(return_inverse=True, return_counts=True)
        owner = keys // span
        _, among, lengths = owner.unique_consecutive(return_inverse=True, return_counts=True)
        widths = 2 ** lengths.double().log2().ceil().long()
        order = widths.argsort(stable=True)
        origin = torch.empty_like(widths).index_copy(0, order, widths[order].cumsum(0)) - widths
        first = lengths.cumsum(0) - lengths
        place = torch.arange(len(keys), device=keys.device) + (origin - first)[among]
        width, strata = (part.tolist() for part in widths.unique(return_counts=True))
        self.tables = list(zip(strata, width, strict=True))
        self.length = sum(a * b for a, b in self.tables)

        def locate(time: Tensor) -> Tensor:
            """The latest slot of each row's stratum up to `time`, or a spare one past the end."""
            found = torch.searchsorted(keys, key(time))
            inside = found.clamp_max(len(keys) - 1)
            exists = (found < len(keys)) & (owner[inside] == stratum)
            return torch.where(exists, place[inside], self.length)

        joins, leaves = locate(stop), locate(start)
        self.at_risk = joins != leaves
        self.joins, self.leaves = (
            torch.where(self.at_risk, s, self.length) for s in (joins, leaves)
        )
        self.slot, self.ties = place[slot], ties[slot].double()
        # Efron removes the share l/d of the d tied rows from the l-th of their denominators.
        rank = slot.argsort(stable=True).argsort() - (ties.cumsum(0) - ties)[slot]
        self.share = rank / self.ties if efron and rank.any() else None

    def _scatter(self, index: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], self.length + 1).index_add(-1, index, values)

    def _accumulate(self, slots: Tensor, backward: bool) -> Tensor:
        if len(self.tables) == self.tables[0][0] == 1 and backward:  # One stratum, an empty spare.
            return slots.flip(-1).cumsum(-1).flip(-1)
        *parts, spare = slots.split([*(a * b for a, b in self.tables), 1], -1)
        tables = [part.unflatten(-1, shape) for part, shape in zip(parts, self.tables, strict=True)]
        sums = [t.flip(-1).cumsum(-1).flip(-1) if backward else t.cumsum(-1) for t in tables]
        return torch.cat([*(s.flatten(-2) for s in sums), torch.zeros_like(spare)], -1)

    def tied(self, per_event: Tensor) -> Tensor:
        """For each event, the sum over the events tied with it."""
        return self._scatter(self.slot, per_event).index_select(-1, self.slot)

    def total(self, per_row: Tensor) -> Tensor:
        """A @ per_row."""
        changes = self._scatter(self.joins, per_row).index_add(-1, self.leaves, per_row, alpha=-1)
        at_risk = self._accumulate(changes, False).index_select(-1, self.slot)
        if self.share is None:
            return at_risk
        return at_risk - self.share * self.tied(per_row.index_select(-1, self.events))

    def spread(self, per_event: Tensor) -> Tensor:
        """Aᵀ @ per_event."""
        hazard = self._accumulate(self._scatter(self.slot, per_event), True)
        exposed = hazard.index_select(-1, self.joins) - hazard.index_select(-1, self.leaves)
        if self.share is None:
            return exposed
        return exposed.index_add(-1, self.events, self.tied(self.share * per_event), alpha=-1)


class PartialLikelihood(Fit):
    """Σ over events of weight·(log Σ over the risk set of weight·exp(η) − η)."""

    def __init__(self, sets: RiskSets, stratum: Tensor, weights: Tensor, total: Tensor) -> None:
        self.sets, self.stratum, self.weights, self.total = sets, stratum, weights, total
        self.observed = torch.zeros_like(weights).index_copy(0, sets.events, weights[sets.events])
        self.multiplier = sets.tied(weights[sets.events]) / sets.ties

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's risk and each event's denominator, over exp(shift), and that shift per row."""
        relevant = eta.masked_fill(~self.sets.at_risk, -torch.inf)
        largest = torch.full_like(eta, -1e300).scatter_reduce(
            0, self.stratum, relevant.detach(), "amax"
        )
        shift = largest[self.stratum]
        risk = self.weights * (relevant - shift).exp()
        return risk, self.sets.total(risk), shift

    def value(self, eta: Tensor) -> Tensor:
        _, denominator, shift = self.terms(eta)
        own = (self.weights * (eta - shift))[self.sets.events].sum()
        return self.multiplier @ (denominator * self.total).log() - own

    def gradient(self, eta: Tensor) -> Tensor:
        risk, denominator, _ = self.terms(eta)
        return risk * self.sets.spread(self.multiplier / denominator) - self.observed

    def curvature(self, eta: Tensor) -> Curvature:
        risk, denominator, _ = self.terms(eta)
        return _Information(self.sets, risk, self.multiplier / denominator, denominator)


class _Information(Curvature):
    def __init__(self, sets: RiskSets, risk: Tensor, hazard: Tensor, denominator: Tensor) -> None:
        self.sets, self.risk, self.hazard, self.denominator = sets, risk, hazard, denominator
        self.expected = risk * sets.spread(hazard)

    def times(self, v: Tensor) -> Tensor:
        means = self.sets.total(self.risk * v) / self.denominator
        return self.expected * v - self.risk * self.sets.spread(self.hazard * means)

    def diagonal(self) -> Tensor:
        return self.expected
