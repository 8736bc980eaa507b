"""A Newton system that keeps the Hessian within each output, and drops what couples two.

With many classes that is most of the Hessian. A group's norm has no curvature along the group,
which Woodbury's identity puts back with one unknown for each feature.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.active import ActiveSet
from ..linalg.factors import cholesky
from ..objectives.base import Expansion
from ..penalties.flat import PenaltyHessian
from .box_qp import minimise_in_boxes
from .systems import NewtonSystem


@dataclass(frozen=True)
class BlockSettings:
    intercept_floor: float = 0.03
    """This share of the intercepts' curvature bounds a shift that several classes share, which a
    sample of rows may see as flat."""
    drift: float = 0.02
    """The blocks are formed anew once x has moved by this share of its squared length in them. They
    cost several passes."""
    floor: float = 1e-10
    """This share of the diagonal keeps the blocks positive definite under rounding."""
    small_pivot: float = 1e-3
    """A pivot under this share of its diagonal entry marks nearly dependent columns, among which
    clipped steps fail."""
    duplicates_floor: float = 1e-9
    """The floor among such columns. With a higher one, weight moves only slowly from one to
    another."""
    releases: int = 3
    """Times that one step may release coordinates from their edges. Each costs a factor, and the
    next step does the rest."""


BLOCKS = BlockSettings()


class StepBounds(NamedTuple):
    """The bounds on a step: low ≤ 0 ≤ high."""

    low: Tensor
    high: Tensor


class BlockCholesky(NewtonSystem):
    """Factors each output's own block of H. L-BFGS or conjugate gradients add the rest."""

    strength: Tensor
    rounds = 3
    patience = 4
    complete = False

    def __init__(self, anchor: Expansion, floor: float) -> None:
        self.relative_floor = max(floor, BLOCKS.floor)
        self.refresh(anchor)

    def refresh(self, expansion: Expansion) -> None:
        self.anchor, (self.table, self.hessians, between) = expansion, expansion.blocks()
        self.slots = [slots for _, slots, _ in self.table.batches]
        self.active: ActiveSet | None = None
        self.drifted = False
        self.ill_conditioned = expansion.loss.source.near_duplicates
        """Whether the blocks were made for nearly dependent columns."""
        if self.ill_conditioned:
            self.relative_floor = BLOCKS.duplicates_floor
        self.coarse = None if between is None else self._coarse(between)

    def _coarse(self, between: Tensor) -> Tensor | None:
        """What the intercepts' own Hessian adds to the inverse of the blocks.

        Classes that are confused only with each other can all shift at little cost, which no block
        shows. If each pair meets at the mean of each class's rows, this is the whole coupling.
        """
        parts = [hessian.diagonal(dim1=1, dim2=2) for hessian in self.hessians]
        own = self._scattered(self.slots, parts)[-1 - len(between) : -1]
        floor = (own - between.diagonal()).clamp_min_(0).add_(own, alpha=BLOCKS.intercept_floor)
        factor, failed = torch.linalg.cholesky_ex(between + floor.diag())
        if failed or not self.table.intercepts or not own.all():
            return None
        return torch.cholesky_inverse(factor) - (1 / own).diag()

    def needs_refresh(self, iteration: int, error: float, contraction: float) -> bool:
        return self.drifted or self.anchor.loss.source.near_duplicates != self.ill_conditioned

    def update(self, before: Expansion, after: Expansion) -> None:
        both = torch.stack([after.x - self.anchor.x, after.x])
        way, size = (both * self.hvps(both)).sum(1).tolist()
        self.drifted = way > BLOCKS.drift * size

    def _scattered(self, slots: list[Tensor], parts: list[Tensor]) -> Tensor:
        """One value for each coordinate, and two for the pinned intercept and the padding."""
        flat = parts[0].new_zeros(self.table.size + 2)
        for place, part in zip(slots, parts, strict=True):
            flat[place] = part
        return flat

    def diagonal(self) -> Tensor:
        parts = [hessian.diagonal(dim1=1, dim2=2) for hessian in self.hessians]
        return self._scattered(self.slots, parts)[:-2]

    def hvp(self, v: Tensor) -> Tensor:
        return self.hvps(v[None])[0]

    def hvps(self, rows: Tensor) -> Tensor:
        rows = self._centred(pad(rows, (0, 2)))
        images = torch.zeros_like(rows)
        for slots, hessian in zip(self.slots, self.hessians, strict=True):
            images[:, slots] = torch.bmm(rows[:, slots].transpose(0, 1), hessian).transpose(0, 1)
        return self._centred(images)[:, :-2]

    def _centred(self, rows: Tensor) -> Tensor:
        """Without the shift that a softmax's intercepts share, which changes nothing."""
        if count := self.table.intercepts:
            rows[:, -2 - count : -1] -= rows[:, -2 - count : -1].mean(1, keepdim=True)
        return rows

    def _times(self, slots: list[Tensor], matrices: list[Tensor], v: Tensor) -> Tensor:
        pairs = zip(slots, matrices, strict=True)
        return self._scattered(slots, [torch.bmm(v[i][:, None], a)[:, 0] for i, a in pairs])

    def factorize(self, active: ActiveSet, penalty_hessian: PenaltyHessian | None) -> None:
        table = self.table
        on = pad(active.mask, (0, 2))
        on[-2] = table.intercepts > 0
        zeros = torch.zeros_like(self.h)
        strength, u = (zeros, zeros) if penalty_hessian is None else penalty_hessian.polar()
        same = self.active is not None and np.array_equal(self.active.host, active.host)
        if same and torch.equal(strength, self.strength):
            self.active = active
            return
        self.strength = strength
        extra = pad(strength, (0, 2))
        scale = pad(self.h, (0, 2), value=1.0)
        self.active, self.packed, self.inverses = active, [], []
        for slots, hessian in zip(self.slots, self.hessians, strict=True):
            # Packing the active coordinates to the left keeps the factors small.
            inside = on[slots]
            order = inside.argsort(dim=1, descending=True, stable=True)
            order = order[:, : max(1, int(inside.sum(1).max()))]
            kept = inside.gather(1, order)
            slots = slots.gather(1, order)
            block = hessian.take_along_dim(order[..., None], 1).take_along_dim(order[:, None], 2)
            diagonal = block.mul_(kept[..., None] & kept[:, None]).diagonal(dim1=1, dim2=2)
            diagonal.add_(extra[slots].where(kept, 1.0))
            floor = self.relative_floor * diagonal.where(diagonal > 0, scale[slots])
            identity = torch.eye(order.shape[1], dtype=block.dtype, device=block.device)
            root = torch.linalg.solve_triangular(self._factor(block, floor), identity, upper=False)
            self.packed.append(slots.masked_fill(~kept, table.size + 1))
            self.inverses.append((root.mT @ root).mul_(kept[..., None]))
        self.spikes: Tensor | None = None
        if penalty_hessian is not None and u.any():
            self._couple(strength * active.mask, u * active.mask)

    def _factor(self, matrix: Tensor, floor: Tensor) -> Tensor:
        """The Cholesky factor. A small pivot in it tells the loss of nearly dependent columns."""
        factor = cholesky(matrix, floor)
        if not self.ill_conditioned:
            pivots = factor.diagonal(dim1=-2, dim2=-1).square()
            if (pivots < BLOCKS.small_pivot * matrix.diagonal(dim1=-2, dim2=-1)).any():
                self.anchor.loss.source.near_duplicates = True
        return factor

    def _couple(self, strength: Tensor, u: Tensor) -> None:
        """Factor Woodbury's capacitance matrix, between the features."""
        table = self.table
        # A feature that holds several groups is taken for one, so that K stays semidefinite.
        self.spikes = u / table.table(u).norm(dim=1).clamp_min(1)[table.feature] * strength.sqrt()
        spikes = pad(self.spikes, (0, 2))
        feature = pad(table.feature, (0, 2))
        capacitance = torch.eye(table.count, dtype=u.dtype, device=u.device)
        for slots, inverse in zip(self.packed, self.inverses, strict=True):
            terms = inverse * spikes[slots, None] * spikes[slots][:, None]
            place = feature[slots]
            place = place.masked_fill(slots >= table.size, table.count - 1)
            if (place == place[:1]).all():
                terms = terms.sum(0, keepdim=True)
                place = place[:1]
            capacitance.index_put_((place[..., None], place[:, None]), -terms, accumulate=True)
        self.capacitance = self._factor(capacitance, torch.full_like(capacitance[0], BLOCKS.floor))
        # Only the penalty resists a shift of a softmax's feature that all the outputs share.
        common = table.table(strength)
        shifts = common.all(1) & table.parametrization.is_softmax
        self.shift = torch.where(shifts, 1 / common.sum(1), 0.0)

    def _within(self, rhs: Tensor) -> Tensor:
        """δ from the blocks, and from the Hessian between a softmax's intercepts."""
        rhs = self._unpinned(rhs)
        solved = self._times(self.packed, self.inverses, rhs)
        if self.coarse is not None:
            intercepts = slice(-2 - self.table.intercepts, -1)
            solved[intercepts] += self.coarse @ rhs[intercepts]
        return self._pinned(solved)

    def solve_apart(self, rhs: Tensor) -> Tensor:
        """δ from each block by itself, with nothing that couples two."""
        return self._pinned(self._times(self.packed, self.inverses, self._unpinned(rhs)))

    def solve(self, rhs: Tensor, forcing: float = 0.0, guess: Tensor | None = None) -> Tensor:
        assert self.active is not None
        table = self.table
        rhs = rhs * self.active.mask
        solved = self._within(rhs)
        if self.spikes is not None:
            along = table.table(self.spikes * solved).sum(1, keepdim=True)
            radial = torch.cholesky_solve(along, self.capacitance)[table.feature, 0]
            shift = self.shift * table.table(rhs).sum(1)
            solved = solved + self._within(self.spikes * radial) + shift[table.feature]
        return solved * self.active.mask

    def least_in(
        self,
        box: StepBounds,
        rhs: Tensor,
        support: ActiveSet,
        penalty_hessian: PenaltyHessian | None,
        slack: Tensor,
    ) -> tuple[Tensor, ActiveSet]:
        """The step within a box that minimises the blocks' model, and the face that it ends on.

        This is Lawson and Hanson's method, for all the blocks at once. It starts on the face
        `support`, and releases a coordinate from its edge once its slope there exceeds `slack`.
        """
        low, high = self._padded(box)
        slack = pad(slack, (0, 2))
        rhs = self._unpinned(rhs)

        face = support
        step = torch.zeros_like(rhs)
        slope = rhs
        for releases in range(BLOCKS.releases + 1):
            self.factorize(face, penalty_hessian)
            target = step - self._times(self.packed, self.inverses, slope)
            step = self._confined(step, target, low, high)
            slope = rhs + self._times(self.slots, self.hessians, step)
            slope += pad(self.strength, (0, 2)) * step
            inside = (low < step) & (step < high)
            inward = torch.where(slope < 0, step < high, step > low) & (slope.abs() > slack)
            released = inward & ~inside
            if releases == BLOCKS.releases or not released.any():
                break
            face = ActiveSet((inside | released)[:-2])
        return self._pinned(step), ActiveSet(inside[:-2])

    def confined(self, start: Tensor, target: Tensor, box: StepBounds) -> Tensor:
        """A step `target` on the factored face, kept within the box, on the way from `start`."""
        return self._pinned(
            self._confined(pad(start, (0, 2)), pad(target, (0, 2)), *self._padded(box))
        )

    def _confined(self, start: Tensor, target: Tensor, low: Tensor, high: Tensor) -> Tensor:
        for slots, inverse in zip(self.packed, self.inverses, strict=True):
            target[slots] = minimise_in_boxes(
                inverse, start[slots], target[slots], low[slots], high[slots]
            )
        target[-1] = 0.0
        return target

    def _padded(self, box: StepBounds) -> StepBounds:
        return StepBounds(
            pad(box.low, (0, 2), value=-torch.inf), pad(box.high, (0, 2), value=torch.inf)
        )

    def _unpinned(self, rhs: Tensor) -> Tensor:
        """A right-hand side, padded. A softmax's pinned intercept gets its entry too."""
        rhs = pad(rhs, (0, 2))
        if count := self.table.intercepts:
            rhs[-2] = -rhs[-2 - count : -2].sum()
        return rhs

    def _pinned(self, step: Tensor) -> Tensor:
        """A padded step, with a softmax's intercepts shifted so that the last stays where it is."""
        if count := self.table.intercepts:
            step[-2 - count : -2] -= step[-2]
        return step[:-2]

    def keeps(self, active: ActiveSet) -> bool:
        return self.active is active
