"""The figures that only the callback draws."""

from __future__ import annotations

from typing import Any

from ..errors import InputError
from ..results import plots
from ..results.solution import Solution, state_of
from .results import Results
from .scoring import SizeCurve

_MAX_NAMED_CENTRES = 12
"""Most centres that are labelled in a figure. More labels would overlap."""


def noun_of(solution: Solution | None) -> str:
    state = solution and state_of(solution)
    return state.terms.noun(state.parametrization) if state else "features"


def plot_sizes(held_out: SizeCurve, noun: str, ax: Any) -> Any:
    unit = f"{noun} per output" if held_out.per_output else noun
    ax = plots.by_size(held_out.sizes, held_out.scores, held_out.name, held_out.chosen, unit, ax)
    ax.lines[0].set_label(held_out.method)
    ax.legend()
    return ax


def plot_history(results: Results, clock: str, ax: Any) -> Any:
    if not results.history:
        raise InputError("there is no history yet: no path has been traced")
    times = [entry[clock] for entry in results.history]
    if "nearest" in results.history[-1]:
        ax = _plot_movement(times, results.history, ax)
    else:
        chosen = [entry["active"] for entry in results.history]
        ax = plots.history(times, chosen, noun_of(results.solution), ax)
    ax.set_xlabel(clock)
    return ax


def _plot_movement(times: list[int], history: list[dict[str, Any]], ax: Any) -> Any:
    """Plot each centre at each trace, and label the latest ones with their nearest example."""
    ax = plots.axes(ax)
    for time, entry in zip(times, history, strict=True):
        distances = [distance for distance in entry.get("moved", ()) if distance is not None]
        ax.plot([time] * len(distances), distances, "o", color=plots.COLOURS[0], markersize=4)

    last = history[-1]
    latest = sorted(zip((d or 0.0 for d in last["moved"]), last["nearest"], strict=True))
    latest = latest[-_MAX_NAMED_CENTRES:]
    # The names are spread over the height of the axes, in the order of their points.
    for place, (distance, example) in enumerate(latest):
        ax.annotate(
            f"near row {example}",
            (times[-1], distance),
            (1.04, (place + 0.5) / len(latest)),
            textcoords="axes fraction",
            va="center",
            size=8,
            annotation_clip=False,
            arrowprops={"arrowstyle": "-", "color": "0.7", "linewidth": 0.6, "relpos": (0, 0.5)},
        )
    margin = 0.05 * (times[-1] - times[0]) or 0.5
    ax.set(xlim=(times[0] - margin, times[-1] + margin), ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_ylabel("distance that each centre has moved")
    return ax
