"""A graphical model as a networkx graph, and its picture."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..inputs.labels import shown
from ..linalg import draws
from .plots import COLOURS, PLAIN, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from networkx import Graph

_BY_DISTANCE = 400
"""The largest component that gets the Kamada–Kawai layout, whose cost is cubic in its size."""
_ASPECT = 1.6
_NAME_WIDTH = 20
_NAMED = 80


def network(correlations: Tensor, edges: list[Any], names: list[str] | None) -> Graph:
    import networkx

    nodes = names or range(len(correlations))
    strength = correlations.detach().cpu().numpy()
    if len(set(nodes)) < len(nodes):
        raise InputError("two columns have one name, but each node needs its own; rename them")
    graph = networkx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_weighted_edges_from((nodes[i], nodes[j], float(strength[i, j])) for i, j in edges)
    return graph


def layout(graph: Graph, earlier: Mapping[Any, Any] | None = None) -> dict[Any, np.ndarray]:
    """A position for each variable that has an edge. Those in `earlier` keep theirs."""
    import networkx

    joined = networkx.Graph()  # Without weights, since a negative one would repel.
    joined.add_nodes_from(node for node, degree in graph.degree if degree)
    joined.add_edges_from(graph.edges)
    places = {node: _point(node, place) for node, place in (earlier or {}).items()}
    new = [node for node in joined if node not in places]
    if not places:
        return _layout(joined)
    if not new:
        return places

    # A variable that has lost its edges may regain them, so its position stays reserved.
    joined.add_nodes_from(places)
    points = np.array(list(places.values()))
    extent = float(np.ptp(points, axis=0).max()) or 1.0
    starts = points.min(0) + extent * draws.generator().random((len(new), 2))
    spacing = extent / math.sqrt(len(joined))
    start = places | dict(zip(new, starts, strict=True))
    found = networkx.spring_layout(joined, k=spacing, pos=start, fixed=list(places), seed=0)

    # No spring connects a new component to the others, so clip it to keep it in the figure.
    bounds = points.min(0) - spacing, points.max(0) + spacing
    return places | {node: np.clip(found[node], *bounds) for node in new}


def _point(node: Any, place: Any) -> np.ndarray:
    point = np.asarray(place, float)
    if point.shape != (2,) or not np.isfinite(point).all():
        raise InputError(f"positions[{node!r}] must be a pair of numbers (x, y), not {place!r}")
    return point


def _layout(graph: Graph) -> dict[Any, np.ndarray]:
    """Lay out each component at the same density, and pack them in rows by decreasing size."""
    import networkx

    order = {node: i for i, node in enumerate(graph)}
    parts = []
    for nodes in sorted(networkx.connected_components(graph), key=len, reverse=True):
        part = networkx.Graph()  # In a fixed order, so that the picture is always the same.
        part.add_nodes_from(sorted(nodes, key=order.__getitem__))
        part.add_edges_from(graph.edges(list(part)))
        start = (
            networkx.kamada_kawai_layout(part)
            if len(part) <= _BY_DISTANCE
            else networkx.spring_layout(part, seed=0)
        )
        points = np.array(list(start.values()))
        points = (points - points.mean(0)) @ np.linalg.svd(points - points.mean(0), False)[2].T
        points *= math.sqrt(len(part)) / (np.ptp(points[:, 0]) or 1.0)
        parts.append((list(start), points - points.min(0)))
    boxes = [np.ptp(points, axis=0) + 1 for _, points in parts]
    width = math.sqrt(_ASPECT * sum(box.prod() for box in boxes)) * 1.1
    places = dict[Any, np.ndarray]()
    left = 0.0
    top = 0.0
    height = 0.0
    for (nodes, points), box in zip(parts, boxes, strict=True):
        if left and left + box[0] > width:
            left = 0.0
            top = top - height
            height = 0.0
        places |= dict(zip(nodes, points * [1, -1] + [left, top], strict=True))
        left = left + box[0]
        height = max(height, box[1])
    return places


def draw(
    graph: Graph, lam: float, ax: Axes | None, positions: Mapping[Any, Any] | None = None
) -> Axes:
    """Colour shows an edge's sign, and width its strength. Variables with no edge are counted."""
    ax = axes(ax)
    from matplotlib.collections import LineCollection

    joined = graph.copy()
    joined.remove_nodes_from([node for node, degree in graph.degree if not degree])
    if positions and not any(node in graph for node in positions):
        raise InputError("positions names no variable; its keys are the nodes of to_networkx()")
    known = layout(graph, positions)
    places = {node: known[node] for node in joined}
    edges = sorted(graph.edges(data="weight"), key=lambda e: abs(e[2]))
    weights = np.array([w for *_, w in edges])
    points = np.reshape(list(places.values()), (-1, 2))
    strongest = np.abs(weights).max(initial=0.0)
    thickest = 3.5 if len(edges) <= 200 else 2.0
    share = np.abs(weights) / (strongest or 1.0)
    lines = LineCollection(
        [(places[a], places[b]) for a, b, _ in edges],
        colors=[COLOURS[int(weight < 0)] for weight in weights],
        linewidths=thickest * (0.12 + 0.88 * share),
        alpha=0.35 + 0.55 * share if edges else None,
    )
    ax.add_collection(lines)
    ax.update_datalim(np.reshape(list(known.values()), (-1, 2)))
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=min(30, 1500 / (len(points) + 1)),
        color="0.2",
        zorder=3,
        linewidths=0,
    )
    for colour, sign in zip(COLOURS, "+−", strict=False):
        ax.plot([], [], color=colour, linewidth=thickest, label=f"{sign}{strongest:.2f}")
    where = f" at λ = {lam:.3g}" if lam else ""
    title = f"{len(edges)} edges{where}, by partial correlation"
    if len(graph) > len(joined):
        title += f"; {len(graph) - len(joined)} variables have none"
    style: dict[str, Any] = {"frameon": False, "ncols": 2, "fontsize": 8, "title_fontsize": 8}
    ax.legend(title=title, loc="upper center", bbox_to_anchor=(0.5, 0), **style)
    ax.margins(0.1, 0.06)
    ax.set_axis_off()
    _name(ax, {node: places[node] for node in sorted(joined, key=joined.degree, reverse=True)})
    return ax


def _name(ax: Axes, places: dict[Any, np.ndarray]) -> None:
    """Label each variable above or below its point, unless that would cover another label.

    The boxes have a margin, since the figure's layout may still shrink the axes.
    """
    ax.autoscale_view()
    size = 8 if len(places) <= 40 else 6
    taken = np.zeros((0, 4))
    pixels = size * ax.figure.dpi / 72
    backing = {"fc": "white", "lw": 0, "alpha": 0.7, "pad": 0.4}
    for node, place in list(places.items())[:_NAMED]:
        name = shown(str(node), _NAME_WIDTH)
        half = pixels * np.array([0.4 * len(name) + 0.2, 0.6])
        for side in (1, -1):
            centre = ax.transData.transform(place) + np.array([0, side * pixels])
            if not (np.abs(taken[:, :2] - centre) < taken[:, 2:] + half).all(1).any():
                taken = np.vstack([taken, [*centre, *half]])
                style = {"size": size, "ha": "center", "va": "center", "bbox": backing, **PLAIN}
                ax.annotate(
                    name, tuple(place), (0, side * size), textcoords="offset points", **style
                )
                break
