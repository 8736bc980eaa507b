"""Figures. Each function draws on the axes that it is given, or on new ones, and returns them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import labels
from ..objectives.parametrization import (
    KernelParametrization,
    LinearParametrization,
    Parametrization,
)
from . import interpolation
from .record import Interpolation, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAME_WIDTH = 28
"""The maximum number of characters of a name in a figure."""
_JOINED = 8
"""A grid with fewer points is drawn as dots, since the path between them is not known."""
MAX_NAMES = 40
"""The maximum number of names along an axis. A legend shows a quarter as many."""
_LABELS = 7
"""The approximate number of tick labels that fit on the λ axis."""
_SHORT = 100
"""A log axis that spans a smaller ratio also gets ticks at 2 and 5 times each power of ten."""
_NEARLY_LINEAR = 5
"""A log axis that spans a smaller ratio may contain only one such tick, so it gets even ones."""
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A", "#333333"]
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text options that stop a $ or _ in a column name from being typeset as mathematics."""


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: install torchpath's 'plot' extra") from error
        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label the rows 0, 1, … of the vertical axis, in a font that is small enough to fit."""
    shown = [labels.shown(name, NAME_WIDTH) for name in names]
    ax.set_yticks(range(len(shown)), shown, size=min(8, 240 / (len(shown) + 1)), **PLAIN)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _lambda_axis(ax: Axes, lambdas: np.ndarray) -> None:
    """A log axis on which λ decreases to the right. It is linear near 0 if λ reaches 0."""
    low = lambdas.min()
    high = lambdas.max()
    ax.set_xlabel("λ")
    if low == high:
        ax.set_xticks([low], [f"{low:.3g}"])
        return

    high *= 1.1
    if low > 0:
        ax.set_xscale("log")
        _label_log_axis(ax, high / low)
    else:
        first = math.floor(math.log10(lambdas[lambdas > 0].min()))
        last = math.floor(math.log10(high))
        stride = 1 + (last - first) // _LABELS
        # The linear part is as wide as a label needs, however many decades there are.
        ax.set_xscale("symlog", linthresh=10.0**first, linscale=max(0.4, (last - first) / _LABELS))
        ax.set_xticks([0, *(10.0**power for power in range(first, last + 1, stride))])
    ax.set_xlim(high, low)


def _label_log_axis(ax: Axes, ratio: float) -> None:
    """Label a few round values. Over a short range, matplotlib would label every minor tick."""
    from matplotlib import ticker

    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if ratio < _SHORT:
        between = ticker.LogLocator(subs=(1, 2, 5))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4) if ratio < _NEARLY_LINEAR else between)
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.3g}"))


def _samples(record: Record) -> tuple[np.ndarray, Tensor, Tensor]:
    """Values of λ, the coordinates that are ever active, and their values (λ, coordinates)."""
    nodes = record.nodes
    index = torch.cat([node.index for node in nodes]).unique()
    index = index[record.terms.term[index] >= 0]
    lambdas = [nodes[0].lam]
    rows = [nodes[0].on(index)]
    for upper, lower in pairwise(nodes):
        if record.interpolation.continuous and upper.lam > lower.lam:
            # Even a straight segment bends on a log axis.
            floor = lower.lam or upper.lam / 100
            count = math.ceil(math.log(upper.lam / floor) / 0.05) + (
                record.interpolation is Interpolation.CURVED
            )
            for lam in np.geomspace(upper.lam, floor, count + 1)[1:-1].tolist():
                lambdas.append(lam)
                rows.append(upper.on(index, interpolation.interpolate(upper, lower, lam)))
        lambdas.append(lower.lam)
        rows.append(lower.on(index))
    return np.array(lambdas), index, torch.stack(rows)


def coefficients(
    record: Record, knots: Sequence[float], x: str, named: int, ax: Axes | None
) -> Axes:
    ax = axes(ax)
    parametrization = record.parametrization
    terms = record.terms
    from matplotlib.collections import LineCollection

    lambdas, index, values = _samples(record)
    across = lambdas if x == "lambda" else _array(terms.norm(index, values))
    curves = _array(parametrization.coefficients(index, values))
    term = _array(terms.term[index])
    by_size = np.argsort(-np.abs(_array(values[-1])), kind="stable")
    leading = list(dict.fromkeys(term[by_size].tolist()))[: inputs.count("labels", named, 0)]
    rest = [np.column_stack([across, c]) for c in curves.T[~np.isin(term, leading)]]
    joined = record.interpolation is not Interpolation.NONE or len(lambdas) >= _JOINED
    if joined:
        ax.add_collection(
            LineCollection(rest, colors="0.72", linewidths=0.6, rasterized=len(rest) > 500)
        )
    elif rest:
        ax.plot(*np.concatenate(rest).T, ".", color="0.72", markersize=3)
    tips = []
    for rank, one in enumerate(leading):
        colour = COLOURS[rank % len(COLOURS)]
        own = curves[:, term == one]
        ax.plot(across, own, "-" if joined else "o", color=colour, linewidth=1.5)
        tips.append(
            (
                own[-1, np.abs(own[-1]).argmax()],
                labels.shown(terms.describe(one, parametrization), NAME_WIDTH),
                colour,
            )
        )
    ax.axhline(0, color="0.3", linewidth=0.6)
    marks = across[np.isin(lambdas, knots)]
    ax.vlines(marks, 0, 0.025, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())
    ax.autoscale_view()
    if x == "lambda":
        _lambda_axis(ax, np.array([lambdas[0], *knots, lambdas[-1]]))
    else:
        ax.set(xlabel="norm of the coefficients", xlim=(0, across.max() or 1))
    ax.set_ylabel("coefficient")
    _name_tips(ax, sorted(tips))
    return ax


def _name_tips(ax: Axes, tips: list[tuple[float, str, str]]) -> None:
    """Write names beside the right edge, pushed apart where they would overlap."""
    low, high = ax.get_ylim()
    gap = min(0.05, 1 / max(1, len(tips)))
    heights = np.array([(value - low) / (high - low) for value, _, _ in tips])
    steps = gap * np.arange(len(tips))
    heights = np.minimum(np.maximum.accumulate(heights - steps) + steps, 1 - steps[::-1])
    for height, (_, name, colour) in zip(heights, tips, strict=True):
        ax.text(1.01, height, name, c=colour, size=8, va="center", transform=ax.transAxes, **PLAIN)


def scores(
    lambdas: Tensor,
    values: Tensor,
    errors: Tensor | None,
    name: str,
    marks: Mapping[str, float],
    ax: Axes | None,
) -> Axes:
    ax = axes(ax)
    across = _array(lambdas)
    middle = _array(values)
    ax.plot(across, middle, ".-", color=COLOURS[0], markersize=4, linewidth=1)
    if errors is not None:
        band = middle - _array(errors), middle + _array(errors)
        ax.fill_between(across, *band, color=COLOURS[0], alpha=0.2, linewidth=0)
    for (label, lam), style in zip(marks.items(), ("--", ":"), strict=False):
        ax.axvline(lam, color="0.3", linestyle=style, linewidth=1, label=f"{label}: λ = {lam:.3g}")
    _lambda_axis(ax, across)
    ax.set_ylabel(name, **PLAIN)
    ax.legend(framealpha=0.95, edgecolor="none")
    return ax


def by_size(
    sizes: Tensor,
    values: Tensor,
    name: str,
    chosen: tuple[int, float],
    noun: str,
    ax: Axes | None = None,
    errors: Tensor | None = None,
) -> Axes:
    """A held-out score against the size of the model, with the one that was chosen."""
    ax = axes(ax)
    across = _array(sizes)
    middle = _array(values)
    # Among points of the same size, draw the last one, which has the least shrinkage.
    last = np.array(sorted({size: i for i, size in enumerate(across.tolist())}.items()))[:, 1]
    ax.plot(across[last], middle[last], ".-", color=COLOURS[0], markersize=5, linewidth=1)
    if errors is not None:
        band = (middle - _array(errors))[last], (middle + _array(errors))[last]
        ax.fill_between(across[last], *band, color=COLOURS[0], alpha=0.2, linewidth=0)
    label = f"chosen: {chosen[1]:.3g} with {chosen[0]} {noun}"
    ax.plot(*chosen, "*", color=COLOURS[1], markersize=12, label=label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel=noun, ylabel=f"held-out {name}")
    ax.legend(loc="center right")
    return ax


def frequencies(
    shares: Mapping[str, float], threshold: float, selected: int, ax: Axes | None
) -> Axes:
    """Selection frequencies in decreasing order: as named bars, or as a curve if too many."""
    ax = axes(ax)
    values = np.array(list(shares.values()))
    label = f"{selected} of {len(values)} reach {threshold:g}"
    if selected < MAX_NAMES:
        values = values[: min(MAX_NAMES, max(20, selected + 5))]
        ax.barh(
            range(len(values)),
            values,
            color=[COLOURS[0] if v >= threshold else "0.72" for v in values],
        )
        name_rows(ax, list(shares)[: len(values)])
        ax.axvline(threshold, color="0.3", linestyle="--", linewidth=1, label=label)
        ax.set(xlabel="share of the subsamples", xlim=(0, 1), ylim=(len(values) - 0.4, -0.6))
    else:
        ax.plot(np.arange(1, len(values) + 1), values, color=COLOURS[0])
        ax.axhline(threshold, color="0.3", linestyle="--", linewidth=1, label=label)
        ax.set(xlabel="rank", ylabel="share of the subsamples", ylim=(0, 1.02))
    ax.legend(
        loc="lower right" if selected < MAX_NAMES else "upper right",
        framealpha=0.95,
        edgecolor="none",
    )
    return ax


def boundary(
    parametrization: Parametrization,
    coef: Tensor,
    intercept: Tensor,
    X: inputs.Data,
    y: inputs.Data,
    ax: Axes | None,
) -> Axes:
    if not isinstance(parametrization, LinearParametrization) or parametrization.classes is None:
        raise InputError(
            "plot(X, y) draws the decision boundary of a classifier, and this model is not one; "
            "call plot() without data to draw its coefficients"
        )
    rows = _array(inputs.features("X", X, coef.device).to_dense().T.double())
    if rows.shape[1] != 2:
        raise InputError(f"X has {rows.shape[1]} columns, but a decision boundary needs two")
    ax = axes(ax)
    pad = 0.05 * np.ptp(rows, axis=0)
    classes = parametrization.classes
    mesh = np.meshgrid(*np.linspace(rows.min(0) - pad, rows.max(0) + pad, 200).T)
    score = _array(
        parametrization.score(coef, intercept, np.stack(mesh, 2).reshape(-1, 2))
    ).reshape(200, 200, -1)
    score = np.concatenate([-score, score], 2) if score.shape[2] == 1 else score
    y = inputs.by_row("y", y, inputs.row_labels(X))
    given = np.array(
        [None] * len(rows) if y is None else labels.read("y", y, len(rows)), dtype=object
    )
    for k, label in enumerate(classes):
        colour = COLOURS[k % len(COLOURS)]
        lead = score[..., k] - np.delete(score, k, 2).max(2)
        if lead.min() < 0 < lead.max():
            ax.contourf(*mesh, lead, [0, lead.max()], colors=[colour], alpha=0.12)
            ax.contour(*mesh, lead, [0], colors="0.2", linewidths=1)
        if y is not None:
            ax.scatter(
                rows[given == label, 0],
                rows[given == label, 1],
                s=12,
                color=colour,
                label=f" {labels.shown(str(label), NAME_WIDTH)}"
                if len(classes) <= MAX_NAMES // 4
                else None,
            )
    if y is None:
        ax.scatter(rows[:, 0], rows[:, 1], s=12, color="0.5", label="rows")
    if isinstance(parametrization, KernelParametrization):
        support = _array(parametrization.support(coef)[1])
        label = f"{len(support)} support vectors"
        ax.scatter(
            support[:, 0],
            support[:, 1],
            s=70,
            facecolors="none",
            edgecolors="black",
            linewidths=1,
            label=label,
        )
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=True, framealpha=0.85, fontsize=8).get_texts():
            text.set(**PLAIN)
    across, up = parametrization.names or ("x₀", "x₁")
    ax.set_xlabel(labels.shown(across), **PLAIN)
    ax.set_ylabel(labels.shown(up, 45), **PLAIN)
    return ax


def history(
    epochs: Sequence[int], chosen: Sequence[Sequence[str]], noun: str, ax: Axes | None
) -> Axes:
    """Which terms were selected at each epoch. Those selected most often are at the top."""
    ax = axes(ax)
    sets = [set(names) for names in chosen]
    names = list(dict.fromkeys(name for names in chosen for name in names))
    names.sort(key=lambda name: -sum(name in kept for kept in sets))
    table = np.array(
        [[name in kept for kept in sets] for name in names] or [[False] * len(sets)], float
    )
    ax.imshow(table, aspect="auto", cmap="Blues", vmin=0, vmax=1.3, interpolation="nearest")
    stride = math.ceil(len(epochs) / 12)
    ax.set_xticks(range(0, len(epochs), stride), [str(epoch) for epoch in epochs[::stride]])
    stride = math.ceil(len(names) / MAX_NAMES) or 1
    shown = [labels.shown(name, NAME_WIDTH) for name in names[::stride]]
    ax.set_yticks(range(0, len(names), stride), shown, size=min(8, 240 / (len(shown) + 1)), **PLAIN)
    some = f" ({len(shown)} of {len(names)} named)" if stride > 1 else ""
    ax.set(xlabel="epoch", ylabel=f"{noun}{some}", title="Blue: in the selected model")
    return ax
