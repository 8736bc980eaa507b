"""Many single-output problems on one X, under the lasso or the elastic net.

One float32 product ranks the features for all of them. Their working sets are padded to one width,
and solved in float64 by batched Newton steps. A problem that this cannot solve is marked, and left
to the solver of single problems.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batched import solve_each
from ...linalg.designs import chunk_length
from ...objectives.fits import RowLoss
from ...objectives.plan import FACTOR_SIZE, part_entries
from ..problem import nonempty
from . import active_set
from .active_set import Penalties, times
from .columns import Columns
from .restricted import ROUNDING, BatchRestriction, descend

ACCURACY = 5e-8
"""The default violation, over λ, that is allowed."""
_SINGLE = 2e-6
"""The most that float32 adds to a product, as a share of the lengths of its two vectors."""
_SPARE = 8
"""A working set has at least so many more features than the largest support."""
_GROWTH = 1.3
"""A working set has at least so many times the features of the largest support."""
_WIDE = 2000
"""Beyond so many columns a round costs mostly its ranking, so there are more spares."""
_ROUNDS = 60
"""Working sets after which a problem is left to the solver of single problems."""
_DEPTH = 1e-5
"""A size that is not reached by this share of the first knot is out of reach."""
_SATURATED = 25.0
"""A linear predictor this far from its start has run away, as when classes separate."""
_DEPENDENT = 1e-10
"""A Cholesky pivot under this share of its diagonal entry is that of a dependent column."""


class Data(NamedTuple):
    """`y`, the normalised `weights` and the `offset` are (problems, rows), and `penalties` is over
    all the columns. Any of them may have one row for all the problems."""

    columns: Columns
    loss: RowLoss
    y: Tensor
    weights: Tensor
    offset: Tensor
    penalties: Penalties


class Batched:
    """Some problems, each at its latest solution `x` (problems, columns) and `lam`.

    `accuracy` is the violation of the optimality conditions, over λ, that is allowed.
    """

    def __init__(self, data: Data, accuracy: float = ACCURACY) -> None:
        self.accuracy = accuracy
        columns, self.loss, y, weights, offset, penalties = data
        self.columns = columns
        self.penalties = penalties
        self.shared = len(weights) == 1
        count = max(len(y), len(weights), len(offset))
        with torch.enable_grad():
            self.y, self.weights, self.offset = (
                t.expand(count, columns.rows) for t in (y, weights, offset)
            )
        self.x = y.new_zeros(count, columns.count)
        self.lam = y.new_zeros(count, 1)
        self.kkt = y.new_zeros(count)
        start = self.loss.derivative(self.offset, self.y).square() * self.weights
        self.magnitude = start.sum(1, keepdim=True).sqrt()
        self.failed = ~(self.magnitude[:, 0] > 0) | self.magnitude[:, 0].isinf()
        self.scores = y.new_zeros(self.x.shape, dtype=torch.float32)
        self.support = y.new_zeros(count, dtype=torch.long)
        """The λ at which each column would enter, over `magnitude`, and how many are infinite."""
        allowed = penalties.upper > penalties.lower
        self._always = (penalties.l1 == 0) & allowed
        self._reciprocal = (allowed / penalties.l1).nan_to_num(0, 0)
        self._scale = float(self._reciprocal.max()) or 1.0
        self._reciprocal = (self._reciprocal / self._scale).float()
        heaviest = float((penalties.l1 / penalties.unit).nan_to_num(0, 0).max())
        self._entry_share = 1 + accuracy / max(1.0, heaviest)
        """A column outside the working set may be as wrong as one inside, or they would swap
        places for ever."""
        self._sides = (penalties.upper[:1] > 0).float(), (penalties.lower[:1] < 0).float()
        self._two_sided = bool((self._sides[0] == self._sides[1]).all())
        self._start()

    def _start(self) -> None:
        """Fit the unpenalised columns, and find the first knots."""
        index = nonempty(self._always.any(0).nonzero()[:, 0])
        for live in self._parts((~self.failed).nonzero()[:, 0], len(index)):
            own = index.expand(len(live), -1)
            free = self._penalties(live, own)
            free = free._replace(
                lower=free.lower.where(free.l1 == 0, 0.0), upper=free.upper.where(free.l1 == 0, 0.0)
            )
            self._fit(live, own, free, None)
        if not self.loss.quadratic and len(index) > self.columns.intercept:
            self.failed |= self.x[:, index].abs().amax(1) > _SATURATED
        self.first = (
            self.scores.nan_to_num(0, 0).amax(1, keepdim=True) * self.magnitude * self._scale
        )

    def _parts(self, live: Tensor, width: int) -> tuple[Tensor, ...]:
        depth = width if self._gram is not None else max(width, self.columns.rows)
        return live.split(max(1, part_entries(live.device) // (width * depth))) if len(live) else ()

    @cached_property
    def _gram(self) -> tuple[Tensor, Tensor] | None:
        """XᵀWX and −XᵀWy, where squares share their weights and that is cheaper than
        their columns."""
        columns = self.columns
        count = self.columns.count
        if not (
            self.loss.quadratic
            and self.shared
            and count <= min(FACTOR_SIZE, 32 * len(self.x), 2 * columns.rows)
        ):
            return None
        gram = self.x.new_zeros(count, count)
        linear = torch.zeros_like(self.x)
        for rows, tile in columns.design.tiles(chunk_length(8 * count, least=256)):
            weighted = tile * self.weights[0, rows]
            gram.addmm_(weighted, tile.T)
            linear.addmm_(self.offset[:, rows] - self.y[:, rows], weighted.T)
        return gram, linear

    def _penalties(self, live: Tensor, index: Tensor) -> Penalties:
        return Penalties(
            *(
                part[0][index] if len(part) == 1 else part[live[:, None], index]
                for part in self.penalties
            )
        )

    def restricted(self, live: Tensor, index: Tensor) -> BatchRestriction:
        parts = self.y[live], self.weights[live], self.offset[live]
        return BatchRestriction(self.loss, self.columns.take(index), *parts)

    def solve(self, lam: Tensor | None, size: Tensor | None = None) -> None:
        """Move every problem to its `lam`, or to the least λ with its `size`: (problems, 1)."""
        self.lam = self.first * 0.7 if lam is None else lam.clone()
        self.failed |= ~(self.lam[:, 0] > 0)
        live = (~self.failed).nonzero()[:, 0]
        least = 0 if size is None else 2 * int(size.max())
        spare = int(_SPARE * math.sqrt(max(1, self.columns.count / _WIDE)))
        for attempt in range(_ROUNDS):
            if not len(live):
                return
            scores = self.scores[live]
            most = int(self.support[live].max())
            width = max(most + spare * (1 + attempt // 8), int(_GROWTH * most), least)
            index = scores.topk(min(width, self.columns.count), sorted=False).indices
            going = []
            for part in self._parts(torch.arange(len(live), device=live.device), index.shape[1]):
                some = live[part]
                own = index[part]
                going.append(
                    self._fit(
                        some, own, self._penalties(some, own), None if size is None else size[some]
                    )
                )
            live = live[torch.cat(going)]
        self.failed[live] = True

    def _fit(
        self, live: Tensor, index: Tensor, penalties: Penalties, size: Tensor | None
    ) -> Tensor:
        """Solve on some working sets and rank the columns. It returns which need another round."""
        x = self.x[live[:, None], index]
        lam = self.lam[live]
        magnitude = self.magnitude[live]
        counted = index < self.columns.count - self.columns.intercept
        floor = ROUNDING * magnitude / penalties.unit.amin(1, keepdim=True)

        def step(
            hessian: Tensor,
            linear: Tensor,
            x: Tensor,
            lam: Tensor,
            which: Tensor | slice,
            slack: Tensor,
        ) -> tuple[Tensor, Tensor, Tensor]:
            some = penalties.take(which)
            if size is None:
                return active_set.minimum(hessian, linear, some, lam, x, slack), lam, lam[:, 0] >= 0
            return active_set.with_size(
                hessian, linear, some, lam, x, self.accuracy / 4, size[which], counted[which]
            )

        if self._gram is not None:
            gram = self._gram[0]
            linear = self._gram[1][live]
            hessian = gram[index[..., None], index[:, None]]
            slack = self.accuracy * lam + floor
            x, lam, ended = step(hessian, linear.gather(1, index), x, lam, slice(None), slack / 4)
            whole = linear.addmm(torch.zeros_like(linear).scatter_(1, index, x), gram)
            gradient = whole.gather(1, index)
            whole = (whole / magnitude).float()
            margin = 1e-7 * lam / magnitude
        else:
            loss = self.restricted(live, index)
            x, lam, ended = descend(
                loss, penalties, x, lam, self.accuracy, floor, step, size is not None
            )
            residual = loss.residual(loss.predictor(x))
            gradient = times(loss.Z.mT, residual)
            residual = residual / magnitude
            whole = self.columns.correlations(residual)
            margin = _SINGLE * math.sqrt(self.columns.rows) * residual.norm(dim=1, keepdim=True)
        error = penalties.violation(x, gradient, lam)
        failed = ~(error <= 2 * (self.accuracy * lam + floor)[:, 0]) & ended | ~x.sum(1).isfinite()
        if size is not None:
            short = ((x != 0) & counted).sum(1) != size[:, 0]
            failed |= (ended & short) | ~(lam > _DEPTH * self.first[live])[:, 0] | lam[:, 0].isinf()
        self.x[live[:, None], index], self.lam[live], self.kkt[live] = x, lam, error / lam[:, 0]
        self.failed[live] = failed
        highest = self._rank(live, index, x, whole, margin.float())
        violated = highest > lam * self._entry_share / (magnitude * self._scale)
        return (violated[:, 0] | ~ended) & ~failed

    def _rank(
        self, live: Tensor, index: Tensor, x: Tensor, gradient: Tensor, margin: Tensor
    ) -> Tensor:
        """Store the scores, and return the highest outside the working sets."""
        reciprocal, always = (
            t if len(t) == 1 else t[live] for t in (self._reciprocal, self._always)
        )
        if self._two_sided:
            scores = gradient.abs_()
        else:
            scores = torch.maximum(-gradient * self._sides[0], gradient.mul_(self._sides[1]))
        scores.add_(margin).mul_(reciprocal).nan_to_num_(0.0)
        inside = scores.gather(1, index)
        highest = scores.scatter_(1, index, 0.0).amax(1, keepdim=True)
        kept = (x != 0) | always.expand(len(live), -1).gather(1, index)
        self.scores[live] = scores.scatter_(1, index, inside.masked_fill_(kept, math.inf))
        self.support[live] = kept.sum(1)
        return highest

    def differentiable(self, lam: Tensor) -> Tensor:
        """`x`, with the gradient that the optimality conditions give it."""
        live = (~self.failed).nonzero()[:, 0]
        if not len(live):
            return self.x

        index = self.scores[live].topk(max(1, int(self.support.max()))).indices
        x = self.x[live[:, None], index]
        penalties = self._penalties(live, index)
        loss = self.restricted(live, index)
        bound = penalties.lower.where(x < 0, penalties.upper)
        x = bound.where((x == bound) & (x != 0), x)
        moving = ((x != 0) | (penalties.l1 == 0)) & (x > penalties.lower) & (x < penalties.upper)
        eta = loss.predictor(x)
        ridge = lam[live] * penalties.l2 + penalties.ridge
        with torch.no_grad():
            hessian = loss.hessian(eta) + ridge.diag_embed()
            # Of columns that repeat each other, one moves for all, which predicts the same.
            moving &= _independent(_block(hessian, moving))
            hessian = _block(hessian, moving)
        conditions = (loss.gradient(eta) + ridge * x + lam[live] * penalties.l1 * x.sign()) * moving
        change = solve_each(hessian, (conditions - conditions.detach())[..., None])[..., 0]
        return self.x.index_put((live[:, None], index), x - change)


def _block(hessian: Tensor, kept: Tensor) -> Tensor:
    """Each Hessian on its `kept` coordinates, and the identity on the others."""
    return hessian.where(kept[..., None] & kept[:, None], (~kept).double().diag_embed())


def _independent(hessian: Tensor) -> Tensor:
    """A mask of the coordinates that are no combination of earlier ones: (problems, width)."""
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    floor = (_DEPENDENT / 1000 * diagonal).where(diagonal > 0, 1.0)
    factor, failed = torch.linalg.cholesky_ex(hessian + floor.diag_embed())
    small = factor.diagonal(dim1=1, dim2=2).square() < _DEPENDENT * diagonal
    return (diagonal > 0) & ~(small & (failed == 0)[:, None])
