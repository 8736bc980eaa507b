"""From gathered features to a path and a selected model, on one rank or on several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import inputs, losses
from ..batches.stability import stability
from ..errors import InputError
from ..fitting.solving import warn_if_short
from ..fitting.sparsifying import sparsified
from ..fitting.tracing import check_options, trace
from ..inputs.state import full_precision
from ..linalg.shards import Shards
from ..losses.base import Loss, shards_of
from ..losses.graphical import with_constants
from ..losses.linear_model import LinearModel, sums_over_rows
from ..networks.rows import Rows
from ..objectives.plan import MANY_OUTPUTS
from ..penalties.base import Penalty
from ..penalties.group import GroupLasso
from ..results import criteria
from ..results.criteria import CRITERIA, warn_at_the_edge
from ..results.path import Path, curve_of
from ..results.solution import Solution, detached, state_of
from . import options
from .gathering import Terminated
from .held_out import HeldOut, Validation, unwrapped

_END, _POINTS = 1e-2, 30
"""The default end, as a share of the first knot, and the points of a grid down to it."""
_FEW_COEFFICIENTS, _FEW_ENTRIES = 600, 1_000_000
"""Every knot is traced up to this many coefficients, and this many times rows. There is a knot or
more for each coefficient, so beyond these a path of knots takes seconds."""
_PAST = 3
"""With many outputs, a path ends this many points past its criterion's minimum."""


class Result(NamedTuple):
    path: Path
    solution: Solution
    metrics: dict[str, float]
    held_out: HeldOut | None
    unscored: Exception | None
    """Why validation data that no choice rests on gave no score."""


