"""Kernel models of a given size: pursuit chooses the support vectors, and then they may move."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

from torch import Tensor, nn

from ... import kernels
from ...errors import InputError
from ...losses.base import replaced
from ...losses.linear_model import LinearModel, traits_of
from ...objectives.linear import LinearObjective
from ...objectives.parametrization import KernelParametrization
from ...penalties.box import Box
from ...penalties.group import GroupLasso
from ...penalties.lasso import Lasso
from ...results.refits import counted_rows, takes_ridge
from ...results.solution import Solution, with_ridge
from ...solvers.origin import origin
from ...solvers.problem import Problem
from ..fits import Fitter
from ..linear.family import linear_models
from ..request import Request, polling, solution_of
from ..shrinkage import Shrinkage
from .centres import Mover, movable
from .kernel_tuning import chooses_bandwidth, tuned_kernel
from .samples import Sampler

_CANDIDATES_EACH = 10
_LEAST_CANDIDATES = 1000
"""Centres that stay are chosen among ten candidates for each, and among at least so many."""
_WIDER = 0.1
_WIDER_RIDGE = 1e-4
"""With fewer centres than outputs, these shares of gamma and of the ridge are tried too. So few
columns can tell the outputs apart only with large weights."""
_SPACING = 4.0
"""In d dimensions, m centres reach all the points if Σ gamma·variance is under m^(2/d) over
this."""


class KernelFamily:
    def __init__(self, loss: LinearModel, problem: Problem) -> None:
        self.loss = loss
        self.problem = problem

    def tune(self, request: Request) -> None:
        return None

    def models(self, tuning: None, request: Request) -> Iterator[Solution]:
        return kernel_models(self.loss, self.problem, request)


def kernel_models(loss: LinearModel, whole: Problem, request: Request) -> Iterator[Solution]:
    """A model for each of the request's sizes. `whole` is `loss` with the request's penalty."""
    objective = cast(LinearObjective, whole.objective)
    model = cast(KernelParametrization, objective.parametrization)
    moving = request.move and takes_ridge(whole) and movable(model)
    if moving:
        _require_whole_terms(whole)
    forced = (whole.terms.weights == 0) & (whole.terms.term >= 0)
    required = forced.view(-1, objective.outputs).any(1)[: model.features]
    sampler = Sampler(loss, model.factor > 0, required)

    # A sample of the rows would get a default bandwidth of its own, so this one is fixed.
    fixed = loss if model.kernel is None else replaced(loss, kernel=model.kernel)
    ridge = request.ridge or 0.0
    if request.ridge is None and takes_ridge(whole):
        tuning = tuned_kernel(fixed, sampler, objective, request)
        fixed = tuning.loss
        ridge = max(0.0, tuning.ridge - float(loss.ridge))
    if moving:
        if request.sizes[0] == 0:
            yield from linear_models(loss, whole, replace(request, sizes=[0], ridge=0.0))
        yield from _Pursuit(sampler, whole, request, fixed, ridge).models()
        return

    count = max(_LEAST_CANDIDATES, _CANDIDATES_EACH * request.sizes[-1])
    narrow = sampler.with_candidates(replaced(fixed, ridge=loss.ridge + ridge), count)
    problem = request.bind(narrow)
    problem.objective.expect_many_passes()
    for solution in linear_models(
        narrow, problem, replace(request, ridge=0.0 if takes_ridge(whole) else request.ridge)
    ):
        yield with_ridge(solution, ridge)


def _require_whole_terms(problem: Problem) -> None:
    terms = problem.terms
    shared = terms.labels is not None and terms.arguments["groups"] is None
    single = terms.labels is None and problem.objective.outputs == 1
    if isinstance(problem.penalty, Box) or not (shared or single):
        raise InputError(
            "centres can move only if each is one term with no bounds; pass move=False, or leave "
            "out penalty and per_output"
        )


class _Pursuit:
    """Models whose centres start on rows that a lasso chooses, and move from there."""

    def __init__(
        self, sampler: Sampler, whole: Problem, request: Request, loss: LinearModel, ridge: float
    ) -> None:
        """`loss` has the chosen kernel, and `ridge` is to be added to its own."""
        self.sampler = sampler
        self.request = request
        self.loss = loss
        self.ridge = ridge
        self.may_widen = request.ridge is None and chooses_bandwidth(sampler.loss)
        self.objective = cast(LinearObjective, whole.objective)
        self.model = cast(KernelParametrization, self.objective.parametrization)
        points = self.loss.features.T[traits_of(self.loss).counted]
        self.mover = Mover(self.objective, points, polling(whole))

    def models(self) -> Iterator[Solution]:
        sizes = [size for size in self.request.sizes if size]
        if not sizes:
            return
        assert self.model.points is not None
        for size in sizes:
            yield self._moved(self.model.points[self.sampler.candidates(size)[:size]])

    def _moved(self, start: Tensor) -> Solution:
        """The model whose centres have moved from `start`."""
        own = float(self.loss.ridge)
        kernel = self._reaching(len(start))
        ridge = self.ridge
        moved = self.mover.moved(start, kernel, own + ridge)
        if self.may_widen and len(start) < self.objective.outputs:
            wide = _scaled(kernel, _WIDER)
            other = self.mover.moved(moved.centres, wide, own + _WIDER_RIDGE * ridge)
            # Less ridge always fits the seen rows better, so it must gain by Akaike's criterion.
            if other.loss + start.numel() / counted_rows(self.objective) < moved.loss:
                kernel = wide
                moved = other
                ridge *= _WIDER_RIDGE
        changes = {"kernel": kernel, "centres": moved.centres, "size": len(start)}
        return self._fitted(replaced(self.loss, ridge=self.loss.ridge + ridge, **changes), ridge)

    def _reaching(self, size: int) -> nn.Module:
        """The kernel, widened if need be so that `size` centres reach all the points."""
        kernel = cast(nn.Module, self.loss.kernel)
        if not self.may_widen or kernel is self.model.kernel:
            return kernel
        points = self.mover.points.double()
        power = 2 if isinstance(kernel, kernels.RBF) else 1
        exponents = cast(Tensor, kernel.gamma) * points.std(0) ** power
        total = float(exponents.sum())
        dimension = total**2 / float(exponents.square().sum())
        most = max(1.0, size ** (power / dimension) / _SPACING)
        return kernel if total <= most else _scaled(kernel, most / total)

    def _fitted(self, loss: LinearModel, ridge: float) -> Solution:
        """The exact fit with a weight on every centre."""
        penalty = GroupLasso() if loss.outputs > 1 else Lasso()
        problem = replace(self.request, penalty=penalty).bind(loss)
        start, _ = origin(problem)
        unit = start.lam or 1.0
        support = (problem.terms.term >= 0).nonzero()[:, 0]
        refit = Fitter(problem, Shrinkage.given(problem, 0.0), unit).exact(start, support)
        return solution_of(problem, refit.result(unit), ridge)


def _scaled(kernel: nn.Module, factor: float) -> nn.Module:
    """An RBF or a Laplacian with its gamma multiplied by `factor`."""
    return type(kernel)(factor * cast(Tensor, kernel.gamma))
