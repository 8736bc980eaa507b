"""A loss whose coefficients are the parameters of a user's module."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from .. import inputs as reading
from ..errors import InputError
from ..inputs import Data, examples
from ..inputs.examples import Examples
from ..inputs.frames import Labels
from ..objectives.base import Sample
from ..objectives.module import Chunk, ModuleObjective
from ..objectives.module_parametrization import (
    ModuleParametrization,
    Shapes,
    entries_of,
    frozen_copy,
)
from ..objectives.parametrization import Parametrization
from ..objectives.plan import part_entries
from ..objectives.workload import workload_of
from ..runtime.state import copied_callable, full_precision, snapshot
from .base import Loss, replaced
from .derivatives import differentiating
from .module_checks import check_module, checked_outputs
from .row_criterion import RowCriterion, require_row_by_row, row_criterion

_PROBED_ROWS = 256
"""Most rows on which the module is checked before fitting."""
_LEAST_CHUNK = 8
"""The fewest rows in a chunk, however large the module is."""
_PARTS_IN_A_CHUNK = 4
"""Size of a chunk in units of `part_entries` (64 MB on a CPU). Module calls have a high overhead.
"""
_BINARY = (nn.BCEWithLogitsLoss, functional.binary_cross_entropy_with_logits)
_CATEGORICAL = (nn.CrossEntropyLoss, functional.cross_entropy, nn.NLLLoss, functional.nll_loss)
_SQUARES = (nn.MSELoss, functional.mse_loss)
_ABSOLUTE = (nn.L1Loss, functional.l1_loss)


class ModuleLoss(Loss):
    """A loss over the parameters of any module: the mean of criterion(module(inputs), targets).

    Each row's loss must be convex and twice differentiable in the trainable parameters. The module
    is copied, and the copy runs in evaluation mode and in float64. Trainable parameters start at
    zero, regardless of their current values. Frozen parameters and buffers keep their values.

    `solution.module()` returns a copy of the module with the fitted parameters, and
    `solution.predict` returns its outputs. `solution.coef` contains the penalised parameters,
    flattened in the order of `named_parameters()`. `solution.intercept` contains the other
    trainable parameters.

    Args:
        module: maps a batch of inputs to a tensor of outputs. Each row's output must be independent
            of the other rows.
        criterion: a torch loss, or a function of (outputs, targets), as for `Criterion`.
        inputs: a tensor, a tuple of positional arguments or a dictionary of keyword arguments. The
            first axis of each tensor indexes the rows. Integer tensors are not converted.
        targets: the target of each row, in the form that the criterion expects.
        penalize: the names of the parameters or submodules to penalise. A submodule stands for all
            its trainable parameters except biases. The default is the whole module.
        weights: sample weights of shape (n,). A weight of 2 equals a repeated row.

    Raises:
        InputError: if a random check finds that the loss is not convex, as with a trainable hidden
            layer.

    Example:
        >>> import torch
        >>> import torchpath as tp
        >>> X = torch.eye(3).repeat(2, 1)
        >>> loss = tp.losses.ModuleLoss(torch.nn.Linear(3, 1), torch.nn.MSELoss(), X, X[:, 2])
        >>> tp.solve(loss, size=1).active_names
        ['weight[0, 2]']
    """

    y: Tensor
    weights: Tensor
    index: Labels | None
    """The row labels, used to align a Series of groups or folds."""

    def __init__(
        self,
        module: nn.Module,
        criterion: Callable[[Tensor, Tensor], Tensor],
        inputs: Data,
        targets: Data,
        penalize: str | Iterable[str] | None = None,
        weights: Data = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"module must be an nn.Module, not {module!r}")
        if not callable(criterion):
            raise InputError(f"criterion must be callable, not {criterion!r}")
        if _is_one_of(criterion, _ABSOLUTE):
            raise InputError(
                "criterion must be twice differentiable, and an absolute error is not; use "
                "nn.HuberLoss, or tp.losses.Quantile for a linear model"
            )
        module = getattr(module, "_orig_mod", module)  # torch.compile wraps the user's module.
        penalised, free = _trainable_shapes(module, penalize)
        super().__init__(entries_of(penalised))

        given = examples.arguments_of(inputs)
        tensors = {f"inputs[{key!r}]": part for key, part in given.items()}
        first = next(module.parameters())
        device = reading.common_device(module=first, targets=targets, weights=weights, **tensors)
        with full_precision(grad=torch.is_grad_enabled()):
            self._hold_rows(given, targets, weights, device)
            # Not registered as a submodule, so that moving or training the loss cannot change a
            # result.
            vars(self)["_template"] = _template_of(module, device)
            self._shapes = penalised, free
            self._chunk_rows = _LEAST_CHUNK
            model = self._parametrization()
            self._hold_criterion(criterion, model)

        with full_precision():
            self._chunk_rows = self._rows_in_a_chunk(model)
            probed = self._probed(min(_PROBED_ROWS, self._chunk_rows))
            check_module(model, self._row_criterion, probed, self._zero())
            self._single = self._runs_in_float32(model)

    def _hold_rows(
        self, given: dict[int | str, Data], targets: Data, weights: Data, device: torch.device
    ) -> None:
        self.index = reading.row_labels(*given.values(), targets, weights)
        given = {key: reading.by_row("inputs", part, self.index) for key, part in given.items()}
        parts = examples.read("inputs", given, device)
        self._keys = list(parts)
        for number, part in enumerate(parts.values()):
            self.register_buffer(f"input_{number}", part.clone())

        rows = examples.count(parts)
        y = examples.read_tensor("targets", reading.by_row("targets", targets, self.index), device)
        if len(y) != rows:
            raise InputError(f"targets has {len(y)} rows, but inputs has {rows}; they must match")
        self.register_buffer("y", y.to(torch.float64 if y.is_floating_point() else y.dtype).clone())

        weights = reading.by_row("weights", weights, self.index)
        self.register_buffer("weights", reading.sample_weights(weights, rows, device))
        if not self.weights.any():
            raise InputError("weights are all zero" if rows else "inputs has no rows")

    def _hold_criterion(
        self, criterion: Callable[[Tensor, Tensor], Tensor], model: ModuleParametrization
    ) -> None:
        """Run the module on a few rows, and adapt the targets and the criterion to its outputs."""
        rows = self._probed_rows(_LEAST_CHUNK)
        outputs = checked_outputs(model, self._zero(), self._probed(_LEAST_CHUNK).inputs)
        self.outputs = outputs[0].numel()
        categorical = _is_one_of(criterion, _CATEGORICAL)
        forms = _target_forms(self.y, outputs, categorical)
        self.y, found = _first_that_fits(criterion, outputs, forms, rows)
        self.criterion = found.function
        self._calling = found.keywords, found.averages, found.reduces

        binary = _is_one_of(criterion, _BINARY)
        is_integer = self.y.ndim == 1 and not self.y.is_floating_point()
        has_numbers = is_integer and self.y.min() >= 0 and self.y.max() < self.outputs
        has_flags = binary and self.outputs == 1 and ((self.y == 0) | (self.y == 1)).all()
        self._has_classes = bool(has_numbers or has_flags)
        self._separable = binary or categorical
        self._dispersion = 2.0 if _is_one_of(criterion, _SQUARES) else 0.0

    def _rows_in_a_chunk(self, model: ModuleParametrization) -> int:
        """The rows per chunk. A chunk may use a fixed amount of memory, or that of a gradient."""

        def entries(rows: int) -> int:
            chunk = self._probed(1).take(self.weights.new_zeros(rows, dtype=torch.long))
            work = workload_of(partial(self._total, model, chunk), self._zero())
            return work.data + work.activations

        with differentiating("module"):
            per_row = max(1, (entries(4) - entries(2)) // 2)
        room = max(_PARTS_IN_A_CHUNK * part_entries(self.weights.device), model.size)
        return max(_LEAST_CHUNK, room // per_row)

    def _runs_in_float32(self, model: ModuleParametrization) -> bool:
        """False for a module that creates float64 tensors internally."""
        try:
            return bool(model.run(self._zero().float(), self._probed(1).inputs).isfinite().all())
        except RuntimeError:
            return False

    @property
    def _inputs(self) -> Examples:
        return {key: self.get_buffer(f"input_{number}") for number, key in enumerate(self._keys)}

    @property
    def _row_criterion(self) -> RowCriterion:
        return RowCriterion(self.criterion, *self._calling)

    def _zero(self) -> Tensor:
        size = sum(map(entries_of, self._shapes))
        return torch.zeros(size, dtype=torch.float64, device=self.weights.device)

    def _rows(self) -> Chunk:
        """The rows in use, with weights that sum to 1."""
        weights = self.weights.double()
        rows = Chunk(self._inputs, self.y, weights / weights.sum())
        differentiable = weights.requires_grad and torch.is_grad_enabled()
        return rows if differentiable or weights.all() else rows.take(weights.nonzero()[:, 0])

    def _probed_rows(self, most: int) -> Tensor:
        """The indices of at most `most` evenly spaced rows of positive weight."""
        counted = self.weights.nonzero()[:, 0]
        return counted[:: 1 + (len(counted) - 1) // most]

    def _probed(self, most: int) -> Chunk:
        """The rows of `_probed_rows`, detached from the autograd graph."""
        some = self._probed_rows(most)
        with torch.no_grad():
            return Chunk(self._inputs, self.y, self.weights / self.weights[some].sum()).take(some)

    def _total(self, model: ModuleParametrization, chunk: Chunk, x: Tensor) -> Tensor:
        return chunk.loss(model, self._row_criterion, x)

    def _parametrization(self) -> ModuleParametrization:
        template = vars(self)["_template"]
        return ModuleParametrization(self.size, None, *self._shapes, self._chunk_rows, template)

    def forward(self, coef: Tensor, intercept: Tensor | None = None) -> Tensor:
        """The loss at flat parameters: `coef` is penalised, and `intercept` (default 0) is not."""
        free = self._zero()[self.size :] if intercept is None else intercept
        x = torch.cat([part.to(self.weights.device).double() for part in (coef, free)])
        model = self._parametrization()
        parts = [self._total(model, chunk, x) for chunk in self._rows().split(self._chunk_rows)]
        return torch.stack(parts).sum()

    def _frozen(self) -> Self:
        is_module = isinstance(self.criterion, nn.Module)
        copier: Callable[[Any], Any] = snapshot if is_module else copied_callable
        return replaced(self, criterion=copier(self.criterion))

    def _objective(self) -> ModuleObjective:
        total = float(self.weights.detach().sum())
        mean_weight = total / int(self.weights.count_nonzero())
        sample = Sample(total, total, self._dispersion, self.outputs, self._separable, mean_weight)
        model = self._parametrization()
        return ModuleObjective(model, self._row_criterion, self._rows(), sample, self._single)


class ModuleRows(NamedTuple):
    """The private properties of a `ModuleLoss` that folds and scores need."""

    inputs: Examples
    criterion: RowCriterion
    strata: Tensor | None
    """Each row's class, if the outputs are the classes' scores or one logit."""
    parametrization: ModuleParametrization

    def outputs(self, coef: Tensor, intercept: Tensor, rows: Tensor) -> Tensor:
        """The module's outputs for some of the rows, under a solution."""
        return self.parametrization.score(coef, intercept, examples.take(self.inputs, rows))

    def columns(self) -> Tensor:
        """All the inputs as one table (columns, rows)."""
        parts = [part.detach().reshape(len(part), -1) for part in self.inputs.values()]
        return (parts[0] if len(parts) == 1 else torch.cat([p.double() for p in parts], 1)).T


