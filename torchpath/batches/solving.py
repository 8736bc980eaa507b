"""`solve` and `trace` for a batch.

The problems are solved in vectorized parts. Those that a part cannot solve are solved one by one.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError, PathError
from ..fitting.progress import delayed_bar
from ..fitting.tracing import Extent
from ..objectives.parametrization import LinearParametrization
from ..penalties.base import Penalty
from ..results.solution import Solution, state_of
from ..runtime.state import full_precision
from ..solvers.failures import public_errors
from .batch import Problems
from .results import Paths, Solutions, SolvedProblems
from .singles import Singles
from .vectorized import Vectorized, columns_of, vectorizes

_ENTRIES = 2**22
"""Most entries in a part's (problems, rows) or (problems, features) matrix."""
_MAX_SHOWN_FAILURES = 3
"""Number of failures that a warning describes in full."""
_BYTES_PER_COEFFICIENT = 16
"""The parts' float64 coefficients, and their copy when they are joined."""


def _parts(
    problems: Problems, penalty: Penalty, progress: bool
) -> Iterator[tuple[range, Vectorized | None]]:
    length = max(1, _ENTRIES // max(problems.shape))
    columns = None
    with delayed_bar("solving", progress, total=problems.number, unit=" problems") as bar:
        for start in range(0, problems.number, length):
            part = range(start, min(problems.number, start + length))
            table = problems.table(slice(part.start, part.stop)) if vectorizes(penalty) else None
            if table is None:
                for i in part:
                    yield range(i, i + 1), None
                    bar.update()
            else:
                columns = columns or columns_of(table)
                yield part, Vectorized(table, columns, penalty)
                bar.update(len(part))


class _SolutionsBuilder:
    """The solutions at one λ or size, collected part by part."""

    def __init__(self, alone: Singles) -> None:
        self.alone = alone
        self.problems = alone.problems
        self.parts: list[tuple[Tensor, ...] | None] = []
        self.singles: dict[int, Solution] = {}
        self.errors: dict[int, str] = {}
        self.models: list[Any] = []

    def add(
        self,
        part: range,
        batched: Vectorized | None,
        lam: Tensor | None,
        size: Tensor | None,
    ) -> None:
        """Solve some problems. λ or the size is (problems, 1), for all of the batch."""
        lam, size = (t if t is None else t[part.start : part.stop] for t in (lam, size))
        left = [0]
        found: tuple[Tensor, ...] | None = None
        if batched is not None:
            solver = batched.solver
            device = batched.solver.x.device
            with torch.no_grad():
                solver.solve(*(t if t is None else t.detach().to(device) for t in (lam, size)))
            x = solver.x
            if torch.is_grad_enabled():
                x = solver.differentiable(solver.lam if lam is None else lam.to(device))
            found = (*batched.coefficients(x), solver.lam[:, 0].clone(), solver.kkt.clone())
            left = solver.failed.nonzero()[:, 0].tolist()
            self.models.append(batched.model)
        for j in left:
            level = None if lam is None else lam[j, 0]
            count = None if size is None else int(size[j])
            solution = self._alone(part[j], level, count)
            row = None if solution is None else _row(solution)
            if found is None:
                found = row and tuple(value[None] for value in row)
            else:
                found = tuple(
                    table.index_put(
                        (table.new_tensor(j).long(),),
                        table.new_tensor(math.nan) if row is None else row[k],
                    )
                    for k, table in enumerate(found)
                )
        self.parts.append(found)

    def _alone(self, i: int, lam: Tensor | None, size: int | None) -> Solution | None:
        try:
            solution = self.alone.solve(i, lam, size)
        except (InputError, PathError) as error:
            self.errors[i] = str(error)
            return None
        shape = next(iter(self.singles.values()), solution).coef.shape
        if solution.coef.shape != shape:
            self.errors[i] = (
                f"its coef has shape {tuple(solution.coef.shape)}, but the other problems have "
                f"{tuple(shape)}"
            )
            return None
        self.singles[i] = solution
        self.models.append(state_of(solution).parametrization)
        return solution

    def require_room(self) -> None:
        """Refuse a batch whose coefficients do not fit in memory, once their shape is known."""
        if (last := self.parts[-1]) is not None:
            shape = self.problems.number, *last[0].shape[1:]
            device = last[0].device
            advice = "solve fewer problems at a time"
            inputs.require_memory("coef", shape, _BYTES_PER_COEFFICIENT, device, advice)

    def compress(self) -> None:
        """Store only the nonzero weights, on the host, to save memory along a path."""
        if (last := self.parts[-1]) is not None:
            self.parts[-1] = (last[0].cpu().to_sparse(), *last[1:])

    def result(self) -> Solutions:
        if len(self.errors) == self.problems.number:
            raise InputError(f"no problem has a solution; in problem 0, {self.errors[0]}")
        some = next(part for part in self.parts if part is not None)
        blank = [t.new_full((1, *t.shape[1:]), math.nan, layout=torch.strided) for t in some]
        blank[0] = blank[0].to_sparse() if some[0].is_sparse else blank[0]
        coef, intercept, lam, kkt = map(
            torch.cat, zip(*(part or blank for part in self.parts), strict=True)
        )
        first = self.models[0]
        alike = all(
            type(m) is LinearParametrization and m.outputs == 1 and m.classes == first.classes
            for m in self.models
        )
        source = SolvedProblems(self.problems.loss, self.alone.penalty, first if alike else None)
        return Solutions(source, coef, intercept, lam, kkt, self.singles, self.errors)

    def warn(self) -> None:
        reasons = [f"problem {i}: {reason}" for i, reason in self.errors.items()]
        if reasons:
            more = (
                f"; see .errors for {len(reasons) - _MAX_SHOWN_FAILURES} more"
                if len(reasons) > _MAX_SHOWN_FAILURES
                else ""
            )
            warnings.warn(
                f"{len(reasons)} of {self.problems.number} problems have no solution, and are NaN. "
                f"{'; '.join(reasons[:_MAX_SHOWN_FAILURES])}{more}",
                stacklevel=4,
            )


def _row(solution: Solution) -> tuple[Tensor, ...]:
    return (
        solution.coef,
        solution.intercept,
        *solution.coef.new_tensor([solution.lam, solution.kkt]),
    )


def _each(name: str, value: Any, problems: Problems) -> Tensor:
    """One value for all the problems or one for each, as (problems, 1)."""
    count = problems.number
    value = inputs.by_row(name, value, problems.labels)
    values = inputs.dense(
        name, value, value.device if isinstance(value, Tensor) else torch.device("cpu")
    )
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but must be one number or one for each "
            f"problem: ({count},)"
        )
    inputs.require(name, values, values >= 0, "it cannot be negative", entry="problem")
    if name == "size":
        inputs.require(
            name, values, values == values.round(), "it must be an integer", entry="problem"
        )
    return (values.long() if name == "size" else values).expand(count)[:, None]


