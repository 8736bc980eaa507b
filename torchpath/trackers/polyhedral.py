"""The path of a piecewise linear loss under ℓ1: Osborne and Turlach's two-phase homotopy.

The solution is a vertex: k active columns that fit k rows exactly. In the λ phase the vertex stays
and the multipliers of those rows move, until one reaches its bound or a column's correlation
reaches λ. In the norm phase λ stays and the solution moves along an edge to the next vertex. This
is the parametric simplex method. Bland's rule, by which the first candidate wins every tie, keeps
it from cycling at degenerate vertices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.basis import Basis
from ..nodes import Node
from ..objectives.fits import KinkFit
from ..objectives.linear import LinearObjective
from ..penalties.lasso import L1

_ZERO = 1e-11
"""A residual, rate or multiplier under this share of its scale counts as zero."""
_REFACTOR = 64


class _Release(NamedTuple):
    """The bound that ends a λ phase: that of a column's correlation or of a row's multiplier."""

    lam: float
    column: int | None
    slot: int
    sign: float
    kkt: float


class Polyhedral:
    def __init__(self, objective: LinearObjective, rule: L1, allowed: Tensor) -> None:
        fit = objective.fit
        assert isinstance(fit, KinkFit)
        self.index = allowed.nonzero()[:, 0]
        self.rule, self.block = rule.restrict(self.index), objective.design.block(self.index)
        self.y = fit.y if objective.offset is None else fit.y - objective.offset
        self.below, self.above = fit.below, fit.above
        self.scale = self.block.squares(torch.ones_like(self.y) / len(self.y)).sqrt()
        self.total = float((self.above - self.below).sum())
        sizes = self.y.abs()
        self.typical = float(sizes[sizes > 0].median().nan_to_num(1.0))
        self.basis = Basis(self.block, len(self.y), self.scale)
        self.signs = torch.zeros_like(self.scale)
        """The sign of each active coefficient; 0 for one that is inactive or free."""
        self.side = torch.where(self.y > 0, 1.0, -1.0).to(self.y)
        """The sign of each residual, kept when a tie leaves it at zero; 0 in the basis."""
        if objective.readout.intercept:
            self._fit_intercept()
        self._refactor()

    def _fit_intercept(self) -> None:
        order = self.y.argsort(stable=True)
        passed = (self.above - self.below)[order].cumsum(0)
        middle = min(int(torch.searchsorted(passed, self.above.sum())), len(order) - 1)
        self.side[order[:middle]], self.side[order[middle:]] = -1.0, 1.0
        self.side[order[middle]] = 0.0
        self.basis.open(len(self.index) - 1)
        self.basis.replace(0, int(order[middle]))

    def _refactor(self) -> None:
        self.basis.refactor()
        self.fixed = self.block.correlate(self._multipliers(self.side))
        self._solve()

    def _multipliers(self, side: Tensor) -> Tensor:
        return self.above * (side > 0) + self.below * (side < 0)

    def _solve(self) -> None:
        basis = self.basis
        self.x = basis.inverse @ self.y.index_select(0, basis.row_index)
        self.residual = torch.addmv(self.y, basis.features.T, self.x, alpha=-1)

    def nodes(self, end: Callable[[float], float]) -> Iterator[Node]:
        """The path down to `end(first knot)`. Each jump gives a node before it and one after."""
        weights, unpenalised = self.rule.weights, self.rule.weights == 0
        if int(unpenalised.sum()) > len(self.basis.columns):
            # The fit on the unpenalised columns is the end of a path on those columns alone.
            for _ in self._pivots(unpenalised * self.scale, unpenalised, lambda first: 0.0):
                pass
            self.signs *= ~self.rule.free
        yield from self._pivots(weights, torch.ones_like(unpenalised), end)

    def _pivots(
        self, weights: Tensor, eligible: Tensor, ending: Callable[[float], float]
    ) -> Iterator[Node]:
        self.weights, self.eligible = weights, eligible
        lam, stalled, pivots = math.inf, 0, 0
        vertex, error, end, started = self._vertex(), 0.0, 0.0, False
        while True:
            release = self._lower(lam, end)
            error = max(error, release.kkt)
            if release.lam <= end:
                yield Node(end, *vertex, knot=False, kkt=error)
                return
            lam = release.lam
            try:
                moved = self._move(release)
            except Halt:
                yield Node(lam, *vertex, kkt=error)
                raise
            pivots, stalled = pivots + 1, 0 if moved else stalled + 1
            if pivots % _REFACTOR == 0:
                self._refactor()
            if stalled > 1000 + 100 * (len(self.y) + len(self.index)):
                raise PathError(f"rounding has made the pivots cycle at λ = {lam:.6g}")
            if moved:
                yield Node(lam, *vertex, knot=False, kkt=error)
                if not started:
                    end, started = ending(lam), True
                    if end >= lam:
                        return
                vertex, error = self._vertex(), release.kkt
                yield Node(lam, *vertex, kkt=error)

    def _vertex(self) -> tuple[Tensor, Tensor, Tensor]:
        """The nonzero coordinates, their values and their signs."""
        columns, order = self.basis.column_index.sort()
        x = self.x[order]
        sizes = x.abs() * self.scale[columns]
        keep = (sizes > 1e-13 * sizes.sum()).nonzero()[:, 0]
        x = x[keep]
        return self.index[columns[keep]], x, x.sign()

    def _lower(self, lam: float, end: float) -> _Release:
        """The λ phase: the largest λ at which a bound is reached."""
        basis, count = self.basis, len(self.index)
        columns, rows = basis.column_index, basis.row_index
        # Multipliers and correlations are lines in λ: row 0 holds their values at 0, row 1 slopes.
        targets = torch.stack([-self.fixed, self.weights * self.signs])
        multiplier = targets.index_select(1, columns) @ basis.inverse
        correlation = multiplier @ basis.observations
        mismatch = (correlation - targets).index_select(1, columns)
        correlation[0] += self.fixed
        value, slope = torch.cat([correlation, multiplier], 1)
        above, below = self.above[rows], self.below[rows]
        zeros = torch.zeros_like(self.scale)
        high, low = value - torch.cat([zeros, above]), torch.cat([zeros, below]) - value
        waiting = self.eligible.index_fill(0, columns, False)
        if self.rule.positive:
            low[:count].masked_fill_(~self.rule.free, -math.inf)
        sign = torch.where(high > low, 1.0, -1.0)
        excess = torch.maximum(high, low)
        closing = torch.cat([self.weights, torch.zeros_like(above)]) - sign * slope
        noise = _ZERO * self.total * torch.cat([self.scale, torch.full_like(above, 0.01)])
        breaks = (excess > noise) & torch.cat([waiting, torch.ones_like(rows, dtype=torch.bool)])
        at = (excess / closing.clamp_min(1e-300)).clamp_max(lam) * breaks
        largest = at.max()
        name = torch.cat([torch.arange(count, device=at.device), rows + count])
        chosen = name.masked_fill(at < largest * (1 - _ZERO), count + len(self.y)).argmin(0, True)
        level = largest.clamp(end, lam)
        broken = torch.cat([(mismatch[0] + level * mismatch[1]).abs(), level.new_zeros(1)]).max()
        readings = [largest[None], chosen, sign[chosen], broken[None]]
        new, place, side, error = torch.cat(readings).tolist()
        kkt = error / (max(new, end) or (lam if lam < math.inf else 1.0))
        if place < count:
            return _Release(new, int(place), len(basis.columns), side, kkt)
        return _Release(new, None, int(place) - count, side, kkt)

    def _move(self, release: _Release) -> bool:
        """The norm phase: go along the edge until a residual or a coefficient reaches zero."""
        basis, count = self.basis, len(self.index)
        if release.column is None:
            self._place(basis.rows[release.slot], release.sign)
            direction = basis.inverse[:, release.slot] * -release.sign
        else:
            basis.open(release.column)
            bound = self.weights[release.column] > 0 or not self.rule.free[release.column]
            self.signs[release.column] = release.sign * bool(bound)
            self.x = torch.cat([self.x, self.x.new_zeros(1)])
            direction = basis.inverse[:, release.slot] * release.sign
        columns = basis.column_index
        scale = self.scale[columns]
        signed = self.signs[columns] * scale
        gap = torch.cat([signed * self.x, self.side * self.residual])
        rate = torch.cat([-signed * direction, self.side * (direction @ basis.features)])
        size = scale @ self.x.abs() + self.typical
        gap = torch.where(gap > 0.01 * _ZERO * size, gap, 0.0)
        speed = scale @ direction.abs()
        blocked = rate > 100 * _ZERO * speed
        times = torch.where(blocked, gap / rate, math.inf)
        least = times.min()
        name = torch.cat([columns, torch.arange(count, count + len(self.y), device=gap.device)])
        chosen = name.masked_fill(times > least * (1 + 0.01 * _ZERO), count + len(self.y)).min()
        length, first, growth = torch.stack([least, chosen, least * speed / size]).tolist()
        # Only columns that differ by rounding make an edge this long.
        if length == math.inf or growth > 1e7:
            raise Halt(Stop.SINGULAR)
        if first < count:
            self.signs[int(first)] = 0.0
            basis.close(release.slot, int(first))
        else:
            self._place(int(first) - count, 0.0)
            basis.replace(release.slot, int(first) - count)
        self._solve()
        return length > 0

    def _place(self, row: int, side: float) -> None:
        """Put a row above the fit, below it, or (side 0) in the basis."""
        old, above, below = torch.stack([self.side[row], self.above[row], self.below[row]]).tolist()
        multiplier = {1.0: above, -1.0: below, 0.0: 0.0}
        self.fixed.add_(self.block.row(row), alpha=multiplier[side] - multiplier[old])
        self.side[row] = side
