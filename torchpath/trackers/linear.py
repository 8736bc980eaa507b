"""The piecewise linear path of a quadratic or piecewise quadratic loss."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..objectives.base import Expansion
from ..objectives.curvatures import Diagonal
from ..objectives.fits import SplineFit
from ..objectives.restrictions import LinearExpansion, LinearRestriction
from ..solvers import corrector
from ..solvers.nodes import Node
from ..solvers.working_set import Factored
from .homotopy import Homotopy, Point, Prediction

_AUDIT = 16
"""A quadratic's gradient is computed afresh after so many steps, before rounding can build up."""
_FAR = 3
"""A step that multiplies the size of x by this is checked for a null direction."""
_FAR_IF_BLOCKED = 100
"""A step that ends at an event is checked only if it multiplies the size of x by this."""
_BROKEN = 1e3
"""Tolerances beyond which an audited error is more than the rounding of `_AUDIT` steps."""


class Straight(Homotopy):
    """Each step is in closed form, and the factor is updated at each event."""

    accuracy = 1e-11
    tangent_accuracy = 1e-12
    taken = 0
    reach = 0.0
    """How far the knots of the loss lie from the start, in the units of a point's size."""

    def expand(self, x: Tensor) -> Expansion:
        return self.work.loss.at(x)

    def tangent(self, point: Point) -> corrector.Tangent:
        aim = (point.expansion.gradient * point.system.on).div_(-point.lam)
        start = self.work, point.expansion, point.system
        return corrector.tangent(*start, aim, None, self.tangent_accuracy)

    def advance(self, point: Point, prediction: Prediction) -> Point:
        step = prediction.step
        event = prediction.event
        lam = point.lam - prediction.step
        if lam <= self.end:
            step = point.lam - self.end
            event = None
            lam = self.end
        x = torch.add(point.x, prediction.tangent.dx, alpha=step)
        self.taken += 1
        # A quadratic's gradient follows from the tangent, so only now and then is it audited.
        audit = self.taken % _AUDIT == 0 or event is None or step * prediction.length > point.size
        if self.work.plan.gram and not audit:
            gradient = torch.add(point.expansion.gradient, prediction.tangent.dg, alpha=step)
            size = point.size + step * prediction.length
            expansion = self.work.loss.extrapolated(x, gradient)
            return Point(lam, x, expansion, point.system, size, event)
        new = Point(lam, x, self.expand(x), point.system, point.size, event)
        residual = point.system.equations(x, new.expansion.gradient, lam).residual
        tolerance = self.work.tolerance.allowed(self.accuracy * point.lam, point.size)
        errors = torch.cat([residual.abs_().div_(tolerance), self.slacks(new) / -prediction.margin])
        new.size, error = torch.stack([self.work.tolerance.size(x), errors.max()]).tolist()
        # A jump along a null direction is part of the path only if something soon blocks it.
        far = new.size > (point.size + self.reach) * (_FAR if event is None else _FAR_IF_BLOCKED)
        if far and self.null_direction(point, prediction) is not None:
            raise Halt(Stop.SINGULAR)
        if not error * point.size <= _BROKEN * max(new.size, point.size):
            raise PathError(f"rounding has broken the optimality conditions at λ = {lam:.6g}")
        return new


class PiecewiseQuadratic(Straight):
    """Adds the event of a row passing a knot of its loss: a rank-one change of the Hessian.

    Each row has two slacks, its distances from the ends of its piece.
    """

    def __init__(self, work: Factored, end: float) -> None:
        super().__init__(work, end)
        loss = work.loss
        solver = work.solver
        self.loss = cast(LinearRestriction, loss)
        self.solver = solver
        self.fit = cast(SplineFit, self.loss.fit)
        solver.constant = True
        self.curvatures = self.fit.curvatures * self.fit.weights[:, None]
        self.reach = float((self.curvatures.amax(1) @ self.fit.knots.square().amax(1)).sqrt())

    def start(self, node: Node) -> Point:
        self.piece = self.fit.pieces(self.loss.predictor(node.on(self.work.index)))[:, 0]
        self.curvature = self.curvatures.gather(1, self.piece[:, None])[:, 0]
        self.knots = torch.nn.functional.pad(self.fit.knots, (1, 1))
        sides = torch.stack([self.piece, self.piece + 1])
        self.edges = self.knots.T.gather(0, sides)
        self.signs = torch.stack([self.piece > 0, self.piece < self.fit.knots.shape[1]]).double()
        self.signs[1] *= -1
        point = super().start(node)
        point.expansion = self.expand(point.x)
        self.solver.refresh(point.expansion)
        return point

    def expand(self, x: Tensor) -> Expansion:
        # A row on a knot belongs to the piece that the events say, not the one that rounding says.
        expansion = LinearExpansion(self.loss, x, self.loss.predictor(x))
        expansion.curvature = Diagonal(self.curvature)
        return expansion

    def slack_scales(self) -> tuple[Tensor, Tensor, Tensor]:
        unit, scale, place = super().slack_scales()
        self.first_row, rows = len(unit), len(self.piece)
        row_place = torch.arange(rows, dtype=unit.dtype, device=unit.device).repeat(2) / rows
        row_scale = 30 * self.curvatures.amax(1).sum().rsqrt()
        return (
            torch.cat([unit, unit.new_zeros(2 * rows)]),
            torch.cat([scale, row_scale.expand(2 * rows)]),
            torch.cat([place, 1 + row_place]) / 2,
        )

    def slacks(self, point: Point) -> Tensor:
        rows = (self.loss.predictor(point.x) - self.edges).mul_(self.signs)
        return torch.cat([super().slacks(point), rows.view(-1)])

    def rates(self, point: Point, tangent: corrector.Tangent) -> Tensor:
        rows = self.loss.design.matvec(tangent.dx) * self.signs
        return torch.cat([super().rates(point, tangent), rows.view(-1)])

    def identity(self, i: int) -> int:
        if i < self.first_row:
            return i
        upward, row = divmod(i - self.first_row, len(self.piece))
        return self.first_row + row + len(self.piece) * (int(self.piece[row]) + upward)

    def toggle(self, point: Point, i: int) -> Point:
        if i < self.first_row:
            return super().toggle(point, i)
        upward, row = divmod(i - self.first_row, len(self.piece))
        piece = int(self.piece[row]) + (1 if upward else -1)
        change = float(self.curvatures[row, piece] - self.curvature[row])
        self.piece[row], self.curvature[row] = piece, self.curvatures[row, piece]
        self.edges[:, row] = self.knots[row, piece : piece + 2]
        self.signs[0, row], self.signs[1, row] = piece > 0, -(piece < self.fit.knots.shape[1])
        self.solver.add_outer(self.loss.design.tile(slice(row, row + 1))[:, 0].double(), change)
        # The tangent is refined against the rows themselves, so no rounding builds up unseen.
        return replace(point, expansion=self.expand(point.x), event=None)
