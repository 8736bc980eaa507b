"""Kernel models with a given number of centres. Start reading here.

1. Cross-validation chooses the ridge, and the bandwidths to start from (`tuning`, `spaces`).
2. The centres start on rows that cover each class (`centres`).
3. Adam moves them on minibatches, with their weights and the kernel's metric (`descent`). On few
   rows, L-BFGS follows (`polish`).
4. The weights are fitted to all the rows (`weights`).

Centres that must stay on their rows are chosen by the search for a linear model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

from torch import Tensor, nn

from ... import kernels
from ...errors import InputError
from ...losses.base import replaced
from ...losses.linear_model import LinearModel
from ...objectives.linear import LinearObjective
from ...objectives.parametrization import KernelParametrization
from ...penalties.box import Box
from ...penalties.group import GroupLasso
from ...penalties.lasso import Lasso
from ...results.refits import takes_ridge
from ...results.solution import Solution, with_ridge
from ...solvers.problem import Problem
from ..linear.family import linear_models
from ..request import Request, polling, solution_of
from .bases import movable
from .centres import CandidateCentres
from .descent import Descent
from .expansion import CentreModel
from .metrics import Metric
from .polish import polish
from .samples import Sampler
from .settings import KERNEL
from .spaces import GivenSpace, Space, learned_spaces, learns_bandwidths
from .tuning import RidgeChoice, RidgeTuner
from .weights import WeightSolver


class KernelTuning(NamedTuple):
    """What all the sizes start from."""

    space: Space | None
    """None if no descent is needed."""
    ridge: float
    """It is added to the loss's own."""
    tuner: RidgeTuner | None
    """Chooses the ridge again once the bandwidths are learned. None if they are known."""


class Trained(NamedTuple):
    """A model after the descent. `centres` are in the caller's units."""

    kernel: nn.Module
    centres: Tensor
    ridge: float
    weights: Tensor
    bias: Tensor


