"""A loss with a penalty: where its path starts, and its solution at any single λ."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..errors import Halt, InputError, PathError, Stop
from ..inputs import require_memory
from ..inputs.state import unrecorded
from ..linalg.active import ActiveSet
from ..linalg.factors import PIVOT_FLOOR, Indefinite, InverseRoot
from ..objectives.base import Expansion, Objective, Smoothness
from ..objectives.linear import LinearObjective
from ..penalties.base import Terms
from ..penalties.box import Box
from ..penalties.flat import FlatPenalty, SeparablePenalty
from ..penalties.l1 import L1
from ..penalties.proximal import Proximal
from ..solvers.continuation import Budget, bridged
from ..solvers.descent import minimise
from ..solvers.divergence import runs_away
from ..solvers.grid import Grid
from ..solvers.nodes import Node
from ..solvers.program import Counts, Program
from ..solvers.proximal_newton import ProximalGrid
from ..solvers.shortlist import Shortlists, refined
from ..solvers.subproblem import Mode, Subproblem, WarmStart
from . import newton
from .polyhedral import Polyhedral
from .segment import POLISH, Segment

SOLVE_ACCURACY = 1e-10
"""The violation, over λ, that is allowed in a solution at one λ."""
_MAX_FREE = 4096
"""Beyond this many free coordinates, the dense Hessian that finds dependent ones costs too much."""
_STAYED = 1e-9
"""A fit within this share of the loss's magnitude from its start cannot have run away."""
_LEAKED = 0.1
"""A pivot that owes this share of itself to the floor is a dependent coordinate's."""


