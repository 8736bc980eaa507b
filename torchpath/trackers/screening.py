"""Run a tracker on a working set, check its steps on every coordinate, and rewind on a miss."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from ..errors import Halt, PathError
from ..solvers.nodes import Node
from ..solvers.problem import Problem, strongest
from ..solvers.screening import screen, screens
from ..solvers.working_set import Factored, Step, factored

Track = Callable[[Factored, Node], Iterator[Step]]
"""Starts a tracker on a working set, from a node."""

SPARE = 48
"""The inactive coordinates in a first working set: a few batches' worth of entries."""
_BATCH = 12
"""The steps that one matrix product checks. Up to here it costs little more than one."""
_BULGE = 0.25
"""The most by which a curve is taken to rise above its chord, as a share of λ."""


class Screen:
    """Screening changes the cost of a path and never the path: no node is released unchecked.

    `curved` says that the path bends between its nodes.
    """

    def __init__(self, problem: Problem, curved: bool) -> None:
        self.problem = problem
        self.penalty = problem.termwise
        self.allowed = problem.allowed
        self.curved = curved
        self.count = problem.count

    def nodes(self, track: Track, last: Node, gradient: Tensor) -> Iterator[Node]:
        """The checked nodes after `last`, where the gradient is given."""
        entry = self.penalty.entry_lambda(gradient) * self.allowed
        missed = torch.zeros_like(self.allowed)
        work = None
        while True:
            work = self._working_set(last, entry, missed, work)
            stream = track(work, last)
            if len(work.index) == self.count:
                yield from map(work.node, stream)
                return
            outside = self.allowed.index_fill(0, work.index, False)
            while True:
                (steps, ending) = _take(stream, _BATCH)
                before = last
                entries, valid = self._check(work, last, steps, outside)
                for step in steps[:valid]:
                    yield (last := work.node(step))
                entry = entries[valid - 1] if valid else entry
                if last.lam < before.lam:
                    missed = torch.zeros_like(missed)
                if valid < len(steps):
                    missed |= strongest(entries[valid] * outside, SPARE)
                    # Without progress the working set only grows, or it could cycle.
                    missed[work.index] |= last.lam == before.lam
                    break
                if ending is not None:
                    raise ending
                if len(steps) < _BATCH:
                    return
                waiting = entry.index_fill(0, last.index, 0)
                if (strongest(waiting, SPARE // 2) & outside).any():
                    break  # A miss is near, and would waste a batch.

    def _working_set(
        self, node: Node, entry: Tensor, missed: Tensor, previous: Factored | None
    ) -> Factored:
        keep = self.allowed
        warm_start = None if previous is None else previous.solver.carry(previous.index)
        if screens(self.problem, by_knots=True):
            required = missed.clone()
            if previous is not None:
                required[previous.index] |= previous.solver.held()
            keep = screen(self.problem, node, entry, SPARE, required)
        index = keep.nonzero()[:, 0]
        return factored(self.problem, index, node.on(index), warm_start)

    def _check(
        self, work: Factored, last: Node, steps: list[Step], outside: Tensor
    ) -> tuple[Tensor, int]:
        """Every coordinate's entry λ at each step, and how many of the steps are valid."""
        if not steps:
            return work.scale[:0], 0
        points = torch.stack([step.x for step in steps])
        gradients = work.loss.gradients(points)
        work.counts.passes += 1
        if steps[-1].lam == 0:
            gradients[-1] = work.tolerance.denoised(gradients[-1], points[-1])
        entries = self.penalty.entry_lambda(gradients) * self.allowed
        highest = [0.0, *(entries * outside).amax(1).tolist()]
        lambdas = [last.lam, *(step.lam for step in steps)]
        for i in range(1, len(lambdas)):
            # A curve may pass its bound between two nodes that are both a little inside it.
            margin = min(_BULGE, (1 - lambdas[i] / lambdas[i - 1]) ** 2) if self.curved else 0.0
            if not highest[i] <= lambdas[i] * (1 - margin):
                return entries, i - 1
        return entries, len(steps)


def _take(stream: Iterator[Step], count: int) -> tuple[list[Step], Exception | None]:
    """Up to `count` steps, and what ended the stream, which counts once they are checked."""
    steps: list[Step] = []
    try:
        steps.extend(islice(stream, count))
    except (Halt, PathError) as ending:
        return steps, ending
    return steps, None
