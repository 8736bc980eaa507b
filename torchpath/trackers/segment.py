"""The solution at any λ between two nodes of a curved path."""

from __future__ import annotations

from torch import Tensor

from ..errors import Halt, PathError
from ..linalg.factors import Indefinite
from ..solvers.descent import minimise
from ..solvers.nodes import Node
from ..solvers.program import Program
from ..solvers.subproblem import Mode, Subproblem
from . import newton
from .curved import Curved

POLISH = 3e-9
"""Above what the trackers leave at a knot, and under the 1e-8 that is promised."""
_SLOPE_ACCURACY = 1e-9
"""Of a slope that is read from the path: under the 1e-8 of its points."""


class Segment:
    """The smooth piece of a curved path that starts at the node `upper`."""

    def __init__(self, program: Program, upper: Node) -> None:
        self.upper, self.sub = upper, Subproblem(program, upper.index, upper.values, Mode.KNOTS)
        self.system = self.sub.system(upper)

    def at(self, lam: float, guess: Tensor) -> Tensor:
        """The solution's values on the segment's coordinates."""
        sub = self.sub
        try:
            x = newton.correct(sub, self.system, guess, lam, float(sub.size(guess)))[0].x
        except (newton.Diverged, newton.Outside, Indefinite):
            try:
                *_, last = Curved(sub, lam, jump=True).steps(self.upper)
            except Halt as halt:
                raise PathError(f"the solution at λ = {lam:g} is out of reach: {halt}") from None
            x = last.x
        x = self.system.clean(x)
        if sub.penalty.minimises:
            # A group that is nearly zero needs its direction to more digits than its equations see.
            x = minimise(sub, sub.loss.at(x), lam, POLISH).x
        return x

    def slope(self, lam: float, x: Tensor) -> Tensor:
        """How x moves as λ falls by 1."""
        expansion = self.sub.loss.at(x)
        _, _, slope, penalty_hessian = self.system.equations(x, expansion.gradient, lam)
        return newton.tangent(
            self.sub, expansion, self.system, slope, penalty_hessian, _SLOPE_ACCURACY
        ).dx
