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
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..inputs import require_memory
from ..linalg.basis import Basis
from ..linalg.dense import Dense
from ..objectives.fits import KinkFit
from ..objectives.linear import LinearObjective
from ..penalties.l1 import L1
from ..solvers.nodes import Node
from ..solvers.problem import Problem

_ZERO = 1e-11
"""A residual, rate or multiplier under this share of its scale counts as zero."""
_REFACTOR = 64
"""Pivots after which the inverse is made afresh, before their rounding can build up."""
_PATIENCE = 1000
"""Pivots at one λ that count as a cycle."""
_PATIENCE_PER_SIGN = 100
"""Further pivots for each row, which a degenerate vertex may need."""
_CLEAN = 0.01
"""A drift under this share of the noise leaves no doubt about the inverse."""
_KKT = 1e-6
"""The most error, over λ, that is accepted of a basis whose drift is over the noise."""
_LAST_BITS = 1e-13
"""A coefficient under this share of their total size is a zero that has been rounded."""
_ENDLESS = 1e7
"""Only columns that differ by rounding make an edge this many times the size."""


class _Release(NamedTuple):
    """The bound that ends a λ phase: that of a column's correlation or of a row's multiplier."""

    lam: float
    column: int | None
    slot: int
    sign: float
    kkt: float
    drift: float
    """The residual of the multipliers' equations, for columns of unit scale."""


