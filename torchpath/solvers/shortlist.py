"""A grid where one pass over all the coordinates costs as much as the whole grid on a few.

Such a pass costs the same for one gradient as for a hundred. So the grid is solved on a shortlist,
one pass checks all its points, and it picks the next shortlist if any of them fails.

This wraps the loop. It is not a `Check`, because its pass follows many steps and can undo them.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import Halt, PathError
from ..linalg.draws import generator
from ..linalg.factors import Indefinite
from .grid import SizeLimit, Targets
from .nodes import Node
from .problem import REFINED, Problem, nonempty, strongest
from .route import continuation


@dataclass(frozen=True)
class ShortlistSettings:
    pilot_accuracy: float = 3e-3
    """The accuracy of the pilot path. It is loose, because the pilot only ranks coordinates."""
    pilot_step: float = 0.6
    """The ratio between the pilot's consecutive λ. Its supports change little in such a step."""
    pilot_depth: float = 1e-4
    """The pilot ends at this share of the first knot at the latest, since a grid may end at 0."""


SHORTLIST = ShortlistSettings()


class Shortlists:
    """`scores` ranks the coordinates by how near they came to their bounds in the last pass."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        if problem.scores is None:
            drawn = torch.from_numpy(generator().random(len(problem.allowed)))
            problem.scores = problem.termwise.group_norm(drawn.to(problem.allowed.device))
        self.scores = problem.scores

    def _shortened(self, start: Node, required: Tensor) -> tuple[Problem, Tensor]:
        """The problem on a shortlist that holds `required`, and its gradient at `start`."""
        problem = self.problem
        penalty = self.problem.termwise
        required = penalty.whole_terms(
            required.index_fill(0, start.index, True) | penalty.unpenalised
        )
        scores = self.scores.masked_fill(required, math.inf).masked_fill_(~problem.allowed, -1.0)
        objective, listed = problem.objective.shortlisted(scores)
        cut = penalty.whole_terms(~listed & problem.allowed)
        short = problem.replaced(objective=objective, allowed=problem.allowed & ~cut)
        index = nonempty(start.index)
        gradient = objective.restrict(index).gradients(start.on(index)[None])[0]
        return short, gradient

    def _gradients(self, nodes: Sequence[Node]) -> Tensor:
        index = torch.cat([nodes[0].index.new_zeros(1), *(node.index for node in nodes)]).unique()
        objective = self.problem.objective
        self.problem.counts.passes += 1
        points = torch.stack([node.on(index) for node in nodes])
        return objective.restrict(index).gradients(points)

    def _rank(self, nodes: Sequence[Node], gradients: Tensor) -> Tensor:
        """Each coordinate's entry λ over that of each node."""
        lambdas = gradients.new_tensor([max(node.lam, 1e-300) for node in nodes])
        entries = self.problem.termwise.entry_lambda(gradients)
        ratios = entries.mul_(self.problem.allowed) / lambdas[:, None]
        # Without the supports so far, the next shortlist would miss what they stood for.
        supports = torch.cat([node.index for node in nodes])
        self.scores = ratios.amax(0).clamp_max_(1e300).index_fill_(0, supports, 1e300)
        self.problem.scores = self.scores
        return ratios

    def pilot(self, start: Node, end: Callable[[float], float], limit: SizeLimit | None) -> Tensor:
        """The gradient at `start`. Its pass ranks the coordinates down to `end(first λ)`."""
        short, gradient = self._shortened(start, torch.zeros_like(self.problem.allowed))
        if short.allowed.equal(self.problem.allowed):
            return gradient  # The shortlist holds every coordinate, so none needs a rank.
        first = short.penalty.first_knot(gradient * short.allowed)
        solver = continuation(short, replace(start, lam=first), gradient)
        nodes = []
        floor = max(end(first), SHORTLIST.pilot_depth * first)
        falls = 0 < floor < first < math.inf
        count = math.ceil(math.log(floor / first, SHORTLIST.pilot_step)) if falls else 0
        with suppress(Halt, PathError, Indefinite):  # The real solves will meet it, and say so.
            for i in range(1, count + 1):
                nodes.append(
                    solver.solve(first * (floor / first) ** (i / count), SHORTLIST.pilot_accuracy)
                )
                if limit is not None and limit.exceeded(nodes[-1]):
                    break
        del solver, short  # They hold the shortlist's columns.
        gradients = self._gradients([start, *nodes])
        first = self.problem.termwise.first_knot(gradients[0] * self.problem.allowed)
        self._rank([replace(start, lam=first), *nodes], gradients)
        return gradients[0].clone()

    def follow(
        self, start: Node, targets: Targets, accuracy: float, limit: SizeLimit | None
    ) -> Iterator[Node]:
        """The solutions at the wanted targets, each checked against every coordinate."""
        required = torch.zeros_like(self.problem.allowed)
        earlier: list[Node] = []
        while targets:
            short, gradient = self._shortened(start, required)
            solver = continuation(short, start, gradient, earlier)
            nodes: list[Node] = []
            ending = None
            try:
                nodes.extend(solver.follow(targets, accuracy, limit))
            except (Halt, PathError) as error:
                ending = error.with_traceback(None)  # Its frames hold the shortlist.
            outside = self.problem.allowed & ~short.allowed
            del solver, short  # They hold the shortlist's columns.
            valid = len(nodes)
            if nodes and outside.any():
                missed = (self._rank(nodes, self._gradients(nodes)) > 1) & outside
                valid = [*missed.any(1).tolist(), True].index(True)
                # The strongest misses stay on every later shortlist, so that the search ends.
                required |= strongest(self.scores * missed.any(0), REFINED)
            yield from nodes[:valid]
            if valid == len(nodes):
                if ending is not None:
                    raise copy.copy(ending)
                return
            earlier = nodes
            required[torch.cat([node.index for node in nodes[valid:]])] = True
            if valid:
                start = nodes[valid - 1]
                targets = [target for target in targets if target[0] < start.lam]
