"""The stored form of a path."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field
from enum import Enum

from ..errors import Stop
from ..objectives.base import Sample
from ..objectives.parametrization import LinearParametrization, Parametrization
from ..penalties.base import Terms
from ..solvers.nodes import Node


class Interpolation(Enum):
    """How the path is interpolated between two nodes. The value is its name in a saved file."""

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
    """The work that tracing a path took. For a continued path, it is the total of all calls.

    Attributes:
        segments_by_ode: the curved segments that torchdiffeq integrated.
        segments_by_newton: the curved segments that Newton's method crossed in one jump. Straight
            segments have a closed form, and are in neither count.
        iterations: the Newton iterations of the corrector or of the grid solver.
        passes: the products with the whole design matrix. They check the optimality of the
            features outside the working set.
        seconds: the elapsed wall-clock time.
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
    """The requested values of λ, if the path was traced on a grid."""
    values: tuple[float, ...] = ()
    """The mean loss at each listed λ, for a path that no longer has its loss."""
    budget: int = 0
    """The `max_active` that the path was traced with, if any."""
    statistics: Statistics = field(default_factory=Statistics)
    default_end: bool = False
    """Whether the grid has the default end. If so, selecting its last point gives a warning."""

    @property
    def reason(self) -> str:
        """The text of `stop`. The advice to add a ridge is dropped if the loss has no ridge."""
        linear = isinstance(self.parametrization, LinearParametrization)
        takes_ridge = linear and self.interpolation is not Interpolation.CONSTANT
        return self.stop.value if takes_ridge else self.stop.value.removesuffix("; add a ridge")
