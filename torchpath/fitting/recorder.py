"""Collect a tracker's nodes into a path, and end it where the caller asked."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import Halt, Stop
from ..results.path import Path
from ..results.record import Interpolation, Record, Statistics
from ..results.solution import Solution, State
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .progress import PATIENCE, Bar

MANY_KNOTS = 10_000


@dataclass
class Recorder:
    problem: Problem
    interpolation: Interpolation
    max_active: int | None
    max_knots: int | None
    stop: Callable[[Solution], Any] | None
    progress: bool
    nodes: list[Node] = field(default_factory=list)
    earlier: Statistics = field(default_factory=Statistics)
    """The work on the path that this trace continues."""
    default_end: bool = False
    poll: Callable[[], None] | None = None
    grid: list[float] | None = None
    end: float = 0.0
    """The λ at which the path is to end. If it is 0, separated classes end it sooner."""

    def __post_init__(self) -> None:
        self.knots = len({node.lam for node in self.nodes if node.knot})
        self.began, self.warned = time.monotonic(), False
        self.bar: Bar | None = None
        self.checked = math.inf

    def path(self, stop: Stop) -> Path | None:
        """The path so far."""
        problem = self.problem
        last = self.nodes[-1].lam if self.nodes else math.inf
        grid = None if self.grid is None else tuple(lam for lam in self.grid if lam >= last)
        if not self.nodes:
            return None
        if grid is not None and stop is Stop.MAX_ACTIVE and last not in grid:
            grid = (*grid, last)
        parts = problem.parametrization, problem.terms, problem.objective.sample
        counts = {name: value for name, value in vars(problem.counts).items() if name != "poll"}
        spent = self.earlier + Statistics(**counts, seconds=time.monotonic() - self.began)
        record = Record(tuple(self.nodes), self.interpolation, stop, *parts, grid or None)
        return Path(
            replace(
                record, budget=self.max_active or 0, statistics=spent, default_end=self.default_end
            ),
            problem,
        )

    def run(self, nodes: Iterable[Node]) -> Stop:
        poll = self.poll
        self.problem.counts.poll = None if poll is None else lambda _: poll()
        try:
            for node in nodes:
                self._add(node)
                if self.poll is not None:
                    self.poll()
        except Halt as halt:
            return halt.stop
        finally:
            self.problem.counts.poll = None
            if self.bar is not None:
                self.bar.close()
        return Stop.LAMBDA_MIN if self.nodes[-1].lam else Stop.COMPLETE

    def _add(self, node: Node) -> None:
        nodes = self.nodes
        terms = self.problem.terms
        counted = False
        if nodes and node.lam == nodes[-1].lam:
            counted = any(other.knot and other.lam == node.lam for other in nodes[-2:])
            if node.restart:
                node = replace(node, knot=nodes.pop().knot or node.knot)
        if nodes and self.interpolation is Interpolation.NONE and node.lam == nodes[-1].lam:
            return  # The search for a budget has come back to the last point.
        if self.max_active is not None and len(terms.of(node.index)) > self.max_active:
            if self.interpolation.continuous or not nodes:
                before = nodes[-1] if nodes else Node.of(node.lam, node.dense(len(terms.term)))
                nodes.append(
                    Node(node.lam, before.index, node.on(before.index), before.direction, False)
                )
            raise Halt(Stop.MAX_ACTIVE)
        nodes.append(node)
        if node.knot and not counted:
            self.knots += 1
            self._report(node)
            if self.stop and self._asked_to_stop(node):
                raise Halt(Stop.REQUESTED)
            if self.max_knots is not None and self.knots >= self.max_knots and node.lam > self.end:
                raise Halt(Stop.MAX_KNOTS)
        self._check_separation(node)

    def _asked_to_stop(self, node: Node) -> bool:
        """Whether the rule says so on any rank."""
        problem = self.problem
        assert self.stop is not None
        wish = self.stop(Solution(State(node, problem.parametrization, problem.terms, problem)))
        return any(problem.objective.shards.gather(bool(wish)))

    def _check_separation(self, node: Node) -> None:
        """On the way to λ = 0, stop once 99.9% of the deviance is gone, as glmnet does."""
        problem = self.problem
        if (
            self.end
            or self.interpolation is not Interpolation.CURVED
            or not problem.objective.separable
        ):
            return
        if 0 < node.lam < self.checked / 2:
            self.checked = node.lam
            if problem.value(node) < 1e-3 * problem.value(self.nodes[0]):
                raise Halt(Stop.SEPARATED)

    def _report(self, node: Node) -> None:
        if self.bar is None and self.progress and time.monotonic() - self.began > PATIENCE:
            total = (
                len(self.grid)
                if self.grid and self.interpolation is Interpolation.NONE
                else self.max_knots
            )
            unit = " points" if self.interpolation is Interpolation.NONE else " knots"
            self.bar = Bar(
                desc="tracing", initial=self.knots - 1, total=total, unit=unit, leave=False
            )
        if self.bar is not None:
            self.bar.set_postfix_str(f"λ = {node.lam:.4g}, {len(node.index)} active", refresh=False)
            self.bar.update()
        if self.knots % 1000 == 0 and node.lam > self.end and self.interpolation.continuous:
            first = self.nodes[0].lam
            done = math.log(first / node.lam) / math.log(first / (self.end or node.lam / 2))
            self.warn_if_long(self.knots / max(done, 1e-3))

    def warn_if_long(self, knots: float) -> None:
        bounded = self.max_knots is not None or self.max_active is not None
        if knots >= MANY_KNOTS and self.interpolation.continuous and not (self.warned or bounded):
            self.warned = True
            warnings.warn(
                f"this path is heading for about {knots:,.0f} knots or more; "
                "tp.trace(..., lambdas=100) is exact on a grid and skips the knots between",
                stacklevel=2,
            )
