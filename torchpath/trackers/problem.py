"""A loss with a penalty: where its path starts, and its solution at any single λ."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..errors import Halt, InputError, PathError, Stop
from ..inputs.state import unrecorded
from ..linalg.active import ActiveSet
from ..linalg.factors import Indefinite, InverseRoot
from ..objectives.base import Expansion, Objective, Smoothness
from ..objectives.linear import LinearObjective
from ..penalties.base import Terms
from ..penalties.flat import FlatPenalty, SeparablePenalty
from ..penalties.lasso import L1
from ..penalties.proximal import Proximal
from ..solvers import grid, proximal_newton
from ..solvers.descent import minimise
from ..solvers.nodes import Node
from ..solvers.subproblem import Step, Subproblem, WarmStart
from . import newton
from .curved import Curved
from .polyhedral import Polyhedral
from .screening import Screen

SOLVE_ACCURACY = 1e-10
"""The violation, over λ, that is allowed in a solution at one λ."""
_POLISH = 3e-9
"""Above what the trackers leave at a knot, and under the 1e-8 that is promised."""


class Problem:
    """min loss(x) + λ·penalty(x), in flat coordinates."""

    def __init__(self, objective: Objective, penalty: FlatPenalty, terms: Terms) -> None:
        self.objective, self.penalty, self.terms = objective, penalty, terms
        self.parametrization = objective.parametrization
        self.allowed = ~(terms.weights.isinf() | objective.excluded())
        if isinstance(penalty, Proximal):  # Its coefficients may be coupled, so none is left out.
            self.allowed |= ~penalty.free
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
        if 1 < len(free) <= 4096 and objective.has_value:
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

    def _some(self, index: Tensor) -> Tensor:
        """`index`, or any one coordinate in place of none."""
        return index if len(index) else index.new_zeros(1)

    def subproblem(
        self, index: Tensor, x: Tensor, factored: bool = True, warm_start: WarmStart | None = None
    ) -> Subproblem:
        return Subproblem(
            self.objective, self.separable, index, x, self.magnitude, factored, warm_start
        )

    def screen(self, knots: bool, curved: bool = False) -> Screen:
        return Screen(self.objective, self.separable, self.allowed, self.magnitude, knots, curved)

    def polyhedral(self) -> Polyhedral:
        assert isinstance(self.objective, LinearObjective) and isinstance(self.penalty, L1)
        return Polyhedral(self.objective, self.penalty, self.allowed)

    @cached_property
    def origin(self) -> tuple[Node, Tensor]:
        """The fit on the unpenalised coordinates, placed at the first knot, and its gradient."""
        index = ((self.penalty.weights == 0) & self.allowed).nonzero()[:, 0]
        x = self.objective.origin()[index]
        if len(index):
            x = self._unpenalised_fit(index, x)
        active = self.penalty.free[index] | (x != 0)
        node = Node(0.0, index[active], x[active], torch.ones_like(x[active]), knot=False)
        gradient = self.gradient(node)
        first = self.penalty.first_knot(gradient * self.allowed)
        if not gradient.sum().isfinite():
            raise InputError("the loss's gradient is not finite where the path starts")
        return replace(node, lam=max(first, 0.0)), gradient

    def _unpenalised_fit(self, index: Tensor, x: Tensor) -> Tensor:
        penalty = L1(torch.zeros_like(self.penalty.weights), self.penalty.free, positive=True)
        smooth = self.objective.has_value
        sub = Subproblem(self.objective, penalty, index, x, self.magnitude, not smooth)
        advice = "give them a positive penalty weight, or add a ridge"
        try:
            if not smooth:
                system = sub.penalty.system(ActiveSet(sub.penalty.free), x, sub.solver.h)
                return newton.correct(sub, system, x, 0.0, float(sub.size(x)))[0].x
            fit = minimise(sub, sub.loss.at(x), 0.0, 0.0)
            if not grid.runs_away(sub, fit):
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
        restriction, x = self.objective.restrict(index), node.on(index)
        gradient = self.objective.gradients(restriction, x[None])[0]
        # The restriction centres its columns outright, which is the more accurate way.
        return gradient.index_copy(0, index, restriction.at(x).gradient)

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
        return float((per_entry * counted).max()) / (node.lam or self.origin[0].lam or 1.0)

    def descend(
        self,
        start: Node | None,
        lambdas: Sequence[float],
        accuracy: float,
        bridge: bool = True,
        screen: Screen | None = None,
    ) -> Iterator[Node]:
        """The minimum at each of the decreasing `lambdas`, from `start` or from the origin."""
        gradient = None if start is None else self.gradient(start)
        if start is None or gradient is None or not gradient.sum().isfinite():
            start, gradient, bridge = *self.origin, True
            yield from (replace(start, lam=lam, knot=True) for lam in lambdas if lam >= start.lam)
            lambdas = [lam for lam in lambdas if lam < start.lam]
        if isinstance(self.penalty, Proximal):
            parts = self.objective, self.penalty, self.allowed
            yield from proximal_newton.solutions(*parts, start, lambdas, accuracy)
            return
        points = grid.bridged(start.lam, lambdas) if bridge else [(lam, True) for lam in lambdas]

        def track(sub: Subproblem, trail: list[Node], failed: Node | None) -> Iterator[Step]:
            return grid.steps(sub, trail, points[len(trail) - 1 :], accuracy, failed)

        if points:
            nodes = (screen or self.screen(knots=False)).nodes(track, [start], gradient)
            yield from (node for node in nodes if node.knot)

    def minimum(self, lam: float, start: Node | None, screen: Screen | None = None) -> Node:
        """The minimum at one λ."""
        try:
            if start is not None:
                start = self.admissible(replace(start, lam=lam))
            nodes = self.descend(start, [lam], SOLVE_ACCURACY, start is None, screen)
            return next(unrecorded(nodes, self.closed_form))
        except Halt as halt:
            raise PathError(f"there is no solution at λ = {lam:g}: {halt}") from None

    def admissible(self, start: Node) -> Node:
        """A warm start without what this problem forbids."""
        keep = self.allowed[start.index]
        if isinstance(self.penalty, L1) and self.penalty.positive:
            keep &= self.penalty.free[start.index] | (start.values > 0)
        return Node(start.lam, start.index[keep], start.values[keep], start.direction[keep])

    def between(self, upper: Node, lam: float, guess: Tensor) -> Node:
        """The solution at `lam` on the curved segment below `upper`."""
        try:
            return Node(lam, upper.index, Segment(self, upper).at(lam, guess), upper.direction)
        except PathError:
            if not (self.penalty.minimises and self.objective.has_value):
                raise
            return self.minimum(lam, upper)

    def polished(self, node: Node) -> Node:
        """A knot, with the directions of any nearly vanishing groups made exact."""
        support = self.separable.restrict(node.index).support(node.values)
        if self.terms.labels is None or not (self.penalty.minimises and node.lam and support.any()):
            return node
        sub = self.subproblem(node.index[support], node.values[support])
        x = minimise(sub, sub.at(node), node.lam, _POLISH).x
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
            return problem, problem.origin[0]
        except InputError as error:
            raise InputError(
                "the active features have no finite unpenalised fit, as when they separate the "
                "classes; refit a smaller model, or add a ridge"
            ) from error


class Segment:
    """The smooth piece of a curved path that starts at the node `upper`."""

    def __init__(self, problem: Problem, upper: Node) -> None:
        self.upper, self.sub = upper, problem.subproblem(upper.index, upper.values)
        self.system = self.sub.system(upper)

    def at(self, lam: float, guess: Tensor) -> Tensor:
        """The solution's values on the segment's coordinates."""
        sub = self.sub
        try:
            x = newton.correct(sub, self.system, guess, lam, float(sub.size(guess)))[0].x
        except (newton.Diverged, newton.Outside, Indefinite):
            try:
                *_, last = Curved(sub, lam, jump=True).steps(self.upper)
            except Halt as halt:
                raise PathError(f"the solution at λ = {lam:g} is out of reach: {halt}") from None
            x = last.x
        x = self.system.clean(x)
        if sub.penalty.minimises:
            # A group that is nearly zero needs its direction to more digits than its equations see.
            x = minimise(sub, sub.loss.at(x), lam, _POLISH).x
        return x

    def slope(self, lam: float, x: Tensor) -> Tensor:
        """How x moves as λ falls by 1."""
        expansion = self.sub.loss.at(x)
        _, _, slope, penalty_hessian = self.system.equations(x, expansion.gradient, lam)
        return newton.tangent(self.sub, expansion, self.system, slope, penalty_hessian, 1e-9).dx


def _dependent(start: Expansion) -> Tensor:
    """A mask of the coordinates that are combinations of earlier ones."""
    hessian = start.hessian()
    h = hessian.diagonal()
    floor = 1e-14 * torch.where(h > 0, h, 1.0)
    try:
        root = InverseRoot.of(hessian, torch.arange(len(h), device=h.device), floor)
    except Indefinite:
        raise InputError(f"at the start, {Stop.NOT_CONVEX.value}") from None
    # The floor leaks into a dependent pivot by the squared length of the combination.
    return (root.root.square() @ floor > 0.1) & (h > 0)
