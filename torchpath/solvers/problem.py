"""A loss with a penalty: what every solver and tracker is given."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, Stop
from ..linalg.factors import PIVOT_FLOOR, Indefinite, InverseRoot
from ..objectives.base import Expansion, Objective
from ..objectives.plan import Smoothness
from ..penalties.base import Terms
from ..penalties.box import constraints
from ..penalties.flat import FlatPenalty, SeparablePenalty
from .nodes import Node
from .systems import WarmStart

REFINED = 64
"""The entries of an estimated gradient, nearest to their bounds, that are computed exactly."""
_TIED = 1e-9
"""Scores within this share of each other differ by rounding, as those of twin columns do."""
_MAX_FREE = 4096
"""Beyond this many free coordinates, the dense Hessian that finds dependent ones costs too much."""
_LEAKED = 0.1
"""A pivot that owes this share of itself to the floor is a dependent coordinate's."""
_WEAK_RIDGE = 0.01
"""A ridge of this share of the loss's curvature shrinks a coefficient by 1%."""
_TYPICAL_COORDINATES = 64
"""The coordinates among which a median curvature is taken. Each may cost a pass over the data."""


@dataclass
class Counts:
    """The work done so far. `Statistics` says what each is."""

    segments_by_ode: int = 0
    segments_by_newton: int = 0
    iterations: int = 0
    passes: int = 0
    poll: Callable[[float], None] | None = None
    """Called with λ at each iteration of a descent. It may end the work by raising."""