def solve(
    problems: Problems,
    penalty: Penalty,
    lam: Any,
    size: Any,
    progress: bool,
    grad: bool,
    exact_size: bool = True,
) -> Solutions:
    """Solve each problem at its λ or size. A size out of reach warns only if `exact_size`."""
    if (lam is None) == (size is None):
        raise InputError("give lam or size, and not both")
    with full_precision(grad=grad), public_errors():
        lam, size = (
            v if v is None else _each(name, v, problems)
            for name, v in (("lam", lam), ("size", size))
        )
        point = _SolutionsBuilder(Singles(problems, _copied(penalty), exact_size=exact_size))
        for part, batched in _parts(problems, penalty, progress):
            point.add(part, batched, lam, size)
            point.require_room()
        found = point.result()
    point.warn()
    return found


def _copied(penalty: Penalty) -> Penalty:
    """Copy the penalty. Results are built lazily, and the caller may change it before then."""
    twin = copy.copy(penalty)
    vars(twin).update(
        {
            k: v.clone() if isinstance(v, Tensor) else copy.deepcopy(v)
            for k, v in vars(penalty).items()
        }
    )
    return twin


def _first_knot(problems: Problems, penalty: Penalty) -> float:
    """The largest first knot among the problems."""
    firsts = [0.0]
    for part, batched in _parts(problems, penalty, False):
        if batched is not None:
            firsts.append(float(batched.solver.first.nan_to_num(0, 0).max()))
        else:
            with suppress(InputError, PathError):
                firsts.append(Singles(problems, penalty).first_knot(part[0]))
    return max(firsts)


@full_precision()
@public_errors()
def trace(problems: Problems, penalty: Penalty, grid: Extent, progress: bool) -> Paths:
    penalty = _copied(penalty)
    first = 0.0 if grid.values else _first_knot(problems, penalty)
    wide = problems.shape[0] >= problems.shape[1]
    weak_ridge = Singles(problems, penalty).weak_ridge_lambda() if grid.default_end else math.inf
    lambdas = grid.resolve(first, first, wide, weak_ridge)[1] or []
    alone = Singles(problems, penalty, lambdas)
    points = [_SolutionsBuilder(alone) for _ in lambdas]
    for part, batched in _parts(problems, penalty, progress):
        for lam, point in zip(lambdas, points, strict=True):
            point.add(part, batched, _each("lam", lam, problems), None)
            point.compress()
    found = {lam: point.result() for lam, point in zip(lambdas, points, strict=True)}
    points[-1].warn()
    off_grid = partial(solve, problems, penalty, size=None, progress=progress, grad=False)
    return Paths(found, off_grid, alone.paths)
