"""`Batch`: many losses on one X."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..inputs import Data
from ..inputs.frames import Labels
from ..losses.base import Loss, replaced, shards_of, warn_of_overrides
from ..losses.linear_model import LinearModel, by_label, row_loss
from ..runtime.state import without_autocast
from ..runtime.transfer import Device, Transfer


class StackedProblems(NamedTuple):
    """The stacked data of several problems, for the vectorized solver.

    `y`, `weights` and `offset` have shape (problems, rows), or a single row that all problems
    share. `model` supplies the options and the row loss.
    """

    model: LinearModel
    features: Tensor
    y: Tensor
    weights: Tensor
    offset: Tensor


class Problems(NamedTuple):
    """Access to the problems of a batch: each as a loss, or several stacked if that is possible."""

    number: int
    loss: Callable[[int], Loss]
    table: Callable[[slice], StackedProblems | None]
    shape: tuple[int, int]
    """The shape of Xᵀ."""
    labels: Labels | None = None
    """The problems' labels, used to align a Series that has one entry for each problem."""


class Batch:
    """Many problems that share one feature matrix X, which is stored only once.

    Pass a batch to `solve` or `trace` instead of a loss. `batch[i]` is the loss of problem i.

    Series and data frames are aligned with the rows of X by their labels, as for a single loss. If
    Y is a data frame, its columns correspond to the rows of X, and its index names the problems.

    Args:
        loss: the class of a linear model, such as `tp.losses.Logistic`.
        X: the features, of shape (rows, features).
        Y: the responses, of shape (problems, rows), or (rows,) if all problems share them.
        weights: the sample weights, of shape (problems, rows) or (rows,).
        options: the other arguments of the loss, which are the same for all problems.
    """

    _index: Labels | None = None
    _labels: Labels | None = None
    _on_host: tuple[str, ...] = ()

    @without_autocast()
    def __init__(
        self, loss: type[Loss], X: Data, Y: Data, *, weights: Data = None, **options: Any
    ) -> None:
        if not (isinstance(loss, type) and issubclass(loss, LinearModel)):
            raise InputError(
                "loss must be the class of a linear model, such as tp.losses.Logistic, not "
                f"{loss!r}"
            )
        if options.get("process_group") is not None:
            raise InputError(
                "a Batch does not support process_group; give each rank all the rows, and its own "
                "problems"
            )
        self._kind = loss
        self._names = inputs.column_names(X)
        inputs.warn_of_categories(X)
        copy = bool(options.pop("copy", True))
        per_row = {name: v for name, v in options.items() if name not in ("ridge", "centres")}
        home, device = inputs.devices(X, copy, Y=Y, weights=weights, **per_row)
        self._features = inputs.features("X", X, home, copy)
        self._on_host = ("_features",) if inputs.stays_on_host(X, copy) else ()

        rows = self._features.shape[1]
        index = inputs.row_labels(X, *_series(Y), *_series(weights), *per_row.values())
        self._index = index
        self._options: dict[str, Any] = {"offset": None} | {
            name: _copied(by_label(name, value, index, self._names), device)
            for name, value in options.items()
        }
        self._labels = inputs.row_labels(Y) if getattr(Y, "ndim", 1) == 2 else None
        self._y = _by_problem("Y", Y, rows, index, device)
        if getattr(weights, "ndim", 1) == 2:
            weights = inputs.by_row("weights", weights, self._labels)
        weights = np.ones(rows) if weights is None else weights
        self._weights = inputs.dense(
            "weights", _by_problem("weights", weights, rows, index, device), device, finite=False
        )
        if len({len(self._y), len(self._weights)} - {1}) > 1 or self._weights.ndim != 2:
            raise InputError(
                f"Y has shape {tuple(self._y.shape)} and weights {tuple(self._weights.shape)}, but "
                "they need one row for each problem, or one for all"
            )

    def __len__(self) -> int:
        return max(len(self._y), len(self._weights))

    def __getitem__(self, i: int) -> Loss:
        i = range(len(self))[i]
        y = self._y[i % len(self._y)]
        weights = self._weights[i % len(self._weights)]
        loss = self._kind(self._features.t(), y, weights=weights, copy=False, **self._options)
        loss.names = self._names
        loss.index = self._index
        if not self._on_host:
            loss._on_host = ()
        return loss

    def to(self, device: Device) -> Batch:
        """A copy on `device`. Features that were given on the host with `copy=False` stay there."""
        return Transfer(device, (Batch,))(self)

    def __repr__(self) -> str:
        features, rows = self._features.shape
        return f"Batch({len(self)} {self._kind.__name__} problems, X of {rows}×{features})"

    def _model(self, Y: Any) -> LinearModel:
        """A single loss over the rows of all these problems, with a dummy X. It validates Y."""
        options: dict[str, Any] = dict(self._options)
        rows = self._features.shape[1]
        device = self._weights.device
        if options["offset"] is not None:
            options["offset"] = inputs.offset(options["offset"], (rows,), device).repeat(len(Y))
        return self._kind(torch.zeros(len(Y) * rows, 1, device=device), Y.reshape(-1), **options)

    def _table(self, part: slice) -> StackedProblems | None:
        Y, weights = (t if len(t) == 1 else t[part] for t in (self._y, self._weights))
        if Y.ndim != 2 or self._options.get("kernel") is not None:
            return None
        try:
            model = self._model(Y)
        except InputError:
            # A problem with invalid targets gets those of a valid problem, and zero weights.
            good = [i for i in range(len(Y)) if _succeeds(self._model, Y[i : i + 1])]
            borrowed = [i if i in good else good[0] for i in range(len(Y))] if good else []
            if not (good and _succeeds(self._model, Y[borrowed])):
                return None
            model = self._model(Y[borrowed])
            weights = weights * weights.new_tensor([[i in good] for i in range(len(Y))])
        model.names = self._names
        return _table(model, self._features, weights)


