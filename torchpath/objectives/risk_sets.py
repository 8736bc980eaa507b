"""The Cox partial likelihood, by running sums over risk sets."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .curvatures import Curvature
from .fits import Fit

_WIDTH = 200.0
"""The range of log risks in one running sum, which must not overflow."""
_WIDTH_WITH_EXITS = 8.0
"""The range of log risks in a sum that rows also leave, and so litter with their rounding."""
_SOME = 1e-8
"""A count of rows or events above this is not zero, even after Efron's correction."""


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

        joins = locate(stop)
        leaves = locate(start)
        self.at_risk = joins != leaves
        self.joins = joins.where(self.at_risk, self.length)
        self.leaves = leaves.where(self.at_risk, self.length)
        self.slot = place[slot]
        self.ties = ties[slot].double()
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


class _Band(NamedTuple):
    """The events whose largest risks are of like size, with every risk over exp(`shift`)."""

    risk: Tensor
    shift: Tensor
    """One for each row, the same throughout a stratum."""
    denominator: Tensor
    multiplier: Tensor
    """One for each event, as the denominator is. It is 0 outside the band."""


class PartialLikelihood(Fit):
    """Σ over events of weight·(log Σ over the risk set of weight·exp(η) − η)."""

    def __init__(self, sets: RiskSets, stratum: Tensor, weights: Tensor, total: Tensor) -> None:
        self.sets = sets
        self.stratum = stratum
        self.weights = weights
        self.total = total
        self.observed = torch.zeros_like(weights).index_copy(0, sets.events, weights[sets.events])
        self.multiplier = sets.tied(weights[sets.events]) / sets.ties
        self.width = _WIDTH_WITH_EXITS if (sets.leaves < sets.length).any() else _WIDTH

    def bands(self, eta: Tensor) -> list[_Band]:
        """One band as a rule. More are needed once late risk sets have lost the highest risks."""
        sets = self.sets
        bands = list[_Band]()
        waiting = torch.ones_like(self.multiplier, dtype=torch.bool)
        relevant = sets.at_risk
        while True:
            level = eta.masked_fill(~relevant, -torch.inf)
            largest = torch.full_like(eta, -1e300)
            shift = largest.scatter_reduce(0, self.stratum, level.detach(), "amax")[self.stratum]
            risk = self.weights * (level - shift).exp()
            far = relevant & (level < shift - self.width)
            if not (bands or far.any()):
                return [_Band(risk, shift, sets.total(risk), self.multiplier)]
            inside = waiting & (sets.total((relevant & ~far).double()) > _SOME)
            denominator = sets.total(risk).where(inside, 1.0)
            bands.append(_Band(risk, shift, denominator, self.multiplier * inside))
            waiting = waiting & ~inside
            if not waiting.any():
                return bands
            relevant = sets.spread(waiting.double()) > _SOME

    def log_hazards(self, eta: Tensor) -> Tensor:
        """The logarithm of the step that each event adds to the baseline hazard."""
        events = self.sets.events
        logs = [(b.multiplier / b.denominator).log() - b.shift[events] for b in self.bands(eta)]
        return torch.stack(logs).amax(0)

    def value(self, eta: Tensor) -> Tensor:
        events = self.sets.events
        own = self.weights[self.sets.events]
        parts = [
            b.multiplier @ (b.denominator * self.total).log()
            - own @ (eta - b.shift)[events].where(b.multiplier > 0, 0.0)
            for b in self.bands(eta)
        ]
        return sum(parts[1:], parts[0])

    def gradient(self, eta: Tensor) -> Tensor:
        bands = self.bands(eta)
        expected = (b.risk * self.sets.spread(b.multiplier / b.denominator) for b in bands)
        return sum(expected, -self.observed)

    def curvature(self, eta: Tensor) -> Curvature:
        return _Information(self.sets, self.bands(eta))


class _Information(Curvature):
    by_row = False

    def __init__(self, sets: RiskSets, bands: list[_Band]) -> None:
        self.sets = sets
        self.bands = bands
        self.hazards = [band.multiplier / band.denominator for band in bands]
        parts = [b.risk * sets.spread(h) for b, h in zip(bands, self.hazards, strict=True)]
        self.expected = sum(parts[1:], parts[0])

    def times(self, v: Tensor) -> Tensor:
        product = self.expected * v
        for band, hazard in zip(self.bands, self.hazards, strict=True):
            means = self.sets.total(band.risk * v) / band.denominator
            product = product - band.risk * self.sets.spread(hazard * means)
        return product

    def diagonal(self) -> Tensor:
        return self.expected
