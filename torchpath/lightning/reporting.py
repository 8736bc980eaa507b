"""Send a trace's metrics and figures to the Trainer and its loggers."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer

from ..errors import InputError
from ..results import plots
from ..results.solution import Solution, state_of
from .results import Results
from .steps import is_a

_WORST = 1e30
"""The metric of a failed trace. A monitor that finds none, or an infinite one, ends the run."""


@dataclass
class Reporter:
    name: str
    figures: bool
    folder: str | os.PathLike[str] | None

    def check(self, trainer: Trainer) -> None:
        if self.figures and not _boards(trainer):
            warnings.warn(
                "figures=True, but no logger takes figures; add a TensorBoardLogger, or pass "
                "figure_dir=",
                stacklevel=2,
            )
        if self.figures or self.folder is not None:
            try:
                import matplotlib  # noqa: F401
            except ImportError as error:
                raise InputError("figures need matplotlib; install torchpath[plot]") from error

    def log(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        # `module.log` drops what falls between logging steps, and is refused as training ends.
        named = self._publish(trainer, metrics)
        trainer.logged_metrics.update({key: torch.tensor(value) for key, value in named.items()})
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics(named | {"epoch": trainer.current_epoch}, trainer.global_step)
            logger.save()

    def withdraw(self, trainer: Trainer, validated: bool) -> None:
        """Replace the last trace's metrics by the worst, which stand if the next one fails."""
        metrics = {"size": _WORST, "lambda": 0.0, "score": _WORST, "kkt": _WORST}
        self._publish(trainer, metrics | ({"accuracy": 0.0} if validated else {}))

    def _publish(self, trainer: Trainer, metrics: dict[str, float]) -> dict[str, float]:
        named = {f"{self.name}/{key}": float(value) for key, value in metrics.items()}
        trainer.callback_metrics.update({key: torch.tensor(value) for key, value in named.items()})
        return named

    def draw(self, trainer: Trainer, results: Results, clock: str) -> None:
        if not (trainer.is_global_zero and (self.figures or self.folder is not None)):
            return
        from matplotlib.figure import Figure

        path, solution = results.path, results.solution
        assert path is not None and solution is not None
        drawings: dict[str, Callable[..., Any]] = {"path": path.plot}
        drawings["history"] = partial(plot_history, results, clock)
        if _noun(solution) == "edges":
            drawings["graph"] = solution.plot
        for kind, draw in drawings.items():
            figure = Figure(figsize=(6.4, 4.2), layout="constrained")
            ax = draw(ax=figure.subplots())
            if kind == "path" and solution.lam:
                ax.axvline(solution.lam, color="0.3", linestyle="--", linewidth=1)
            if self.folder is not None:
                os.makedirs(self.folder, exist_ok=True)
                stem = re.sub(r"[^\w.-]", "_", self.name)
                figure.savefig(os.path.join(self.folder, f"{stem}-{kind}.png"), dpi=130)
            for logger in _boards(trainer) if self.figures else ():
                logger.experiment.add_figure(f"{self.name}/{kind}", figure, trainer.global_step)


def plot_history(results: Results, clock: str, ax: Any) -> Any:
    if not results.history:
        raise InputError("there is no history yet: no path has been traced")
    times, chosen = ([entry[key] for entry in results.history] for key in (clock, "active"))
    ax = plots.history(times, chosen, _noun(results.solution), ax)
    ax.set_xlabel(clock)
    return ax


def _noun(solution: Solution | None) -> str:
    state = solution and state_of(solution)
    return state.terms.noun(state.parametrization) if state else "features"


def _boards(trainer: Trainer) -> list[Any]:
    return [logger for logger in trainer.loggers if is_a(logger, "TensorBoardLogger")]