def rows_of(loss: ModuleLoss) -> ModuleRows:
    strata = loss.y.detach().flatten().long() if loss._has_classes else None
    return ModuleRows(loss._inputs, loss._row_criterion, strata, loss._parametrization())


def with_module(stored: Parametrization, loss: ModuleLoss) -> ModuleParametrization:
    """Attach the loss's module to a parametrization from a file, which cannot store modules."""
    if not (
        isinstance(stored, ModuleParametrization)
        and (stored.penalised_shapes, stored.free_shapes) == loss._shapes
    ):
        raise InputError("loss is not the one that this model was fitted to: its parameters differ")
    return loss._parametrization()


def _trainable_shapes(
    module: nn.Module, penalize: str | Iterable[str] | None
) -> tuple[Shapes, Shapes]:
    """The penalised parameters, and the other trainable ones."""
    if any(map(nn.parameter.is_lazy, module.parameters())):
        raise InputError("module has lazy parameters; call it once, so that they get their shapes")
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
    weights = [name for name in trainable if "bias" not in name.rpartition(".")[2].split("_")]

    chosen = set(weights if penalize is None else [])
    for entry in [penalize] if isinstance(penalize, str) else penalize or []:
        if not isinstance(entry, str):
            raise InputError(f"penalize must hold names, not a {type(entry).__name__}")
        inside = [name for name in weights if name.startswith(f"{entry}.")]
        if entry not in trainable and not inside:
            raise InputError(
                f"penalize names {entry!r}, but the trainable parameters are {list(trainable)}"
            )
        chosen.update(inside or [entry])
    if not chosen:
        raise InputError(
            f"no parameter is penalised: the trainable ones are {list(trainable)}; name one in "
            "penalize=, or unfreeze one"
        )

    shapes = [(name, tuple(parameter.shape)) for name, parameter in trainable.items()]
    return (
        tuple(shape for shape in shapes if shape[0] in chosen),
        tuple(shape for shape in shapes if shape[0] not in chosen),
    )


