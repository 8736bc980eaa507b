"""The callback, which answers Lightning's hooks, and leaves each job to the file beside it."""

from __future__ import annotations

import os
from collections.abc import Callable
from itertools import dropwhile
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from .. import inputs
from ..errors import InputError
from ..networks.collector import Request
from ..penalties.base import Penalty
from ..results.path import Path
from ..results.solution import Solution
from ..runtime.notices import warn
from .figures import plot_history
from .gathering import Source
from .probe import Probe
from .reporting import Reporter
from .schedule import Moment, Schedule
from .sharing import trace_together
from .steps import InputCheck
from .timing import awaits_epoch_end, is_due
from .tracer import Tracer
from .weights import fingerprint, follow_averagers, has_old_kernel_layer
from .writing import Writer


class PathCallback(Callback):
    """Trace a path on the features of a layer as the network trains, and select a model from it.

    `{name}/size`, `/lambda`, `/score` (lower is better) and `/kkt` are logged, and with validation
    data `/deviance` and a classifier's `/accuracy`. Unless `write` is set, training is
    bit-identical with and without the callback. A trace that fails only warns. To prune a network
    and fine-tune it, use `PruningCallback`.

    Args:
        layer: the name of a submodule, as in `named_modules()`.
        loss: a loss class, its name, or a function (features, targets) -> Loss. By default
            `Logistic`, `Multinomial` or `Binomial`, whichever suits the targets.
        penalty: by default the lasso, or `GroupLasso()` for a size with several outputs.
        select: "aic", "bic", "ebic", "validation", "stability", or how many features, support
            vectors or edges to keep. A list has a size for each trace, and its last one stays. By
            default "bic", or on a `KernelLayer` its number of centres.
        sparsify: make the solution `tp.sparsify`'s model of the selected size, which is more
            accurate than the path's.
        per_output: with `sparsify`, whether the size is a budget for each class or output.
        move: with `sparsify`, whether a kernel's centres may leave the training rows.
        loss_args: keyword arguments of the loss.
        trace_args: keyword arguments of `trace`. By default the path ends at 0.01 of its first
            knot, and a large problem is solved on a grid of 30 points.
        loader: the data to trace on, in place of the training data. With it, `trainer.validate`
            and `trainer.test` trace too.
        val_loader: the validation data, in place of the Trainer's.
        every_n_epochs: trace after the first epoch, every so many from there, and at the end.
        every_n_steps: trace every so many optimizer steps instead, and at the end.
        at_start: trace before the first step too, so that a trained network is cut first.
        max_traces: stop tracing after so many. The zeros of a written head go on holding.
        max_rows: the most rows to gather, over all ranks.
        source: whether the features are the layer's "input" or its "output".
        axes: what becomes of sequence or spatial positions; see `gather_features`.
        unpack: maps a batch to (inputs, targets).
        write: write the selected solution into the layer, an nn.Linear or a `KernelLayer`, and
            hold its zeros. If training continues, the weights are scaled down where dropout or
            SGD needs that.
        figures: send figures to every logger that takes images.
        figure_dir: a folder to write the figures to.
        name: the prefix of the metrics; by default "layer.Loss", or "layer.Loss.Penalty".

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
            Request(layer, source, axes),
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
        """The path of the latest trace. If nothing has needed it yet, reading this traces it.

        A checkpoint does not hold it.
        """
        return self._tracer.results.path_on(self._tracer.device)

    @path.setter
    def path(self, path: Path | None) -> None:
        self._tracer.results.path = path

    @property
    def solution(self) -> Solution | None:
        """The model that the latest trace selected, on the network's device.

        If it was written and has trained on since, this is the model that the layer holds now,
        whose `kkt` is NaN.
        """
        return self._tracer.current_results().solution_on(self._tracer.device)

    @solution.setter
    def solution(self, solution: Solution | None) -> None:
        self._tracer.results.solution = solution

    @property
    def solutions(self) -> list[Solution | None]:
        """The model that each trace selected, on the CPU and without its training rows.

        There is one for each entry of `history`. A checkpoint holds the latest of them, up to 4 MB
        in all, and after resuming the others are None.
        """
        return self._tracer.solutions()

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each trace: its epoch, step and metrics, and what is active, entered and left.

        "terms" is `solution.active`. If a kernel's centres move, "nearest" has the index of the
        example that is nearest to each, and "moved" its distance from the nearest centre of the
        trace before. `pandas.DataFrame(history)` has a row for each trace.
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
        if self._tracer.amend(trainer, pl_module, checkpoint["state_dict"]):
            # The digest is that of the weights with the head that they had before.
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
            and not (self._tracer.failed or self._tracer.is_spent)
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
