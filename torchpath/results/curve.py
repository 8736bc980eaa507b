"""The solution of a recorded path at any λ, in flat coordinates."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace
from functools import cached_property

import torch

from ..errors import InputError
from ..solvers.minima import kkt, minimum
from ..solvers.nodes import Node
from ..solvers.origin import above
from ..solvers.problem import Problem
from ..trackers import segment
from .interpolation import cubics, interpolate
from .record import Interpolation, Record
from .solution import Solution, State, working

SAVED_ACCURACY = 1e-7
"""The midpoint error of a saved path's cubics: a tenth of the documented bound of 1e-6."""
_DRAWN = 24
"""The approximate number of line segments needed to draw the path of a grid smoothly."""


class Curve:
    """Evaluates a path at any λ: exactly if it has its `problem`, and else by interpolation."""

    def __init__(self, record: Record, problem: Problem | None) -> None:
        self.record = record
        self.problem = problem
        self.nodes = record.nodes
        self.parametrization = record.parametrization
        self.terms = record.terms

    @cached_property
    def lambdas(self) -> tuple[float, ...]:
        if self.record.grid is not None:
            return self.record.grid
        knots = [node.lam for node in self.nodes if node.knot]
        return tuple(dict.fromkeys([*knots, self.nodes[-1].lam]))

    @cached_property
    def points(self) -> list[Node]:
        """The solution at each of `lambdas`."""
        with working(self.problem):
            return [self.at(lam) for lam in self.lambdas]

    @cached_property
    def values(self) -> tuple[float, ...]:
        """The mean loss at each of `lambdas`."""
        if self.problem is None:
            return self.record.values
        points = self.points
        with working(self.problem):
            return tuple(self.problem.value(node) for node in points)

    def solution(self, node: Node) -> Solution:
        return Solution(State(node, self.parametrization, self.terms, self.problem))

    def size(self, node: Node) -> int:
        return len(self.terms.of(node.support()))

    def norm(self, node: Node) -> float:
        return float(self.terms.norm(node.index, node.values))

    def at(self, lam: float) -> Node:
        i = bisect_left(self.nodes, -lam, key=lambda node: -node.lam)
        lower = self.nodes[i]
        problem = self.problem
        between = self.record.interpolation
        curved = between is Interpolation.CURVED
        if lam == lower.lam:
            return segment.polished(problem, lower) if problem and curved else lower
        # A user-defined penalty may have no first knot, so its solution varies at larger λ too.
        settled = i == 0 and not (self.terms.by_user and self.size(lower))
        if settled or between is Interpolation.CONSTANT:
            return above(self.terms, lower, lam) if settled else replace(lower, lam=lam)
        upper = self.nodes[max(0, i - 1)]
        if between is Interpolation.NONE:
            if problem is None:
                raise InputError(
                    f"lam = {lam:g} is between the points of a saved grid, where the solution "
                    "was not stored; use a value in path.lambdas, or load the path with loss="
                )
            return minimum(problem, lam, upper)
        values = interpolate(upper, lower, lam)
        if curved and problem is not None and len(upper.index):
            return segment.between(problem, upper, lam, values)
        return Node(lam, upper.index, values, upper.direction)

    def with_slopes(self, accuracy: float) -> tuple[Node, ...]:
        """The nodes, plus enough new ones for cubic interpolation to reach `accuracy`."""
        if self.record.interpolation is not Interpolation.CURVED or self.problem is None:
            return self.nodes
        with working(self.problem):
            return tuple(cubics(self.problem, self.nodes, accuracy))

    def drawn(self) -> tuple[Node, ...]:
        """Nodes that are close enough to join in a figure. Adding nodes needs the problem."""
        if self.record.interpolation is not Interpolation.NONE or self.problem is None:
            return self.with_slopes(1e-3)  # The error is less than a pixel.
        nodes = [self.nodes[0]]
        lambdas = [node.lam for node in self.nodes if node.lam]
        step = math.log(lambdas[0] / lambdas[-1]) / _DRAWN if lambdas else 0.0
        with working(self.problem):
            for lower in self.nodes[1:]:
                top = nodes[-1].lam
                end = lower.lam or nodes[-1].lam / 100
                count = round(math.log(top / end) / step) if step and lower.lam else _DRAWN // 4
                for i in range(1, count):
                    nodes.append(minimum(self.problem, top * (end / top) ** (i / count), nodes[-1]))
                nodes.append(lower)
        return tuple(nodes)

    def detached(self) -> Record:
        """A record that can be evaluated without the loss."""
        if self.problem is None:
            return self.record
        listed = {node.lam for node in self.points}
        nodes = list(self.with_slopes(SAVED_ACCURACY))
        with working(self.problem):
            for i, node in enumerate(nodes):
                if node.lam in listed and node.kkt is None:
                    nodes[i] = replace(node, kkt=kkt(self.problem, node))
        reduced = self.parametrization.reduced(torch.cat([node.index for node in nodes]).unique())
        return replace(self.record, nodes=tuple(nodes), parametrization=reduced, values=self.values)
