"""The Newton system (H + K)·δ = rhs on an active set, solved by a factor or by iteration."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.active import ActiveSet, upload
from ..linalg.cg import Operator, conjugate_gradients
from ..linalg.factors import PIVOT_FLOOR, Factorization, Indefinite, InverseRoot, submatrix
from ..linalg.products import times
from ..objectives.base import Expansion, Restriction
from ..objectives.plan import CHEAP, Plan
from ..penalties.flat import PenaltyHessian


@dataclass(frozen=True)
class SystemSettings:
    spare_rows: float = 1.25
    """A coordinate that leaves keeps its row in the factor. Beyond this many rows for each active
    coordinate, a fresh factor is faster."""
    far_error: float = 1e4
    """From this many tolerances away, a cheap Hessian is formed anew before the first step, because
    it saves more than one step."""
    stalled: float = 0.5
    """A Hessian whose step leaves more than this share of the error is replaced at any cost."""
    lazy_share: float = 1 / 3
    """If a smaller share of the working set is active, only the rows of the Hessian that are used
    are formed. Otherwise one product for all the rows is faster."""
    lazy_overhead: float = 1.5
    """The fixed cost of forming some rows of the Hessian, in gradients."""
    dependent_pivot: float = 1e3
    """A pivot under this many floors is mostly rounding, so its coordinate depends on others."""
    float32_iterations: int = 20
    """After this many Newton steps, products are in float64, since float32 may be what prevents
    convergence."""
    exact_residual: float = 1e-12
    """The relative residual of a solve with no forcing term, which stands in for a factor."""
    max_products: int = 500
    """The most products in an inexact solve. The next Newton step makes up for one that is cut
    short."""
    max_exact_products: int = 10_000
    """The most products in a solve that must be exact, as a last resort."""


SYSTEMS = SystemSettings()


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a Newton system leaves to the next: the Hessian at x and its factor, if it has them."""

    index: Tensor
    x: Tensor
    hessian: Tensor | None = None
    root: InverseRoot | None = None
    active: ActiveSet | None = None
    extra_iterations: float = 0.0
    anchor: Expansion | None = None
    """The expansion at x, which is left only to the same problem."""
    floor: Tensor | None = None

    def portable(self) -> WarmStart:
        """For any problem with the same coordinates. It holds no data."""
        rough = self.anchor is not None and self.anchor.loss.plan.estimate is not None
        if rough and self.hessian is not None and self.floor is not None:
            return replace(self, hessian=self.hessian + self.floor.diag(), anchor=None)
        return replace(self, anchor=None)

    def carry_to(
        self, index: Tensor, loss: Restriction, origin: Expansion | None, plan: Plan, definite: bool
    ) -> Cholesky:
        """The system on other coordinates, which forms the new rows alone.

        `origin` is the expansion at zero, if the loss is quadratic.
        """
        assert self.hessian is not None
        source = torch.searchsorted(self.index, index).clamp_max_(len(self.index) - 1)
        known = self.index[source] == index
        x = self.x[source] * known
        anchor = origin or (loss.at(x) if self.anchor is None else loss.embedded(self.anchor, x))
        hessian = self.hessian.index_select(0, source).gather(1, source.expand(len(x), -1))
        if len(new := (~known).nonzero()[:, 0]):
            rows = anchor.approximate_hessian(new)
            hessian.index_copy_(0, new, rows).index_copy_(1, new, rows.T)
        solver = Cholesky(anchor, plan, definite, hessian)
        solver.extra_iterations = self.extra_iterations
        if self.root is not None and self.active is not None:
            solver.factor = self.root.moved(source, known)
            solver.active = ActiveSet(self.active.mask[source] & known)
        return solver


