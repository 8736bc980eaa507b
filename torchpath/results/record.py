"""What is stored of a path."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from ..errors import Stop
from ..objectives.base import Sample
from ..objectives.parametrization import Parametrization
from ..penalties.base import Terms
from ..solvers.nodes import Node


class Interpolation(Enum):
    """What lies between two nodes. The value is its name in a file."""

    LINEAR = "linear"
    CURVED = "curved"
    CONSTANT = "steps"
    UNKNOWN = "grid"

    @property
    def continuous(self) -> bool:
        """Whether one segment, with one active set, joins each node to the next."""
        return self in (Interpolation.LINEAR, Interpolation.CURVED)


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
