"""From gathered features to a path and a selected model, on one rank or on several."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import losses
from ..errors import InputError
from ..fitting import scores
from ..fitting.tracing import trace
from ..inputs.state import full_precision
from ..linalg.columns import DenseColumns
from ..linalg.shards import Shards
from ..losses.base import Loss, shards_of
from ..losses.linear_model import sums_over_rows
from ..penalties.base import Penalty
from ..results.path import Path, curve_of
from ..results.solution import Solution, detached

Rows = tuple[Tensor, Tensor | None]
_EXTENTS = {"lambda_min", "lambda_min_ratio", "lambdas"}


class Result(NamedTuple):
    path: Path
    solution: Solution
    metrics: dict[str, float]


def resolve(loss: str | Callable[..., Any]) -> Callable[..., Any]:
    """A loss from its name in torchpath.losses or its import path."""
    try:
        if isinstance(loss, str):
            loss = pkgutil.resolve_name(loss) if "." in loss else getattr(losses, loss)
    except (AttributeError, ImportError, ValueError) as error:
        raise InputError(f"loss {loss!r} is neither importable nor in {losses.__all__}") from error
    if isinstance(loss, Loss) or not callable(loss):
        raise InputError(
            "loss must be a class or a function of (features, targets), not an instance"
        )
    return loss


@dataclass
class Probe:
    loss: Callable[..., Any]
    loss_args: dict[str, Any]
    penalty: Penalty | None
    select: str | int
    trace_args: dict[str, Any]

    def __post_init__(self) -> None:
        self.kind = self.loss.func if isinstance(self.loss, partial) else self.loss
        self.graphical = self.kind is losses.GaussianGraphical
        try:
            inspect.signature(trace).bind(None, None, **self.trace_args)
        except TypeError as error:
            raise InputError(f"trace_args: trace {error}") from None

    def _make(self, X: Tensor, y: Tensor | None, shards: Shards) -> Loss:
        if y is None and isinstance(self.kind, type) and not self.graphical:
            raise InputError("the batches have no targets; pass unpack= to say where they are")
        data, arguments = [X] if self.graphical else [X, y], dict(self.loss_args)
        if isinstance(self.kind, type):
            sums = sums_over_rows(self.kind)
        else:
            sums = "process_group" in inspect.signature(self.loss).parameters
        if shards and sums:
            arguments["process_group"] = shards.group
        else:
            data = [shards.concatenate(part) for part in data]
        return self.loss(*data, **arguments)

    @full_precision()
    def run(self, train: Rows, validation: Rows | None, shards: Shards) -> Result:
        (X, y), columns = train, None
        if self.graphical:
            # A dead unit has no finite precision, so the graph is on the others.
            varies = shards.max(DenseColumns(X.T.double()).extremes).sum(0) != 0
            columns = varies.nonzero()[:, 0]
            X = X[:, columns]
        loss = self._make(X, y, shards)
        if columns is not None:
            vars(loss)["names"] = [str(column) for column in columns.tolist()]
        arguments: dict[str, Any] = {"progress": False, **self.trace_args}
        if isinstance(self.select, int):
            arguments.setdefault("max_active", self.select)
        if not _EXTENTS & set(arguments):
            arguments["lambda_min_ratio"] = 1e-2
        path, extra = trace(loss, self.penalty, **arguments), {}
        if validation is not None:
            held = validation[0] if columns is None else validation[0][:, columns]
            values, accuracy = self._validate(path, (X, y), (held, validation[1]), shards)
            best = int(values.argmin())
            extra = {} if accuracy is None else {"accuracy": float(accuracy[best])}
        elif isinstance(self.select, int):
            values = path.lambdas.new_tensor(curve_of(path).values)
            best = int(values.masked_fill(path.sizes > self.select, torch.inf).argmin())
        else:
            values = path.criterion(self.select)
            best = int(values.argmin())
        solution = curve_of(path).solution(curve_of(path).points[best])
        metrics = {
            "size": len(solution.active),
            "lambda": solution.lam,
            "score": float(values[best]),
        }
        metrics |= {"kkt": solution.kkt, **extra}
        if shards_of(loss):
            # Using the loss takes every rank, but users look at a path on one.
            path = Path(curve_of(path).detached(), None)
            solution = detached(solution)
        return Result(path, solution, metrics)

    def _validate(
        self, path: Path, train: Rows, validation: Rows, shards: Shards
    ) -> tuple[Tensor, Tensor | None]:
        """The held-out deviance at each λ, and the accuracy of a classifier."""
        (X, y), (held, answers) = train, validation
        targets = None if y is None or answers is None else torch.cat([y, answers])
        both = self._make(torch.cat([X, held]), targets, shards)
        both = both.loss if isinstance(both, losses.Spline) else both
        if not isinstance(both, scores.DataLoss):
            raise InputError("select='validation' needs a built-in loss; use a size or a criterion")
        classes = getattr(both, "classes", None)
        if classes != getattr(curve_of(path).parametrization, "classes", None):
            raise InputError("the validation rows hold a class that the training rows lack")
        test = (torch.arange(len(X) + len(held), device=X.device) >= len(X)).double()
        test = test if shards_of(both) else shards.concatenate(test)
        solutions = [curve_of(path).solution(node) for node in curve_of(path).points]

        def mean(score: str) -> Tensor:
            local = test.new_zeros(len(solutions))
            if test.any():
                local = scores.held_out(score, both, 1 - test, test, solutions) * test.sum()
            return shards_of(both).sum(local) / shards_of(both).sum(test.sum())

        return mean("deviance"), None if classes is None else 1 - mean("error")
