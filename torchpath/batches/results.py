"""The solutions and the paths of a batch. The first axis indexes the problems."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError, Stop
from ..fitting import binding
from ..losses.base import Loss, objective_of
from ..objectives.parametrization import LinearParametrization
from ..penalties.base import Penalty
from ..results.path import Path, moved_path
from ..results.record import Interpolation, Record
from ..results.solution import Solution, State, moved_solution
from ..runtime.state import full_precision
from ..runtime.transfer import Device, Transfer
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .batch import Batch


class SolvedProblems(NamedTuple):
    """The problems behind some results. If `model` is not None, it can predict for all of them."""

    loss: Callable[[int], Loss]
    penalty: Penalty
    model: LinearParametrization | None

    def problem(self, i: int) -> Problem:
        return binding.bind(objective_of(self.loss(i)), self.penalty)


class Solutions:
    """The solutions of the problems of a `Batch`. `solutions[i]` is an ordinary `Solution`.

    Attributes:
        coef: the coefficients, of shape (problems, features).
        intercept: the intercepts, of shape (problems,).
        lam: the λ of each problem.
        kkt: each problem's violation of the optimality conditions.
        errors: a dictionary from the index of each problem that failed to the reason. The entries
            of such a problem in the other attributes are NaN.
    """

    def __init__(
        self,
        source: SolvedProblems,
        coef: Tensor,
        intercept: Tensor,
        lam: Tensor,
        kkt: Tensor,
        singles: dict[int, Solution],
        errors: dict[int, str],
    ) -> None:
        self.coef = coef
        self.intercept = intercept
        self.lam = lam
        self.kkt = kkt
        self.errors = errors
        self._source = source
        self._singles = singles

    def __len__(self) -> int:
        return len(self.coef)

    def __iter__(self) -> Iterator[Solution]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, i: int) -> Solution:
        i = _checked(i, len(self), self.errors)
        if i in self._singles:
            return self._singles[i]
        with full_precision(grad=self.coef.requires_grad):
            problem = self._source.problem(i)
            x = problem.parametrization.encode(self.coef[i], self.intercept[i])
        node = problem.admissible(Node.of(float(self.lam[i]), x.detach()))
        state = State(
            replace(node, kkt=float(self.kkt[i])), problem.parametrization, problem.terms, problem
        )
        return Solution(state, x if x.requires_grad else None)

    def decision_function(self, X: inputs.Data, offset: inputs.Data = None) -> Tensor:
        """The linear predictor for new rows, of shape (problems, rows)."""
        if (model := self._source.model) is None:
            return self._each(lambda solution: solution.decision_function(X, offset))
        with full_precision(grad=torch.is_grad_enabled()):
            score = model.score(self.coef, self.intercept, X).T
        return model.with_offset(score, X, offset, score.shape[1:])

    def predict(self, X: inputs.Data, offset: inputs.Data = None) -> Any:
        """The predicted mean response or class for new rows, of shape (problems, rows)."""
        model = self._source.model
        classifies = (model and model.classes) or any(s.classes for s in self._singles.values())
        if self.errors and classifies:
            warnings.warn(
                (
                    f"problems {sorted(self.errors)[:8]} failed, so their predicted classes are "
                    "meaningless; see .errors for the reasons"
                ),
                stacklevel=2,
            )
        if model is None:
            return self._each(lambda solution: solution.predict(X, offset))
        score = self.decision_function(X, offset)
        return model.predict(score.flatten()).reshape(score.shape)

    def predict_proba(self, X: inputs.Data, offset: inputs.Data = None) -> Tensor:
        """The predicted probability of each class, of shape (problems, rows, classes)."""
        if (model := self._source.model) is None:
            return self._each(lambda solution: solution.predict_proba(X, offset))
        score = self.decision_function(X, offset)
        return model.probabilities(score.flatten()).view(*score.shape, 2)

    def to(self, device: Device) -> Solutions:
        """Copy the solutions and their batch to `device`. The copy remains differentiable."""
        return self._moved(Transfer(device, (Batch, Penalty)))

    def _moved(self, transfer: Transfer) -> Solutions:
        with full_precision(grad=torch.is_grad_enabled()):
            coef = self.coef if self.coef.is_sparse else transfer(self.coef)
            parts = transfer((self.intercept, self.lam, self.kkt))
            source = transfer(self._source)
        singles = {i: moved_solution(single, transfer) for i, single in self._singles.items()}
        return Solutions(source, coef, parts[0], parts[1], parts[2], singles, self.errors)

    def _each(self, answer: Callable[[Solution], Any]) -> Any:
        found = {i: answer(self[i]) for i in range(len(self)) if i not in self.errors}
        blank = next(iter(found.values()))
        blank = (
            blank * math.nan if isinstance(blank, Tensor) and blank.is_floating_point() else blank
        )
        parts = [found.get(i, blank) for i in range(len(self))]
        return torch.stack(parts) if isinstance(blank, Tensor) else np.stack(parts)

    def __repr__(self) -> str:
        sizes = self.coef.detach().nan_to_num().flatten(1).count_nonzero(1).tolist()
        failed = f", {len(self.errors)} failed" if self.errors else ""
        return f"Solutions({len(self)} problems, {min(sizes)} to {max(sizes)} weights{failed})"


class Paths:
    """The paths of the problems of a `Batch`. `paths[i]` is an ordinary `Path`.

    All problems share one grid, `lambdas`.
    """

    _knotted: Mapping[int, Path] = MappingProxyType({})
    """The paths that were traced knot by knot, for which the grid points are not enough."""

    def __init__(
        self,
        points: dict[float, Solutions],
        solve: Callable[[float], Solutions],
        knotted: Mapping[int, Path],
    ) -> None:
        self._points = points
        self._solve = solve
        self._knotted = knotted
        last = [*points.values()][-1]
        self.lambdas = last.lam.new_tensor(list(points))
        self.errors = last.errors
        """Maps the index of each problem that has no solution at the last λ to the reason."""

    def __len__(self) -> int:
        return len(next(iter(self._points.values())).lam)

    def at(self, lam: float | Tensor) -> Solutions:
        """The solutions of all problems at `lam`. A value off the grid is solved on request."""
        point = self._points.get(lam := inputs.number("lam", lam))
        if point is None:
            return self._solve(lam)
        inputs.require_memory(
            "coef", point.coef.shape, 8, point.lam.device, "take paths[i].at(lam)"
        )
        parts = point.intercept, point.lam, point.kkt, point._singles, point.errors
        return Solutions(point._source, point.coef.to_dense().to(point.lam.device), *parts)

    def __getitem__(self, i: int) -> Path:
        points = list(self._points.values())
        i = _checked(i, len(self), points[0].errors)
        if i in self._knotted:
            return self._knotted[i]
        with full_precision():
            problem = points[0]._source.problem(i)
            nodes = []
            for point in takewhile(lambda point: i not in point.errors, points):
                x = problem.parametrization.encode(
                    point.coef[i].to_dense().to(point.lam.device), point.intercept[i]
                )
                node = problem.admissible(Node.of(float(point.lam[i]), x))
                nodes.append(replace(node, knot=True, kkt=float(point.kkt[i])))
        stop = Stop.LAMBDA_MIN if len(nodes) == len(points) else Stop.FAILED
        parts = problem.parametrization, problem.terms, problem.objective.sample
        return Path(
            Record(
                tuple(nodes), Interpolation.NONE, stop, *parts, tuple(node.lam for node in nodes)
            ),
            problem,
        )

    def to(self, device: Device) -> Paths:
        """Copy the paths and their batch to `device`."""
        transfer = Transfer(device, (Batch, Penalty))
        points = {lam: point._moved(transfer) for lam, point in self._points.items()}
        knotted = {i: moved_path(path, transfer) for i, path in self._knotted.items()}
        return Paths(points, transfer(self._solve), knotted)

    def __repr__(self) -> str:
        first, last = self.lambdas[[0, -1]].tolist()
        return f"Paths({len(self)} problems, λ from {first:.6g} to {last:.6g})"


def _checked(i: int, count: int, errors: dict[int, str]) -> int:
    if (i := range(count)[i]) in errors:
        raise InputError(f"problem {i} has no solution: {errors[i]}")
    return i
