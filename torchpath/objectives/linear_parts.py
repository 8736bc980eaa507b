"""What the restrictions of a linear objective read from it."""

from __future__ import annotations

from torch import Tensor

from ..linalg.designs import Design
from ..linalg.standardized import Standardized
from .base import Objective
from .fits import Fit
from .parametrization import LinearParametrization


class LinearParts(Objective):
    """The parts of fit(Xβ + offset) + βᵀRβ.

    R is `ridge` times the matrix `coupling`, or times the identity if there is none.
    """

    parametrization: LinearParametrization
    design: Standardized
    fit: Fit
    offset: Tensor | None
    ridge: Tensor | None
    coupling: Design | None
    rows: int
    """The rows on all the ranks together."""