@dataclass
class Probe:
    loss: Any
    loss_args: dict[str, Any]
    penalty: Penalty | None
    select: str | int
    trace_args: dict[str, Any]
    written: bool
    """Whether the solution is to replace the layer."""
    sparsify: bool = False
    drawn: bool = False
    """Whether figures will show the held-out score of the whole path."""

    def __post_init__(self) -> None:
        if isinstance(self.select, str):
            inputs.choice("select", self.select, (*CRITERIA, "validation", "stability"))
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
        allowed = (options.keywords(trace) or set()) - {"loss", "penalty", "start", "guide", "poll"}
        options.check_keywords("trace_args", self.trace_args, allowed)
        check_options(**self.trace_args)
        if self.select == "stability" and (self.kernel or self.kind is losses.KernelLogistic):
            raise InputError("select='stability' needs a linear model or a graph; give a size")
        if self.written and (self.graphical or self.kernel or self.kind is losses.KernelLogistic):
            raise InputError("write=True needs a linear model, not a kernel or graphical one")

    def drop_intercept(self) -> None:
        """For a layer that has no bias to write one into."""
        if isinstance(self.kind, type) and "intercept" in (self.keywords or ()):
            self.loss_args = {"intercept": False} | self.loss_args

    def _make(self, X: Tensor, y: Tensor | None, shards: Shards, **more: Any) -> Loss:
        if y is None and isinstance(self.kind, type) and not self.graphical:
            raise InputError("the batches have no targets; pass unpack= to say where they are")
        make, arguments = self.loss, more | self.loss_args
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
        if self.graphical:  # A dead unit keeps its number, and has no edges.
            make, arguments = with_constants, getattr(make, "keywords", {}) | arguments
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
        validation: Rows | Exception | None,
        shards: Shards,
        poll: Callable[[], None],
        progress: bool,
    ) -> Result:
        """Trace and select. `poll` is called at every point, and may end the trace by raising."""
        X, y = _with_float64(train)
        loss = self._make(X, y, shards)
        several = getattr(unwrapped(loss), "outputs", 1) > 1
        penalty = self.penalty or (
            GroupLasso() if several and self.select not in (*CRITERIA, "validation") else None
        )
        arguments = self._arguments(loss, sum(shards.gather(len(X))))
        arguments.setdefault("progress", progress)
        path = trace(loss, penalty, poll=poll, **arguments)
        curve, held, unscored = curve_of(path), None, None
        try:
            held = None if validation is None else self._validation(loss, X, y, validation, shards)
        except Exception as error:
            if self.select == "validation" or isinstance(error, Terminated):
                raise
            unscored = (
                InputError(str(error))
                if isinstance(error, InputError)
                else RuntimeError(repr(error))
            )
        along = {}
        if held and (self.drawn or self.select == "validation"):
            along = held.scores([curve.solution(node) for node in curve.points])
        values = along["deviance"] if self.select == "validation" else self._scores(path)
        best = int(values.argmin())
        solution, score = curve.solution(curve.points[best]), float(values[best])
        if self.select in (*CRITERIA, "validation") and not _ends(self.trace_args):
            advice = "pass trace_args={'lambda_min_ratio': 1e-3}"
            warn_at_the_edge(self.select, values, curve, advice)
        if self.select == "stability":
            solution = stability(unwrapped(loss), penalty, progress=progress).solution
            score = _value(solution)
        elif self.sparsify:
            solution, score = self._sparsified(loss, penalty, path, best, poll)
        elif isinstance(self.select, int) and not _ends(self.trace_args):
            assert curve.problem is not None
            size = min(self.select, curve.problem.candidates)
            noun = curve.terms.noun(curve.parametrization)
            warn_if_short(len(solution.active), size, noun, solution.lam, path.stop)
        own = {k: float(v) for k, v in held.scores([solution]).items()} if held else {}
        metrics = {"size": len(solution.active), "lambda": solution.lam, "kkt": solution.kkt, **own}
        metrics["score"] = own["deviance"] if self.select == "validation" else score
        shown = "accuracy" if "accuracy" in along else "deviance"
        held_out = (
            HeldOut(path.sizes, along[shown], shown, (len(solution.active), own[shown]))
            if along
            else None
        )
        if shards_of(loss):
            # Using the loss takes every rank, but users look at a path on one.
            path, solution = Path(curve.detached(), None), detached(solution)
        return Result(path, solution, metrics, held_out, unscored)

    def _scores(self, path: Path) -> Tensor:
        """The criterion at each point, or the loss of those within the budget."""
        if self.select in CRITERIA:
            return path.criterion(str(self.select))
        values = path.lambdas.new_tensor(curve_of(path).values)
        budget = self.select if isinstance(self.select, int) else torch.inf
        return values.masked_fill(path.sizes > budget, torch.inf)

    def _sparsified(
        self, loss: Loss, penalty: Penalty | None, path: Path, best: int, poll: Callable[[], None]
    ) -> tuple[Solution, float]:
        """The model of the selected size, and the score that it would have at the `best` point."""
        curve = curve_of(path)
        assert curve.problem is not None
        if isinstance(self.select, int):
            size = self.select
        elif curve.parametrization.is_kernel and penalty is None:
            size = len(curve.solution(curve.points[best]).centres)
        else:
            size = int(path.sizes[best])
        size = min(size, curve.problem.candidates)
        (solution,) = sparsified(loss, penalty, [size], poll=lambda _: poll())
        values = (*curve.values[:best], _value(solution), *curve.values[best + 1 :])
        if self.select not in CRITERIA:
            return solution, values[best]
        return solution, float(self._scores(Path(replace(curve.record, values=values), None))[best])

    def _validation(
        self, loss: Loss, X: Tensor, y: Tensor | None, rows: Rows | Exception, shards: Shards
    ) -> Validation:
        with shards.together():
            if isinstance(rows, Exception):
                raise rows
            others, answers = _with_float64(rows)
            targets = None if y is None or answers is None else torch.cat([y, answers])
            more = (
                {"copy": False}
                if "copy" in (self.keywords or ()) and isinstance(self.kind, type)
                else {}
            )
            both = self._make(torch.cat([X, others]), targets, shards, **more)
            held = torch.arange(len(X) + len(others), device=X.device) >= len(X)
            return Validation(loss, both, held if shards_of(both) else shards.concatenate(held))

    def _arguments(self, loss: Loss, rows: int) -> dict[str, Any]:
        """Those of `trace`: the user's, and defaults that suit the size of the problem."""
        arguments, outputs, depth = dict(self.trace_args), getattr(unwrapped(loss), "outputs", 1), 1
        terms = loss.size * (loss.size - 1) // 2 if self.graphical else loss.size
        coefficients = terms * outputs
        if isinstance(self.select, int):
            arguments.setdefault("max_active", self.select)
            grouped = self.penalty is None or isinstance(self.penalty, GroupLasso)
            depth += self.select < (terms if grouped else coefficients)  # The budget will end it.
        elif self.select in CRITERIA and outputs >= MANY_OUTPUTS and not _ends(arguments):
            # The last points would have most of the weights, and take nearly all of the time.
            arguments.setdefault("stop", _Turned(self.select))
        if not _ends(arguments):
            arguments["lambda_min_ratio"] = _END ** (1 if arguments.get("lambdas") else depth)
        entries = coefficients * (loss.size if self.graphical else rows)
        large = coefficients > _FEW_COEFFICIENTS or entries > _FEW_ENTRIES
        to_zero = 0 in (arguments.get("lambda_min"), arguments.get("lambda_min_ratio"))
        if large and not (to_zero or {"max_knots", "integrator"} & set(arguments)):
            arguments.setdefault("lambdas", _POINTS)
        return arguments


class _Turned:
    """A rule to stop by: the criterion has been over its minimum for some points."""

    def __init__(self, criterion: str) -> None:
        self.criterion, self.points = criterion, list[tuple[float, int]]()

    def __call__(self, solution: Solution) -> bool:
        node, parametrization, terms, problem, _ = state_of(solution)
        assert problem is not None and problem.objective.sample is not None
        self.points.append((problem.value(node), int((terms.term[node.support()] >= 0).sum())))
        (values, df), count = node.values.new_tensor(self.points).T, problem.count
        choices, sample = parametrization.log_choices(count), problem.objective.sample
        scores = criteria.scores(self.criterion, values, df, count, choices, sample, 0.5)
        return int(scores.argmin()) < len(scores) - _PAST


def _value(solution: Solution) -> float:
    """The mean loss of the training rows."""
    node, *_, problem, _ = state_of(solution)
    assert problem is not None
    return problem.value(node)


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
