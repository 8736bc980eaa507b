"""What every solver and tracker is given, and the counts that they keep."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..objectives.base import Objective
from ..penalties.flat import SeparablePenalty


@dataclass
class Counts:
    """The work done so far. `Statistics` says what each is."""

    segments_by_ode: int = 0
    segments_by_newton: int = 0
    iterations: int = 0
    passes: int = 0


@dataclass(frozen=True, eq=False)
class Program:
    """min objective(x) + λ·penalty(x), with x zero wherever it is not `allowed`."""

    objective: Objective
    penalty: SeparablePenalty
    allowed: Tensor
    magnitude: float
    """The size of the terms that cancel in a gradient at the start, which sets its rounding."""
    counts: Counts