class Problem:
    """min loss(x) + λ·penalty(x), in flat coordinates."""

    def __init__(self, objective: Objective, penalty: FlatPenalty, terms: Terms) -> None:
        self.objective, self.penalty, self.terms = objective, penalty, terms
        self.parametrization = objective.parametrization
        self.allowed = ~(terms.weights.isinf() | objective.excluded())
        if isinstance(penalty, Proximal):  # Its coefficients may be coupled, so none is left out.
            self.allowed |= ~penalty.free
        self.counts = Counts()
        self.warm_start: WarmStart | None = None
        """What the last solve at a single λ has left for the next."""
        self._origin: tuple[Node, Tensor] | None = None
        self.refit_on: Tensor | None = None
        """The coordinates of an unpenalised refit, if this problem is one."""
        free = (penalty.free & self.allowed).nonzero()[:, 0]
        index = self._some(free)
        start = objective.restrict(index).metric(objective.origin()[index])
        self.magnitude = float(start.magnitude())
        if not math.isfinite(self.magnitude + float(start.gradient.sum())):
            raise InputError(
                "the loss is not finite with every coefficient at zero, where the path starts; "
                "check the offset, the link and the intercept"
            )
        if 1 < len(free) <= _MAX_FREE and objective.has_value:
            self.allowed[free[_dependent(start)]] = False

    @property
    def separable(self) -> SeparablePenalty:
        """The penalty, for the methods that work term by term."""
        assert isinstance(self.penalty, SeparablePenalty)
        return self.penalty

    @property
    def closed_form(self) -> bool:
        """Whether nothing in the problem needs autograd."""
        return self.objective.closed_form and not self.terms.by_user

    @property
    def descends(self) -> bool:
        """Whether a single λ can be solved by descent, without the path down to it."""
        smooth = self.objective.smoothness is not Smoothness.PIECEWISE_LINEAR
        return self.penalty.minimises and self.objective.has_value and smooth

    def _some(self, index: Tensor) -> Tensor:
        """`index`, or any one coordinate in place of none."""
        return index if len(index) else index.new_zeros(1)

    @cached_property
    def program(self) -> Program:
        return Program(self.objective, self.separable, self.allowed, self.magnitude, self.counts)

    @cached_property
    def shortlists(self) -> Shortlists | None:
        """What solves a grid, if a pass over every coordinate is costly."""
        return (
            Shortlists(self.program) if self.objective.costly and not self.terms.by_user else None
        )

    def polyhedral(self) -> Polyhedral:
        assert isinstance(self.objective, LinearObjective) and isinstance(self.penalty, L1)
        shape = self.objective.rows, int(self.allowed.sum())
        advice = "use fewer rows or centres, or the loss Huber or SquaredHinge"
        require_memory("a linear program's matrix", shape, 16, self.allowed.device, advice)
        return Polyhedral(self.objective, self.penalty, self.allowed)

    def budget(self, limit: int | None) -> Budget | None:
        return None if limit is None else Budget(limit, self.size)

    def size(self, node: Node) -> int:
        return len(self.terms.of(node.support()))

    def origin(
        self, end: Callable[[float], float] | None = None, budget: Budget | None = None
    ) -> tuple[Node, Tensor]:
        """The fit on the unpenalised coordinates, placed at the first knot, and its gradient.

        If a grid down to `end(first knot)` is to follow, a costly pass prepares for that too.
        """
        if self._origin is not None:
            return self._origin
        penalty = self.penalty
        index = ((penalty.free | (penalty.weights == 0)) & self.allowed).nonzero()[:, 0]
        x = self.objective.origin()[index]
        if len(index):
            x = self._unpenalised_fit(index, x)
        active = penalty.free[index] | (x != 0)
        index, x = index[active], x[active]
        direction = (
            penalty.restrict(index).direction(x) if isinstance(penalty, Box) else torch.ones_like(x)
        )
        node = Node(0.0, index, x, direction, knot=False)
        if end is not None and self.shortlists is not None:
            gradient = refined(self.program, node, self.shortlists.pilot(node, end, budget))
        else:
            gradient = self.gradient(node)
        if not gradient.sum().isfinite():
            raise InputError("the loss's gradient is not finite where the path starts")
        first = max(penalty.first_knot(gradient * self.allowed), 0.0)
        node = above(self.terms, node, first)
        self._origin = node, self.gradient(node) if self.terms.penalises_diagonal else gradient
        return self._origin

    def _unpenalised_fit(self, index: Tensor, x: Tensor) -> Tensor:
        penalty, smooth = self.penalty, self.objective.has_value
        if not isinstance(penalty, Box):
            penalty = L1(penalty.weights, penalty.free)
        elif not (smooth or penalty.free[index].all()):
            raise InputError("an estimating equation cannot bound a coefficient that has weight 0")
        penalty = replace(penalty, weights=torch.zeros_like(penalty.weights), ridge=None)
        program = Program(self.objective, penalty, self.allowed, self.magnitude, self.counts)
        sub = Subproblem(program, index, x, Mode.EXACT if smooth else Mode.KNOTS)
        advice = "give them a positive penalty weight, or add a ridge"
        try:
            if not smooth:
                system = sub.penalty.system(ActiveSet(sub.penalty.free), x, sub.solver.h)
                return newton.correct(sub, system, x, 0.0, float(sub.size(x)))[0].x
            scale = sub.scale  # That at the start: far out, the curvature may have faded.
            fit = minimise(sub, sub.start, 0.0, 0.0)
            stayed = scale @ (fit.x - x).abs() <= _STAYED * self.magnitude
            if stayed or not runs_away(sub, fit):
                return fit.x
        except (Halt, PathError, Indefinite, newton.Diverged, newton.Outside) as error:
            cause = f" ({error})" if str(error) else ""
            raise InputError(
                f"the unpenalised coefficients have no fit{cause}; {advice}"
            ) from error
        raise InputError(
            f"the unpenalised coefficients have no finite fit, as when they separate classes; "
            f"{advice}"
        )

    def gradient(self, node: Node) -> Tensor:
        index = self._some(node.index)
        point, gradient = self.objective.certified(
            self.objective.restrict(index).at(node.on(index))
        )
        self.counts.passes += 1
        if self.objective.costly and not self.terms.by_user:
            return refined(self.program, node, gradient)
        # A restriction that holds its columns centres them outright, which is more accurate.
        return gradient.index_copy(0, index, point.gradient)

    def value(self, node: Node) -> float:
        """The mean loss, without any penalty or ridge."""
        index = self._some(node.index)
        return float(self.objective.restrict(index).at(node.on(index)).unpenalised())

    def kkt(self, node: Node) -> float:
        """The largest violation over λ; at λ = 0, over the first knot."""
        if node.kkt is not None:
            return node.kkt
        violation = self.penalty.violation(
            node.dense(self.parametrization.size), self.gradient(node), node.lam
        )
        counted = ~(
            self.terms.weights.isinf() | (self.objective.excluded() & (self.terms.term >= 0))
        )
        per_entry = violation / self.parametrization.multiplicity(violation.device).clamp_min(1)
        return float((per_entry * counted).max()) / (node.lam or self.origin()[0].lam or 1.0)

    def descend(
        self,
        start: Node | None,
        lambdas: Sequence[float],
        accuracy: float,
        budget: Budget | None = None,
        guide: Callable[[float], Node | None] | None = None,
    ) -> Iterator[Node]:
        """The minimum at each of the decreasing `lambdas`, from `start` or from the origin."""
        gradient = None if start is None or self.shortlists else self.gradient(start)
        if start is None or (gradient is not None and not gradient.sum().isfinite()):
            start, gradient = self.origin(lambda first: lambdas[-1], budget)
            higher = (above(self.terms, start, lam) for lam in lambdas if lam >= start.lam)
            yield from (replace(node, knot=True) for node in higher)
            lambdas = [lam for lam in lambdas if lam < start.lam]
        if not lambdas:
            return
        if isinstance(self.penalty, Proximal):
            solver = ProximalGrid(self.objective, self.penalty, self.allowed, start, self.counts)
            yield from solver.solutions([(lam, True) for lam in lambdas], accuracy, budget)
        elif self.shortlists is not None:
            yield from self.shortlists.solutions(
                start, bridged(start.lam, lambdas), accuracy, budget
            )
        else:
            assert gradient is not None
            grid = Grid(self.program, start, gradient, guide)
            for node in grid.solutions(bridged(start.lam, lambdas), accuracy, budget):
                if len(lambdas) == 1 and grid.sub is not None:
                    self.warm_start = grid.sub.portable_warm_start()
                yield node

    def minimum(self, lam: float, start: Node | None) -> Node:
        """The minimum at one λ."""
        try:
            if start is not None:
                start = self.admissible(replace(start, lam=lam))
            return next(unrecorded(self.descend(start, [lam], SOLVE_ACCURACY), self.closed_form))
        except Halt as halt:
            raise PathError(f"there is no solution at λ = {lam:g}: {halt}") from None

    def within(
        self, size: int, start: Node | None, lambdas: Sequence[float], accuracy: float
    ) -> Node:
        """The first solution on this grid with `size` terms, else the last with fewer."""
        found = start
        with suppress(Halt):
            nodes = self.descend(start, lambdas, accuracy, self.budget(size))
            for found in unrecorded(nodes, self.closed_form):
                if self.size(found) == size:
                    break
        return found or self.origin()[0]

    def admissible(self, start: Node) -> Node:
        """A warm start without what this problem forbids."""
        keep, values = self.allowed[start.index], start.values
        if isinstance(self.penalty, Box):
            values = self.penalty.restrict(start.index).feasible(values)
        return Node(start.lam, start.index[keep], values[keep], start.direction[keep])

    def between(self, upper: Node, lam: float, guess: Tensor) -> Node:
        """The solution at `lam` on the curved segment below `upper`."""
        try:
            return Node(
                lam, upper.index, Segment(self.program, upper).at(lam, guess), upper.direction
            )
        except PathError:
            if not (self.penalty.minimises and self.objective.has_value):
                raise
            return self.minimum(lam, upper)

    def polished(self, node: Node) -> Node:
        """A knot, with the directions of any nearly vanishing groups made exact."""
        support = self.separable.restrict(node.index).support(node.values)
        if self.terms.labels is None or not (self.penalty.minimises and node.lam and support.any()):
            return node
        sub = Subproblem(self.program, node.index[support], node.values[support], Mode.KNOTS)
        x = minimise(sub, sub.at(node), node.lam, POLISH).x
        return replace(node, values=node.values.masked_scatter(support, x), kkt=None)

    def unpenalised(self, support: Tensor) -> Problem:
        """The problem with no penalty, on the coordinates `support` and any intercept."""
        kept = (self.terms.term < 0).index_fill(0, support, True)
        weights = torch.zeros_like(self.terms.weights)
        terms = replace(self.terms, weights=weights.masked_fill(~kept, math.inf))
        problem = Problem(self.objective, L1(weights, weights == 0), terms)
        problem.refit_on = support
        return problem

    def refit(self, node: Node) -> tuple[Problem, Node]:
        """The unpenalised problem on the support of `node`, and its solution."""
        problem = self.unpenalised(node.support())
        if self.objective.smoothness is Smoothness.PIECEWISE_LINEAR:
            return problem, next(problem.polyhedral().nodes(lambda first: 0.0))
        try:
            return problem, problem.origin()[0]
        except InputError as error:
            raise InputError(
                "the active features have no finite unpenalised fit, as when they separate the "
                "classes; refit a smaller model, or add a ridge"
            ) from error


def above(terms: Terms, node: Node, lam: float) -> Node:
    """The solution at a larger λ, from one with no active term.

    Nothing moves but a graph's penalised diagonal, where 1/Ωᵢᵢ = Sᵢᵢ + λ·weight.
    """
    if not terms.penalises_diagonal:
        return replace(node, lam=lam)
    weights = terms.weights[node.index] * (terms.term[node.index] < 0)
    return replace(
        node, lam=lam, values=node.values / (1 + weights * (lam - node.lam) * node.values)
    )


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
