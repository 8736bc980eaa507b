"""`PathCallback`: it implements Lightning's hooks, and delegates to the rest of this folder."""

from __future__ import annotations

import os
from collections.abc import Callable
from itertools import dropwhile
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from .. import inputs
from ..errors import InputError
from ..networks.collector import LayerRequest
from ..penalties.base import Penalty
from ..results.path import Path
from ..results.solution import Solution
from ..runtime.notices import warn
from .figures import plot_history
from .gathering import Source
from .module_steps import InputCheck
from .probe import Probe
from .reporting import Reporter
from .schedule import Moment, Schedule
from .sharing import trace_together
from .timing import awaits_epoch_end, is_due
from .tracer import Tracer
from .weights import fingerprint, follow_averagers, has_old_kernel_layer
from .writing import Writer


class PathCallback(Callback):
    """Fit a sparse model to the features of a layer, repeatedly, while the network trains.

    Each fit is called a trace. It collects the layer's features, computes a regularization path on
    them, and selects one model. Unless `write` is set, training is bit-identical with and without
    the callback. If a trace fails, the callback warns and training continues. To prune a network
    and fine-tune it, use `PruningCallback`.

    The callback logs `{name}/size`, `{name}/lambda`, `{name}/kkt` and `{name}/score`. The score is
    the value of the selection criterion, and lower is better. It is the mean training loss if
    `select` is a size or "stability". With validation data, the callback also logs
    `{name}/deviance`, which is twice the mean validation loss, and for a classifier
    `{name}/accuracy`.

    Args:
        layer: the name of a submodule, as in `named_modules()`.
        loss: a loss class, its name, or a function (features, targets) -> Loss. The default is
            `Logistic`, `Multinomial` or `Binomial`, depending on the targets.
        penalty: the penalty. The default is the lasso, or `GroupLasso()` if `select` is a size that
            several outputs share.
        select: how to select the model: "aic", "bic", "ebic", "validation", "stability", or the
            number of features, support vectors or edges to keep. A list gives one size for each
            trace, and its last size is used for all later traces. The default is "bic", or the
            number of centres for a `KernelLayer`.
        sparsify: whether to fit the model of `tp.sparsify` at the selected size, which is usually
            more accurate than the model on the path.
        per_output: with `sparsify`, whether the size applies to each class or output separately.
        move: with `sparsify`, whether a kernel's centres may move away from the training rows.
        loss_args: keyword arguments of the loss.
        trace_args: keyword arguments of `trace`. By default the path ends at 0.01 times its first
            knot, and a large problem is solved on a grid of 30 points.
        loader: the data to fit on, instead of the training data. If it is given, `trainer.validate`
            and `trainer.test` also run a trace.
        val_loader: the validation data, instead of the Trainer's.
        every_n_epochs: the number of epochs between traces. The first trace follows the first
            epoch, and there is also one at the end of training.
        every_n_steps: the number of optimizer steps between traces. It replaces `every_n_epochs`.
        at_start: whether to trace before the first step too. With `write`, this prunes a trained
            network before fine-tuning it.
        max_traces: the largest number of traces. After the last one, the pruned weights of a
            written layer still stay at zero.
        max_rows: the largest number of rows to collect, over all ranks.
        source: whether the features are the layer's "input" or its "output".
        axes: how to treat sequence or spatial positions; see `gather_features`.
        unpack: a function that maps a batch to (inputs, targets).
        write: whether to write the selected model into the layer, and keep its pruned weights at
            zero. The layer must be an `nn.Linear` or a `KernelLayer`. If training continues, the
            weights are refitted with a ridge if dropout or SGD would otherwise make the loss
            diverge.
        figures: whether to send figures to every logger that accepts images.
        figure_dir: a folder in which to save the figures.
        name: the prefix of the metrics. The default is "layer.Loss", or "layer.Loss.Penalty" if a
            penalty is given.

    Example:
        >>> callback = PathCallback("head", select=5, per_output=True, sparsify=True)
        >>> callback.name
        'head.Logistic'
    """

    def __init__(
        self,
        layer: str,
        loss: str | Callable[..., Any] | None = None,
        penalty: Penalty | None = None,
        *,
        select: int | str | list[int] | None = None,
        sparsify: bool = False,
        per_output: bool = False,
        move: bool = True,
        loss_args: dict[str, Any] | None = None,
        trace_args: dict[str, Any] | None = None,
        loader: Any = None,
        val_loader: Any = None,
        every_n_epochs: int = 1,
        every_n_steps: int | None = None,
        at_start: bool = False,
        max_traces: int | None = None,
        max_rows: int | None = 100_000,
        source: str = "input",
        axes: str = "auto",
        unpack: Callable[..., Any] | None = None,
        write: bool = False,
        figures: bool = False,
        figure_dir: str | os.PathLike | None = None,
        name: str | None = None,
    ) -> None:
        if write and source != "input":
            raise InputError("write=True replaces the layer, so it needs source='input'")
        probe = Probe(
            loss,
            loss_args or {},
            penalty,
            select,
            trace_args or {},
            written=bool(write),
            sparsify=bool(sparsify),
            drawn=figures or figure_dir is not None,
            per_output=bool(per_output),
            move=bool(move),
        )
        self.layer = layer
        self.name = name or _default_name(layer, probe)
        cap = None if max_rows is None else inputs.count("max_rows", max_rows, 1)
        schedule = Schedule(
            self.name, every_n_epochs, every_n_steps, at_start=bool(at_start), max_traces=max_traces
        )
        self._tracer = Tracer(
            LayerRequest(layer, source, axes),
            Source(loader, validation=False, unpack=unpack, max_rows=cap),
            Source(val_loader, validation=True, unpack=unpack, max_rows=cap),
            probe,
            schedule,
            Reporter(self.name, figures, figure_dir),
            Writer(layer) if write else None,
        )
        self._check: InputCheck | None = None

    @property
    def path(self) -> Path | None:
        """The path of the latest trace. It is not stored in checkpoints.

        If the selection did not need the path, it is computed when you first read this attribute.
        """
        return self._tracer.results.path_on(self._tracer.device)

    @path.setter
    def path(self, path: Path | None) -> None:
        self._tracer.results.path = path

    @property
    def solution(self) -> Solution | None:
        """The model that the latest trace selected, on the network's device.

        If the model was written into the layer and training has changed it since, this is the
        layer's current model, and its `kkt` is NaN.
        """
        return self._tracer.current_results().solution_on(self._tracer.device)

    @solution.setter
    def solution(self, solution: Solution | None) -> None:
        self._tracer.results.solution = solution

    @property
    def solutions(self) -> list[Solution | None]:
        """The model that each trace selected, on the CPU and without its training rows.

        There is one for each entry of `history`. A checkpoint stores the most recent ones, up to 4
        MB in total. After resuming, the older ones are None.
        """
        return self._tracer.solutions()

    @property
    def history(self) -> list[dict[str, Any]]:
        """A dictionary for each trace. `pandas.DataFrame(history)` turns them into a table.

        Each has the "epoch", the "step" and the metrics. "active" lists the names of the selected
        terms, and "terms" is `solution.active`. "entered" and "left" list the names that changed
        since the previous trace.

        If a kernel's centres move, there are two more lists, with an entry for each centre.
        "nearest" is the index of the nearest example. "moved" is the distance to the nearest centre
        of the previous trace.
        """
        return self._tracer.results.history

    @history.setter
    def history(self, history: list[dict[str, Any]]) -> None:
        self._tracer.results.history = history

    def plot_history(self, ax: Any = None) -> Any:
        """Draw the terms that each trace selected, or how far a kernel's centres moved."""
        return plot_history(self._tracer.results, self._tracer.schedule.clock, ax)

    @property
    def state_key(self) -> str:
        return f"PathCallback[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        return self._tracer.current_results().state()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if awaits_epoch_end(self._tracer, trainer, pl_module):
            checkpoint.get("callbacks", {}).get(self.state_key, {})["overdue"] = True
        if self._tracer.write_into_checkpoint(trainer, pl_module, checkpoint["state_dict"]):
            # The stored digest describes the weights before the head was replaced.
            checkpoint.get("callbacks", {}).get(self.state_key, {})["fingerprint"] = None

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if has_old_kernel_layer(checkpoint["state_dict"], pl_module):
            # Loading converts the layer's buffers, so the stored digest can never match.
            checkpoint.get("callbacks", {}).get(self.state_key, {})["fingerprint"] = None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._tracer.restore(state_dict)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._tracer.setup(pl_module)
        follow_averagers(trainer, self)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._tracer.release(trainer, pl_module)
        if trainer.local_rank == 0:
            self._tracer.mailbox.send(self._tracer.results)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if self._check is not None:
            self._check.handle.remove()
            self._check = None
        self._tracer.release(trainer, pl_module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._tracer.prepare(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._tracer.begin(trainer, pl_module)
        self._trace(trainer, pl_module, Moment.TRAINING_START)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        first = trainer.global_step == self._tracer.schedule.first_step
        if first and self._check is None and self._tracer.train.unpack is None:
            self._check = InputCheck(pl_module, batch)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        check = self._check
        self._check = None
        if check is not None:
            self._tracer.train.withheld = self._tracer.validation.withheld = check.finish()
        self._tracer.note_step(trainer)
        self._trace(trainer, pl_module, Moment.BATCH_END)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fitting = trainer.state.fn == "fit"
        self._trace(trainer, pl_module, Moment.VALIDATION if fitting else Moment.EVALUATION)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trace(trainer, pl_module, Moment.EVALUATION)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trace(trainer, pl_module, Moment.EPOCH_END)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trace(trainer, pl_module, Moment.TRAINING_END)
        self._tracer.finish(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        changed = self._tracer.results.fingerprint != fingerprint(pl_module)
        if (
            self._tracer.results.solution
            and changed
            and not (self._tracer.failed or self._tracer.reached_max_traces)
        ):
            warn(
                f"the weights changed after the last trace of {self.state_key}; put it after the "
                "callback that changes them"
            )

    def _trace(self, trainer: Trainer, module: LightningModule, moment: Moment) -> None:
        if is_due(self._tracer, trainer, module, moment):
            later = dropwhile(lambda callback: callback is not self, vars(trainer)["callbacks"])
            tracers = [other._tracer for other in later if isinstance(other, PathCallback)]
            trace_together(self._tracer, tracers[1:], trainer, module, moment)


def _default_name(layer: str, probe: Probe) -> str:
    parts = [str(layer), getattr(probe.recipe.kind, "__name__", "loss").strip("<>")]
    if probe.penalty is not None:
        parts.append(type(probe.penalty).__name__)
    return ".".join(parts)
