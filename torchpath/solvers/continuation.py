"""The solvers' one loop: predict, minimise on a working set, check, and grow the set."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from ..objectives.plan import Smoothness
from .grid import ACCURACY, WAYPOINT_ACCURACY, SizeLimit, Targets
from .nodes import Node
from .parts import Candidates, Check, Method, Minima, Retry, contains
from .prediction import Secant
from .problem import Problem
from .screening import worth_screening


class Route(NamedTuple):
    """The parts that solve one problem. They keep its state, so a route serves one loop."""

    methods: tuple[Method, ...]
    """Each step goes to the first method that takes it. The last takes any single λ."""
    check: Check
    search: Callable[[Continuation, Targets, float, SizeLimit], Iterator[Node]]
    """Solves the targets up to a size limit, and finds the λ at which that is reached."""
    shortlisted: bool = False
    """Whether a pass is so costly that `Shortlists` runs the loop on a subset of coordinates."""


class Continuation:
    """Solves a problem at one λ after another. The route's check must have begun at `start`."""

    minima: Minima
    """What the method found at the last step."""

    def __init__(
        self, problem: Problem, route: Route, start: Node, earlier: Sequence[Node] = ()
    ) -> None:
        self.problem = problem
        self.route = route
        self.secant = Secant(problem, start, earlier)
        self.method = route.methods[-1]
        self.index: Tensor | None = None
        """The working set on which `method` found the last solution, if it did."""

    @property
    def node(self) -> Node:
        """The last solution."""
        return self.secant.last

    def restart(self, start: Node) -> None:
        """Go back to an earlier solution."""
        self.route.check.begin(start)
        self.secant = Secant(self.problem, start)
        self.index = None

    def follow(
        self, targets: Targets, accuracy: float, limit: SizeLimit | None = None
    ) -> Iterator[Node]:
        """The solutions at the wanted targets.

        If the limit is reached first, the last is the least penalised solution within it, and
        `Halt` follows.
        """
        while targets:
            lambdas = self._choose_method([lam for lam, _ in targets])
            if len(lambdas) == 1 and limit is not None:
                break
            waypoint = len(lambdas) == 1 and not targets[0][1]
            try:
                nodes = self._step(lambdas, WAYPOINT_ACCURACY if waypoint else accuracy)
            except Retry:
                continue

            kept = list(takewhile(lambda node: not (limit and limit.exceeded(node)), nodes))
            if kept:
                self._accept(kept)
            yield from (node for node, (_, wanted) in zip(kept, targets, strict=False) if wanted)
            targets = targets[len(kept) :]
            if len(kept) < len(nodes):
                break
        if targets and limit is not None:
            yield from self.route.search(self, targets, accuracy, limit)

    def solve(self, lam: float, accuracy: float, limit: SizeLimit | None = None) -> Node:
        """The minimum at one λ, or a point on the way there if that is far over the limit."""
        while True:
            try:
                self._accept(self._step(self._choose_method([lam]), accuracy, limit))
            except Retry:
                continue
            return self.node

    def _accept(self, nodes: list[Node]) -> None:
        self.secant.extend(nodes)
        self.route.check.accept(self.secant)

    def _choose_method(self, lambdas: list[float]) -> list[float]:
        """Give the next step to a method, and return the λ that it takes."""
        for method in self.route.methods:
            if width := method.width(self.node, lambdas):
                break
        if method is not self.method:
            self.method = method
            self.index = None
        return lambdas[:width]

    def _step(
        self, lambdas: list[float], accuracy: float, limit: SizeLimit | None = None
    ) -> list[Node]:
        """The minima over every coordinate at some λ, which the method solves together."""
        method = self.method
        if self.problem.objective.smoothness is Smoothness.PIECEWISE_QUADRATIC:
            accuracy = min(accuracy, ACCURACY)  # A loose point may lie on a flat piece.

        # A step that fails leaves no working set behind.
        previous, self.index = self.index, None
        index = self._predicted_set(lambdas, previous)
        guesses = self.secant.guesses(lambdas, index)
        aim = accuracy if index is previous else method.first_accuracy(index, accuracy)
        start = self.node
        while True:
            self.minima = minima = method.minimise(index, start, guesses, lambdas, aim)
            index = minima.index
            start = minima.nodes[-1]
            guesses = None

            candidates = self.route.check.entering(minima, aim)
            if limit is not None and limit.far_exceeded(start):
                break
            threshold = self._threshold(lambdas[-1], aim, accuracy)
            missed = None if candidates is None else candidates.without(index)
            if candidates is not None and missed is not None and missed.count_above(threshold):
                # Within one step the working set only grows, or it could cycle.
                index = self._working_set(start, candidates, threshold, [index, missed.first(1)])
            elif aim > accuracy:
                aim = accuracy
            elif method.confirms(minima):
                break
        self.index = index
        return minima.nodes

    def _predicted_set(self, lambdas: list[float], previous: Tensor | None) -> Tensor:
        """The working set for the next λ. It is the `previous` one while that is likely to do."""
        method = self.method
        if not method.screens:
            return self.problem.coordinates
        candidates = self.route.check.predict(self.secant, lambdas, previous)
        if candidates is None:
            assert previous is not None
            return previous

        threshold = method.margin * lambdas[-1]
        kept = self.secant.expected(lambdas)
        if previous is not None:
            tight = len(previous) <= method.slack * max(1, len(self.node.index))
            complete = all(contains(previous, index).all() for index in kept)
            if tight and complete and not candidates.without(previous).count_above(threshold):
                return previous
            kept += method.held()
        return self._working_set(self.node, candidates, threshold, kept)

    def _working_set(
        self, node: Node, candidates: Candidates, threshold: float, kept: list[Tensor]
    ) -> Tensor:
        """A node's terms, the `kept` coordinates, and as many more as the method has room for."""
        problem = self.problem
        support = problem.penalty.completed(node.index)
        waiting = candidates.without(support)
        joining = waiting.first(self.method.room(waiting.count_above(threshold), node))
        index = torch.cat([support, problem.unpenalised_coordinates, joining, *kept]).unique()
        index = problem.penalty.completed(index)
        index = index[problem.allowed[index]]
        return index if worth_screening(problem, len(index)) else problem.coordinates

    def _threshold(self, lam: float, aim: float, accuracy: float) -> float:
        """The entry λ above which a coordinate must join the set, after a solve to `aim`."""
        if aim > accuracy:  # The finer solve that follows may still let it in.
            return lam * (1 - aim / 2)
        return lam * (1 + aim / self._heaviest_weight)

    @cached_property
    def _heaviest_weight(self) -> float:
        return max(1.0, float(self.problem.penalty.weights.max()))
