"""From gathered features to a selected model and its metrics, on one rank or on several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..fitting.sizes import Shared, default_penalty
from ..fitting.tracing import check_options, trace
from ..linalg.shards import Shards
from ..losses.base import Loss, shards_of, unwrapped
from ..modules import KernelLayer
from ..networks import options
from ..networks.layer_rows import LayerRows
from ..networks.recipe import Recipe
from ..networks.runner import Terminated
from ..penalties.base import Penalty
from ..penalties.group import GroupLasso
from ..results.criteria import CRITERIA
from ..results.path import Path, curve_of
from ..results.solution import Solution, detached, state_of
from ..runtime.state import full_precision
from . import extent
from .choosing import ModelSelector, SparsifyOptions
from .scoring import SizeCurve, Validation, of_known_classes
from .support_vectors import named_path, named_solution

_SCORED = (*CRITERIA, "validation")
"""The values of `select` that compare the points of a path by a score."""


class TraceResult(NamedTuple):
    path: Path | Callable[[], Path]
    """The path, or a function that computes it if it has not been needed yet."""
    solution: Solution
    metrics: dict[str, float]
    held_out: SizeCurve | None
    unscored: Exception | None
    """Why the validation data could not be scored, if the selection did not need them."""
    shrunk: bool
    """Whether the solution was shrunk so that training can continue from it."""


@dataclass
class Probe:
    """What the callback fits. `at` resolves the options that depend on the layer or the trace."""

    loss: Any
    loss_args: dict[str, Any]
    penalty: Penalty | None
    select: str | int | list[int] | None
    trace_args: dict[str, Any]
    written: bool
    """Whether the solution is to replace the layer."""
    sparsify: bool = False
    drawn: bool = False
    """Whether figures will show the whole path."""
    per_output: bool = False
    move: bool = True
    class_weights: Tensor | None = None
    """The weight that the network's own loss gives to each class."""

    def __post_init__(self) -> None:
        self.select = _checked_select(self.select)
        if not isinstance(self.penalty, Penalty | None):
            raise InputError(
                f"penalty must be an instance, such as tp.Lasso(), not {self.penalty!r}"
            )
        self.loss = None if self.loss is None else options.resolve(self.loss)
        recipe = self.recipe
        options.check_keywords("loss_args", recipe.given, recipe.keywords)
        allowed = (options.keywords(trace) or set()) - {"loss", "penalty", "start", "poll"}
        options.check_keywords("trace_args", self.trace_args, allowed)
        check_options(**self.trace_args)
        if self.select == "stability" and recipe.has_kernel:
            raise InputError("select='stability' needs a linear model or a graph; give a size")
        if self.written and recipe.graphical:
            raise InputError("write=True needs a linear model or a kernel model, not a graph")
        if self.per_output and (not self.sparsify or self.select == "stability"):
            raise InputError(
                "per_output=True needs sparsify=True, with select set to a size, a criterion "
                "or 'validation'; a model on the path has no size limit for each output"
            )

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.loss, self.loss_args, self.written, self.class_weights)

    def at(self, layer: nn.Module | None, traces: int) -> Probe:
        """This probe for the inputs of `layer` (None for other features), after `traces` traces."""
        probe = replace(self, loss_args=self.recipe.for_layer(layer).arguments)
        if isinstance(layer, KernelLayer) and (self.written or probe.recipe.has_kernel):
            probe = probe._within_centres(len(layer.centres))
        if isinstance(probe.select, list):
            return replace(probe, select=probe.size_at(traces))
        return replace(probe, select="bic") if probe.select is None else probe

    def size_at(self, traces: int) -> int | None:
        """The size that the user has asked for after this many traces, if any."""
        if isinstance(self.select, list):
            return self.select[min(traces, len(self.select) - 1)]
        return self.select if isinstance(self.select, int) else None

    def _within_centres(self, count: int) -> Probe:
        """A kernel layer's number of centres is the default size, and limits a written model."""
        if self.select is None:
            return replace(self, select=count)
        if not self.written:
            return self
        if isinstance(self.select, str):
            return replace(self, trace_args={"max_active": count} | self.trace_args)
        largest = max(self.select) if isinstance(self.select, list) else self.select
        if largest > count and isinstance(self.penalty, GroupLasso | None):
            raise InputError(f"select is {largest}, but the KernelLayer has only {count} centres")
        return self

    @full_precision()
    def run(
        self,
        train: LayerRows,
        validation: LayerRows | Exception | None,
        shards: Shards,
        poll: Callable[[], None],
        progress: bool,
        shrink: Callable[[Solution, Loss], Solution] | None = None,
    ) -> TraceResult:
        """Fit, select and score a model.

        `poll` is called at every iteration, and may stop the fit by raising. `shrink` may replace
        the selected model by another with the same terms.
        """
        assert isinstance(self.select, int | str)
        X, y, _ = train
        loss = self.recipe.build(X, y, shards)
        penalty = self._penalty(loss)
        # Scoring copies the rows, so it is deferred until after the fit unless selection needs it.
        held_out = cache(partial(self._held_out, loss, train, validation, shards))

        selector = ModelSelector(
            loss,
            penalty,
            self._trace_arguments(loss, penalty, sum(shards.gather(len(X)))),
            lambda: held_out()[0],
            poll,
            progress,
            default_end=not extent.has_end(self.trace_args),
        )
        budget = SparsifyOptions(self.per_output, self.move) if self.sparsify else None
        chosen, score = selector.choose(self.select, budget)
        solution = chosen if shrink is None else shrink(chosen, loss)
        if solution is not chosen:
            score = selector.score(self.select, solution)

        held, unscored = held_out()
        metrics = {"size": len(solution.active), "lambda": solution.lam, "kkt": solution.kkt}
        if held is not None:
            metrics |= {name: float(value) for name, value in held.scores([solution]).items()}
        metrics["score"] = score
        curve = (
            _held_out_curve(selector, budget, solution, metrics) if held and self.drawn else None
        )
        shrunk = solution is not chosen

        examples = shards.concatenate(train.examples)
        solution = named_solution(solution, train, examples, shards)
        if shards_of(loss):
            solution = detached(solution)
        return TraceResult(
            self._path(selector, examples), solution, metrics, curve, unscored, shrunk
        )

    def _penalty(self, loss: Loss) -> Penalty | None:
        if self.penalty is not None:
            return self.penalty
        # A kernel layer's capacity is a number of centres, so the size must count centres.
        whole = self.select not in _SCORED or (self.written and self.recipe.has_kernel)
        penalty = default_penalty(
            loss, Shared.FEATURES if whole else Shared.NOTHING, self.per_output
        )
        # None leaves the default to `trace` or `sparsify`.
        return penalty if isinstance(penalty, GroupLasso) else None

    def _trace_arguments(self, loss: Loss, penalty: Penalty | None, rows: int) -> dict[str, Any]:
        select = self.select
        assert isinstance(select, int | str)
        if isinstance(select, int) and self.per_output:
            select *= getattr(unwrapped(loss), "outputs", 1)
        return extent.trace_arguments(self.trace_args, select, loss, penalty, rows)

    def _path(self, selector: ModelSelector, examples: Tensor) -> Path | Callable[[], Path]:
        if shards_of(selector.loss):
            # Evaluating the loss needs every rank, but users inspect a path on a single rank.
            return Path(curve_of(selector.path).detached(), None)
        if not (selector.is_traced or self.drawn):
            arguments = selector.loss, selector.penalty, examples
            return partial(_traced_later, *arguments, **selector.trace_args)
        return named_path(selector.path, examples)

    def _held_out(
        self, loss: Loss, train: LayerRows, validation: LayerRows | Exception | None, shards: Shards
    ) -> tuple[Validation | None, Exception | None]:
        """The scorer for the validation rows, or the reason why they cannot be used."""
        if validation is None:
            return None, None
        try:
            with shards.together():
                if isinstance(validation, Exception):
                    raise validation
                return self._validation(loss, train, validation, shards), None
        except Exception as error:
            if self.select == "validation" or isinstance(error, Terminated):
                raise
            # Return a new exception, since the original's traceback would keep the rows alive.
            if isinstance(error, InputError):
                return None, InputError(str(error))
            return None, RuntimeError(repr(error))

    def _validation(
        self, loss: Loss, train: LayerRows, validation: LayerRows, shards: Shards
    ) -> Validation:
        validation, known_share = of_known_classes(loss, train, validation, shards)
        X, y, _ = train
        held_X, held_y, _ = validation
        targets = None if y is None or held_y is None else torch.cat([y, held_y])
        both = self.recipe.build(torch.cat([X, held_X]), targets, shards, training_rows=len(X))
        held = torch.arange(len(X) + len(held_X), device=X.device) >= len(X)
        held = held if shards_of(both) else shards.concatenate(held)
        return Validation(loss, both, held, self.recipe.weighs_classes, known_share)


def _checked_select(select: Any) -> str | int | list[int] | None:
    if select is None:
        return None
    if isinstance(select, str):
        inputs.choice("select", select, (*_SCORED, "stability"))
        return select
    if not hasattr(select, "__iter__") or getattr(select, "ndim", 1) == 0:
        return inputs.count("select", select, 0)
    sizes = [inputs.count("select", size, 0) for size in select]
    if not sizes:
        raise InputError("select is an empty list; give a size for each trace")
    return sizes


def _held_out_curve(
    selector: ModelSelector,
    budget: SparsifyOptions | None,
    solution: Solution,
    metrics: dict[str, float],
) -> SizeCurve:
    size = selector.size_of(solution, budget)
    sizes, scores = selector.around(size, budget)
    shown = "accuracy" if "accuracy" in scores else "deviance"
    method = "sparsify" if budget else f"{state_of(solution).terms.name} path"
    per_output = budget is not None and budget.per_output
    return SizeCurve(sizes, scores[shown], shown, (size, metrics[shown]), method, per_output)


def _traced_later(loss: Loss, penalty: Penalty | None, examples: Tensor, **arguments: Any) -> Path:
    return named_path(trace(loss, penalty, **arguments), examples)
