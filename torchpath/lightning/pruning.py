"""`PruningCallback`: `torchpath.prune` on a schedule of epochs."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from .. import inputs
from ..errors import InputError
from ..fitting.pruning import Cut, Pruner
from ..modules import KernelLayer
from ..networks import masking, parameters
from ..networks.collector import LayerRequest
from ..networks.layers import find_layer
from ..networks.runner import Terminated, in_training_mode
from ..networks.streams import random_streams_kept
from ..networks.usage import Usage
from ..networks.writing import HeadTrial
from ..penalties.base import Penalty
from ..results.solution import Solution
from ..runtime.notices import warn
from . import monitors, writing
from .gathering import Source
from .module_steps import InputCheck
from .reporting import Reporter
from .results import Mailbox, Results
from .runner import TrainerRunner, shows_progress
from .schedule import Moment, logged_step
from .weights import averagers

_CUTS: weakref.WeakKeyDictionary[PruningCallback, Cut] = weakref.WeakKeyDictionary()
"""Each callback's cut during a run. It is stored outside the callback, to stay out of pickles."""


class PruningCallback(Callback):
    """Prune a network's last layer to a given size, and keep it sparse while it trains.

    Each pruning step, called a cut, applies `torchpath.prune` before the first step of an epoch.
    After a cut, `ModelCheckpoint` ranks all earlier checkpoints last, so that the best checkpoint
    has the final size. `EarlyStopping` starts counting only after the last cut. The current size is
    logged as `{name}/size`.

    Args:
        layer: the name of an `nn.Linear` or a `KernelLayer`, as in `named_modules()`.
        size: the number of weights, groups or support vectors to keep, as in `sparsify`. A single
            number is applied before the first step. A dictionary maps epochs, counted from 0, to
            sizes. For a `KernelLayer` the default is its number of centres.
        per_output: whether `size` applies to each class or output separately.
        penalty: defines what `size` counts, as in `sparsify`. With `GroupLasso()`, it counts input
            features, which all outputs share.
        loss: a loss class, its name, or a function (features, targets) -> Loss. The default is
            `Logistic`, `Multinomial` or `Binomial`, depending on the targets.
        loader: the data to fit the layer on, instead of the training data.
        max_rows: the largest number of rows to collect, over all ranks.
        axes: how to treat sequence or spatial positions; see `gather_features`.
        unpack: a function that maps a batch to (inputs, targets).
        name: the prefix of the metric, and the name to pass to `torchpath.load`. The default is the
            name of the layer.

    Example:
        >>> PruningCallback("head", size={0: 20, 2: 8, 4: 3}, per_output=True).name
        'head'
    """

    def __init__(
        self,
        layer: str,
        size: int | dict[int, int] | None = None,
        *,
        per_output: bool = False,
        penalty: Penalty | None = None,
        loss: str | Callable[..., Any] | None = None,
        loader: Any = None,
        max_rows: int | None = 100_000,
        axes: str = "auto",
        unpack: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        self.layer = layer
        self.name = name or layer
        self._sizes = _schedule(size)
        self._pruner = Pruner(LayerRequest(layer, "input", axes), loss, penalty, bool(per_output))
        cap = None if max_rows is None else inputs.count("max_rows", max_rows, 1)
        self._source = Source(loader, unpack, cap, validation=False)

        self._results = Results()
        self._mailbox = Mailbox()
        self._kernel: Any = None
        self._training: frozenset[str] = frozenset()
        self._check: InputCheck | None = None
        self._unchecked = False

    @property
    def solution(self) -> Solution | None:
        """The sparse model in the layer, or None before the first cut.

        If training has changed the layer, the solution has the trained weights, and its `kkt` is
        NaN.
        """
        return self._current().solution

    @property
    def state_key(self) -> str:
        return f"PruningCallback[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        return self._current().state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._mailbox.receive(self._kernel)  # Discard any results that are older than this state.
        self._results = Results.of(state_dict, self._kernel)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        with suppress(InputError):  # `configure_model` may still have to build the layer.
            layer = find_layer(pl_module, self.layer)
            self._kernel = layer.kernel if isinstance(layer, KernelLayer) else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        writing.require_writable(trainer, pl_module, self.layer)
        for size in self._sizes.values():
            self._pruner.checked_size(writing.head_of(pl_module, self.layer), size)
        if averagers(trainer):
            raise InputError(
                "an average of weights from before and after a cut is not sparse; average in a "
                "run before the one with PruningCallback"
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._training = in_training_mode(pl_module)
        self._unchecked = self._source.unpack is None
        # This refuses a hidden layer now, and not at the epoch of the first cut.
        runner = TrainerRunner.of(trainer, pl_module, self._training)
        usage = HeadTrial.of(runner, self._pruner.request, self._source).usage

        self._resume(trainer, pl_module, usage)
        self._cut_if_due(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._cut_if_due(trainer, pl_module)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Lightning skips the start of an epoch that it resumes.
        self._cut_if_due(trainer, pl_module)
        if self._unchecked:
            self._unchecked = False
            self._check = InputCheck(pl_module, batch)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._check is not None:
            self._source.withheld = self._check.finish()
            self._check = None
        if trainer.current_epoch < max(self._sizes):
            monitors.suspend_early_stopping(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = max(self._sizes)
        if self._is_due(last):
            warn(
                f"training ended before epoch {last}, so {self.layer!r} has not been pruned to "
                "its final size; train for longer, or cut at earlier epochs"
            )

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._release(trainer)
        if trainer.local_rank == 0:
            self._mailbox.send(self._results)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._release(trainer)

    def _current(self) -> Results:
        self._results = self._mailbox.receive(self._kernel) or self._results
        if self in _CUTS:
            self._results.solution = _CUTS[self].solution
        return self._results

    def _resume(self, trainer: Trainer, module: LightningModule, usage: Usage) -> None:
        """Restore the mask of an earlier cut, unless the layer's weights no longer satisfy it."""
        results = self._current()
        layer = writing.head_of(module, self.layer)
        kept = (layer.weight != 0).cpu()
        mask = None if results.mask is None else results.mask.cpu()
        if mask is None or mask.shape != kept.shape or (kept & ~mask).any():
            self._results = Results()
            return

        assert results.solution is not None
        masking.hold(layer, mask)
        _CUTS[self] = Cut(layer, parameters.read(layer, results.solution, usage), usage)
        self._log_size(trainer, results.solution)

    def _budget(self, epoch: int) -> dict[str, Any]:
        """What the cut that is scheduled for `epoch` asks for, as a checkpoint stores it."""
        pruner = self._pruner
        penalty = type(pruner.penalty).__name__
        return {"size": self._sizes[epoch], "per_output": pruner.per_output, "penalty": penalty}

    def _is_due(self, epoch: int) -> bool:
        """Whether the layer still needs the cut that is scheduled for `epoch`."""
        if not self._results.history:
            return True
        last = self._results.history[-1]
        return last["budget"] != self._budget(epoch) or last["scheduled"] < epoch

    def _cut_if_due(self, trainer: Trainer, module: LightningModule) -> None:
        epoch = max((e for e in self._sizes if e <= trainer.current_epoch), default=None)
        if epoch is None or not self._is_due(epoch):
            return

        runner = TrainerRunner.of(trainer, module, self._training)
        try:
            with random_streams_kept():
                size = self._sizes[epoch]
                cut = self._pruner.cut(runner, self._source, size, shows_progress(trainer))
        except Terminated:
            return
        if module.device.type != "cpu":
            gc.collect()  # Free the solvers' reference cycles, since training needs the memory.

        layer = writing.head_of(module, self.layer)
        _CUTS[self] = cut
        self._results.mask = (layer.weight != 0).cpu()
        self._results.history.append({"scheduled": epoch, "budget": self._budget(epoch)})
        writing.forget_momentum(trainer, layer)
        monitors.restart(trainer)
        if epoch == max(self._sizes):
            monitors.resume_early_stopping(trainer)
        self._log_size(trainer, cut.solution)

    def _log_size(self, trainer: Trainer, solution: Solution) -> None:
        step = logged_step(trainer, Moment.TRAINING_START)
        reporter = Reporter(self.name, figures=False, folder=None)
        reporter.log(trainer, {"size": len(solution.active)}, step)

    def _release(self, trainer: Trainer) -> None:
        if self._check is not None:
            self._check.handle.remove()
            self._check = None
        monitors.resume_early_stopping(trainer)
        self._current()
        if (cut := _CUTS.pop(self, None)) is not None:
            cut.remove()


def _schedule(size: Any) -> dict[int, int | None]:
    """A dictionary from each epoch that starts with a cut to its size."""
    if isinstance(size, list | tuple):
        raise InputError("size is a list; give a dictionary from epoch to size, as {0: 20, 2: 8}")
    if not isinstance(size, Mapping):
        return {0: None if size is None else inputs.count("size", size, 0)}
    if not size:
        raise InputError("size is an empty dictionary; map at least one epoch to a size")
    return {
        inputs.count("an epoch in size", epoch, 0): inputs.count("size", value, 0)
        for epoch, value in size.items()
    }
