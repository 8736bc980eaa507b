"""A regularization path: an immutable result that knows nothing of how it was traced."""

from __future__ import annotations

import os
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from . import curve, inputs, plots, selection, storage
from .errors import InputError, Stop
from .nodes import Node, Record
from .problem import Problem
from .solution import Solution, working

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Event:
    """A feature, group or edge enters or leaves just below `lam`; on a grid, by `lam`.

    `index` is a feature's number, (output, feature), a group's label or an edge (i, j).
    """

    lam: float
    kind: Literal["enter", "leave"]
    index: Any
    name: str


class Path:
    """The solution at every λ from the first knot down to the end. `torchpath.trace` makes one."""

    def __init__(self, record: Record, problem: Problem | None) -> None:
        self._record, self._problem = record, problem
        self._nodes, self._readout, self._units = record.nodes, record.readout, record.units

    @property
    def stop(self) -> Stop:
        """Why the path ends where it does."""
        return self._record.stop

    @cached_property
    def _lambdas(self) -> tuple[float, ...]:
        if self._record.grid is not None:
            return self._record.grid
        knots = [node.lam for node in self._nodes if node.knot]
        return tuple(dict.fromkeys([*knots, self._nodes[-1].lam]))

    @property
    def lambdas(self) -> Tensor:
        """The knots and the end, or the grid, in decreasing order."""
        return self._nodes[0].values.new_tensor(self._lambdas)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """Every entry and exit, in order."""
        events, before = [], self._units.of(self._nodes[0].support())
        for node in self._nodes:
            after = self._units.of(node.index)
            for unit in [*sorted(before - after), *sorted(after - before)]:
                index = self._units.index(unit, self._readout)
                name = self._units.describe(unit, self._readout)
                events.append(Event(node.lam, "enter" if unit in after else "leave", index, name))
            before = after
        return tuple(events)

    def _solution(self, node: Node) -> Solution:
        return Solution(node, self._readout, self._units, self._problem)

    def at(self, lam: float | Tensor) -> Solution:
        """The solution at any λ down to the end. Where it jumps, the one just above the jump."""
        lam, end = inputs.number("lam", lam), self._nodes[-1].lam
        if lam < end * (1 - 1e-14):
            further = "continue it with tp.trace(loss, start=path, lambda_min=…)"
            raise InputError(
                f"lam = {lam:g} is below the end of the path at {end:g} ({self.stop.value})"
                + (f"; {further}" if self.stop.resumable else "")
            )
        with working(self._problem):
            return self._solution(self._node_at(max(lam, end)))

    def _node_at(self, lam: float) -> Node:
        i = bisect_left(self._nodes, -lam, key=lambda node: -node.lam)
        lower, problem, shape = self._nodes[i], self._problem, self._record.shape
        if lam == lower.lam:
            return problem.polished(lower) if problem and shape == "curved" else lower
        if i == 0 or shape == "steps":
            return replace(lower, lam=lam)
        upper = self._nodes[i - 1]
        if shape == "grid":
            if problem is None:
                raise InputError(
                    f"lam = {lam:g} is between the points of a saved grid, where unrecorded knots "
                    "lie; use a value in path.lambdas, or load the path with loss="
                )
            return problem.minimum(lam, upper)
        values = curve.interpolate(upper, lower, lam)
        if shape == "curved" and problem is not None and len(upper.index):
            return problem.between(upper, lam, values)
        return Node(lam, upper.index, values, upper.direction)

    def at_norm(self, norm: float | Tensor) -> Solution:
        """The first solution whose Σ weight·|β| (or Σ weight·‖β_g‖) is `norm`.

        Like the penalty, this measures standardized coefficients if the loss standardizes.
        """
        norm = inputs.number("norm", norm)
        norms = [self._norm(node) for node in self._nodes]
        i = next((i for i, value in enumerate(norms) if value >= norm * (1 - 1e-14)), None)
        if i is None and self.stop is not Stop.COMPLETE:
            raise InputError(
                f"norm = {norm:g} is beyond the {norms[-1]:g} at the end of the path "
                f"({self.stop.value}); trace it further, if that reason allows"
            )
        if not i:  # A bound that does not bind leaves the unpenalised fit.
            return self._solution(self._nodes[-1 if i is None else 0])
        upper, lower = self._nodes[i - 1], self._nodes[i]
        ends = torch.stack([node.dense(self._readout.size) for node in (upper, lower)])

        def between(share: float) -> Node:
            lam = max(lower.lam, upper.lam + share * (lower.lam - upper.lam))
            if self._record.shape in ("linear", "steps") or upper.lam == lower.lam:
                return Node.of(
                    lam,
                    torch.lerp(ends[0], ends[1], share),
                    lower.kkt if upper.lam == lam else None,
                )
            return self._node_at(lam)

        with working(self._problem):
            gaps = norms[i - 1] - norm, norms[i] - norm
            share = curve.root(lambda s: self._norm(between(s)) - norm, *gaps, 1e-12 * norm)
            return self._solution(between(share))

    def _norm(self, node: Node) -> float:
        return float(self._units.norm(node.index, node.values))

    @cached_property
    def _points(self) -> list[Node]:
        """The solution at each of `lambdas`."""
        with working(self._problem):
            return [self._node_at(lam) for lam in self._lambdas]

    @cached_property
    def _values(self) -> tuple[float, ...]:
        """The mean loss at each of `lambdas`."""
        if self._problem is None:
            return self._record.values
        points = self._points
        with working(self._problem):
            return tuple(self._problem.value(node) for node in points)

    def _size(self, node: Node) -> int:
        return len(self._units.of(node.support()))

    @property
    def sizes(self) -> Tensor:
        """The number of nonzero features, groups or edges at each of `lambdas`."""
        return self._nodes[0].index.new_tensor([self._size(node) for node in self._points])

    def with_size(self, size: int) -> Solution:
        """The best-fitting model on the path with `size` nonzero features, groups or edges.

        The fit improves as λ falls, so that is the last such model. If a feature leaves at its end,
        it is the model a thousandth of the segment before.
        """
        size, shape = inputs.count("size", size, 0), self._record.shape
        for upper, lower in reversed(list(pairwise([self._nodes[0], *self._nodes]))):
            if self._size(lower) == size:
                return self.at(lower.lam) if shape == "curved" else self._solution(lower)
            if shape in ("linear", "curved") and len(self._units.of(upper.index)) == size:
                solution = self.at(lower.lam + 1e-3 * (upper.lam - lower.lam))
                if len(solution.active) == size:
                    return solution
        sizes = sorted({self._size(node) for node in self._nodes})
        near = sorted(sorted(sizes, key=lambda other: abs(other - size))[:2])
        raise InputError(f"no model on this path has size {size}; the nearest sizes are {near}")

    def criterion(self, name: str = "bic", gamma: float = 0.5) -> Tensor:
        """ "aic", "bic" or "ebic" (with weight `gamma`) at each of `lambdas`. Lower is better."""
        sample, unit = self._record.sample, self._units.unit
        if sample is None:
            raise InputError(
                "an information criterion needs a likelihood: pass n_samples= to tp.Loss.__init__"
            )
        df = torch.stack([(unit[node.support()] >= 0).sum() for node in self._points]).double()
        candidates = int(((unit >= 0) & self._units.weights.isfinite()).sum())
        return selection.scores(name, df.new_tensor(self._values), df, candidates, sample, gamma)

    def select(self, criterion: str = "bic", gamma: float = 0.5) -> Solution:
        """The solution, among those at `lambdas`, with the lowest `criterion`."""
        return self._solution(self._points[int(self.criterion(criterion, gamma).argmin())])

    def _with_slopes(self, accuracy: float) -> tuple[Node, ...]:
        if self._record.shape != "curved" or self._problem is None:
            return self._nodes
        with working(self._problem):
            return tuple(curve.cubics(self._problem, self._nodes, accuracy))

    def _detached(self) -> Path:
        """This path without its loss, as it would be after saving and loading."""
        if self._problem is None:
            return self
        listed = {node.lam: node for node in self._points}
        nodes = list(self._with_slopes(1e-7))
        with working(self._problem):
            for i, node in enumerate(nodes):
                if node.lam in listed and node.kkt is None:
                    nodes[i] = replace(node, kkt=self._problem.kkt(node))
        readout = self._readout.reduced(torch.cat([node.index for node in nodes]).unique())
        record = replace(self._record, nodes=tuple(nodes), readout=readout, values=self._values)
        return Path(record, None)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the path, without its training data, for `torchpath.load`."""
        storage.write(self._detached()._record, file)

    def plot(self, x: str = "lambda", *, labels: int = 8, ax: Axes | None = None) -> Axes:
        """Draw the coefficients against "lambda" or "norm", and name the leading `labels`."""
        inputs.choice("x", x, ("lambda", "norm"))
        record = replace(self._record, nodes=self._with_slopes(1e-3))
        return plots.coefficients(record, [event.lam for event in self.events], x, labels, ax)

    def plot_criterion(self, name: str = "bic", *, ax: Axes | None = None) -> Axes:
        """Draw an information criterion against λ, with its minimum marked."""
        scores = self.criterion(name)
        best = {"minimum": self._lambdas[int(scores.argmin())]}
        return plots.scores(self.lambdas, scores, None, name.upper(), best, ax)

    def __repr__(self) -> str:
        kind = "points" if self._record.grid is not None else "knots and end"
        lines = [
            f"{self._units.name} path: λ from {self._lambdas[0]:.6g} to {self._lambdas[-1]:.6g} "
            f"({len(self._lambdas)} {kind}), {len(self.events)} events",
            f"ends with {self._size(self._nodes[-1])} {self._units.noun(self._readout)}: "
            f"{self.stop.value}",
        ]
        rows = [f"  {event.lam:<12.6g} {event.kind:<6} {event.name}" for event in self.events]
        if len(rows) > 16:
            rows[10:-5] = [f"  … {len(rows) - 15} more"]
        return "\n".join(lines + rows)
