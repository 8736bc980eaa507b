"""The path at given values of λ: predict, solve on a working set, and check every coordinate."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..errors import Halt, PathError, Stop
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite
from ..objectives.base import Expansion, Smoothness
from .continuation import Budget, Continuation
from .descent import minimise
from .divergence import runs_away
from .nodes import Node
from .program import Program
from .subproblem import Mode, Subproblem

ACCURACY = 5e-7
"""The violation, over λ, at which a point of a grid is accepted: half of what is promised."""
SMALL, SMALL_QUADRATIC = 100, 1024
"""Up to these numbers of coordinates, or of a quadratic's features, screening saves nothing."""
NEARLY_ALL = 0.8
"""A working set with more than this share of the coordinates saves less than its checks cost."""
_MARGIN = 0.97
"""A coordinate is in the working set if it is predicted to come this near its bound."""
_GROWTH = 32
"""A working set grows by at most this many coordinates and as many as are active, at a time."""
_COLLINEAR_SHARE = 0.25
"""Among collinear columns, only by this share of the active ones: most that come near stay out."""
_CERTIFICATES = 4
"""Failed certificates of one working set, after which single precision is given up."""
_TIED = 1e-9
"""Scores within this share of each other differ by rounding, as those of twin columns do."""


def strongest(scores: Tensor, count: int) -> Tensor:
    """A mask of about `count` coordinates with the highest positive scores, and any that tie."""
    least = scores.topk(min(count, len(scores)), sorted=False).values.min()
    return (scores >= least * (1 - _TIED)) & (scores > 0)


