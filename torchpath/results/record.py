"""What is stored of a path."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field
from enum import Enum

from ..errors import Stop
from ..objectives.base import Sample
from ..objectives.parametrization import LinearParametrization, Parametrization
from ..penalties.base import Terms
from ..solvers.nodes import Node


class Interpolation(Enum):
    """What lies between two nodes. The value is its name in a file."""

    LINEAR = "linear"
    CURVED = "curved"
    CONSTANT = "steps"
    NONE = "grid"

    @property
    def continuous(self) -> bool:
        """Whether one segment, with one active set, joins each node to the next."""
        return self in (Interpolation.LINEAR, Interpolation.CURVED)


@dataclass(frozen=True)
class Statistics:
    """The work that a trace took. A path that was continued counts all its traces.

    Attributes:
        segments_by_ode: curved segments that torchdiffeq integrated.
        segments_by_newton: curved segments that Newton's method crossed in one jump. Straight
            segments are in closed form, and count as neither.
        iterations: Newton iterations, of the corrector or of a grid's solver.
        passes: products with the whole design matrix, which check the features outside the
            working set.
        seconds: the time on the clock.
    """

    segments_by_ode: int = 0
    segments_by_newton: int = 0
    iterations: int = 0
    passes: int = 0
    seconds: float = 0.0

    def __add__(self, other: Statistics) -> Statistics:
        return Statistics(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, eq=False)
class Record:
    """Everything that a path holds apart from its loss."""

    nodes: tuple[Node, ...]
    interpolation: Interpolation
    stop: Stop
    parametrization: Parametrization
    terms: Terms
    sample: Sample | None
    grid: tuple[float, ...] | None = None
    """The values of λ that were asked for, if any were."""
    values: tuple[float, ...] = ()
    """The mean loss at each listed λ, once the loss itself is gone."""
    budget: int = 0
    """The `max_active` that the path was traced with, if any."""
    statistics: Statistics = field(default_factory=Statistics)
    default_end: bool = False
    """Whether the library chose where the grid ends, so that a choice at that end is suspect."""

    @property
    def reason(self) -> str:
        """`stop` in words, without the advice of a ridge where the loss takes none."""
        linear = isinstance(self.parametrization, LinearParametrization)
        takes_ridge = linear and self.interpolation is not Interpolation.CONSTANT
        return self.stop.value if takes_ridge else self.stop.value.removesuffix("; add a ridge")
