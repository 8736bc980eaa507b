"""Many single-output problems on one X, under the lasso or the elastic net.

One float32 product ranks the features for all of them. Their working sets are padded to one width,
and solved in float64 by batched Newton steps. A problem that this cannot solve is marked, and left
to the solver of single problems.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.dense import Dense
from ..linalg.designs import CHUNK, Design, Standardized
from ..objectives.fits import RowLoss
from ..objectives.plan import FACTOR_SIZE, KEPT_TILES
from . import batched_quadratic as quadratic
from .batched_quadratic import Penalties, times

ACCURACY = 5e-8
"""The violation, over λ, that is allowed."""
_ROUNDING = 1e-13
"""The share of a gradient's terms below which no violation can be told from zero."""
_SINGLE = 2e-6
"""The most that float32 adds to a product, as a share of the lengths of its two vectors."""
_SPARE, _GROWTH = 8, 1.3
"""A working set has so many more features than the largest support, or so many times as many."""
_WIDE = 2000
"""Beyond so many columns a round costs mostly its ranking, so there are more spares."""
_FEATURES = 2**21
"""The entries of the working sets' columns that are held at once."""
_ROUNDS, _NEWTON_STEPS, _HALVINGS = 60, 30, 30
_CONSTANT = 1e-12
"""A variance under this share of the mean square is rounding."""
_DEPTH = 1e-5
"""A size that is not reached by this share of the first knot is out of reach."""
_SATURATED = 25.0
"""A linear predictor this far from its start has run away, as when classes separate."""


class Columns:
    """X in columns of unit mean square, and with an `intercept` centred and followed by ones."""

    def __init__(self, raw: Design, intercept: bool) -> None:
        uniform = torch.full((raw.rows,), 1 / raw.rows, dtype=torch.float64, device=raw.device)
        with torch.no_grad():
            self.center = raw.rmatvec(uniform) if intercept else uniform.new_zeros(raw.count)
            squares = raw.squares(uniform, self.center) * (
                (raw.extremes.sum(0) > 0) | (not intercept)
            )
        self.factor, self.intercept = squares.rsqrt().nan_to_num(0, 0), intercept
        self.design: Design = Standardized(raw, self.center, self.factor, intercept)
        self.lazy = self.design
        self.count, self.rows, entries = self.design.count, raw.rows, self.design.count * raw.rows
        self._kept = entries <= KEPT_TILES and not raw.is_sparse
        if entries <= 4 * CHUNK and self._kept:
            with torch.no_grad():
                self.design = Dense(self.design.tile(slice(None)))

    @cached_property
    def _single(self) -> Tensor:
        return self.design.tile(slice(None), torch.float32)

    def correlations(self, residuals: Tensor) -> Tensor:
        """residuals @ X, to float32's accuracy: (problems, columns)."""
        return (
            residuals.float() @ self._single.T
            if self._kept
            else self.design.rmatvec(residuals.T).T.float()
        )

    def take(self, index: Tensor) -> Tensor:
        """(problems, width, rows)."""
        design = self.lazy if torch.is_grad_enabled() else self.design
        return design.columns(index.flatten()).view(*index.shape, -1)

    def variances(self, weights: Tensor) -> Tensor:
        """Under each row of the weights: (problems, columns). It is zero for a constant."""
        design = self.lazy if torch.is_grad_enabled() else self.design
        squares = design.squares(weights.T).T
        spread = squares - design.rmatvec(weights.T).T.square()
        return spread * (spread > _CONSTANT * squares)