class Problem:
    """min loss(x) + λ·penalty(x), in flat coordinates, with x zero where it is not `allowed`."""

    def __init__(self, objective: Objective, penalty: FlatPenalty, terms: Terms) -> None:
        self.objective = objective
        self.penalty = penalty
        self.terms = terms
        self.parametrization = objective.parametrization
        self.allowed = ~(terms.weights.isposinf() | objective.excluded())
        if penalty.couples(self.allowed):
            self.allowed |= ~penalty.free
        self.counts = Counts()
        self.warm_start: WarmStart | None = None
        """What the last solve at a single λ has left for the next."""
        self.origin: tuple[Node, Tensor] | None = None
        """The start of the path and its gradient, once they are known."""
        self.scores: Tensor | None = None
        """How near each coordinate came to its bound in the last costly pass."""
        free = (penalty.free & self.allowed).nonzero()[:, 0]
        index = nonempty(free)
        start = objective.restrict(index).metric(objective.origin()[index])
        self.magnitude = float(start.magnitude())
        """The size of the terms that cancel in a gradient at the start, which sets its rounding."""
        if not math.isfinite(self.magnitude + float(start.gradient.sum())):
            raise InputError(
                "the loss is not finite with every coefficient at zero, where the path starts; "
                "check the offset, the link and the intercept"
            )
        may_depend = not objective.independent_intercepts or (terms.term[free] >= 0).any()
        if 1 < len(free) <= _MAX_FREE and objective.has_value and may_depend:
            self.allowed[free[_dependent(start)]] = False
        self.count = int(self.allowed.count_nonzero())

    @property
    def termwise(self) -> SeparablePenalty:
        """The penalty, for the methods that work term by term."""
        assert isinstance(self.penalty, SeparablePenalty)
        return self.penalty

    @cached_property
    def coordinates(self) -> Tensor:
        """Every allowed coordinate."""
        return self.allowed.nonzero()[:, 0]

    @cached_property
    def unpenalised_coordinates(self) -> Tensor:
        """The allowed coordinates that every working set holds."""
        return (self.penalty.unpenalised & self.allowed).nonzero()[:, 0]

    @property
    def closed_form(self) -> bool:
        """Whether nothing in the problem needs autograd."""
        return self.objective.closed_form and not self.terms.by_user

    @property
    def descends(self) -> bool:
        """Whether a single λ can be solved by descent, without the path down to it."""
        smooth = self.objective.smoothness is not Smoothness.PIECEWISE_LINEAR
        return self.penalty.minimises and self.objective.has_value and smooth

    @property
    def candidates(self) -> int:
        """How many terms can be active."""
        if self.terms.labels is None:
            return int((self.allowed & (self.terms.term >= 0)).count_nonzero())
        return self._terms(self.allowed)

    def _terms(self, coordinates: Tensor) -> int:
        term = self.terms.term[coordinates]
        return int(((term if self.terms.labels is None else term.unique()) >= 0).sum())

    @property
    def shortlisted(self) -> bool:
        """Whether a pass over every coordinate is so costly that a grid is solved on shortlists."""
        return self.objective.costly and not self.terms.by_user

    @property
    def weak_ridge_lambda(self) -> float:
        """The λ under which an elastic net's quadratic part hardly shrinks a typical coefficient.

        The first knot grows with the units of y, and this λ does not. So no share of the first knot
        is sure to be under it. It is infinite for a penalty with no quadratic part.
        """
        ridge = getattr(self.penalty, "ridge", None)
        if ridge is None:
            return math.inf

        index = ((ridge > 0) & self.allowed).nonzero()[:, 0]
        index = index[:: 1 + len(index) // _TYPICAL_COORDINATES]
        if not len(index):
            return math.inf

        ratios = (self.objective.information(index) / ridge[index]).detach()
        ratios = ratios[ratios > 0]
        return _WEAK_RIDGE * float(ratios.median()) if len(ratios) else math.inf

    def replaced(self, **changes: Any) -> Problem:
        """This problem with other attributes. It adds to the same counts."""
        twin = copy.copy(self)
        vars(twin).update(changes, origin=None, warm_start=None)
        for cached in ("coordinates", "unpenalised_coordinates"):
            vars(twin).pop(cached, None)
        twin.count = int(twin.allowed.count_nonzero())
        return twin

    def size(self, node: Node) -> int:
        return self._terms(node.support())

    def gradient(self, node: Node) -> Tensor:
        index = nonempty(node.index)
        point, gradient = self.objective.restrict(index).at(node.on(index)).certified()
        self.counts.passes += 1
        if self.shortlisted:
            return self.refined(node, gradient)
        # A restriction that holds its columns centres them outright, which is more accurate.
        return gradient.index_copy(0, index, point.gradient)

    def refined(self, node: Node, gradient: Tensor) -> Tensor:
        """An estimated gradient, made exact on the node's support and wherever it may matter."""
        entry = self.termwise.entry_lambda(gradient) * self.allowed
        near = strongest(entry.index_fill_(0, node.index, 0.0), REFINED)
        return self._exact(node, gradient, near.index_fill_(0, node.index, True).nonzero()[:, 0])

    def _exact(self, node: Node, gradient: Tensor, index: Tensor) -> Tensor:
        index = nonempty(index)
        exact = self.objective.restrict(index).at(node.on(index)).gradient
        return gradient.index_copy(0, index, exact)

    def value(self, node: Node) -> float:
        """The mean loss, without any penalty or ridge."""
        index = nonempty(node.index)
        return float(self.objective.restrict(index).at(node.on(index)).unpenalised())

    def violation(self, node: Node, inside: bool = False) -> float:
        """The largest violation of the optimality conditions, or of those `inside` the allowed."""
        if inside:
            index = nonempty(self.allowed.nonzero()[:, 0])
            point = self.objective.restrict(index).at(node.on(index))
            errors = self.penalty.restrict(index).violation(point.x, point.gradient, node.lam)
            errors = errors.where(self.terms.term[index] >= 0, errors * self.objective.free_unit())
            return float((errors * self.allowed[index]).max())
        gradient = self.gradient(node)
        if self.shortlisted:  # An estimate errs on the high side, so those over λ are made exact.
            suspects = (self.termwise.entry_lambda(gradient) > node.lam) & self.allowed
            suspects.index_fill_(0, node.index, False)
            for some in suspects.nonzero()[:, 0].split(8 * REFINED):
                gradient = self._exact(node, gradient, torch.cat([node.index, some]).unique())
        violation = self.penalty.violation(node.dense(len(gradient)), gradient, node.lam)
        violation = violation.where(self.terms.term >= 0, violation * self.objective.free_unit())
        excluded = self.objective.excluded() & (self.terms.term >= 0)
        counted = ~(self.terms.weights.isposinf() | excluded)
        per_entry = violation / self.parametrization.multiplicity(violation.device).clamp_min(1)
        return float((per_entry * counted).max())

    def admissible(self, start: Node) -> Node:
        """A warm start without what this problem forbids."""
        keep = self.allowed[start.index]
        values = start.values
        values = self.penalty.restrict(start.index).feasible(values)
        return Node(start.lam, start.index[keep], values[keep], start.direction[keep])

    def unpenalised(self, support: Tensor) -> Problem:
        """The problem with no penalty, on the coordinates `support` and any intercept."""
        kept = (self.terms.term < 0).index_fill(0, support, True)
        weights = torch.zeros_like(self.terms.weights)
        terms = replace(self.terms, weights=weights.masked_fill(~kept, math.inf), arguments={})
        return Problem(self.objective, constraints(self.penalty, torch.ones_like(kept)), terms)


def nonempty(index: Tensor) -> Tensor:
    """`index`, or any one coordinate in place of none."""
    return index if len(index) else index.new_zeros(1)


def strongest(scores: Tensor, count: int) -> Tensor:
    """A mask of about `count` coordinates with the highest positive scores, and any that tie."""
    least = scores.topk(min(count, len(scores)), sorted=False).values.min()
    return (scores >= least * (1 - _TIED)) & (scores > 0)


def _dependent(start: Expansion) -> Tensor:
    """A mask of the coordinates that are combinations of earlier ones."""
    hessian = start.hessian()
    h = hessian.diagonal()
    floor = PIVOT_FLOOR * torch.where(h > 0, h, 1.0)
    try:
        root = InverseRoot.of(hessian, torch.arange(len(h), device=h.device), floor)
    except Indefinite:
        raise InputError(f"at the start, {Stop.NOT_CONVEX.value}") from None
    # The floor leaks into a dependent pivot by the squared length of the combination.
    return (root.root.square() @ floor > _LEAKED) & (h > 0)
