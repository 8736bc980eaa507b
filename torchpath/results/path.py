"""A regularization path: an immutable result, independent of the method that traced it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError, Stop
from ..inputs.labels import shown
from ..penalties.base import Penalty
from ..runtime.state import full_precision
from ..runtime.transfer import Device, Transfer
from ..solvers.grid import ACCURACY
from ..solvers.minima import with_size
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from . import criteria, frames, pickling, plots, storage
from .curve import Curve
from .interpolation import root
from .record import Interpolation, Record, Statistics
from .solution import Solution, working

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Event:
    """A change in the set of active terms along a path.

    Attributes:
        lam: the λ of the change, which takes effect just below this value. On a grid, it is the
            first grid point at which the change is visible.
        kind: "enter" if the term becomes nonzero, and "leave" if it becomes zero. "bound" if a
            coefficient reaches a nonzero bound, and "unbound" if it moves away from that bound.
        index: the term: a feature's number, a pair (output, feature), a group's label or an
            edge (i, j).
        name: the name of the term.
    """

    lam: float
    kind: Literal["enter", "leave", "bound", "unbound"]
    index: Any
    name: str


class Path:
    """A regularization path: the solutions for all λ in a range. `torchpath.trace` returns one.

    A knot is a value of λ at which a term becomes active or inactive. The path starts at the first
    knot, above which all penalised coefficients are zero, and continues to smaller λ.
    """

    def __init__(self, record: Record, problem: Problem | None) -> None:
        self._record = record
        self._problem = problem
        self._curve = Curve(record, problem)
        self._nodes = record.nodes
        self._parametrization = record.parametrization
        self._terms = record.terms

    @property
    def stop(self) -> Stop:
        """The reason why the path ended."""
        return self._record.stop

    @property
    def statistics(self) -> Statistics:
        """The work that tracing took: segments, iterations, passes over the data and seconds."""
        return self._record.statistics

    @property
    def lambdas(self) -> Tensor:
        """The λ of each knot and of the end, or the points of the grid, in decreasing order."""
        return self._nodes[0].values.new_tensor(self._curve.lambdas)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """All the events on the path, in order of decreasing λ."""
        events = []
        terms = self._terms
        active = terms.of(self._nodes[0].support())
        held = terms.at_bounds(self._nodes[0])
        for node in self._nodes:
            now_active = terms.of(node.index)
            now_held = terms.at_bounds(node)
            changes: dict[Any, frozenset[int]] = {
                "unbound": held - now_held,
                "leave": active - now_active,
                "enter": now_active - active,
                "bound": now_held - held,
            }
            for kind, changed in changes.items():
                for term in sorted(changed):
                    index = terms.index(term, self._parametrization)
                    name = terms.describe(term, self._parametrization)
                    events.append(Event(node.lam, kind, index, name))
            active = now_active
            held = now_held
        return tuple(events)

    def at(self, lam: float | Tensor) -> Solution:
        """The solution at `lam`, which may be any value at or above the end of the path.

        If the solution jumps at `lam`, the result is the solution just above the jump.
        """
        lam = inputs.number("lam", lam)
        end = self._nodes[-1].lam
        if lam < end * (1 - 1e-14):
            grid = self._record.interpolation is Interpolation.NONE
            end_at = "lambdas=[…]" if grid else "lambda_min=…"
            further = f"continue it with tp.trace(loss, start=path, {end_at})"
            raise InputError(
                f"lam = {lam:g} is below the end of the path at {end:g} ({self._record.reason})"
                + (f"; {further}" if self.stop.resumable else "")
            )
        with working(self._problem):
            return self._curve.solution(self._curve.at(max(lam, end)))

    def at_norm(self, norm: float | Tensor) -> Solution:
        """The first solution whose weighted norm, Σ weight·|β| or Σ weight·‖β_g‖, equals `norm`.

        If the loss standardizes, the norm is that of the standardized coefficients.
        """
        norm = inputs.number("norm", norm)
        norms = [self._curve.norm(node) for node in self._nodes]
        i = next((i for i, value in enumerate(norms) if value >= norm * (1 - 1e-14)), None)
        if i is None and self.stop is not Stop.COMPLETE:
            raise InputError(
                f"norm = {norm:g} is beyond the {norms[-1]:g} at the end of the path "
                f"({self._record.reason}); if possible, trace the path further"
            )
        if not i:  # If the path never reaches this norm, the answer is the unpenalised fit.
            return self._curve.solution(self._nodes[-1 if i is None else 0])
        upper = self._nodes[i - 1]
        lower = self._nodes[i]
        ends = torch.stack([node.dense(self._parametrization.size) for node in (upper, lower)])

        def between(share: float) -> Node:
            lam = max(lower.lam, upper.lam + share * (lower.lam - upper.lam))
            if (
                self._record.interpolation in (Interpolation.LINEAR, Interpolation.CONSTANT)
                or upper.lam == lower.lam
            ):
                return Node.of(
                    lam,
                    torch.lerp(ends[0], ends[1], share),
                    lower.kkt if upper.lam == lam else None,
                )
            return self._curve.at(lam)

        with working(self._problem):
            gaps = norms[i - 1] - norm, norms[i] - norm
            share = root(lambda s: self._curve.norm(between(s)) - norm, *gaps, 1e-12 * norm)
            return self._curve.solution(between(share))

    @property
    def sizes(self) -> Tensor:
        """The number of nonzero features, groups or edges at each of `lambdas`."""
        return self._nodes[0].index.new_tensor(
            [self._curve.size(node) for node in self._curve.points]
        )

    def with_size(self, size: int) -> Solution:
        """The best-fitting model on the path with `size` nonzero features, groups or edges.

        The training loss decreases with λ, so this is the last model of that size. If a feature
        leaves at the end of that segment, the model is taken 0.1% of the segment earlier. On a
        grid, the method searches between the grid points for a λ with that size. If two terms enter
        at the same λ and skip the size, the result is the nearest smaller model.
        """
        size = inputs.count("size", size, 0)
        between = self._record.interpolation
        curve = self._curve
        sizes = [curve.size(node) for node in self._nodes]
        skipped = None
        for i in reversed(range(len(sizes))):
            upper = self._nodes[max(0, i - 1)]
            lower = self._nodes[i]
            if sizes[i] == size:
                if between is Interpolation.NONE and self._problem and sizes[i + 1 :] > [size]:
                    return self._searched(size, lower, self._nodes[i + 1])
                return self._at_node(lower)
            if between.continuous and len(self._terms.of(upper.index)) == size:
                solution = self.at(lower.lam + 1e-3 * (upper.lam - lower.lam))
                if len(solution.active) == size:
                    return solution
            if skipped is None and i and sizes[i - 1] < size < sizes[i]:
                skipped = upper, lower
        return self._with_size_between(size, sizes, skipped)

    def _with_size_between(
        self, size: int, sizes: list[int], skipped: tuple[Node, Node] | None
    ) -> Solution:
        """The model for a size that no node has. `skipped` are the nodes around it, if any."""
        if (
            skipped is None
            and self.stop is Stop.MAX_ACTIVE
            and sizes[-1] < size <= self._record.budget
        ):
            return self._at_node(self._nodes[-1])
        if skipped is None:
            near = sorted(sorted(set(sizes), key=lambda other: abs(other - size))[:2])
            raise InputError(f"no model on this path has size {size}; the nearest sizes are {near}")
        if self._record.interpolation is not Interpolation.NONE:
            return self._at_node(skipped[0])
        if self._problem is None:
            raise InputError(
                f"size {size} lies between the points of a saved grid; load the path with loss="
            )
        return self._searched(size, *skipped)

    def _searched(self, size: int, upper: Node, lower: Node) -> Solution:
        assert self._problem is not None
        with working(self._problem):
            node, _ = with_size(self._problem, size, upper, ACCURACY, lower.lam)
            return self._curve.solution(node)

    def _at_node(self, node: Node) -> Solution:
        curved = self._record.interpolation is Interpolation.CURVED
        return self.at(node.lam) if curved else self._curve.solution(node)

    def criterion(self, name: str = "bic", gamma: float = 0.5) -> Tensor:
        """An information criterion at each of `lambdas`. Lower is better.

        Args:
            name: "aic", "bic" or "ebic" (the extended BIC).
            gamma: the weight, from 0 to 1, of the extra term of the extended BIC.
        """
        sample = self._record.sample
        term = self._terms.term
        if sample is None:
            raise InputError(
                "an information criterion needs a likelihood: pass n_samples= to tp.Loss.__init__"
            )
        if self.stop is Stop.UNBOUNDED or (self._problem and self._problem.objective.indefinite):
            warnings.warn(
                "the covariance S is indefinite, so the likelihood is unbounded and a criterion "
                "favours the end of the path; choose by size, or make S positive semidefinite",
                stacklevel=2,
            )
        df = torch.stack(
            [(term[node.support()] >= 0).sum() for node in self._curve.points]
        ).double()
        count = int(criteria.candidates(self._record).sum())
        choices = self._parametrization.log_choices(count)
        values = df.new_tensor(self._curve.values)
        return criteria.scores(name, values, df, count, choices, sample, gamma)

    def select(self, criterion: str = "bic", gamma: float = 0.5) -> Solution:
        """The solution with the lowest information criterion, among those at `lambdas`.

        The arguments are those of `criterion`. If the best point is the last one of a grid with the
        default end, a better model may lie beyond it, and the method warns.
        """
        scores = self.criterion(criterion, gamma)
        if self._record.default_end:
            advice = "trace it with a smaller lambda_min_ratio"
            criteria.warn_at_the_edge(criterion, scores, self._curve, advice)
        return self._curve.solution(self._curve.points[int(scores.argmin())])

    def _solutions(self, lambdas: inputs.Data, entries: int) -> Iterator[Solution]:
        """The solutions at some λ, after checking that `entries` values for each fit in memory."""
        values = self._curve.lambdas
        if lambdas is not None:
            values = tuple(inputs.dense("lambdas", lambdas, torch.device("cpu")).view(-1).tolist())
        if not values:
            raise InputError("lambdas is empty; give at least one λ")
        advice = "pass fewer lambdas=, or loop over path.at(lam)"
        inputs.require_memory("the result", (len(values), entries), 24, self.lambdas.device, advice)
        return (
            map(self._curve.solution, self._curve.points)
            if lambdas is None
            else map(self.at, values)
        )

    def coefs(self, lambdas: inputs.Data = None) -> Tensor:
        """The coefficients at each λ, stacked on the first axis. By default, at `self.lambdas`."""
        entries = self._curve.solution(self._nodes[0]).coef.numel()
        return torch.stack([solution.coef for solution in self._solutions(lambdas, entries)])

    def predict(
        self, X: inputs.Data, lambdas: inputs.Data = None, *, offset: inputs.Data = None
    ) -> Any:
        """The predictions at each λ, stacked on the first axis. By default, at `self.lambdas`."""
        entries = math.prod(self._curve.solution(self._nodes[0]).predict(X, offset).shape)
        parts = [solution.predict(X, offset) for solution in self._solutions(lambdas, entries)]
        return torch.stack(parts) if isinstance(parts[0], Tensor) else np.stack(parts)

    def to_frame(self, lambdas: inputs.Data = None) -> Any:
        """The coefficients as a pandas data frame, with a row per λ and a column per feature.

        With several outputs, the columns are pairs (output, feature). A kernel model or a graph has
        columns only for the support vectors or edges that are active in some row.
        """
        return frames.coefficients(self._solutions(lambdas, self._parametrization.size))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Save the path without its training data. `torchpath.load` reads the file."""
        storage.write(self._curve.detached(), file)

    def to(self, device: Device) -> Path:
        """Return this path on `device`, with any training data."""
        return moved_path(self, Transfer(device, (Penalty,)))

    def plot(self, x: str = "lambda", *, labels: int = 8, ax: Axes | None = None) -> Axes:
        """Draw the coefficients along the path.

        Args:
            x: the horizontal axis: "lambda", or "norm" for the norm of the coefficients.
            labels: how many terms to name. Those that are largest at the end of the path are named,
                measured on the standardized scale if the loss standardizes.
            ax: the matplotlib axes to draw on. By default a new figure is created.
        """
        inputs.choice("x", x, ("lambda", "norm"))
        record = replace(self._record, nodes=self._curve.drawn())
        return plots.coefficients(record, [event.lam for event in self.events], x, labels, ax)

    def plot_criterion(self, name: str = "bic", *, ax: Axes | None = None) -> Axes:
        """Draw an information criterion against λ, with its minimum marked."""
        scores = self.criterion(name)
        best = {"minimum": self._curve.lambdas[int(scores.argmin())]}
        return plots.scores(self.lambdas, scores, None, name.upper(), best, ax)

    def __getstate__(self) -> dict[str, Any]:
        if self._problem is not None and self._problem.objective.shards:
            return pickling.state(self._curve.detached(), None)
        return pickling.state(self._record, self._problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Path.__init__(self, *pickling.restored(state))

    def __repr__(self) -> str:
        kind = "points" if self._record.grid is not None else "knots and end"
        curve = self._curve
        noun = self._terms.noun(self._parametrization)
        lines = [
            f"{self._terms.name} path: λ from {curve.lambdas[0]:.6g} to {curve.lambdas[-1]:.6g} "
            f"({len(curve.lambdas)} {kind}), {len(self.events)} events",
            f"ends with {curve.size(self._nodes[-1])} {noun}: {self._record.reason}",
        ]
        rows = [
            f"  {event.lam:<12.6g} {event.kind:<6} {shown(event.name)}" for event in self.events
        ]
        if len(rows) > 16:
            rows[10:-5] = [f"  … {len(rows) - 15} more"]
        return "\n".join(lines + rows)


@full_precision()
def moved_path(path: Path, transfer: Transfer) -> Path:
    """The path on the device of `transfer`. It is rebuilt from its pickled state."""
    if path.lambdas.device == transfer.device:
        return path
    twin = Path.__new__(Path)
    twin.__setstate__(transfer(path.__getstate__()))
    return twin


def curve_of(path: Path) -> Curve:
    """The internal curve of a path, for use within the library."""
    return path._curve
