"""Cross-validate the λ of a lasso, for any loss that has rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

from ...errors import InputError
from ...losses.base import replaced, shards_of
from ...runtime.notices import warn
from ...solvers.nodes import Node
from ...solvers.problem import Problem
from ...validation import scores
from ..lasso import LassoPath, standard_group_lasso, variances
from ..request import Request
from ..settings import SEARCH
from .batched_folds import batched_folds
from .early_stopping import EarlyStopping
from .folds import Fold, folds_of
from .settings import TUNING


class HeldOut(Protocol):
    """The held-out rows of one fold."""

    def loss(self, problem: Problem, node: Node) -> float:
        """Their weighted sum of losses under a solution of the fold's `problem`."""


class LassoChoice(NamedTuple):
    """The best number of `steps` along the path."""

    steps: int
    complete: bool
    """False if the search was given up while the loss was still falling."""


class FoldSolution(NamedTuple):
    """A lasso of one fold's training rows, as a `node` in the coordinates of a `problem`."""

    problem: Problem
    node: Node


class FoldLasso:
    """The lasso path of one fold's training rows.

    Args:
        fold: the rows.
        held_out: scores a solution.
        batched: gives the solution after so many steps, or None if no batch has found it.
        alone: makes the fold's own path, which serves for those steps.
    """

    def __init__(
        self,
        fold: Fold,
        held_out: HeldOut,
        batched: Callable[[int], FoldSolution | None],
        alone: Callable[[], LassoPath],
    ) -> None:
        self.fold = fold
        self.held_out = held_out
        self._batched = batched
        self._alone = alone
        self._losses: dict[int, float] = {}

    @cached_property
    def _path(self) -> LassoPath | None:
        try:
            return self._alone()
        except InputError:  # Unpenalised features may separate the classes of this fold alone.
            return None

    def step(self, number: int) -> FoldSolution | None:
        """The solution after so many steps in λ. None if the path ends before."""
        if number > SEARCH.lambda_steps:
            return None
        if (solution := self._batched(number)) is not None:
            return solution
        if self._path is None or (node := self._path.step(number)) is None:
            return None
        return FoldSolution(self._path.problem, node)

    def loss(self, steps: int) -> float:
        """The total held-out loss after so many steps. It is infinite if the path has ended."""
        if steps not in self._losses:
            solution = self.step(steps)
            if solution is None:
                return math.inf
            self._losses[steps] = self.held_out.loss(*solution)
        return self._losses[steps]


class LassoValidation:
    """Lasso paths on as many folds as it takes to compare models, at the λ of the `whole` path.

    Args:
        loss: holds the rows.
        whole: the path on all the rows.
        request: says how to split the rows.
        held_out: makes the scorer of a fold.
        dispersion: the loss of a row that makes one nat.
        most: about the largest number of terms that will be asked for.
    """

    def __init__(
        self,
        loss: scores.DataLoss,
        whole: LassoPath,
        request: Request,
        held_out: Callable[[Fold], HeldOut],
        dispersion: float,
        most: int,
    ) -> None:
        self.dispersion = dispersion

        folds = folds_of(loss, request.splitting)
        batch = batched_folds(loss, whole, folds)

        def batched(number: int, steps: int) -> FoldSolution | None:
            node = None if batch is None else batch.step(number, steps)
            return None if node is None else FoldSolution(whole.problem, node)

        def alone(fold: Fold) -> LassoPath:
            problem = request.bind(replaced(loss, weights=fold.train))
            lasso = standard_group_lasso(problem, variances(problem.objective))
            return LassoPath(lasso, most, whole)

        self.parts: list[FoldLasso] = []
        for number, fold in enumerate(folds):
            part = FoldLasso(fold, held_out(fold), partial(batched, number), partial(alone, fold))
            if part.step(0) is None:
                continue
            self.parts.append(part)
            if request.splitting.by_count and self._is_informative():
                break

        if not self.parts:
            warn(
                "sparsify cannot hold out any rows, so it adds almost no regularization; give more "
                "rows of each class, other groups, or ridge="
            )

        shards = shards_of(loss)
        assert loss.weights is not None
        trained = sum(float(shards.sum(fold.train.sum())) for fold in self.folds)
        total = float(shards.sum(loss.weights.detach().sum()))
        self.training_share = min(1.0, trained / (max(1, len(self.parts)) * total))

    @property
    def folds(self) -> list[Fold]:
        return [part.fold for part in self.parts]

    @property
    def nat(self) -> float:
        """The difference in mean held-out loss that makes one nat over all the held-out rows."""
        return self.dispersion / sum(fold.rows for fold in self.folds)

    def mean_loss(self, steps: int) -> float:
        """The mean loss of all the held-out rows after so many steps."""
        return sum(part.loss(steps) for part in self.parts) / sum(f.weight for f in self.folds)

    def steps_on_all_rows(self, choice: LassoChoice) -> float:
        """The place of a choice on the path of all the rows. The best λ falls with √rows."""
        if not choice.steps:
            return 0.0
        return choice.steps + math.log(self.training_share, SEARCH.lambda_step) / 2

    def _is_informative(self) -> bool:
        """Whether the rows held out so far show the signal clearly enough to need no others.

        The measure is the log likelihood that a small lasso gains on them. Rare events and a faint
        signal give little of it, however many rows there are.
        """
        if sum(fold.rows for fold in self.folds) < TUNING.enough_rows:
            return False
        target = self.mean_loss(0) - TUNING.enough_nats * self.nat

        def settled(problem: Problem, node: Node, least: float) -> bool:
            return least < target or is_past_trial(problem, node)

        return self.mean_loss(self.best(settled).steps) < target

    def best(self, gives_up: Callable[[Problem, Node, float], bool]) -> LassoChoice:
        """Lower λ until the held-out loss stops falling, or until `gives_up` says so.

        That function gets the first fold's problem and solution, and the least loss so far.
        """
        stopping = EarlyStopping(TUNING.lasso_patience, self.nat)
        steps = 0
        while (first := self.parts[0].step(steps)) is not None:
            improved = stopping.improves(self.mean_loss(steps))
            if stopping.should_stop:
                break
            if gives_up(first.problem, first.node, stopping.least):
                return LassoChoice(stopping.best, complete=not improved)
            steps += 1
        return LassoChoice(stopping.best, complete=True)


def is_past_trial(problem: Problem, node: Node) -> bool:
    """Whether a lasso is large enough to have shown what it can do."""
    weights = int((problem.terms.term[node.support()] >= 0).sum())
    trial = max(TUNING.trial_weights, 3 * problem.objective.outputs)
    return weights > trial and problem.size(node) > TUNING.trial_terms