def _template_of(module: nn.Module, device: torch.device) -> nn.Module:
    try:
        return frozen_copy(module, device).eval()
    except (RuntimeError, TypeError) as error:
        raise InputError(f"module must work with copy.deepcopy, but: {error}") from error


def _is_one_of(criterion: Any, kinds: tuple[Any, ...]) -> bool:
    return type(criterion) in kinds or getattr(criterion, "func", criterion) in kinds


def _target_forms(y: Tensor, outputs: Tensor, categorical: bool) -> list[Tensor]:
    """The forms in which a criterion may want the targets.

    Class numbers are integers. Targets with an entry for each output are floats, in the outputs'
    shape or in their own.
    """
    if categorical and y.ndim < outputs.ndim:
        classes = outputs.shape[1]
        rule = f"classes are numbered from 0 to {classes - 1}"
        numbers = y.long()
        reading.require("targets", y, (numbers == y) & (numbers < classes), rule)
        return [numbers]

    def without_ones(shape: torch.Size) -> list[int]:
        return [length for length in shape[1:] if length != 1]

    if without_ones(y.shape) == without_ones(outputs.shape):
        return [y.double().reshape(len(y), *outputs.shape[1:]), y.double()]
    return [y]


def _first_that_fits(
    criterion: Callable[[Tensor, Tensor], Tensor],
    outputs: Tensor,
    forms: list[Tensor],
    rows: Tensor,
) -> tuple[Tensor, RowCriterion]:
    """The form of the targets under which the criterion treats these `rows` one by one.

    The wrong form would broadcast (n, 1) against (n,). Torch's losses want the outputs' shape, and
    a user's own function is most likely written for the targets as they were given.
    """
    is_torchs = getattr(getattr(criterion, "func", criterion), "__module__", "").startswith(
        "torch."
    )
    errors = []
    for y in forms if is_torchs else forms[::-1]:
        try:
            found = row_criterion(criterion, outputs, y[rows].detach())
            require_row_by_row(found, outputs, y[rows].detach())
        except InputError as error:
            errors.append(error)
        else:
            return y, found
    raise errors[0]