class Grid(Continuation):
    """Solves at one λ after another, each from the two solutions before it.

    `guide` gives a like problem's solution near a λ. Its support joins the working set, and its
    step takes the place of extrapolation.
    """

    def __init__(
        self,
        program: Program,
        start: Node,
        gradient: Tensor,
        guide: Callable[[float], Node | None] | None = None,
    ) -> None:
        self.program, self.penalty, self.guide, self.mode = (
            program,
            program.penalty,
            guide,
            Mode.FAST,
        )
        self.node = self.older = start
        self.gradient = self.older_gradient = gradient
        self.sub: Subproblem | None = None
        self.point: Expansion | None = None
        self.count, objective = int(program.allowed.sum()), program.objective
        quadratic = objective.smoothness is Smoothness.QUADRATIC
        self.screens = self.count > (
            SMALL_QUADRATIC * objective.shared_outputs if quadratic else SMALL
        )
        self.outside = program.allowed

    def solve(self, lam: float, accuracy: float, budget: Budget | None = None) -> Node:
        last, gradient, gap = self.node, self.gradient, self.older.lam - self.node.lam
        ahead = max(-1.0, min(1.0, (last.lam - lam) / gap)) if gap and self.penalty.convex else 0.0
        guides = (self.guide(last.lam), self.guide(lam)) if self.guide else (None, None)
        if lam == 0:
            self._give_up_approximation()
        if self.screens:
            predicted = torch.lerp(gradient, self.older_gradient, -ahead)
            self._include(self.penalty.entry_lambda(predicted), _MARGIN * lam, last, guides[1])
        elif self.sub is None:
            self._draw(self.program.allowed, last)
        guess, certificates = self._guess(ahead, *guides), 0
        while True:
            node, guess = self._minimum(lam, accuracy / 4**certificates, guess), None
            assert self.sub is not None and self.point is not None
            if len(self.sub.index) == self.count and not self.sub.loss.inexact:
                break
            self.point, self.gradient = self.sub.certified(self.point)
            if budget is not None and budget.size(node) > 2 * budget.limit + 100:
                break
            entry = self.penalty.entry_lambda(
                self.gradient if lam else self.sub.denoised(self.gradient, self.point.x)
            )
            if self._include(entry, lam * (1 + accuracy / self.heaviest), node, None):
                certificates = 0
            elif not self.sub.loss.inexact or self._certifies(lam, accuracy):
                break
            elif (certificates := certificates + 1) >= _CERTIFICATES:
                self._give_up_approximation(node)
        if lam == 0 and runs_away(self.sub, self.point):
            raise Halt(Stop.SEPARATED if self.sub.objective.separable else Stop.SINGULAR)
        self.older, self.older_gradient, self.node = last, gradient, node
        return node

    @cached_property
    def heaviest(self) -> float:
        return max(1.0, float((self.penalty.weights * self.program.allowed).max()))

    def _certifies(self, lam: float, accuracy: float) -> bool:
        sub, point = self.sub, self.point
        assert sub is not None and point is not None
        tolerance = sub.tolerance(1.5 * accuracy * lam, 0).addcmul_(sub.rounding, sub.size(point.x))
        inside = (sub.penalty.violation(point.x, point.gradient, lam) <= tolerance).all()
        pinned = (self.gradient * self.penalty.free).abs().max() <= tolerance.max()
        return bool(inside & (pinned | (sub.objective.summands == 1)))

    def _guess(self, ahead: float, before: Node | None, after: Node | None) -> Tensor | None:
        assert self.sub is not None and self.point is not None
        index, x = self.sub.index, self.point.x
        if before is not None and after is not None and before is not after and self.penalty.convex:
            guess = x + after.on(index) - before.on(index)
        elif ahead:
            guess = torch.lerp(x, self.older.on(index), -ahead)
        else:
            return None
        return self.sub.penalty.projected(guess, x)

    def _minimum(self, lam: float, accuracy: float, guess: Tensor | None) -> Node:
        assert self.sub is not None and self.point is not None
        try:
            self.point = minimise(self.sub, self.point, lam, accuracy, guess)
        except (Halt, PathError, Indefinite):
            if not self.sub.approximate:
                raise
            self._give_up_approximation(self._node(lam))
            return self._minimum(lam, accuracy, None)
        return self._node(lam)

    def _node(self, lam: float) -> Node:
        assert self.sub is not None and self.point is not None
        x, penalty = self.point.x, self.sub.penalty
        kept = ActiveSet(penalty.support(x)).index
        return Node(lam, self.sub.index[kept], x[kept], penalty.direction(x)[kept])

    def _give_up_approximation(self, node: Node | None = None) -> None:
        self.mode, sub = Mode.EXACT, self.sub
        if sub is not None and sub.approximate:
            self.sub = self.point = None
            self._draw(self.program.allowed & ~self.outside, node or self.node)

    def _include(self, entry: Tensor, threshold: float, node: Node, guide: Node | None) -> bool:
        """Draw a new working set, if a coordinate outside enters above `threshold`."""
        wanted = (entry > threshold) & self.outside
        if guide is not None:
            wanted[guide.index] |= self.outside[guide.index]
        count = int(wanted.sum())
        if self.sub is not None and not count:
            return False
        waiting = (entry * self.program.allowed).index_fill_(0, node.index, 0.0)
        objective, active = self.program.objective, len(node.index)
        growth = _GROWTH + int(active * (_COLLINEAR_SHARE if objective.collinear else 1))
        count = min(int((waiting > threshold).sum()), growth) + objective.spare(active)
        keep = strongest(waiting, count) | self.penalty.free | (self.penalty.weights == 0)
        keep[node.index] = True
        if guide is not None:
            keep[guide.index] = True
        if self.sub is not None:
            keep[self.sub.held()] = True
            if node is not self.node:  # Within one λ the working set only grows, or it could cycle.
                keep |= ~self.outside | strongest(waiting * self.outside, 1)
        keep = (self.penalty.group_norm(keep.double()) > 0) & self.program.allowed
        self._draw(
            keep if 0 < keep.sum() <= NEARLY_ALL * self.count else self.program.allowed, node
        )
        return True

    def _draw(self, keep: Tensor, node: Node) -> None:
        index, self.outside = keep.nonzero()[:, 0], self.program.allowed & ~keep
        self.screens &= len(index) < self.count
        previous = None if self.sub is None else self.sub.warm_start()
        known = None if self.point is None else (self.point, self.gradient)
        self.sub = Subproblem(self.program, index, node.on(index), self.mode, previous, known)
        self.point = self.sub.start
