"""Choose the callback's model: a point of the path, or the sparsified model of some size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batches.stability import stability
from ..fitting.largest import largest_size, within_size
from ..fitting.solving import warn_if_short
from ..fitting.sparsifying import sparsified
from ..fitting.tracing import trace
from ..losses.base import Loss, unwrapped
from ..penalties.base import Penalty
from ..results.criteria import CRITERIA, at_the_edge
from ..results.path import Path, curve_of
from ..results.solution import Solution, state_of
from ..runtime.notices import warn
from .scoring import Validation

_LADDER_RATIO = 1.4
"""Ratio of successive sizes in the coarse search by validation."""
_REFINEMENTS = 4
"""Most sizes that are then tried between the two neighbours of the best size."""
_FIGURE_SHARES = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0)
"""The sizes that a figure compares, as multiples of the chosen one."""


class Choice(NamedTuple):
    solution: Solution
    score: float
    """The value of what was minimised: a criterion, the held-out deviance or the training loss."""


class SparsifyOptions(NamedTuple):
    """The options of `sparsify`."""

    per_output: bool
    move: bool


@dataclass(eq=False)
class ModelSelector:
    """The models of one loss. Its path is traced when it is first needed."""

    loss: Loss
    penalty: Penalty | None
    trace_args: dict[str, Any]
    held: Callable[[], Validation | None]
    """Returns the object that scores a model on the validation rows."""
    poll: Callable[[], None]
    """Called at every iteration. It may end the work by raising."""
    progress: bool
    default_end: bool
    """Whether the callback, and not the user, has set the end of the path."""

    @cached_property
    def path(self) -> Path:
        arguments: dict[str, Any] = {"progress": self.progress} | self.trace_args
        return trace(self.loss, self.penalty, poll=self.poll, **arguments)

    @property
    def is_traced(self) -> bool:
        return "path" in vars(self)

    @cached_property
    def held_out_scores(self) -> dict[str, Tensor]:
        """The deviance at each point of the path, and a classifier's accuracy."""
        curve = curve_of(self.path)
        return self._held_out([curve.solution(node) for node in curve.points])

    def _held_out(self, solutions: list[Solution]) -> dict[str, Tensor]:
        held = self.held()
        assert held is not None
        return held.scores(solutions)

    def choose(self, select: int | str, budget: SparsifyOptions | None) -> Choice:
        """The model that `select` asks for. With a `budget` it is sparsified."""
        if select == "stability":
            found = stability(unwrapped(self.loss), self.penalty, progress=self.progress).solution
            return Choice(found, _mean_loss(found))
        if isinstance(select, int):
            return self._within(select) if budget is None else self._of_size(select, budget)

        scores = self.path.criterion(select) if select in CRITERIA else self._deviances
        if self.default_end and (reason := at_the_edge(scores, curve_of(self.path))):
            warn(
                f"the {select} score {reason}, so a larger model may be better; pass "
                "loss_args={'standardize': True} or trace_args={'lambda_min_ratio': 1e-3}"
            )
        best = int(scores.argmin())
        if budget is None:
            return Choice(self._point(best), float(scores[best]))
        if select == "validation":
            return self._best_size(self._size_at(best, budget), budget)
        solution = self._of_size(self._size_at(best, budget), budget).solution
        return Choice(solution, self.score(select, solution))

    def score(self, select: int | str, solution: Solution) -> float:
        """What `select` minimises, for a model that is not on the path."""
        if select == "validation":
            return float(self._held_out([solution])["deviance"])
        if select not in CRITERIA:
            return _mean_loss(solution)
        # Substitute the model's loss at the best point of the path, which has the same size.
        curve = curve_of(self.path)
        best = int(self.path.criterion(str(select)).argmin())
        values = (*curve.values[:best], _mean_loss(solution), *curve.values[best + 1 :])
        return float(Path(replace(curve.record, values=values), None).criterion(str(select))[best])

    @property
    def _deviances(self) -> Tensor:
        return self.held_out_scores["deviance"]

    def _point(self, number: int) -> Solution:
        curve = curve_of(self.path)
        return curve.solution(curve.points[number])

    def _within(self, size: int) -> Choice:
        """The point of the path that fits best, among those with at most `size` terms."""
        curve = curve_of(self.path)
        assert curve.problem is not None
        values = self.path.lambdas.new_tensor(curve.values)
        best = int(values.masked_fill(self.path.sizes > size, torch.inf).argmin())
        solution = self._point(best)
        wanted = min(size, curve.problem.candidates)
        noun = curve.terms.noun(curve.parametrization)
        warn_if_short(len(solution.active), wanted, noun, solution.lam, self.path.stop)
        return Choice(solution, curve.values[best])

    def _size_at(self, number: int, budget: SparsifyOptions) -> int:
        """The size of a point of the path, in the units of `sparsify`."""
        size = int(self.path.sizes[number])
        if budget.per_output:
            return math.ceil(size / self._outputs)
        if curve_of(self.path).parametrization.is_kernel and self.penalty is None:
            return int(self._point(number).coef.reshape(self._outputs, -1).any(0).sum())
        return size

    @property
    def _outputs(self) -> int:
        return getattr(unwrapped(self.loss), "outputs", 1)

    def _sparsified(self, sizes: list[int], budget: SparsifyOptions) -> list[Solution]:
        return sparsified(
            self.loss,
            self.penalty,
            sizes,
            per_output=budget.per_output,
            move=budget.move,
            progress=self.progress,
            poll=lambda _: self.poll(),
        )

    def _of_size(self, size: int, budget: SparsifyOptions) -> Choice:
        def fit(size: int) -> Solution:
            return self._sparsified([size], budget)[0]

        solution = within_size(fit, self.loss, self.penalty, size, budget.per_output)
        return Choice(solution, _mean_loss(solution))

    def _best_size(self, guess: int, budget: SparsifyOptions) -> Choice:
        """The sparsified model of least held-out deviance, given the lasso's best size.

        The lasso needs more terms than a refit does, so the search ends a step above its size.
        """
        smallest = int(self.path.sizes[0]) and self._size_at(0, budget)
        available = largest_size(self.loss, self.penalty, budget.per_output)
        largest = min(max(1, math.ceil(guess * _LADDER_RATIO)), available)
        ladder = _ladder(min(max(1, smallest), guess), guess, largest)
        tried = self._scored(ladder, budget)

        place = ladder.index(min(tried, key=lambda size: tried[size].score))
        near = range(ladder[max(0, place - 1)], ladder[min(len(ladder) - 1, place + 1)])
        between = [size for size in near if size not in tried]
        if between:
            stride = math.ceil(len(between) / _REFINEMENTS)
            tried |= self._scored(between[stride // 2 :: stride], budget)
        return min(tried.values(), key=lambda choice: choice.score)

    def around(self, size: int, budget: SparsifyOptions | None) -> tuple[Tensor, dict[str, Tensor]]:
        """Sizes on both sides of `size`, and the held-out scores of this method's models there."""
        largest = max(size + 1, round(size * _FIGURE_SHARES[-1]))
        if budget is None:
            wider = self
            if self.trace_args.get("max_active") == size:
                wider = replace(self, trace_args=self.trace_args | {"max_active": largest})
            return wider.path.sizes, wider.held_out_scores

        smallest = max(1, int(self.path.sizes[0]) and self._size_at(0, budget))
        largest = min(largest, largest_size(self.loss, self.penalty, budget.per_output))
        wanted = {largest, *(round(size * share) for share in _FIGURE_SHARES)}
        sizes = sorted({min(max(smallest, each), largest) for each in wanted})
        return torch.tensor(sizes), self._held_out(self._sparsified(sizes, budget))

    def size_of(self, solution: Solution, budget: SparsifyOptions | None) -> int:
        """The size of a model in the units of `select`."""
        outputs = self._outputs if budget is not None and budget.per_output else 1
        return math.ceil(len(solution.active) / outputs)

    def _scored(self, sizes: list[int], budget: SparsifyOptions) -> dict[int, Choice]:
        solutions = self._sparsified(sizes, budget)
        deviances = self._held_out(solutions)["deviance"].tolist()
        return dict(zip(sizes, map(Choice, solutions, deviances), strict=True))


def _ladder(smallest: int, guess: int, largest: int) -> list[int]:
    """Increasing sizes with roughly equal ratios, which include the three arguments."""
    sizes = {smallest, min(guess, largest), largest}
    size = smallest
    while size < guess:
        sizes.add(size)
        size = max(size + 1, round(size * _LADDER_RATIO))
    return sorted(sizes)


def _mean_loss(solution: Solution) -> float:
    """The mean loss of the training rows."""
    state = state_of(solution)
    assert state.problem is not None
    return state.problem.value(state.node)