class _Restriction:
    """Some problems' losses on their working sets, whose columns are Z."""

    def __init__(
        self, loss: RowLoss, Z: Tensor, y: Tensor, weights: Tensor, offset: Tensor
    ) -> None:
        self.loss, self.Z, self.y, self.weights, self.offset = loss, Z, y, weights, offset

    def take(self, which: Tensor) -> _Restriction:
        return _Restriction(
            self.loss, *(t[which] for t in (self.Z, self.y, self.weights, self.offset))
        )

    def predictor(self, x: Tensor) -> Tensor:
        return times(self.Z, x) + self.offset

    def value(self, eta: Tensor) -> Tensor:
        return (self.loss.value(eta, self.y) * self.weights).sum(1)

    def residual(self, eta: Tensor) -> Tensor:
        return self.loss.derivative(eta, self.y) * self.weights

    def gradient(self, eta: Tensor) -> Tensor:
        return times(self.Z.mT, self.residual(eta))

    def hessian(self, eta: Tensor) -> Tensor:
        curvature = (
            self.weights
            if self.loss.quadratic
            else self.weights * self.loss.second_derivative(eta, self.y)
        )
        return (self.Z * curvature[:, None]) @ self.Z.mT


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
    """Some problems, each at its latest solution `x` (problems, columns) and `lam`."""

    def __init__(self, data: Data) -> None:
        columns, self.loss, y, weights, offset, penalties = data
        self.columns, self.penalties, self.shared = columns, penalties, len(weights) == 1
        count = max(len(y), len(weights), len(offset))
        with torch.enable_grad():
            self.y, self.weights, self.offset = (
                t.expand(count, columns.rows) for t in (y, weights, offset)
            )
        self.x = y.new_zeros(count, columns.count)
        self.lam, self.kkt = y.new_zeros(count, 1), y.new_zeros(count)
        start = self.loss.derivative(self.offset, self.y).square() * self.weights
        self.magnitude = start.sum(1, keepdim=True).sqrt()
        self.failed = ~(self.magnitude[:, 0] > 0) | self.magnitude[:, 0].isinf()
        self.scores, self.support = (
            y.new_zeros(self.x.shape, dtype=torch.float32),
            y.new_zeros(count, dtype=torch.long),
        )
        """The λ at which each column would enter, over `magnitude`, and how many are infinite."""
        allowed = penalties.upper > penalties.lower
        self._always, self._reciprocal = (
            (penalties.l1 == 0) & allowed,
            (allowed / penalties.l1).nan_to_num(0, 0),
        )
        self._scale = float(self._reciprocal.max()) or 1.0
        self._reciprocal = (self._reciprocal / self._scale).float()
        self._sides = (penalties.upper[:1] > 0).float(), (penalties.lower[:1] < 0).float()
        self._two_sided = bool((self._sides[0] == self._sides[1]).all())
        self._start()

    def _start(self) -> None:
        """Fit the unpenalised columns, and find the first knots."""
        index = self._always.any(0).nonzero()[:, 0]
        index = index if len(index) else index.new_zeros(1)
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
        return live.split(max(1, _FEATURES // (width * depth))) if len(live) else ()

    @cached_property
    def _gram(self) -> tuple[Tensor, Tensor] | None:
        """XᵀWX and −XᵀWy, where squares share their weights and that is cheaper than
        their columns."""
        columns, count = self.columns, self.columns.count
        if not (
            self.loss.quadratic
            and self.shared
            and count <= min(FACTOR_SIZE, 32 * len(self.x), 2 * columns.rows)
        ):
            return None
        gram, linear = self.x.new_zeros(count, count), torch.zeros_like(self.x)
        for rows, tile in columns.design.tiles(max(256, CHUNK // 8 // count)):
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

    def restricted(self, live: Tensor, index: Tensor) -> _Restriction:
        parts = self.y[live], self.weights[live], self.offset[live]
        return _Restriction(self.loss, self.columns.take(index), *parts)

    def solve(self, lam: Tensor | None, size: Tensor | None = None) -> None:
        """Move every problem to its `lam`, or to the least λ with its `size`: (problems, 1)."""
        self.lam = self.first * 0.7 if lam is None else lam.clone()
        self.failed |= ~(self.lam[:, 0] > 0)
        live, least = (~self.failed).nonzero()[:, 0], 0 if size is None else 2 * int(size.max())
        spare = int(_SPARE * math.sqrt(max(1, self.columns.count / _WIDE)))
        for attempt in range(_ROUNDS):
            if not len(live):
                return
            scores, most = self.scores[live], int(self.support[live].max())
            width = max(most + spare * (1 + attempt // 8), int(_GROWTH * most), least)
            index = scores.topk(min(width, self.columns.count), sorted=False).indices
            going = []
            for part in self._parts(torch.arange(len(live), device=live.device), index.shape[1]):
                some, own = live[part], index[part]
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
        x, lam, magnitude = self.x[live[:, None], index], self.lam[live], self.magnitude[live]
        counted = index < self.columns.count - self.columns.intercept
        floor = _ROUNDING * magnitude / penalties.unit.amin(1, keepdim=True)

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
                return quadratic.minimum(hessian, linear, some, lam, x, slack), lam, lam[:, 0] >= 0
            return quadratic.with_size(
                hessian, linear, some, lam, x, ACCURACY / 4, size[which], counted[which]
            )

        if self._gram is not None:
            gram, linear = self._gram[0], self._gram[1][live]
            hessian, slack = gram[index[..., None], index[:, None]], ACCURACY * lam + floor
            x, lam, ended = step(hessian, linear.gather(1, index), x, lam, slice(None), slack / 4)
            whole = linear.addmm(torch.zeros_like(linear).scatter_(1, index, x), gram)
            gradient, whole, margin = (
                whole.gather(1, index),
                (whole / magnitude).float(),
                1e-7 * lam / magnitude,
            )
        else:
            loss = self.restricted(live, index)
            x, lam, ended = _descend(loss, penalties, x, lam, floor, step, size is not None)
            residual = loss.residual(loss.predictor(x))
            gradient, residual = times(loss.Z.mT, residual), residual / magnitude
            whole = self.columns.correlations(residual)
            margin = _SINGLE * math.sqrt(self.columns.rows) * residual.norm(dim=1, keepdim=True)
        error = penalties.violation(x, gradient, lam)
        failed = ~(error <= 2 * (ACCURACY * lam + floor)[:, 0]) & ended | ~x.sum(1).isfinite()
        if size is not None:
            short = ((x != 0) & counted).sum(1) != size[:, 0]
            failed |= (ended & short) | ~(lam > _DEPTH * self.first[live])[:, 0] | lam[:, 0].isinf()
        self.x[live[:, None], index], self.lam[live], self.kkt[live] = x, lam, error / lam[:, 0]
        self.failed[live] = failed
        violated = self._rank(live, index, x, whole, margin.float()) > lam / (
            magnitude * self._scale
        )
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
        index = self.scores[live].topk(max(1, int(self.support.max()))).indices
        x, penalties, loss = (
            self.x[live[:, None], index],
            self._penalties(live, index),
            self.restricted(live, index),
        )
        bound = penalties.lower.where(x < 0, penalties.upper)
        x = bound.where((x == bound) & (x != 0), x)
        moving = ((x != 0) | (penalties.l1 == 0)) & (x > penalties.lower) & (x < penalties.upper)
        eta, ridge = loss.predictor(x), lam[live] * penalties.l2 + penalties.ridge
        conditions = (loss.gradient(eta) + ridge * x + lam[live] * penalties.l1 * x.sign()) * moving
        with torch.no_grad():
            hessian = (
                loss.hessian(eta) * (moving[..., None] & moving[:, None])
                + ridge.where(moving, 1.0).diag_embed()
            )
        change = torch.linalg.solve_ex(hessian, conditions - conditions.detach())[0]
        return self.x.index_put((live[:, None], index), x - change)


def _descend(
    loss: _Restriction,
    penalties: Penalties,
    x: Tensor,
    lam: Tensor,
    floor: Tensor,
    step: Callable[..., tuple[Tensor, Tensor, Tensor]],
    searching: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method. In a search for a size, each quadratic model also chooses its own λ."""
    found, lambdas, live = x.clone(), lam.clone(), torch.arange(len(x), device=x.device)
    ended, settled, eta = (
        lam[:, 0] >= 0,
        torch.full_like(live, not searching, dtype=torch.bool),
        loss.predictor(x),
    )
    value, start = None, lam
    for _ in range(_NEWTON_STEPS):
        gradient, slack = loss.gradient(eta), ACCURACY * lam + floor[live]
        error = penalties.violation(x, gradient, lam)[:, None]
        # A search that has fallen this far needs other columns first.
        going = (
            ((error > slack)[:, 0] | ~settled) & (ended[live] | (lam > start[live] / 2)[:, 0])
        ).nonzero()[:, 0]
        if 3 * len(going) <= 2 * len(x):
            found[live], lambdas[live] = x, lam
            if not len(going):
                return found, lambdas, ended
            live, x, lam, eta, gradient, slack, error = (
                t[going] for t in (live, x, lam, eta, gradient, slack, error)
            )
            loss, penalties, value = (
                loss.take(going),
                penalties.take(going),
                None if value is None else value[going],
            )
        hessian, rough = (
            loss.hessian(eta),
            0 if loss.loss.quadratic else error * (error / lam).clamp_max(0.03),
        )
        target, new, ended[live] = step(
            hessian, gradient - times(hessian, x), x, lam, live, (slack / 4).clamp_min(rough)
        )
        settled, lam = (new == lam)[:, 0] & ended[live], new
        if loss.loss.quadratic:
            found[live], lambdas[live] = target, lam
            return found, lambdas, ended
        value, move = loss.value(eta) if value is None else value, times(loss.Z, target - x)
        length, before = torch.ones_like(lam), value + penalties.value(x, lam)
        for _ in range(_HALVINGS):
            trial, value = x.lerp(target, length), loss.value(eta + length * move)
            worse = ~(value + penalties.value(trial, lam) <= before + _ROUNDING * before.abs())
            if not (worse & move[:, 0].isfinite()).any():
                break
            length = length.where(~worse[:, None], length / 2)
        x, eta = trial, eta + length * move
    found[live], lambdas[live] = x, lam
    return found, lambdas, ended
