"""A loss with a penalty: where its path starts, and its solution at any single λ."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .errors import Halt, InputError, PathError, Stop
from .linalg.active import ActiveSet
from .linalg.factors import Indefinite, InverseRoot
from .nodes import Node
from .objectives.base import Expansion, Objective
from .objectives.linear import LinearObjective
from .penalties.base import Rule, Units
from .penalties.lasso import L1
from .state import unrecorded
from .trackers import grid, newton
from .trackers.curved import Curved
from .trackers.descent import minimise
from .trackers.polyhedral import Polyhedral
from .trackers.screening import Screen
from .trackers.subproblem import Memory, Step, Subproblem

SHARP = 1e-10
"""The violation, over λ, that is allowed in a solution at one λ."""
_POLISH = 3e-9
"""Above what the trackers leave at a knot, and under the 1e-8 that is promised."""


class Problem:
    """min loss(x) + λ·penalty(x), in flat coordinates."""

    def __init__(self, objective: Objective, rule: Rule, units: Units) -> None:
        self.objective, self.rule, self.units = objective, rule, units
        self.readout = objective.readout
        self.allowed = ~(units.weights.isinf() | objective.excluded())
        free = (rule.free & self.allowed).nonzero()[:, 0]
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

    def _some(self, index: Tensor) -> Tensor:
        """`index`, or any one coordinate in place of none."""
        return index if len(index) else index.new_zeros(1)

    def subproblem(
        self, index: Tensor, x: Tensor, factored: bool = True, memory: Memory | None = None
    ) -> Subproblem:
        return Subproblem(self.objective, self.rule, index, x, self.magnitude, factored, memory)

    def screen(self, knots: bool, curved: bool = False) -> Screen:
        return Screen(self.objective, self.rule, self.allowed, self.magnitude, knots, curved)

    def polyhedral(self) -> Polyhedral:
        assert isinstance(self.objective, LinearObjective) and isinstance(self.rule, L1)
        return Polyhedral(self.objective, self.rule, self.allowed)

    @cached_property
    def origin(self) -> tuple[Node, Tensor]:
        """The fit on the unpenalised coordinates, placed at the first knot, and its gradient."""
        index = ((self.rule.weights == 0) & self.allowed).nonzero()[:, 0]
        x = self.objective.origin()[index]
        if len(index):
            x = self._unpenalised_fit(index, x)
        active = self.rule.free[index] | (x != 0)
        node = Node(0.0, index[active], x[active], torch.ones_like(x[active]), knot=False)
        gradient = self.gradient(node)
        first = float((self.rule.pressure(gradient) * self.allowed).max())
        if not math.isfinite(first):
            raise InputError("the loss's gradient is not finite where the path starts")
        return replace(node, lam=max(first, 0.0)), gradient

    def _unpenalised_fit(self, index: Tensor, x: Tensor) -> Tensor:
        rule = L1(torch.zeros_like(self.rule.weights), self.rule.free, positive=True)
        smooth = self.objective.has_value
        sub = Subproblem(self.objective, rule, index, x, self.magnitude, not smooth)
        advice = "give them a positive penalty weight, or add a ridge"
        try:
            if not smooth:
                face = sub.rule.face(ActiveSet(sub.rule.free), x, sub.system.h)
                return newton.correct(sub, face, x, 0.0, float(sub.size(x)))[0].x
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
        violation = self.rule.violation(
            node.dense(self.readout.size), self.gradient(node), node.lam
        )
        counted = ~(
            self.units.weights.isinf() | (self.objective.excluded() & (self.units.unit >= 0))
        )
        per_entry = violation / self.readout.multiplicity(violation.device).clamp_min(1)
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
            nodes = self.descend(start, [lam], SHARP, start is None, screen)
            return next(unrecorded(nodes, self.objective.closed_form))
        except Halt as halt:
            raise PathError(f"there is no solution at λ = {lam:g}: {halt}") from None

    def admissible(self, start: Node) -> Node:
        """A warm start without what this problem forbids."""
        keep = self.allowed[start.index]
        if isinstance(self.rule, L1) and self.rule.positive:
            keep &= self.rule.free[start.index] | (start.values > 0)
        return Node(start.lam, start.index[keep], start.values[keep], start.direction[keep])

    def between(self, upper: Node, lam: float, guess: Tensor) -> Node:
        """The solution at `lam` on the curved segment below `upper`."""
        try:
            return Node(lam, upper.index, Segment(self, upper).at(lam, guess), upper.direction)
        except PathError:
            if not (self.rule.minimises and self.objective.has_value):
                raise
            return self.minimum(lam, upper)

    def polished(self, node: Node) -> Node:
        """A knot, with the directions of any nearly vanishing groups made exact."""
        support = self.rule.restrict(node.index).support(node.values)
        if self.units.labels is None or not (self.rule.minimises and node.lam and support.any()):
            return node
        sub = self.subproblem(node.index[support], node.values[support])
        x = minimise(sub, sub.at(node), node.lam, _POLISH).x
        return replace(node, values=node.values.masked_scatter(support, x), kkt=None)

    def refit(self, node: Node) -> tuple[Problem, Node]:
        """The unpenalised problem on the support of `node`, and its solution."""
        kept = (self.units.unit < 0).index_fill(0, node.support(), True)
        weights = torch.zeros_like(self.units.weights)
        units = replace(self.units, weights=weights.masked_fill(~kept, math.inf))
        problem = Problem(self.objective, L1(weights, weights == 0), units)
        if self.objective.shape == "polyhedral":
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
        self.face = self.sub.face(upper)

    def at(self, lam: float, guess: Tensor) -> Tensor:
        """The solution's values on the segment's coordinates."""
        sub = self.sub
        try:
            x = newton.correct(sub, self.face, guess, lam, float(sub.size(guess)))[0].x
        except (newton.Diverged, newton.Outside, Indefinite):
            try:
                *_, last = Curved(sub, lam, jump=True).steps(self.upper)
            except Halt as halt:
                raise PathError(f"the solution at λ = {lam:g} is out of reach: {halt}") from None
            x = last.x
        x = self.face.clean(x)
        if sub.rule.minimises:
            # A group that is nearly zero needs its direction to more digits than the face sees.
            x = minimise(sub, sub.loss.at(x), lam, _POLISH).x
        return x

    def slope(self, lam: float, x: Tensor) -> Tensor:
        """How x moves as λ falls by 1."""
        expansion = self.sub.loss.at(x)
        _, _, slope, stiffness = self.face.equations(x, expansion.gradient, lam)
        return newton.tangent(self.sub, expansion, self.face, slope, stiffness, 1e-9).dx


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