class KernelFamily:
    def __init__(self, loss: LinearModel, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem
        objective = cast(LinearObjective, problem.objective)
        self.parametrization = cast(KernelParametrization, objective.parametrization)
        self.sampler = Sampler(loss, objective)
        self.candidates = CandidateCentres(problem, self.sampler)

    def tune(self, request: Request) -> KernelTuning:
        moves = self._moves(request)
        if moves and not _has_whole_terms(self.problem):
            raise InputError(
                "centres can move only if each is one term with no bounds; pass move=False, or "
                "leave out penalty and per_output"
            )
        given = GivenSpace(self.parametrization, self.sampler) if moves else None
        if not (request.wants_tuning and takes_ridge(self.problem)):
            return KernelTuning(given, request.ridge or 0.0, None)

        tuner = RidgeTuner(self.sampler, request)
        if not learns_bandwidths(self.loss):
            return KernelTuning(given, self._added(self._ridge_as_given(tuner)), None)

        project = moves and kernels.may_learn_projection(self.loss.kernel)
        spaces = learned_spaces(self.parametrization, self.sampler, project, request)
        choices = [self._ridge_in(space, tuner) for space in spaces]
        # Bandwidths that were fitted to the held-out rows flatter their loss by about a nat each.
        losses = [
            choice.loss + space.fitted_bandwidths * tuner.nat(choice)
            for space, choice in zip(spaces, choices, strict=True)
        ]
        best = losses.index(min(losses))
        space = spaces[best]
        retuner = None if space.fitted_bandwidths else tuner
        return KernelTuning(space, self._added(choices[best]), retuner)

    def models(self, tuning: KernelTuning, request: Request) -> Iterator[Solution]:
        for size in request.sizes:
            if tuning.space is None or not size:
                yield self._on_rows(self.parametrization.kernel, tuning.ridge, size, request)
                continue
            trained = self._trained(tuning, size, request)
            if not self._moves(request):
                yield self._on_rows(trained.kernel, trained.ridge, size, request)
                continue
            centres = trained.centres
            loss = replaced(self.loss, kernel=trained.kernel, centres=centres, size=len(centres))
            yield self._fitted(loss, trained.ridge, trained.weights, trained.bias, request)

    def _moves(self, request: Request) -> bool:
        return request.move and takes_ridge(self.problem) and movable(self.parametrization)

    def _added(self, choice: RidgeChoice) -> float:
        return max(0.0, choice.ridge - float(self.loss.ridge))

    def _ridge_as_given(self, tuner: RidgeTuner) -> RidgeChoice:
        model = self.parametrization
        if model.kernel is None:
            numbers = self.candidates.spread(KERNEL.tuning_centres, None)
            columns = self.loss.features[numbers].double()
            return tuner.best(columns[:, tuner.numbers].T, columns[:, numbers])

        def standardized(points: Tensor) -> Tensor:
            return (points - model.input_center) * model.input_factor

        centres = standardized(self.candidates.points(KERNEL.tuning_centres, standardized))
        rows = standardized(self.loss.features.T[tuner.numbers].double())
        values = model.kernel(rows, centres).double()
        return tuner.best(values, model.kernel(centres, centres).double())

    def _ridge_in(
        self, space: Space, tuner: RidgeTuner, metric: Metric | None = None
    ) -> RidgeChoice:
        """Its centres are rows. Moved ones have seen the held-out rows, and would mislead."""
        coordinates = space.coordinates.of
        centres = coordinates(self.candidates.points(KERNEL.tuning_centres, coordinates))
        rows = coordinates(self.loss.features.T[tuner.numbers])
        metric = metric or space.first_metric(rows, centres, len(rows))
        rows, centres = (metric(side.to(metric.dtype)).double() for side in (rows, centres))
        return tuner.best(space.basis(rows, centres), space.basis(centres, centres))

    def _trained(self, tuning: KernelTuning, size: int, request: Request) -> Trained:
        space, ridge, tuner = tuning
        assert space is not None
        own = float(self.loss.ridge)
        points = self.candidates.points(size, space.coordinates.of)
        start = space.coordinates.of(points)
        model = CentreModel(space, self.sampler, start)

        share = model.ridge_share() if request.wants_tuning and self._moves(request) else 1.0
        ridge *= share
        descent = Descent(model, polling(request))
        for stage in range(KERNEL.stages):
            if tuner is not None and stage == KERNEL.retuning_stage:
                ridge = share * self._added(self._ridge_in(space, tuner, model.metric))
            descent.stage(own + ridge)
        if self._moves(request):
            polish(model, own + ridge, polling(request))

        centres = space.coordinates.moved(points, model.centres - start)
        weights, bias = (self.sampler.eta_unit * p.double() for p in (model.weights, model.bias))
        return Trained(space.kernel(model.metric), centres, ridge, weights, bias)

    def _on_rows(
        self, kernel: nn.Module | None, ridge: float, size: int, request: Request
    ) -> Solution:
        """The model whose centres are the best of some candidates, as they are."""
        loss = replaced(self.loss, kernel=kernel)
        if loss.centres is None:
            count = max(KERNEL.least_candidates, KERNEL.candidates_each * size)
            loss = replaced(loss, centres=self.candidates.first(count).sort().values)
        if not takes_ridge(self.problem):
            return _searched(loss, replace(request, sizes=[size]))

        request = replace(request, sizes=[size], ridge=0.0)
        ridged = replaced(loss, ridge=loss.ridge + ridge)
        count = max(KERNEL.selection_rows, self.sampler.sample_size(size))
        on_rows = kernel is not None and self.parametrization.on_rows
        if not (size and on_rows and len(self.sampler) > count and _has_whole_terms(self.problem)):
            return with_ridge(_searched(ridged, request), ridge)

        # The search holds its candidates' columns, so it reads only a sample of very many rows.
        sampled = self.sampler.sampled_loss(self.sampler.chances(count), loss.centres)
        found = _searched(replaced(ridged, weights=sampled.weights), request)
        used = self.parametrization.used(found.coef)
        weights = found.coef.reshape(loss.outputs, -1)[:, used].T
        bias = found.intercept - self.parametrization.baseline
        return self._fitted(replaced(loss, centres=used), ridge, weights, bias, request)

    def _fitted(
        self, loss: LinearModel, ridge: float, weights: Tensor, bias: Tensor, request: Request
    ) -> Solution:
        """The exact fit of all the loss's centres, from some weights and a bias."""
        penalty = GroupLasso() if loss.outputs > 1 else Lasso()
        problem = replace(request, penalty=penalty).bind(replaced(loss, ridge=loss.ridge + ridge))
        node = WeightSolver(problem, self.sampler, polling(request)).solve(weights, bias)
        return solution_of(problem, node, ridge)


def _searched(loss: LinearModel, request: Request) -> Solution:
    problem = request.bind(loss)
    problem.objective.expect_many_passes()
    (solution,) = linear_models(loss, problem, request)
    return solution


def _has_whole_terms(problem: Problem) -> bool:
    """Whether each centre is one term, with no bounds."""
    terms = problem.terms
    shared = terms.labels is not None and terms.arguments["groups"] is None
    single = terms.labels is None and problem.objective.outputs == 1
    return (shared or single) and not isinstance(problem.penalty, Box)
