"""The Newton system (H + K)·δ = rhs on an active set, solved by a factor or by iteration."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import torch
from torch import Tensor

from ..linalg.active import ActiveSet, upload
from ..linalg.cg import Operator, conjugate_gradients
from ..linalg.factors import PIVOT_FLOOR, Factorization, Indefinite, InverseRoot, submatrix
from ..linalg.products import times
from ..objectives.base import Expansion
from ..penalties.flat import PenaltyHessian
from .block_jacobi import block_jacobi, output_blocks

CHEAP = 5.0
"""A Hessian that costs fewer gradients than this is not worth keeping stale."""
_SPARE_ROWS = 1.25
"""An exit leaves its row in the factor. Past this many a coordinate, a fresh one is faster."""
_FAR = 1e4
"""From this many tolerances away, a cheap Hessian is made afresh before the first step."""
_STALLED = 0.5
"""A Hessian whose step leaves more than this share of the error is replaced at any price."""
_DEPENDENT = 1e3
"""A pivot under this many floors is mostly rounding, and so a dependent coordinate's."""
_SINGLE_ITERATIONS = 20
"""After so many iterations, single precision may be what holds Newton back."""
_EXACT_RESIDUAL = 1e-12
"""The relative residual of a solve with no forcing term, which stands in for a factor."""
_PRODUCTS, _EXACT_PRODUCTS = 500, 10_000
"""The limits of one solve. The next Newton step makes up for an inexact one that is cut short."""


