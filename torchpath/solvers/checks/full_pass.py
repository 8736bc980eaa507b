"""Check a working set by one pass over the data, which gives the gradient in every coordinate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..grid import ACCURACY
from ..nodes import Node
from ..parts import Candidates, Check, Minima
from ..prediction import Secant
from ..screening import SCREENING


@dataclass(frozen=True)
class FullPassSettings:
    trusted_ratio: float = 1.3
    """A loose solve needs no pass up to this multiple of the last checked λ, or down to the
    screening margin. Supports shrink as λ rises, so the working set seldom lacks anything there."""


FULL_PASS = FullPassSettings()


class FullPass(Check):
    """It predicts candidates by extrapolating the whole gradient along the secant."""

    def begin(self, start: Node, gradient: Tensor | None = None) -> bool:
        self.last = self.problem.gradient(start) if gradient is None else gradient
        """The whole gradient at the last accepted solution."""
        self.accepted = {start: self.last}
        """The whole gradient at each end of the secant."""
        self.pending: dict[Node, Tensor] = {}
        """The whole gradient at each of the latest minima."""
        self.checked_at = math.inf
        """The λ of the last accepted solution that was checked."""
        self.stale = False
        """Whether the last gradient is that of an earlier point outside the working set."""
        return bool(self.last.sum().isfinite())

    def predict(
        self, secant: Secant, lambdas: Sequence[float], index: Tensor | None
    ) -> Candidates | None:
        no_news = self.stale and self._is_trusted(lambdas[-1])
        if index is not None and (no_news or len(index) == self.problem.count):
            return None
        ahead = secant.ahead(lambdas)[-1]
        gradient = torch.lerp(self.last, self.accepted[secant.older], -ahead)
        return Candidates(self._entry_lambdas(gradient))

    def entering(self, minima: Minima, accuracy: float) -> Candidates | None:
        lambdas = [node.lam for node in minima.nodes]
        complete = len(minima.index) == self.problem.count
        self.stale = accuracy > ACCURACY and self._is_trusted(lambdas[-1])
        if self.stale or (complete and not minima.inexact):
            patched = self.last.expand(len(lambdas), -1).index_copy(
                1, minima.index, minima.gradients
            )
            self.pending = dict(zip(minima.nodes, patched, strict=True))
            return None

        self.problem.counts.passes += 1
        gradients = minima.whole_gradients()
        self.pending = dict(zip(minima.nodes, gradients, strict=True))
        if complete:
            return None
        if len(lambdas) == 1:
            return Candidates(self._entry_lambdas(gradients[0]))
        scales = gradients.new_tensor([lambdas[-1] / lam for lam in lambdas])
        return Candidates((self._entry_lambdas(gradients) * scales[:, None]).amax(0))

    def accept(self, secant: Secant) -> None:
        known = self.accepted | self.pending
        self.accepted = {node: known[node] for node in (secant.older, secant.last)}
        self.last = known[secant.last]
        if not self.stale:
            self.checked_at = secant.last.lam

    def _is_trusted(self, lam: float) -> bool:
        low = SCREENING.margin * self.checked_at
        return low <= lam <= FULL_PASS.trusted_ratio * self.checked_at

    def _entry_lambdas(self, gradients: Tensor) -> Tensor:
        return self.problem.penalty.entry_lambda(gradients).mul_(self.problem.allowed)
