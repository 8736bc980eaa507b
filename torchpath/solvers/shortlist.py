"""A grid where one pass over all the coordinates costs as much as the whole grid on a few.

Such a pass costs the same for one gradient as for a hundred. So the grid is solved on a shortlist,
one pass checks all its points, and it picks the next shortlist if any of them fails.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import Halt, PathError
from ..linalg.draws import generator
from ..linalg.factors import Indefinite
from .continuation import Budget, Points
from .grid import Grid
from .nodes import Node
from .problem import REFINED, Problem, nonempty, strongest

_PILOT_ACCURACY = 3e-3
"""The accuracy of a pilot, which is loose because it only ranks the coordinates."""
_PILOT_STEP = 0.6
"""The ratio between a pilot's neighbouring λ."""
_PILOT_DEPTH = 1e-4
"""A pilot ends at this share of the first knot at the latest, since a grid may go down to 0."""


class Shortlists:
    """`scores` ranks the coordinates by how near they came to their bounds in the last pass."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        if problem.scores is None:
            drawn = torch.from_numpy(generator().random(len(problem.allowed)))
            problem.scores = problem.separable.group_norm(drawn.to(problem.allowed.device))
        self.scores = problem.scores

    def _grid(self, start: Node, required: Tensor, earlier: Sequence[Node] = ()) -> Grid:
        problem = self.problem
        penalty = self.problem.separable
        required = penalty.whole_terms(
            required.index_fill(0, start.index, True) | penalty.unpenalised
        )
        scores = self.scores.masked_fill(required, math.inf).masked_fill_(~problem.allowed, -1.0)
        objective, listed = problem.objective.shortlisted(scores)
        cut = penalty.whole_terms(~listed & problem.allowed)
        short = problem.replaced(objective=objective, allowed=problem.allowed & ~cut)
        index = nonempty(start.index)
        gradient = objective.restrict(index).gradients(start.on(index)[None])[0]
        return Grid(short, start, gradient, earlier)

    def _gradients(self, nodes: Sequence[Node]) -> Tensor:
        index = torch.cat([nodes[0].index.new_zeros(1), *(node.index for node in nodes)]).unique()
        objective = self.problem.objective
        self.problem.counts.passes += 1
        points = torch.stack([node.on(index) for node in nodes])
        return objective.restrict(index).gradients(points)

    def _rank(self, nodes: Sequence[Node], gradients: Tensor) -> Tensor:
        """Each coordinate's entry λ over that of each node."""
        lambdas = gradients.new_tensor([max(node.lam, 1e-300) for node in nodes])
        entries = self.problem.separable.entry_lambda(gradients)
        ratios = entries.mul_(self.problem.allowed) / lambdas[:, None]
        # Without the supports so far, the next shortlist would miss what they stood for.
        supports = torch.cat([node.index for node in nodes])
        self.scores = ratios.amax(0).clamp_max_(1e300).index_fill_(0, supports, 1e300)
        self.problem.scores = self.scores
        return ratios

    def pilot(self, start: Node, end: Callable[[float], float], budget: Budget | None) -> Tensor:
        """The gradient at `start`. Its pass ranks the coordinates down to `end(first λ)`."""
        grid = self._grid(start, torch.zeros_like(self.problem.allowed))
        if grid.problem.allowed.equal(self.problem.allowed):
            return grid.gradient  # The shortlist holds every coordinate, so none needs a rank.
        first = grid.penalty.first_knot(grid.gradient * grid.problem.allowed)
        grid.node = grid.older = replace(start, lam=first)
        nodes = []
        floor = max(end(first), _PILOT_DEPTH * first)
        falls = 0 < floor < first < math.inf
        count = math.ceil(math.log(floor / first, _PILOT_STEP)) if falls else 0
        with suppress(Halt, PathError, Indefinite):  # The real solves will meet it, and say so.
            for i in range(1, count + 1):
                nodes.append(grid.solve(first * (floor / first) ** (i / count), _PILOT_ACCURACY))
                if budget is not None and budget.size(nodes[-1]) > budget.limit:
                    break
        del grid
        gradients = self._gradients([start, *nodes])
        first = self.problem.separable.first_knot(gradients[0] * self.problem.allowed)
        self._rank([replace(start, lam=first), *nodes], gradients)
        return gradients[0].clone()

    def solutions(
        self, start: Node, points: Points, accuracy: float, budget: Budget | None
    ) -> Iterator[Node]:
        """The solutions at the wanted points, each checked against every coordinate."""
        required = torch.zeros_like(self.problem.allowed)
        earlier: list[Node] = []
        while points:
            grid = self._grid(start, required, earlier)
            nodes: list[Node] = []
            ending = None
            try:
                nodes.extend(grid.solutions(points, accuracy, budget))
            except (Halt, PathError) as error:
                ending = error.with_traceback(None)  # Its frames hold the shortlist.
            outside = self.problem.allowed & ~grid.problem.allowed
            del grid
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
                points = [point for point in points if point[0] < start.lam]
