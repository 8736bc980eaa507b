"""The callback: when to trace, what to log, and what to keep."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..linalg.shards import Shards
from ..losses import Logistic
from ..networks import head
from ..networks.features import find_layer, gather_features, unpack_batch
from ..networks.streams import random_streams_kept
from ..penalties.base import Penalty
from ..results import plots
from ..results.path import Path
from ..results.solution import Solution, state_of
from . import loaders
from .probe import Probe, Rows, resolve

STATE_VERSION = 1


class PathCallback(Callback):
    """Trace a path on the inputs of a layer as the network trains, and select a model from it.

    The latest results are in `path` and `solution`, and `history` has one dictionary per trace.
    `{name}/size`, `/lambda`, `/score` (lower is better) and `/kkt` are logged. Unless `write` is
    set, training is bit-identical with and without the callback. A trace that fails only warns.

    Args:
        layer: The name of the submodule whose inputs are the features.
        loss: A loss class, its name, or a function (features, targets) -> Loss.
        penalty: By default the lasso.
        select: "aic", "bic", "ebic", "validation", or the most features to keep.
        loss_args: Keyword arguments of the loss.
        trace_args: Keyword arguments of `trace`. By default lambda_min_ratio is 0.01.
        loader: The data to trace on, in place of the training data.
        val_loader: The data for select="validation", in place of the Trainer's.
        every_n_epochs: Trace after the first epoch, every so many from there, and the last.
        every_n_steps: Trace every so many optimizer steps instead.
        max_rows: The most rows to gather, over all ranks.
        axes: What to do with sequence or spatial axes; see `gather_features`.
        unpack: Maps a batch to (inputs, targets).
        write: Write the selected solution into the layer, an nn.Linear, and prune its zeros.
        figures: Send figures to TensorBoard.
        figure_dir: A folder to write the figures to.
        name: The prefix of the metrics; by default "layer.Loss", or "layer.Loss.Penalty".
    """

    def __init__(
        self,
        layer: str,
        loss: str | Callable[..., Any] = Logistic,
        penalty: Penalty | None = None,
        *,
        select: int | str = "bic",
        loss_args: dict[str, Any] | None = None,
        trace_args: dict[str, Any] | None = None,
        loader: Any = None,
        val_loader: Any = None,
        every_n_epochs: int = 1,
        every_n_steps: int | None = None,
        max_rows: int | None = 100_000,
        axes: str = "auto",
        unpack: Callable[..., Any] | None = None,
        write: bool = False,
        figures: bool = False,
        figure_dir: str | os.PathLike | None = None,
        name: str | None = None,
    ) -> None:
        if isinstance(select, str):
            inputs.choice("select", select, ("aic", "bic", "ebic", "validation"))
        else:
            select = inputs.count("select", select, 0)
        inputs.choice("axes", axes, ("auto", "rows", "mean", "flatten"))
        if not isinstance(penalty, Penalty | None):
            raise InputError(f"penalty must be an instance, such as tp.Lasso(), not {penalty!r}")
        self._probe = Probe(resolve(loss), loss_args or {}, penalty, select, trace_args or {})
        self._epochs = inputs.count("every_n_epochs", every_n_epochs, 1)
        self._steps = (
            None if every_n_steps is None else inputs.count("every_n_steps", every_n_steps, 1)
        )
        self._max_rows = None if max_rows is None else inputs.count("max_rows", max_rows, 1)
        self._loader, self._val_loader, self._axes = loader, val_loader, axes
        self._unpack, self._write = unpack or unpack_batch, write
        self._figures, self._figure_dir = figures, figure_dir
        parts = [layer, getattr(self._probe.kind, "__name__", "loss").strip("<>")]
        self.layer = layer
        self.name = name or ".".join(parts + [type(penalty).__name__] * bool(penalty))
        self.path: Path | None = None
        self.solution: Solution | None = None
        self.history: list[dict[str, Any]] = []
        self._mask: Tensor | None = None
        self._traced_step = 0

    @property
    def state_key(self) -> str:
        return f"PathCallback[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        return {"version": STATE_VERSION, "history": list(self.history), "mask": self._mask}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["version"] > STATE_VERSION:
            raise InputError(
                "the checkpoint's PathCallback state is from a newer torchpath; upgrade"
            )
        self.history, self._mask = list(state_dict["history"]), state_dict["mask"]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        layer = find_layer(pl_module, self.layer)
        if self._write and not isinstance(layer, nn.Linear):
            raise InputError(f"write=True needs an nn.Linear, not a {type(layer).__name__}")
        if not is_overridden("forward", pl_module):
            raise InputError(
                "PathCallback runs the module on each batch, so it must define forward"
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._traced_step, layer = trainer.global_step, find_layer(pl_module, self.layer)
        if self._write and self._mask is not None and isinstance(layer, nn.Linear):
            head.mask(layer, self._mask)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._steps and trainer.global_step // self._steps > self._traced_step // self._steps:
            self._traced_step = trainer.global_step
            self._run(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = (
            trainer.current_epoch + 1 == trainer.max_epochs
            or trainer.global_step == trainer.max_steps
        )
        if not self._steps and (trainer.current_epoch % self._epochs == 0 or last):
            self._run(trainer, pl_module)

    def _run(self, trainer: Trainer, module: LightningModule) -> None:
        shards = Shards(torch.distributed.group.WORLD if trainer.world_size > 1 else None)
        try:
            with random_streams_kept(), shards.together():
                metrics = self._trace(trainer, module, shards)
        except Exception as error:
            where = f"{self.state_key} at epoch {trainer.current_epoch}"
            warnings.warn(f"{where} failed, and training goes on: {error!r}", stacklevel=1)
            if f"{self.name}/score" in trainer.callback_metrics:
                return
            # A monitor that finds no metric, or one that is not finite, would end the run.
            metrics = {"size": 0.0, "lambda": 0.0, "score": 1e30, "kkt": 1e30}
            metrics |= {"accuracy": 0.0} if self._probe.select == "validation" else {}
        module.log_dict(
            {f"{self.name}/{key}": float(value) for key, value in metrics.items()},
            batch_size=1,
            sync_dist=bool(shards),
        )

    def _gather(
        self, trainer: Trainer, module: LightningModule, loader: Any, shards: Shards
    ) -> Rows:
        if loader is None:
            raise InputError("there are no validation data; pass val_loader=")
        cap = self._max_rows and math.ceil(self._max_rows / trainer.world_size)
        batches = loaders.Batches(trainer, module, loader)
        # The history names support vectors by row, so every trace must read the same rows.
        streams = random_streams_kept(batches.loader, replay=True)
        with streams, trainer.precision_plugin.forward_context():
            rows = gather_features(
                module, self.layer, batches, max_rows=cap, axes=self._axes, unpack=self._unpack
            )
        return loaders.without_replicas(shards, *batches.unshuffled(*rows))

    def _trace(self, trainer: Trainer, module: LightningModule, shards: Shards) -> dict[str, float]:
        loader = trainer.train_dataloader if self._loader is None else self._loader
        train, validation = self._gather(trainer, module, loader, shards), None
        if self._probe.select == "validation":
            loader = trainer.val_dataloaders if self._val_loader is None else self._val_loader
            validation = self._gather(trainer, module, loader, shards)
        self.path, self.solution, metrics = self._probe.run(train, validation, shards)
        before = self.history[-1]["active"] if self.history else []
        active = self.solution.active_names
        self.history.append(
            {"epoch": trainer.current_epoch, "step": trainer.global_step, **metrics}
            | {"active": active, "entered": _minus(active, before), "left": _minus(before, active)}
        )
        layer = find_layer(module, self.layer)
        if self._write and isinstance(layer, nn.Linear):
            self._mask = head.write(layer, self.solution)
        if trainer.is_global_zero and (self._figures or self._figure_dir is not None):
            self._draw(trainer, self.path, self.solution)
        return metrics

    def plot_history(self, ax: Any = None) -> Any:
        """Draw which features, support vectors or edges were selected at each trace."""
        if not self.history:
            raise InputError("there is no history yet: no path has been traced")
        clock = "step" if self._steps else "epoch"
        state = self.solution and state_of(self.solution)
        noun = state.terms.noun(state.parametrization) if state else "features"
        times, chosen = ([entry[key] for entry in self.history] for key in (clock, "active"))
        ax = plots.history(times, chosen, noun, ax)
        ax.set_xlabel(clock)
        return ax

    def _draw(self, trainer: Trainer, path: Path, solution: Solution) -> None:
        from matplotlib.figure import Figure

        drawings: dict[str, Callable[..., Any]] = {"path": path.plot, "history": self.plot_history}
        if self._probe.graphical:
            drawings["graph"] = solution.plot
        for kind, draw in drawings.items():
            figure = Figure(figsize=(6.4, 4.2), layout="constrained")
            ax = draw(ax=figure.subplots())
            if kind == "path" and solution.lam:
                ax.axvline(solution.lam, color="0.3", linestyle="--", linewidth=1)
            if self._figure_dir is not None:
                os.makedirs(self._figure_dir, exist_ok=True)
                stem = re.sub(r"[^\w.-]", "_", self.name)
                figure.savefig(os.path.join(self._figure_dir, f"{stem}-{kind}.png"), dpi=130)
            for logger in trainer.loggers if self._figures else ():
                if isinstance(logger, TensorBoardLogger):
                    logger.experiment.add_figure(f"{self.name}/{kind}", figure, trainer.global_step)


def _minus(names: list[str], others: list[str]) -> list[str]:
    known = set(others)
    return [name for name in names if name not in known]
