"""Run a tracker on a working set, check its steps on every coordinate, and rewind on a miss."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from ..errors import Halt, PathError
from ..objectives.base import Objective, Smoothness
from ..penalties.flat import SeparablePenalty
from ..solvers.linear_solvers import Direct
from ..solvers.nodes import Node
from ..solvers.subproblem import Step, Subproblem

Track = Callable[[Subproblem, list[Node], Node | None], Iterator[Step]]
"""Starts a tracker on a working set, from the nodes so far and the one that has just failed."""

_SMALL, _SMALL_QUADRATIC = 100, 1024
"""Up to these numbers of coordinates, screening costs more than it saves."""


class Screen:
    """Screening changes the cost of a path and never the path: no node is released unchecked.

    `knots` says that the tracker finds every knot and, if `curved`, that it bends between them.
    """

    def __init__(
        self,
        objective: Objective,
        penalty: SeparablePenalty,
        allowed: Tensor,
        magnitude: float,
        knots: bool,
        curved: bool = False,
    ) -> None:
        self.objective, self.penalty, self.allowed = objective, penalty, allowed
        self.magnitude, self.knots, self.curved = magnitude, knots, curved
        self.count = int(allowed.sum())
        self.spare, self.batch = 48, 8 if knots else 1
        self.latest: Subproblem | None = None

    def nodes(self, track: Track, trail: list[Node], gradient: Tensor) -> Iterator[Node]:
        """The checked nodes after `trail`, which grows by each. `gradient` is that at its end."""
        entry_lambda = self.penalty.entry_lambda(gradient) * self.allowed
        missed = torch.zeros_like(self.allowed)
        sub = failed = None
        while True:
            sub = self.latest = self._focus(trail[-1], entry_lambda, missed, sub)
            stream, failed = track(sub, trail, failed), None
            if len(sub.index) == self.count:
                yield from map(sub.node, stream)
                return
            outside = self.allowed.index_fill(0, sub.index, False)
            while True:
                steps, ending = _take(stream, self.batch)
                entry_lambdas, valid = self._check(sub, trail[-1], steps, outside)
                before = trail[-1]
                for step in steps[:valid]:
                    trail.append(sub.node(step))
                    yield trail[-1]
                if valid:
                    entry_lambda = entry_lambdas[valid - 1]
                if trail[-1].lam < before.lam:
                    missed = torch.zeros_like(missed)
                if valid < len(steps):
                    missed |= self._strongest(
                        entry_lambdas[valid:].amax(0) * outside, self.spare // 2
                    )
                    missed |= self._strongest(entry_lambdas[valid] * outside, self.spare)
                    missed[sub.index] |= trail[-1].lam == before.lam
                    failed = sub.node(steps[valid])
                    missed[failed.index] = True
                    self.spare = int(1.5 * self.spare)
                    break
                if ending is not None:
                    raise ending
                if len(steps) < self.batch:
                    return
                active = len(trail[-1].index)
                self._adapt(sub, active, active - len(before.index))
                waiting = entry_lambda.index_fill(0, trail[-1].index, 0)
                if (self._strongest(waiting, self.spare // 2) & outside).any():
                    break

    def _adapt(self, sub: Subproblem, active: int, growth: int) -> None:
        if self.knots:
            self.batch = max(8, min(self.spare // 4, 2**22 // self.count))
            self.spare = max(self.spare, len(sub.index) // 5)
        else:
            batch = max(1, min(4, self.count // (2 * len(sub.index)), 2**15 // self.count))
            self.spare = max(self.spare * 3 // 4, 48 + 5 * growth * batch // self.batch)
            self.batch = batch
            if not isinstance(sub.solver, Direct) and sub.objective.fixed_product_cost:
                self.spare = max(self.spare, 3 * active)

    def _strongest(self, entry_lambda: Tensor, count: int) -> Tensor:
        """A mask of about `count` coordinates under the most pressure, with any that tie."""
        least = entry_lambda.topk(min(count, len(entry_lambda)), sorted=False).values.min()
        return (entry_lambda >= least * (1 - 1e-9)) & (entry_lambda > 0)

    def _focus(
        self, node: Node, entry_lambda: Tensor, missed: Tensor, previous: Subproblem | None
    ) -> Subproblem:
        keep = missed | (self.penalty.weights == 0)
        keep |= self._strongest(entry_lambda.index_fill(0, node.index, 0), self.spare)
        keep[node.index] = True
        if previous is not None:
            keep[previous.held()] = True
        keep = (self.penalty.group_norm(keep.double()) > 0) & self.allowed
        small = _SMALL_QUADRATIC if self.objective.smoothness is Smoothness.QUADRATIC else _SMALL
        if self.count <= small or not 0 < keep.sum() <= 0.8 * self.count:
            keep = self.allowed
        index = keep.nonzero()[:, 0]
        warm_start = None if previous is None else previous.warm_start()
        return Subproblem(
            self.objective,
            self.penalty,
            index,
            node.on(index),
            self.magnitude,
            self.knots,
            warm_start,
        )

    def _check(
        self, sub: Subproblem, last: Node, steps: list[Step], outside: Tensor
    ) -> tuple[Tensor, int]:
        """The pressure on every coordinate at each step, and how many of the steps are valid."""
        if not steps:
            return sub.scale[:0], 0
        points = torch.stack([step.x for step in steps])
        gradients = self.objective.gradients(sub.original, points)
        if steps[-1].lam == 0:
            noise = 1e-13 * sub.size(points[-1]) * sub.scale.max()
            gradients[-1] *= gradients[-1].abs() > noise
        entry_lambdas = self.penalty.entry_lambda(gradients) * self.allowed
        highest = [0.0, *(entry_lambdas * outside).amax(1).tolist()]
        lambdas = [last.lam, *(step.lam for step in steps)]
        for i in range(1, len(lambdas)):
            # A curve may pass its bound between two nodes that are both a little inside it.
            margin = min(0.25, (1 - lambdas[i] / lambdas[i - 1]) ** 2) if self.curved else 0.0
            if not highest[i] <= lambdas[i] * (1 - margin):
                return entry_lambdas, i - 1
        return entry_lambdas, len(steps)


def _take(stream: Iterator[Step], count: int) -> tuple[list[Step], Exception | None]:
    """Up to `count` steps, and what ended the stream, which counts once they are checked."""
    steps: list[Step] = []
    try:
        steps.extend(islice(stream, count))
    except (Halt, PathError) as ending:
        return steps, ending
    return steps, None
