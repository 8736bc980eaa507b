"""A regularization path: an immutable result that knows nothing of how it was traced."""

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
    """A feature, group or edge enters or leaves just below `lam`; on a grid, by `lam`.

    A coefficient that reaches a nonzero bound is "bound", and one that moves off it "unbound".
    `index` is a feature's number, (output, feature), a group's label or an edge (i, j).
    """

    lam: float
    kind: Literal["enter", "leave", "bound", "unbound"]
    index: Any
    name: str


class Path:
    """The solution at every λ from the first knot down to the end. `torchpath.trace` makes one."""

    def __init__(self, record: Record, problem: Problem | None) -> None:
        self._record = record
        self._problem = problem
        self._curve = Curve(record, problem)
        self._nodes = record.nodes
        self._parametrization = record.parametrization
        self._terms = record.terms

    @property
    def stop(self) -> Stop:
        """Why the path ends where it does."""
        return self._record.stop

    @property
    def statistics(self) -> Statistics:
        """How many segments each method took, and what else the trace cost."""
        return self._record.statistics

    @property
    def lambdas(self) -> Tensor:
        """The knots and the end, or the grid, in decreasing order."""
        return self._nodes[0].values.new_tensor(self._curve.lambdas)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """Every entry and exit, and every arrival at a bound and departure from one, in order."""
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
        """The solution at any λ down to the end. Where it jumps, the one just above the jump."""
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
        """The first solution whose Σ weight·|β| (or Σ weight·‖β_g‖) is `norm`.

        Like the penalty, this measures standardized coefficients if the loss standardizes.
        """
        norm = inputs.number("norm", norm)
        norms = [self._curve.norm(node) for node in self._nodes]
        i = next((i for i, value in enumerate(norms) if value >= norm * (1 - 1e-14)), None)
        if i is None and self.stop is not Stop.COMPLETE:
            raise InputError(
                f"norm = {norm:g} is beyond the {norms[-1]:g} at the end of the path "
                f"({self._record.reason}); trace it further, if that reason allows"
            )
        if not i:  # A bound that does not bind leaves the unpenalised fit.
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

        The fit improves as λ falls, so that is the last such model. If a feature leaves at its end,
        it is the model a thousandth of the segment before. Between the points of a grid, a λ with
        that size is searched for. Where a tie skips the size, the result is the nearest under it.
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
        """The model for a size that no node has. `skipped` are any two nodes around that size."""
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
        """ "aic", "bic" or "ebic" (with weight `gamma`) at each of `lambdas`. Lower is better."""
        sample = self._record.sample
        term = self._terms.term
        if sample is None:
            raise InputError(
                "an information criterion needs a likelihood: pass n_samples= to tp.Loss.__init__"
            )
        if self.stop is Stop.UNBOUNDED or (self._problem and self._problem.objective.indefinite):
            warnings.warn(
                "S is indefinite, so the likelihood is unbounded and a criterion favours the end "
                "of the path; choose by size, or make S positive semidefinite",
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
        """The solution, among those at `lambdas`, with the lowest `criterion`.

        It warns if that is the last point of a grid whose end was left to the default.
        """
        scores = self.criterion(criterion, gamma)
        if self._record.default_end:
            advice = "trace it with a smaller lambda_min_ratio"
            criteria.warn_at_the_edge(criterion, scores, self._curve, advice)
        return self._curve.solution(self._curve.points[int(scores.argmin())])

    def _solutions(self, lambdas: inputs.Data, entries: int) -> Iterator[Solution]:
        """The solutions at some λ, if a result with so many `entries` for each can be held."""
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
        """`coef` at each of `self.lambdas`, or of those given: (λ, *coef.shape)."""
        entries = self._curve.solution(self._nodes[0]).coef.numel()
        return torch.stack([solution.coef for solution in self._solutions(lambdas, entries)])

    def predict(
        self, X: inputs.Data, lambdas: inputs.Data = None, *, offset: inputs.Data = None
    ) -> Any:
        """`Solution.predict` at each of `self.lambdas`, or of those given: (λ, rows[, outputs])."""
        entries = math.prod(self._curve.solution(self._nodes[0]).predict(X, offset).shape)
        parts = [solution.predict(X, offset) for solution in self._solutions(lambdas, entries)]
        return torch.stack(parts) if isinstance(parts[0], Tensor) else np.stack(parts)

    def to_frame(self, lambdas: inputs.Data = None) -> Any:
        """A pandas frame with a row for each λ and a column for each feature.

        With several outputs a column is (output, feature). A kernel or a graph has columns only for
        the support vectors or edges that are ever active.
        """
        return frames.coefficients(self._solutions(lambdas, self._parametrization.size))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the path, without its training data, for `torchpath.load`."""
        storage.write(self._curve.detached(), file)

    def to(self, device: Device) -> Path:
        """This path on `device`, with any training data that it has."""
        return moved_path(self, Transfer(device, (Penalty,)))

    def plot(self, x: str = "lambda", *, labels: int = 8, ax: Axes | None = None) -> Axes:
        """Draw the coefficients against "lambda" or "norm", and name the leading `labels`."""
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
    """A path on the device of `transfer`, built as it would be from a pickle."""
    if path.lambdas.device == transfer.device:
        return path
    twin = Path.__new__(Path)
    twin.__setstate__(transfer(path.__getstate__()))
    return twin


def curve_of(path: Path) -> Curve:
    """What is behind a path, for the rest of the library."""
    return path._curve