class NewtonSystem(ABC):
    """H is the Hessian at `anchor`, which may lie some way back along the path."""

    anchor: Expansion
    h: Tensor
    """A positive stand-in for the diagonal of H, which sets the units of the coordinates."""
    rounds: int
    """How often it pays to solve again for a smaller active set within one Newton step."""

    complete = True
    """False if H lacks the terms between outputs."""
    patience = 1
    """How many times as many steps it may need as Newton's method, to halve the error."""

    relative_floor = PIVOT_FLOOR
    extra_iterations = 0.0
    """Iterations lost to staleness since the last refresh."""

    def diagonal(self) -> Tensor:
        return self.anchor.diagonal()

    def measure(self, diagonal: Tensor) -> None:
        h = diagonal.abs()
        largest = torch.cat([h, h.new_zeros(1)]).max()
        self.h = torch.where(h > 0, h, torch.where(largest > 0, largest, 1.0))
        self.floor = self.relative_floor * self.h

    @abstractmethod
    def refresh(self, expansion: Expansion) -> None:
        """Move the anchor."""

    @abstractmethod
    def needs_refresh(self, iteration: int, error: float, contraction: float) -> bool:
        """Whether Newton should refresh, with its error at this many tolerances."""

    @abstractmethod
    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        """Make `solve` answer for this active set and this K."""

    @abstractmethod
    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        """δ. A solve by iteration may leave the share `forcing` of the active right-hand side."""

    @abstractmethod
    def hvp(self, v: Tensor) -> Tensor:
        """H @ v."""

    def hvps(self, rows: Tensor) -> Tensor:
        """rows @ H."""
        return torch.stack([self.hvp(v) for v in rows])

    def carry(self, index: Tensor) -> WarmStart:
        """For the working set after `index`. This system is spent once that is built."""
        return WarmStart(index, self.anchor.x, anchor=self.anchor)

    def held(self) -> Tensor:
        """A mask of the coordinates that a successor must keep, to inherit the factor."""
        return torch.zeros_like(self.h, dtype=torch.bool)

    def update(self, before: Expansion, after: Expansion) -> None:
        """Take note of a step."""
        return

    def is_outmatched(self, iteration: int, working_set: int) -> bool:
        """Whether the Hessian of a working set of this size would have cost less than the steps."""
        return False

    def dependent(self) -> Tensor | None:
        """A mask of the active coordinates that added nothing to the rank, if that is known."""
        return None

    @property
    def blocks(self) -> NewtonSystem | None:
        """The system of each output's own block of H, if this one is built on that."""
        return None

    def forget_steps(self) -> None:
        """Drop whatever `update` has learnt, since it has misled a step."""
        return

    def keeps(self, active: ActiveSet) -> bool:
        """Whether `solve` already answers for this active set, if for an earlier K."""
        return False

    def forget(self) -> None:
        """Drop any factor, as one that has held a dependent coordinate is inaccurate."""
        return


class Cholesky(NewtonSystem):
    """Keeps H on the whole working set, so that a coordinate enters with no pass over the data."""

    rounds = 8

    def __init__(
        self, anchor: Expansion, plan: Plan, definite: bool, hessian: Tensor | None = None
    ) -> None:
        self.anchor = anchor
        self.definite = definite
        self.relative_floor = plan.floor
        self.hessian = anchor.approximate_hessian() if hessian is None else hessian
        self.cost = plan.cost
        self.constant = plan.gram
        self.estimated = plan.estimate is not None
        self.lazy_rows = plan.lazy_rows
        self.formed: set[int] | None = None
        """The rows of `hessian` that are filled in, if the others are still zero."""
        self.factor: InverseRoot | Factorization | None = None
        self.active: ActiveSet | None = None
        self.accurate_at: Expansion | None = None
        """A point other than the anchor at which H is known to be nearly right."""
        self.defers_checks = False
        """Whether a caller may turn `checked` off."""
        self.checked = True
        """Whether each factorization is checked at once. If not, a failure shows later as NaN."""

    @property
    def refresh_cost(self) -> float:
        """In gradients. A refresh will form about as many rows as the last one did."""
        if self.formed is None:
            return self.cost
        return SYSTEMS.lazy_overhead + self.cost * len(self.formed) / len(self.h)

    @property
    def cheap(self) -> bool:
        return self.refresh_cost < CHEAP and not (self.constant or self.estimated)

    def refresh(self, expansion: Expansion) -> None:
        self.anchor = expansion
        self.factor = None
        self.extra_iterations = 0.0
        self.accurate_at = None

        few_active = SYSTEMS.lazy_share * len(self.h)
        if self.lazy_rows and self.active is not None and self.active.count < few_active:
            self.hessian = torch.zeros_like(self.hessian)
            self.formed = set()
        else:
            self.hessian = expansion.approximate_hessian()
            self.formed = None

    def hessian_with(self, rows: Iterable[int]) -> Tensor:
        """H, with at least these rows filled in."""
        if self.formed is not None and (missing := sorted(set(rows) - self.formed)):
            index = upload(missing, self.h)
            self.hessian.index_copy_(0, index, self.anchor.hessian(index))
            self.formed.update(missing)
        return self.hessian

    def needs_refresh(self, iteration: int, error: float, contraction: float) -> bool:
        cost = self.refresh_cost
        if iteration == 0:
            return error > SYSTEMS.far_error if self.cheap else self.extra_iterations > cost
        if contraction > SYSTEMS.stalled or self.constant:
            return contraction > SYSTEMS.stalled
        self.extra_iterations += iteration >= 3
        return math.log(error) / -math.log(contraction) > cost + 2

    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        if penalty_hessian is None and self.keeps(active):
            return
        if self.formed is not None:
            self.hessian_with(active.host.nonzero()[0].tolist())
        if penalty_hessian is not None or not self.definite:
            block = submatrix(self.hessian, active.index)
            floor = self.floor
            if penalty_hessian is not None:
                block += penalty_hessian.block(active.index)
                floor = floor.index_add(0, active.index, block.diagonal().abs(), alpha=2e-16)
            self.factor = Factorization(block, active.index, floor, self.definite, self.checked)
        elif not self._updated(active):
            self.factor = InverseRoot.of(self.hessian, active.index, self.floor, self.checked)
        self.active = active

    def _updated(self, active: ActiveSet) -> bool:
        root = self._root
        if root is None or self.active is None:
            return False
        left, entered = active.since(self.active)
        if len(root.root) + len(entered) > SYSTEMS.spare_rows * active.count + 16:
            return False
        if left:
            root.remove(upload(left, self.h))
        if len(entered) == 1:
            root.add_one(self.hessian, entered[0], self.floor)
        elif entered:
            try:
                root.add(self.hessian, upload(entered, self.h), self.floor)
            except Indefinite:
                return False  # Rounding may have built up in the factor; a fresh one will tell.
        return True

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        assert self.factor is not None
        return self.factor.solve(rhs)

    def hvp(self, v: Tensor) -> Tensor:
        # H is symmetric, and v is zero outside the active rows, which are filled in.
        return times(self.hessian if self.formed is None else self.hessian.t(), v)

    def hvps(self, rows: Tensor) -> Tensor:
        return rows @ self.hessian

    def diagonal(self) -> Tensor:
        return self.hessian.diagonal() if self.formed is None else self.anchor.diagonal()

    def carry(self, index: Tensor) -> WarmStart:
        if self.formed is not None:
            return super().carry(index)
        kept = self.hessian, self._root, self.active, self.extra_iterations
        return WarmStart(index, self.anchor.x, *kept, self.anchor, self.floor)

    def held(self) -> Tensor:
        mask = (self.anchor.x != 0) & (not self.constant)
        return (mask if self.active is None else mask | self.active.mask) & (not self.cheap)

    @property
    def _root(self) -> InverseRoot | None:
        """The factor, if it is of the kind that can be updated."""
        return self.factor if isinstance(self.factor, InverseRoot) else None

    def add_outer(self, vector: Tensor, weight: float) -> None:
        """Follow H + weight·vvᵀ."""
        self.hessian.addr_(vector, vector, alpha=weight)
        if self._root is not None:
            self._root.update(vector, weight)

    def dependent(self) -> Tensor | None:
        assert self.factor is not None and self.active is not None
        return (self.factor.pivots < SYSTEMS.dependent_pivot * self.floor) & self.active.mask

    def keeps(self, active: ActiveSet) -> bool:
        return self.factor is not None and self.active is active

    def forget(self) -> None:
        self.factor = None


