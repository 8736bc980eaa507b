"""Send a trace's metrics and figures to the Trainer and its loggers."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

from ..errors import InputError
from ..networks.layers import is_a
from ..results import graphs, plots
from ..runtime.notices import warn
from .figures import noun_of, plot_history, plot_sizes
from .module_steps import callbacks_of
from .results import Results
from .scoring import SizeCurve

_WORST = 1e30
"""The value logged for a failed trace. A missing or infinite metric would make a monitor stop."""
_WORST_METRICS = {
    "size": _WORST,
    "lambda": 0.0,
    "score": _WORST,
    "kkt": _WORST,
    "accuracy": 0.0,
    "deviance": _WORST,
}
HELD_OUT_METRICS = ("accuracy", "deviance")


@dataclass
class Reporter:
    name: str
    figures: bool
    folder: str | os.PathLike[str] | None
    stem: str = ""
    """The prefix of the names of the figure files."""
    positions: dict[Any, Any] | None = None
    """Where the variables of a graph have been drawn."""

    def check(self, trainer: Trainer) -> None:
        names = [callback.name for callback in callbacks_of(trainer, "PathCallback")]
        self.stem = _stem(self.name)
        if self.stem != self.name and sum(_stem(str(name)) == self.stem for name in names) > 1:
            self.stem += f"-{zlib.crc32(self.name.encode()):08x}"
        if self.figures and not any(map(_sender, trainer.loggers)):
            warn(
                "figures=True, but no logger takes figures; add a TensorBoardLogger, or pass "
                "figure_dir="
            )
        if self.figures or self.folder is not None:
            try:
                import matplotlib  # noqa: F401
            except ImportError as error:
                raise InputError("figures need matplotlib; install torchpath[plot]") from error

    def log(self, trainer: Trainer, metrics: dict[str, float], step: int) -> None:
        # Bypass `module.log`, which drops values between logging steps and fails as training ends.
        named = self._publish(trainer, metrics)
        trainer.logged_metrics.update({key: torch.tensor(value) for key, value in named.items()})
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics(named | {"epoch": trainer.current_epoch}, step)
            logger.save()

    def reset_to_worst(self, trainer: Trainer, validated: bool) -> None:
        """Set the metrics to their worst values, which remain if the next trace fails."""
        left_out = () if validated else HELD_OUT_METRICS
        self._publish(trainer, {k: v for k, v in _WORST_METRICS.items() if k not in left_out})

    def drop(self, trainer: Trainer, key: str) -> None:
        trainer.callback_metrics.pop(f"{self.name}/{key}", None)
        trainer.logged_metrics.pop(f"{self.name}/{key}", None)

    def drop_outdated(self, trainer: Trainer, monitored: set[str], for_good: bool) -> None:
        """Stop reporting the metrics of a model whose weights have since changed.

        A monitored metric must stay defined. A new trace updates it before the monitor reads it. If
        there are no more traces (`for_good`), it is set to its worst value.
        """
        for key, worst in _WORST_METRICS.items():
            name = f"{self.name}/{key}"
            if name not in monitored and key != "size":
                self.drop(trainer, key)
            elif name in monitored and for_good:
                self._publish(trainer, {key: worst})

    def _publish(self, trainer: Trainer, metrics: dict[str, float]) -> dict[str, float]:
        named = {f"{self.name}/{key}": float(value) for key, value in metrics.items()}
        trainer.callback_metrics.update({key: torch.tensor(value) for key, value in named.items()})
        return named

    def draw(
        self, trainer: Trainer, results: Results, held_out: SizeCurve | None, clock: str, step: int
    ) -> None:
        if not (trainer.is_global_zero and (self.figures or self.folder is not None)):
            return
        from matplotlib.figure import Figure

        path = results.traced_path()
        solution = results.solution
        assert path is not None and solution is not None
        drawings: dict[str, Callable[..., Any]] = {"path": path.plot}
        drawings["history"] = partial(plot_history, results, clock)
        if noun_of(solution) == "edges":
            # Keep each variable at its position in the first figure that showed it.
            earlier = self.positions if len(results.history) > 1 else None
            self.positions = graphs.layout(solution.to_networkx(), earlier)
            drawings["graph"] = partial(solution.plot, positions=self.positions)
        if held_out is not None:
            drawings["sizes"] = partial(plot_sizes, held_out, noun_of(solution))

        entry = results.history[-1]
        title = f"{self.name} at epoch {entry['epoch']}, step {entry['step']}"
        for kind, draw in drawings.items():
            figure = Figure(figsize=(6.4, 4.2), layout="constrained")
            figure.suptitle(title, fontsize=10, **plots.PLAIN)
            ax = draw(ax=figure.subplots())
            if kind == "path" and solution.lam:
                ax.axvline(solution.lam, color="0.3", linestyle="--", linewidth=1)
            elif kind == "path" and solution.active:
                note = "the chosen model is fitted separately, and is not on this path"
                figure.suptitle(f"{title}\n{note}", fontsize=10, **plots.PLAIN)
            if self.folder is not None:
                os.makedirs(self.folder, exist_ok=True)
                # The latest figure has a fixed name. The previous one is renamed with its step.
                file = os.path.join(self.folder, f"{self.stem}-{kind}")
                if len(results.history) > 1 and os.path.exists(f"{file}.png"):
                    os.replace(
                        f"{file}.png", _unused(f"{file}-step{results.history[-2]['step']:06d}")
                    )
                figure.savefig(f"{file}.png", dpi=130)
            for send in filter(None, map(_sender, trainer.loggers)) if self.figures else ():
                send(f"{self.name}/{kind}", figure, step)


def _stem(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)


def _unused(stem: str) -> str:
    """A file name that is not in use. A run can trace twice at one step, with other weights."""
    return _unused(f"{stem}+") if os.path.exists(f"{stem}.png") else f"{stem}.png"


def _sender(logger: Any) -> Callable[[str, Any, int], Any] | None:
    """A function that sends (name, figure, step) to the logger, if it accepts figures."""
    if hasattr(logger, "log_image"):  # Weights & Biases, and loggers with the same interface.
        return lambda name, figure, step: logger.log_image(name, [_pixels(figure)], step=step)
    if is_a(logger, "MLFlowLogger"):
        return lambda name, figure, step: logger.experiment.log_figure(
            logger.run_id, figure, f"{name}-step{step:06d}.png"
        )
    if is_a(logger, "NeptuneLogger"):
        return lambda name, figure, step: logger.experiment[name].append(figure, step=step)
    run = getattr(logger, "experiment", None)
    if hasattr(run, "add_figure"):  # TensorBoard.
        return lambda name, figure, step: logger.experiment.add_figure(name, figure, step)
    if hasattr(run, "log_figure"):  # Comet.
        return lambda name, figure, step: logger.experiment.log_figure(name, figure, step=step)
    return None


def _pixels(figure: Any) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())[..., :3]
