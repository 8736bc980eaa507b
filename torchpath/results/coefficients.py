"""The nonzero coefficients of one model, as a table or a figure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs.labels import shown
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.parametrization import LinearParametrization, Parametrization
from ..penalties.base import Terms
from ..solvers.nodes import Node
from .plots import COLOURS, MAX_NAMES, NAME_WIDTH, PLAIN, axes, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELLED_COLUMNS = 10
"""With more outputs, the cells of a heat map are too narrow to show their values."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A sparse table of features by outputs. In a graph, each edge counts as a feature."""

    names: list[str]
    """The names of the features that have a nonzero coefficient."""
    outputs: list[Any]
    """The label of each output. It is empty if there is only one."""
    classes: list[Any] | None
    row: np.ndarray
    """For each nonzero coefficient, its position in `names`."""
    column: np.ndarray
    """For each nonzero coefficient, its position in `outputs`."""
    values: np.ndarray
    """The coefficients in the units of the data."""
    penalised: np.ndarray
    """The coefficients as the penalty sees them: standardized, if the loss standardizes."""
    groups: list[Any] | None
    """The group of each coefficient, if the penalty was given groups."""

    @classmethod
    def of(cls, node: Node, model: Parametrization, terms: Terms) -> Coefficients:
        index = node.support().sort().values
        index = index[terms.term[index] >= 0]
        penalised = node.on(index).detach()
        values = model.coefficients(index, penalised).detach()

        count = model.outputs if isinstance(model, LinearParametrization) else 1
        classes = getattr(model, "classes", None)
        feature, column = np.divmod(index.cpu().numpy(), count)
        features, row = np.unique(feature, return_inverse=True)
        name = model.name if isinstance(model, GraphParametrization) else model.feature_name

        groups = None
        if terms.arguments.get("groups") is not None:
            groups = [terms.index(term, model) for term in terms.term[index].tolist()]
        return cls(
            names=[name(feature) for feature in features.tolist()],
            outputs=list(classes or range(count)) if count > 1 else [],
            classes=classes,
            row=row,
            column=column,
            values=values.cpu().numpy(),
            penalised=penalised.cpu().numpy(),
            groups=groups,
        )

    def frame(self) -> Any:
        """A pandas frame with one row for each nonzero coefficient, ordered by output."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas; install it, or use solution.coef") from error

        columns: dict[str, Any] = {}
        if self.outputs:
            columns["output"] = [self.outputs[k] for k in self.column]
        if self.groups is not None:
            columns["group"] = self.groups
        columns["term"] = [self.names[j] for j in self.row]
        columns["coef"] = self.values

        order = np.argsort(self.column, kind="stable")
        return pandas.DataFrame(columns).iloc[order].reset_index(drop=True)

    def draw(self, title: str, ax: Axes | None) -> Axes:
        """A bar chart for one output, or a heat map for several."""
        ax = axes(ax)
        rows = self._largest_rows()
        if len(rows) < len(self.names):
            title += f" (the {len(rows)} largest of {len(self.names)} features)"
        ax.set_title(title, size=10)

        # Only the rows that are drawn are made dense, as there may be thousands of outputs.
        place = np.full(len(self.names), -1)
        place[rows] = np.arange(len(rows))
        drawn = place[self.row] >= 0
        table = np.zeros((len(rows), len(self.outputs) or 1))
        table[place[self.row[drawn]], self.column[drawn]] = self.values[drawn]

        if self.outputs and len(rows):
            order = np.argsort(np.abs(table).argmax(1), kind="stable")
            _heat_map(ax, table[order], self.outputs)
            ax.set_xlabel("class" if self.classes else "output")
        else:
            order = np.argsort(-table[:, 0], kind="stable")
            _bars(ax, table[order, 0])
            ax.set_xlabel(self._bar_axis_label(), **PLAIN)
        name_rows(ax, [self.names[j] for j in rows[order]])
        return ax

    def _bar_axis_label(self) -> str:
        if self.outputs or not self.classes:
            return "coefficient"
        return f"coefficient (positive favours {shown(str(self.classes[-1]), NAME_WIDTH)})"

    def _largest_rows(self) -> np.ndarray:
        """As many features as can be named. Raw coefficients would rank them by their units."""
        norms = np.bincount(self.row, self.penalised**2, minlength=len(self.names))
        return np.argsort(-norms, kind="stable")[:MAX_NAMES]


def _bars(ax: Axes, values: np.ndarray) -> None:
    colours = [COLOURS[int(value < 0)] for value in values]
    bars = ax.barh(range(len(values)), values, color=colours)

    # A column in large units has a bar too short to see, so each bar also shows its value.
    ax.bar_label(bars, fmt="%.3g", padding=2, size=min(8, 240 / (len(values) + 1)))
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.margins(x=0.25)  # Room for a label as long as "-3.18e+03".
    ax.set_ylim(max(1, len(values)) - 0.4, -0.6)
    if not len(values):
        ax.set_xlim(-1, 1)


def _heat_map(ax: Axes, table: np.ndarray, outputs: list[Any]) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    # Zero is left blank and the middle of the scale is grey, so a small weight stays visible.
    scale = LinearSegmentedColormap.from_list("sign", [COLOURS[1], "0.9", COLOURS[5]])
    limit = np.abs(table).max()
    nonzero = np.ma.masked_equal(table, 0)
    image = ax.imshow(nonzero, scale, aspect="auto", interpolation="none", vmin=-limit, vmax=limit)
    ax.figure.colorbar(image, ax=ax, label="coefficient")

    if len(outputs) <= _MAX_LABELLED_COLUMNS:
        for row, column in zip(*table.nonzero(), strict=True):
            ax.text(column, row, f"{table[row, column]:.2g}", size=6, ha="center", va="center")

    stride = math.ceil(len(outputs) / MAX_NAMES)
    names = [shown(str(output), NAME_WIDTH) for output in outputs[::stride]]
    crowded = len(names) * max(map(len, names)) > MAX_NAMES
    ticks = range(0, len(outputs), stride)
    ax.set_xticks(ticks, names, size=8, rotation=90 if crowded else 0, **PLAIN)
