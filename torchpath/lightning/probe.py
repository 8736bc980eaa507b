"""From gathered features to a path and a selected model, on one rank or on several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import inputs, losses
from ..errors import InputError
from ..fitting.guide import Guide
from ..fitting.tracing import check_options, guided_trace, trace
from ..inputs.state import full_precision
from ..linalg.dense import Dense
from ..linalg.shards import Shards
from ..losses.base import Loss, shards_of
from ..losses.linear_model import LinearModel, sums_over_rows
from ..networks.rows import Rows
from ..penalties.base import Penalty
from ..penalties.group import GroupLasso
from ..results.criteria import warn_at_the_edge
from ..results.path import Path, curve_of
from ..results.solution import Solution, detached
from . import options
from .held_out import unwrapped, validate

_END, _POINTS = 1e-2, 30
"""The default end, as a share of the first knot, and the points of a grid down to it."""
_FEW_COEFFICIENTS, _FEW_ENTRIES = 600, 1_000_000
"""Every knot is traced up to this many coefficients, and this many times rows. There is a knot or
more for each coefficient, so beyond these a path of knots takes seconds."""


class Result(NamedTuple):
    path: Path
    solution: Solution
    metrics: dict[str, float]


@dataclass
class Probe:
    loss: Any
    loss_args: dict[str, Any]
    penalty: Penalty | None
    select: str | int
    trace_args: dict[str, Any]
    written: bool
    """Whether the solution is to replace the layer."""

    def __post_init__(self) -> None:
        if isinstance(self.select, str):
            inputs.choice("select", self.select, ("aic", "bic", "ebic", "validation"))
        else:
            self.select = inputs.count("select", self.select, 0)
        if not isinstance(self.penalty, Penalty | None):
            raise InputError(
                f"penalty must be an instance, such as tp.Lasso(), not {self.penalty!r}"
            )
        self.loss = None if self.loss is None else options.resolve(self.loss)
        bound = self.loss.keywords if isinstance(self.loss, partial) else {}
        self.kind = (
            self.loss.func if isinstance(self.loss, partial) else self.loss or losses.Logistic
        )
        self.keywords = options.keywords(self.kind)
        self.kernel = (bound | self.loss_args).get("kernel")
        self.graphical = self.kind is losses.GaussianGraphical
        options.check_keywords("loss_args", bound | self.loss_args, self.keywords)
        allowed = (options.keywords(trace) or set()) - {"loss", "penalty", "start"}
        options.check_keywords("trace_args", self.trace_args, allowed)
        check_options(**self.trace_args)
        if self.written and (self.graphical or self.kernel or self.kind is losses.KernelLogistic):
            raise InputError("write=True needs a linear model, not a kernel or graphical one")

    def drop_intercept(self) -> None:
        """For a layer that has no bias to write one into."""
        if isinstance(self.kind, type) and "intercept" in (self.keywords or ()):
            self.loss_args = {"intercept": False} | self.loss_args

    def _make(self, X: Tensor, y: Tensor | None, shards: Shards) -> Loss:
        if y is None and isinstance(self.kind, type) and not self.graphical:
            raise InputError("the batches have no targets; pass unpack= to say where they are")
        make, arguments = self.loss, dict(self.loss_args)
        if make is None and y is not None:
            make, y = options.default_loss(y, shards)
        data = [X] if self.graphical else [X, y]
        if isinstance(self.kind, type) and not sums_over_rows(self.kind):
            sums = False
        else:
            sums = "process_group" in (self.keywords or ())
        if shards and sums:
            arguments["process_group"] = shards.group
        else:
            data = [shards.concatenate(part) for part in data]
        loss = make(*data, **arguments)
        if not isinstance(loss, Loss):
            raise InputError(
                f"the loss function must return a tp.Loss, not a {type(loss).__name__}"
            )
        if self.written and not isinstance(self.kind, type):
            _require_unchanged(unwrapped(loss), data[0])
        return loss

    @full_precision()
    def run(
        self,
        train: Rows,
        validation: Rows | None,
        shards: Shards,
        previous: Path | None,
        poll: Callable[[], None],
        progress: bool,
    ) -> Result:
        """Trace and select. `poll` is called at every point, and may end the trace by raising."""
        X, y = _with_float64(train)
        columns: list[int] | slice = slice(None)
        if self.graphical:
            # A dead unit has no finite precision, so the graph is on the others.
            varies = shards.max(Dense(X.T).extremes).sum(0) != 0
            columns = varies.nonzero()[:, 0].tolist()
        loss = self._make(X[:, columns], y, shards)
        if isinstance(columns, list):
            vars(loss)["names"] = [str(column) for column in columns]
        arguments = self._arguments(loss, sum(shards.gather(len(X))))
        several = getattr(unwrapped(loss), "outputs", 1) > 1
        penalty = self.penalty or (
            GroupLasso() if several and isinstance(self.select, int) else None
        )
        guide = None if previous is None else Guide(previous)
        arguments.setdefault("progress", progress)
        path, extra = (
            guided_trace(guide, loss, penalty, poll=poll, **arguments),
            {},
        )
        curve = curve_of(path)
        if isinstance(self.select, int):
            values = path.lambdas.new_tensor(curve.values).masked_fill(
                path.sizes > self.select, torch.inf
            )
        elif validation is None:
            values = path.criterion(self.select)
        else:
            others, answers = _with_float64(validation)
            targets = None if y is None or answers is None else torch.cat([y, answers])
            both = self._make(torch.cat([X, others])[:, columns], targets, shards)
            held = torch.arange(len(X) + len(others), device=X.device) >= len(X)
            held = held if shards_of(both) else shards.concatenate(held)
            values, accuracy = validate(path, loss, both, held)
            extra = {} if accuracy is None else {"accuracy": float(accuracy[values.argmin()])}
        if isinstance(self.select, str) and not _ends(self.trace_args):
            advice = "pass trace_args={'lambda_min_ratio': 1e-3}"
            warn_at_the_edge(self.select, values, curve.record, advice)
        solution = curve.solution(curve.points[int(values.argmin())])
        metrics = {
            "size": len(solution.active),
            "lambda": solution.lam,
            "score": float(values.min()),
        }
        metrics |= {"kkt": solution.kkt, **extra}
        if shards_of(loss):
            # Using the loss takes every rank, but users look at a path on one.
            path, solution = Path(curve.detached(), None), detached(solution)
        return Result(path, solution, metrics)

    def _arguments(self, loss: Loss, rows: int) -> dict[str, Any]:
        """Those of `trace`: the user's, and defaults that suit the size of the problem."""
        arguments, inner, depth = dict(self.trace_args), unwrapped(loss), 1
        terms = loss.size * (loss.size - 1) // 2 if self.graphical else loss.size
        if isinstance(self.select, int):
            arguments.setdefault("max_active", self.select)
            depth = 2 if self.select < terms else 1  # The budget will end the path.
        if not _ends(arguments):
            arguments["lambda_min_ratio"] = _END ** (1 if arguments.get("lambdas") else depth)
        coefficients = terms * getattr(inner, "outputs", 1)
        entries = coefficients * (loss.size if self.graphical else rows)
        large = coefficients > _FEW_COEFFICIENTS or entries > _FEW_ENTRIES
        to_zero = 0 in (arguments.get("lambda_min"), arguments.get("lambda_min_ratio"))
        if large and not (to_zero or {"max_knots", "integrator"} & set(arguments)):
            arguments.setdefault("lambdas", _POINTS)
        return arguments


def _ends(arguments: dict[str, Any]) -> bool:
    """Whether the arguments of `trace` say where the path ends."""
    listed = not isinstance(arguments.get("lambdas"), int | None)
    return listed or bool({"lambda_min", "lambda_min_ratio"} & set(arguments))


def _with_float64(rows: Rows) -> tuple[Tensor, Tensor | None]:
    """The features and the targets, on a device that has float64."""
    device = inputs.common_device(X=rows.features)
    return rows.features.to(device), None if rows.targets is None else rows.targets.to(device)


def _require_unchanged(loss: Loss, X: Any) -> None:
    if not (
        isinstance(loss, LinearModel)
        and loss.offset is None
        and torch.equal(loss.features.to_dense().T.to(X), X)
    ):
        raise InputError(
            "write=True needs a model of the layer's own inputs, but the loss function changes "
            "them or adds an offset; to scale them, give the loss standardize=True"
        )