class ConjugateGradients(NewtonSystem):
    """Conjugate gradients on Hessian-vector products, for active sets too large to factor."""

    rounds = 2

    def __init__(self, anchor: Expansion, preconditioner: NewtonSystem | None) -> None:
        self.anchor = anchor
        self.inner = preconditioner
        self.single = True

    def measure(self, diagonal: Tensor) -> None:
        super().measure(diagonal)
        if self.inner is not None:
            self.inner.measure(diagonal)

    @property
    def blocks(self) -> NewtonSystem | None:
        return self.inner

    def diagonal(self) -> Tensor:
        return self.anchor.diagonal() if self.inner is None else self.inner.diagonal()

    def refresh(self, expansion: Expansion) -> None:
        self.anchor = expansion
        if self.inner is not None and self.inner.needs_refresh(0, math.inf, 0.0):
            self.inner.refresh(expansion)

    def needs_refresh(self, iteration: int, error: float, contraction: float) -> bool:
        self.single = (
            iteration < SYSTEMS.float32_iterations and not self.anchor.loss.source.near_duplicates
        )
        return True

    def update(self, before: Expansion, after: Expansion) -> None:
        if self.inner is not None:
            self.inner.update(before, after)

    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        self.on, self.penalty_hessian = active.mask.double(), penalty_hessian
        self.precondition = self.anchor.preconditioner() or self._jacobi(active)

    def _jacobi(self, active: ActiveSet) -> Operator:
        if self.inner is not None:
            with suppress(Indefinite):
                self.inner.factorize(active, self.penalty_hessian)
                return self.inner.solve
        h = self.h
        return (lambda r: r / h) if self.penalty_hessian is None else self.penalty_hessian.jacobi(h)

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        def product(v: Tensor) -> Tensor:
            image = self.hvp(v) if forcing else self.anchor.hvp(v)
            if self.penalty_hessian is not None:
                image = image + self.penalty_hessian.times(v)
            return image.addcmul(self.floor, v).mul_(self.on)

        def precondition(r: Tensor) -> Tensor:
            return self.precondition(r) * self.on

        rhs = rhs * self.on
        if guess is None:  # A step that is solved again is held to what it was at first.
            self.residual = (forcing or SYSTEMS.exact_residual) * float(rhs.norm())
        start = None if guess is None else guess * self.on
        limit = SYSTEMS.max_products if forcing else SYSTEMS.max_exact_products
        return conjugate_gradients(product, precondition, rhs, self.residual, start, limit)

    def hvp(self, v: Tensor) -> Tensor:
        return self.anchor.approximate_hvp(v) if self.single else self.anchor.hvp(v)
