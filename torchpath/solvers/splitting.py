"""A quadratic with several outputs under a penalty with a proximal operator, by ADMM.

The outputs have different supports, so Newton's method would factor a matrix for each of them at
every step. The alternating direction method of multipliers solves one ridge problem that they all
share, and leaves the supports to the proximal operator (Boyd et al. 2011, section 6.4).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..linalg.anderson import Anderson
from ..linalg.factors import cholesky, submatrix
from ..objectives.quadratic import SharedQuadratic
from ..penalties.flat import ProximalOperator, SeparablePenalty
from .systems import NewtonSystem
from .working_set import WorkingSet


@dataclass(frozen=True)
class SplittingSettings:
    max_rounds: int = 100
    """These cost about as much as the Newton steps with which the caller would finish."""
    rounds_beside_factor: int = 10
    """The same for a working set that is small enough for one Cholesky factor. If they do not
    suffice, its columns are ill-conditioned, and Newton's method serves from then on."""
    round_length: int = 5
    """Iterations between two tests of convergence, each of which waits for the device."""
    memory: int = 5
    """The rounds that Anderson's method mixes. More save hardly any iterations."""
    relaxation: float = 1.7
    """Over-relaxation, in the range of 1.5 to 1.8 that Boyd et al. report as fastest."""
    max_attempts: int = 6
    """The most solves at one λ. Two or three are usual."""
    loose_accuracy: float = 1e-2
    """The KKT error of a solve that has let groups in. It only has to show which others follow."""


SPLITTING = SplittingSettings()


def minimum(work: WorkingSet[NewtonSystem], x: Tensor, lam: float, accuracy: float) -> Tensor:
    """A point near the minimum, from x. The penalty must have a `proximal_operator`.

    ADMM converges slowly in the groups that stay at zero, so it runs only on those that may not.
    """
    loss = cast(SharedQuadratic, work.loss)
    penalty = work.penalty
    gram = loss.matrix
    targets = -loss.origin.gradient.view(len(gram), -1)
    rounds = SPLITTING.rounds_beside_factor if work.plan.factors else SPLITTING.max_rounds

    chosen = penalty.support(x)
    splitting = None
    goal = math.inf
    for _ in range(SPLITTING.max_attempts):
        gradient = (gram @ x.view_as(targets) - targets).view(-1)
        entering = (penalty.violation(x, gradient, lam) > accuracy * lam) & ~chosen
        grows = bool(entering.any())
        if goal <= accuracy and not grows:
            break
        if grows or splitting is None:
            index = penalty.completed((chosen | entering).nonzero()[:, 0])
            if not len(index):
                break
            chosen = chosen.index_fill(0, index, True)
            splitting = _Splitting(gram, targets, penalty, index, x, lam)

        goal = max(accuracy, SPLITTING.loose_accuracy) if grows else accuracy
        table, converged = splitting.run(goal, rounds)
        if not table.isfinite().all():
            break
        x = x.index_copy(0, splitting.index, table.view(-1))
        if not converged:
            work.splits = not work.plan.factors
            break
    return x


class _Splitting:
    """Minimises tr(BᵀGB)/2 − tr(BᵀC) + λ·penalty(B) over the coordinates `index`, from x."""

    def __init__(
        self,
        gram: Tensor,
        targets: Tensor,
        penalty: SeparablePenalty,
        index: Tensor,
        x: Tensor,
        lam: float,
    ) -> None:
        outputs = targets.shape[1]
        rows = index[::outputs] // outputs
        self.gram = submatrix(gram, rows)
        self.targets = targets[rows]
        self.operator = cast(ProximalOperator, penalty.restrict(index).proximal_operator(outputs))
        self.index = index
        self.lam = lam

        # A step in the units of each group's own curvature needs no tuning.
        parts = self.operator.parts
        self.rho = parts.each(parts.mean(self.gram.diagonal()))[:, None]
        self.steps = lam / self.rho
        inverse = torch.cholesky_inverse(cholesky(self.gram.clone(), self.rho[:, 0], checked=False))
        self.fitted = inverse @ self.targets
        self.inverse = inverse * self.rho.T

        # In Douglas and Rachford's form, one variable holds both the point and the multiplier.
        start = x[index].view_as(self.targets)
        self.state = start - (self.gram @ start - self.targets) / self.rho

    def run(self, accuracy: float, rounds: int) -> tuple[Tensor, bool]:
        """B after at most so many rounds, and whether its KKT error is under `accuracy`."""
        anderson = Anderson(SPLITTING.memory)
        for _ in range(rounds):
            start = self.state
            table = self.operator.apply(start, self.steps)
            if not self._error(table) > accuracy / 2:
                return table, True
            state = self._advanced(start, table)
            for _ in range(SPLITTING.round_length - 1):
                state = self._advanced(state, self.operator.apply(state, self.steps))
            step = (state - start) * self.rho.sqrt()
            self.state = anderson.mixed(state.view(1, -1), step.view(1, -1)).view_as(state)
        return table, False

    def _advanced(self, state: Tensor, table: Tensor) -> Tensor:
        """The state after one iteration. `table` is the proximal operator's value at `state`."""
        solved = torch.addmm(self.fitted, self.inverse, torch.lerp(state, table, 2.0))
        return state.add(solved.sub_(table), alpha=SPLITTING.relaxation)

    def _error(self, table: Tensor) -> float:
        """The largest norm of a group's subgradient, over λ."""
        subgradient = self.gram @ table - self.targets + self.rho * (self.state - table)
        return float(self.operator.parts.total(subgradient.square().sum(1)).max().sqrt()) / self.lam