class LinearSolver(ABC):
    """H is the Hessian at `anchor`, which may lie some way back along the path."""

    anchor: Expansion
    h: Tensor
    """A positive stand-in for the diagonal of H, which sets the units of the coordinates."""
    rounds: int
    """How often it pays to solve again for a smaller active set within one Newton step."""

    relative_floor = PIVOT_FLOOR

    def measure(self, diagonal: Tensor) -> None:
        h = diagonal.abs()
        largest = torch.cat([h, h.new_zeros(1)]).max()
        self.h = torch.where(h > 0, h, torch.where(largest > 0, largest, 1.0))
        self.floor = self.relative_floor * self.h

    @abstractmethod
    def refresh(self, expansion: Expansion) -> None:
        """Move the anchor."""

    @abstractmethod
    def due(self, iteration: int, error: float, contraction: float) -> bool:
        """Whether Newton should refresh, with its error at this many tolerances."""

    @abstractmethod
    def follow(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        """Make `solve` answer for this active set and this K."""

    @abstractmethod
    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        """δ. A solve by iteration may leave the share `forcing` of the active right-hand side."""

    @abstractmethod
    def product(self, v: Tensor) -> Tensor:
        """H @ v."""

    def learn(self, before: Expansion, after: Expansion) -> None:
        """Take note of a step."""
        return

    def dependent(self) -> Tensor | None:
        """A mask of the active coordinates that added nothing to the rank, if that is known."""
        return None

    def keeps(self, active: ActiveSet) -> bool:
        """Whether `solve` already answers for this active set, if for an earlier K."""
        return False

    def forget(self) -> None:
        """Drop any factor, as one that has held a dependent coordinate is inaccurate."""
        return


class Direct(LinearSolver):
    """Keeps H on the whole working set, so that a coordinate enters with no pass over the data."""

    rounds = 8

    def __init__(
        self, anchor: Expansion, hessian: Tensor, cost: float, definite: bool, constant: bool
    ) -> None:
        self.anchor, self.hessian = anchor, hessian
        self.cost, self.definite, self.constant = cost, definite, constant
        self.factor: InverseRoot | Factorization | None = None
        self.active: ActiveSet | None = None
        self.lazy_rows = False
        """Whether to form only the rows of H asked for, while few coordinates are active."""
        self.accurate_at: Expansion | None = None
        """A point other than the anchor at which H is known to be nearly right."""
        self.checked = True
        """Whether each factorization is checked at once. If not, a failure shows later as NaN."""
        self.known: set[int] | None = None
        self.extra_iterations = 0.0
        """Iterations lost to staleness since the last refresh."""

    @property
    def price(self) -> float:
        """What a refresh costs now, in gradients."""
        return self.cost if self.known is None else 1.5 + self.cost * len(self.known) / len(self.h)

    @property
    def cheap(self) -> bool:
        return self.price < CHEAP and not self.constant

    def refresh(self, expansion: Expansion) -> None:
        self.anchor, self.factor, self.extra_iterations = expansion, None, 0.0
        self.accurate_at = None
        if self.lazy_rows and self.active is not None and 3 * self.active.count < len(self.h):
            self.hessian, self.known = torch.zeros_like(self.hessian), set()
        else:
            self.hessian, self.known = expansion.approximate_hessian(), None

    def rows(self, wanted: Iterable[int]) -> Tensor:
        """H, with at least these rows filled in."""
        if self.known is not None and (missing := sorted(set(wanted) - self.known)):
            index = upload(missing, self.h)
            self.hessian.index_copy_(0, index, self.anchor.hessian(index))
            self.known.update(missing)
        return self.hessian

    def due(self, iteration: int, error: float, contraction: float) -> bool:
        if iteration == 0:
            return error > _FAR if self.cheap else self.extra_iterations > self.price
        if contraction > _STALLED or self.constant:
            return contraction > _STALLED
        self.extra_iterations += iteration >= 3
        return math.log(error) / -math.log(contraction) > self.price + 2

    def follow(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        if penalty_hessian is None and self.keeps(active):
            return
        if self.known is not None:
            self.rows(active.members())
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
        root = self.factor
        if not isinstance(root, InverseRoot) or self.active is None:
            return False
        left, entered = active.since(self.active)
        if len(root.root) + len(entered) > _SPARE_ROWS * active.count + 16:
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

    def product(self, v: Tensor) -> Tensor:
        return times(self.hessian if self.known is None else self.hessian.t(), v)

    def dependent(self) -> Tensor | None:
        assert self.factor is not None and self.active is not None
        return (self.factor.pivots < _DEPENDENT * self.floor) & self.active.mask

    def keeps(self, active: ActiveSet) -> bool:
        return self.factor is not None and self.active is active

    def forget(self) -> None:
        self.factor = None


class Iterative(LinearSolver):
    """Conjugate gradients on Hessian-vector products, for active sets too large to factor."""

    rounds = 2

    def __init__(self, anchor: Expansion) -> None:
        self.anchor, self.single = anchor, True
        self.blocks: Tensor | None = None

    def refresh(self, expansion: Expansion) -> None:
        self.anchor = expansion

    def due(self, iteration: int, error: float, contraction: float) -> bool:
        self.single = iteration < _SINGLE_ITERATIONS
        if iteration == 0:
            self.blocks = None  # They serve for one λ.
        return True

    def follow(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        self.on, self.penalty_hessian = active.mask.double(), penalty_hessian
        self.precondition = self.anchor.preconditioner(active.mask) or self._jacobi(active.mask)

    def _jacobi(self, mask: Tensor) -> Operator:
        if self.penalty_hessian is None:
            return lambda r: r / self.h
        if self.blocks is None:
            self.blocks = output_blocks(self.anchor)
        by_output = None
        if self.blocks is not None:
            by_output = block_jacobi(self.anchor, self.blocks, mask, self.penalty_hessian)
        return by_output or self.penalty_hessian.jacobi(self.h)

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        def product(v: Tensor) -> Tensor:
            image = self.product(v) if forcing else self.anchor.product(v)
            if self.penalty_hessian is not None:
                image = image + self.penalty_hessian.times(v)
            return image.addcmul(self.floor, v).mul_(self.on)

        rhs = rhs * self.on
        return conjugate_gradients(
            product,
            lambda r: self.precondition(r) * self.on,
            rhs,
            (forcing or _EXACT_RESIDUAL) * float(rhs.norm()),
            None if guess is None else guess * self.on,
            _PRODUCTS if forcing else _EXACT_PRODUCTS,
        )

    def product(self, v: Tensor) -> Tensor:
        return self.anchor.single_product(v) if self.single else self.anchor.product(v)