def _copied(option: Any, device: torch.device) -> Any:
    """Copy an option, since the caller may change it before a problem's loss is built."""
    if isinstance(option, Tensor):
        return option.to(device, copy=True)
    if type(option) in (list, tuple):
        return type(option)(_copied(part, device) for part in option)
    return option.copy() if hasattr(option, "copy") and not callable(option) else option


def _succeeds(make: Callable[[Any], Any], Y: Any) -> bool:
    try:
        make(Y)
    except InputError:
        return False
    return True


def _series(values: Data) -> list[Any]:
    """The parts of `values` whose index, if they have one, labels the rows."""
    if isinstance(values, list | tuple):
        return [part for part in values if inputs.row_labels(part) is not None][:1]
    return [values.T] if inputs.row_labels(values) is not None else []


def _by_problem(
    name: str, values: Data, rows: int, index: Labels | None, device: torch.device
) -> Any:
    """A copy with problems on the first axis: a tensor if `values` is one, and else an array."""
    if inputs.row_labels(values) is not None:
        values = inputs.by_row(name, values.T, index).T
    elif isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
        values = [inputs.by_row(f"{name}[{i}]", row, index) for i, row in enumerate(values)]
        if all(isinstance(row, Tensor) and row.shape == values[0].shape for row in values):
            values = torch.stack(values)
    if not isinstance(values, Tensor):
        inputs.require_unmasked(name, values)
        try:
            values = np.array(values.toarray() if hasattr(values, "toarray") else values)
        except ValueError as error:
            raise InputError(f"{name} is not rectangular: its rows differ in length") from error
    table = values[None] if values.ndim == 1 else values
    if table.ndim not in (2, 3) or table.shape[1] != rows or not len(table):
        advice = "; transpose it" if table.ndim == 2 and len(table) == rows else ""
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but X has {rows} rows, so it must be "
            f"(problems, {rows}) or ({rows},){advice}"
        )
    return table.to(device, copy=True) if isinstance(table, Tensor) else table


def _table(model: LinearModel, features: Tensor, weights: Tensor) -> StackedProblems | None:
    if row_loss(model) is None or shards_of(model):
        return None
    warn_of_overrides(model)
    rows = features.shape[1]
    own = model.weights.view(-1, rows)
    weights = weights * (own[:1] if bool((own == own[:1]).all()) else own)
    offset = weights.new_zeros(1, 1) if model.offset is None else model.offset.view(-1, rows)
    return StackedProblems(model, features, model.y.view(-1, rows).double(), weights, offset)


def problems_of(batch: Batch) -> Problems:
    features, rows = batch._features.shape
    return Problems(len(batch), batch.__getitem__, batch._table, (features, rows), batch._labels)


def subsample(loss: Any, shares: Tensor, y: Tensor | None, i: int) -> Loss:
    """The loss with its weights multiplied by `shares[i]`, and any new responses `y[i]`."""
    responses = {} if y is None else {"y": y[i]}
    return replaced(loss, weights=loss.weights * shares[i], **responses)


def reweighted(loss: LinearModel, shares: Tensor, y: Tensor | None = None) -> Problems:
    """Every `subsample` of a loss, as the problems of a batch."""

    def table(part: slice) -> StackedProblems | None:
        found = _table(loss, loss.features, shares[part])
        return found if found is None or y is None else found._replace(y=y[part])

    shape = len(loss.features), len(loss.weights)
    return Problems(len(shares), partial(subsample, loss, shares, y), table, shape)


def tensors_of(batch: Batch) -> list[Any]:
    """Everything in a batch that a gradient may have to reach."""
    options = list(batch._options.values())
    learned = [p for part in options if isinstance(part, nn.Module) for p in part.parameters()]
    return [batch._features, batch._y, batch._weights, *options, *learned]