class Polyhedral:
    """Columns come before rows in every vector that covers both, which is Bland's order."""

    def __init__(self, problem: Problem) -> None:
        objective = cast(LinearObjective, problem.objective)
        fit = cast(KinkFit, objective.fit)
        self.index = problem.allowed.nonzero()[:, 0]
        advice = "use fewer rows or centres, or the loss Huber or SquaredHinge"
        shape = objective.rows, problem.count
        require_memory("a linear program's matrix", shape, 16, self.index.device, advice)
        self.penalty = cast(L1, problem.penalty).restrict(self.index)
        self.design = objective.design.formed(self.index)
        self.count = len(self.index)
        self.rows = len(fit.y)
        y = fit.y if objective.offset is None else fit.y - objective.offset
        self.scale = self.design.squares(torch.ones_like(y) / len(y)).sqrt()
        self.typical = float(y.abs()[y != 0].median().nan_to_num(1.0))
        self.noise = _ZERO * float((fit.above - fit.below).sum())
        self.fit = fit = self._with_bounds(KinkFit(y, fit.below, fit.above))
        self.y = y = fit.y
        self.target = torch.cat([torch.zeros_like(self.scale), y])
        self.signs = torch.cat([torch.zeros_like(self.scale), 2 * (y > 0).double() - 1])
        """Of each active coefficient and each residual, even at zero; 0 if free or in the basis."""
        self.aims = y.new_zeros(2, self.count)
        """What the basis rows must add to each active correlation: at λ = 0, and per unit of λ."""
        self.multipliers = {1.0: fit.above.tolist(), -1.0: fit.below.tolist(), 0.0: [0.0] * len(y)}
        self.row_limits = torch.stack([fit.above, -fit.below])
        self.closed = ~(self.penalty.open_sides() | self.penalty.free)
        self.sides = y.new_tensor([[1.0], [-1.0]])
        self.basis = Basis(self.design, len(y), self.scale)
        if objective.parametrization.intercept:
            self._fit_intercept()
        self._refactor()

    def _with_bounds(self, fit: KinkFit) -> KinkFit:
        """Add a row for each nonzero bound, with a loss beyond it steeper than all the rest."""
        bounds = self.penalty.limits()
        # A column of zeros never enters, and has no scale in which to state its bound.
        side, column = (bounds.isfinite() & (bounds != 0) & (self.scale > 0)).nonzero().T
        if not len(column):
            return fit
        features = self.design.tile(slice(None))
        scale = self.scale[column]
        rows = features.new_zeros(self.count, len(column))
        rows[column, torch.arange(len(column), device=column.device)] = scale * (1 - 2 * side)
        steepest = features[column].abs() @ (fit.above - fit.below) / scale
        self.design = Dense(torch.cat([features, rows], 1))
        return KinkFit(
            torch.cat([fit.y, bounds[side, column].abs() * scale]),
            torch.cat([fit.below, -2 * steepest]),
            torch.cat([fit.above, torch.zeros_like(scale)]),
        )

    def _fit_intercept(self) -> None:
        order = self.y[: self.rows].argsort(stable=True)
        side = self.signs[self.count :]
        passed = self.row_limits.sum(0)[order].cumsum(0)
        middle = min(int(torch.searchsorted(passed, self.fit.above.sum())), len(order) - 1)
        side[order[:middle]], side[order[middle:]] = -1.0, 1.0
        side[order[middle]] = 0.0
        self.basis.open(self.count - 1)
        self.basis.replace(0, int(order[middle]))

    def _refactor(self) -> None:
        basis = self.basis
        basis.refactor()
        side = self.signs[self.count :]
        multipliers = self.fit.above * (side > 0) + self.fit.below * (side < 0)
        self.aims[0] = -self.design.rmatvec(multipliers)
        y = self.y[basis.row_index]
        self.x = basis.inverse @ y
        self.x += basis.inverse @ (y - basis.matrix @ self.x)

    def nodes(self, end: Callable[[float], float]) -> Iterator[Node]:
        """The path down to `end(first knot)`. Each jump gives a node before it and one after."""
        weights = self.penalty.weights
        unpenalised = self.penalty.weights == 0
        if int(unpenalised.sum()) > len(self.basis.columns):
            # The fit on the unpenalised columns is the end of a path on those columns alone.
            for _ in self._pivots(unpenalised * self.scale, unpenalised, lambda first: 0.0):
                pass
            self.signs[: self.count] *= ~self.penalty.free
        yield from self._pivots(weights, torch.ones_like(unpenalised), end)

    def _pivots(
        self, weights: Tensor, eligible: Tensor, ending: Callable[[float], float]
    ) -> Iterator[Node]:
        self.weights, self.eligible = weights, eligible
        self._arrange()
        vertex = self._vertex()
        error = 0.0
        end = 0.0
        started = False
        release = self._lower(math.inf, end)
        if math.isnan(release.lam):  # The loop would not start, and the path would seem complete.
            raise PathError("the linear program has no first knot, because its multipliers are NaN")
        stalled = 0
        pivots = 0
        while release.lam > end:
            lam = release.lam
            error = max(error, release.kkt)
            pivots = pivots + 1
            try:
                moved = self._move(release)
                if moved and not started:
                    end = ending(lam)
                    started = True
                if pivots % _REFACTOR == 0:
                    self._refactor()
                following = self._checked(lam, end)
            except Halt:
                yield Node(lam, *vertex, kkt=error)
                raise
            if moved:
                yield Node(lam, *vertex, knot=False, kkt=error)
                if end >= lam:
                    return
                vertex = self._vertex()
                error = release.kkt
                yield Node(lam, *vertex, kkt=error)
            release = following
            stalled = stalled + 1 if following.lam == lam else 0
            if stalled > _PATIENCE + _PATIENCE_PER_SIGN * len(self.signs):
                raise PathError(f"rounding has made the pivots cycle at λ = {lam:.6g}")
        yield Node(end, *vertex, knot=False, kkt=max(error, release.kkt))

    def _checked(self, lam: float, end: float) -> _Release:
        """The λ phase, done again with care if a nearly singular basis has spoilt the inverse."""
        release = self._lower(lam, end)
        if release.drift <= _CLEAN * self.noise:
            return release
        self._refactor()
        release = self._lower(lam, end, refine=True)
        # Steep multipliers have a large residual at λ = 0, which is harmless if small beside λ.
        if not (release.drift <= self.noise or release.kkt <= _KKT):
            raise Halt(Stop.PRECISION)
        return release

    def _arrange(self) -> None:
        """Lay out what changes only with the active columns, which few pivots touch."""
        basis = self.basis
        count = self.count
        columns = basis.column_index
        slots = len(basis.columns)
        self.aims[1] = self.weights * self.signs[:count]
        # limits[0] + λ·limits[1] bounds each correlation and multiplier, from above and from below.
        self.limits = self.y.new_zeros(2, 2, count + slots)
        unbounded = ~self.eligible.index_fill(0, columns, False) | self.closed
        self.limits[0, :, :count].masked_fill_(unbounded, math.inf)
        self.limits[0, :, count:] = self.row_limits[:, basis.row_index]
        self.limits[1, :, :count] = self.weights
        self.floor = self.noise * torch.cat([self.scale, self.scale.new_full((slots,), 0.01)])
        self.active_scale = self.scale[columns]
        self.units = torch.stack([torch.ones_like(self.active_scale), 1 / self.active_scale])
        ordered, self.order = columns.sort()
        self.support = self.index[ordered]
        # The coefficients, in the units of a residual, and then the rows' fitted values.
        own = self.y.new_zeros(slots, count)
        own.scatter_(1, columns[:, None], -self.active_scale[:, None])
        self.fitted = torch.cat([own, basis.features], 1)

    def _vertex(self) -> tuple[Tensor, Tensor, Tensor]:
        """The nonzero coordinates, their values and their signs."""
        # Rounding can carry a zero past the side on which it entered. Its size is then negative.
        sides = self.signs.index_select(0, self.basis.column_index)
        signed = self.x * sides.where(sides != 0, self.x.sign()) * self.active_scale
        sizes = signed.tolist()
        self.size = sum(sizes) + self.typical
        index = self.support
        x = self.x.index_select(0, self.order)
        direction = x.sign()
        if len(self.y) > self.rows:  # There are bounds.
            box = self.penalty.restrict(self.basis.column_index[self.order])
            x = box.snapped(x, _ZERO)
            direction = box.direction(x)
        if min(sizes, default=1.0) <= _LAST_BITS * sum(sizes):
            keep = signed[self.order] > _LAST_BITS * sum(sizes)
            index = index[keep]
            x = x[keep]
            direction = direction[keep]
        return index, x, direction

    def _lower(self, lam: float, end: float, refine: bool = False) -> _Release:
        """The λ phase: the largest λ at which a bound is reached."""
        basis = self.basis
        count = self.count
        # Multipliers and correlations are lines in λ: row 0 holds their values at 0, row 1 slopes.
        aims = self.aims.index_select(1, basis.column_index)
        multiplier = aims @ basis.inverse
        if refine:
            multiplier += (aims - multiplier @ basis.matrix) @ basis.inverse
        correlation = multiplier @ basis.observations
        mismatch = correlation.index_select(1, basis.column_index)[0].sub_(aims[0])
        errors = torch.linalg.vector_norm(mismatch * self.units, dim=1)
        correlation[0].sub_(self.aims[0])
        lines = torch.cat([correlation, multiplier], 1)[:, None]
        room, closing = torch.addcmul(self.limits, lines, self.sides, value=-1)
        excess = -room
        at = (excess / closing.clamp_min_(1e-300)).masked_fill_(excess <= self.floor, 0.0).view(-1)
        values, places = at.topk(2)
        new, second, place, _, error, drift = torch.cat([values, places, errors]).tolist()
        new = min(new, lam)
        width = count + len(basis.rows)
        if second >= new * (1 - _ZERO) > end:
            names = [*range(count), *(count + row for row in basis.rows)]
            tied = (at >= new * (1 - _ZERO)).nonzero()[:, 0].tolist()
            place = min(tied, key=lambda i: names[i % width])
        below, i = divmod(int(place), width)
        kkt = error / (max(new, end) or (lam if lam < math.inf else 1.0))
        column, slot = (i, len(basis.rows)) if i < count else (None, i - count)
        return _Release(new, column, slot, 1.0 - 2 * below, kkt, drift)

    def _move(self, release: _Release) -> bool:
        """The norm phase: go along the edge until a residual or a coefficient reaches zero."""
        basis = self.basis
        count = self.count
        slot = release.slot
        if release.column is None:
            self._place(basis.rows[slot], 0.0, release.sign)
            direction = basis.inverse[:, slot] * -release.sign
        else:
            basis.open(release.column)
            bound = self.weights[release.column] > 0 or not self.penalty.free[release.column]
            self.signs[release.column] = release.sign * bool(bound)
            self.x = torch.cat([self.x, self.x.new_zeros(1)])
            self._arrange()
            direction = basis.inverse[:, slot] * release.sign
        gap = torch.addmv(self.target, self.fitted.T, self.x, alpha=-1).mul_(self.signs)
        gap = torch.threshold_(gap, 0.01 * _ZERO * self.size, 0.0)
        rate = (direction @ self.fitted).mul_(self.signs)
        speed = self.active_scale @ direction.abs()
        lengths = gap.div_(rate).masked_fill_(rate <= 100 * _ZERO * speed, math.inf)
        least, chosen = lengths.min(0, True)
        readings = [least, chosen, self.signs.index_select(0, chosen), speed[None]]
        length, first, side, pace = torch.cat(readings).tolist()
        if length * pace > _ENDLESS * self.size:
            raise Halt(Stop.SINGULAR)
        if first < count:
            self.signs[int(first)] = 0.0
            basis.close(slot, int(first))
            self._arrange()
        else:
            row = int(first) - count
            self._place(row, side, 0.0)
            basis.replace(slot, row)
            self.limits[0, :, count + slot] = self.row_limits[:, row]
        self.x = basis.inverse @ self.y.index_select(0, basis.row_index)
        return length > 0

    def _place(self, row: int, old: float, new: float) -> None:
        """Move a row to above the fit (1), below it (−1), or into the basis (0)."""
        change = self.multipliers[old][row] - self.multipliers[new][row]
        self.aims[0].add_(self.design.tile(slice(row, row + 1))[:, 0], alpha=change)
        self.signs[self.count + row] = new
