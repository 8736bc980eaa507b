"""What a tracker may ask of a loss.

An `Objective` covers every coordinate. It is restricted to a working set, with the other
coordinates at zero, and a `Restriction` is expanded to second order at a point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.cg import Operator
from ..linalg.shards import Shards
from .parametrization import Parametrization
from .plan import Plan, Shape, Smoothness
from .table import Blocks


class Expansion(ABC):
    """A loss near the point `x`. Outside the loss's domain the gradient is not finite."""

    loss: Restriction
    x: Tensor
    gradient: Tensor
    dtype = torch.float64
    """The precision in which the gradient was summed afresh."""

    @abstractmethod
    def value(self) -> Tensor: ...

    @abstractmethod
    def hessian(self, rows: Tensor | None = None) -> Tensor:
        """Some rows of the Hessian, or all."""

    @abstractmethod
    def hvp(self, v: Tensor) -> Tensor:
        """Hessian @ v."""

    def moved(self, x: Tensor) -> Expansion:
        """The expansion at x. An inexact restriction adds a single-precision change to this one."""
        return self.loss.at(x)

    def approximate_hessian(self, rows: Tensor | None = None) -> Tensor:
        """Some rows of the Hessian or all, in an inexact restriction from a sample of the data."""
        return self.hessian(rows)

    def diagonal(self) -> Tensor:
        return self.hessian().diagonal()

    def approximate_diagonal(self) -> Tensor:
        """An estimate of the diagonal, where that is far cheaper."""
        return self.diagonal()

    def approximate_hvp(self, v: Tensor) -> Tensor:
        """The product in the precision of the steps, which is enough for an inexact one."""
        return self.hvp(v)

    def preconditioner(self) -> Operator | None:
        """An approximate inverse of the Hessian, if one beats that of its diagonal."""
        return None

    def blocks(self) -> Blocks:
        """An estimate of the Hessian within each of several outputs."""
        raise NotImplementedError

    def certified(self, exact: bool = True) -> tuple[Expansion, Tensor]:
        """This expansion, made `exact`, and the gradient here in every coordinate."""
        return self, self.loss.gradients(self.x[None])[0]

    def unpenalised(self) -> Tensor:
        """The value without any ridge."""
        return self.value()

    def linear_part(self) -> Tensor:
        """The slope of an `indefinite` loss far out along the ray through x."""
        raise NotImplementedError

    def magnitude(self) -> Tensor:
        """The size of the terms that cancel in gradient j, in units of √Hessian_jj."""
        return (2 * self.value().abs()).sqrt()


class Restriction(ABC):
    """A loss as a function of a few coordinates."""

    plan = Plan()
    near_duplicates = False
    """Whether a solver has met columns that are nearly combinations of others. From then on, blocks
    of the Hessian are summed in float64, which tells them apart. Later working sets inherit it."""

    @property
    def inexact(self) -> bool:
        """Whether a `moved` expansion is only as good as single precision."""
        return self.plan.precision == torch.float32

    @property
    def source(self) -> Restriction:
        """The restriction that holds the data."""
        return self

    @abstractmethod
    def at(self, x: Tensor) -> Expansion: ...

    @abstractmethod
    def gradients(self, points: Tensor) -> Tensor:
        """The gradient in every coordinate (m, size), at m points.

        If a pass is `costly`, each entry may be a little too large, but is never too small.
        """

    def embedded(self, point: Expansion, x: Tensor, gradient: Tensor | None = None) -> Expansion:
        """The expansion at x, which is `point` of another restriction of the same objective."""
        return self.at(x)

    def extrapolated(self, x: Tensor, gradient: Tensor) -> Expansion:
        """The expansion at x, whose `gradient` is known if the loss is quadratic."""
        return self.at(x)

    def enlarge_sample(self) -> None:
        """Make later approximate Hessians better, and dearer."""
        return

    def metric(self, x: Tensor) -> Expansion:
        """An expansion whose Hessian shows the units of the coordinates, even where it is flat."""
        return self.at(x)


@dataclass(frozen=True)
class Sample:
    """What an information criterion needs to know of the data."""

    total: float
    """Twice this times the mean loss is a deviance: as a rule, the sum of the sample weights."""
    observations: float
    dispersion: float = 0.0
    """The noise's scale is this times the mean loss; 0 if the likelihood fixes the scale."""
    responses: int = 1
    """The numbers observed in each row."""
    separable: bool = False
    """Whether the loss can fall toward zero without ever reaching it."""
    mean_weight: float = 1.0

    @property
    def effective_rows(self) -> float:
        """The number of rows, counted by their weights and trials.

        Weights that average under 1 cannot be counts, so they are first scaled to a mean of 1.
        """
        return self.observations / min(1.0, self.mean_weight)


class Objective(ABC):
    """A loss over all its coordinates."""

    parametrization: Parametrization
    device: torch.device
    sample: Sample | None = None
    shards: Shards = Shards()
    smoothness = Smoothness.SMOOTH
    recipe: Callable[[], Objective] | None = None
    """Builds this objective again from public objects. Pickles hold it in the objective's place."""
    closed_form = True
    """False if its derivatives come from autograd."""
    outputs = 1
    summands = 1
    """How many free coordinates' gradients add up to that of a pinned one."""
    independent_intercepts = True
    """Whether the coordinates that belong to no term are sure not to depend on each other."""
    has_value = True
    """False for an estimating equation, whose Jacobian need not be symmetric."""
    bounded_domain = False
    """Whether a gradient that is not finite marks the edge of a domain rather than a fault."""
    may_be_indefinite = False
    """Whether `indefinite`, which can be costly to tell, is worth asking."""
    indefinite = False
    """Whether the loss has a linear part that may outweigh the penalty, and leave no minimum."""
    original: Objective | None = None
    """The objective that this one approximates, if it is an approximation."""

    @property
    def separable(self) -> bool:
        return self.sample is not None and self.sample.separable

    @property
    def rank(self) -> int:
        """An upper bound on the rank of the Hessian."""
        return self.parametrization.size

    @property
    def wide(self) -> bool:
        """Whether the rows are too few for a unique fit without the penalty."""
        return self.rank < self.parametrization.size

    def free_unit(self) -> float:
        """What takes an intercept's gradient to the units of λ."""
        return 1.0

    def origin(self) -> Tensor:
        """A point of the domain at which every penalised coordinate is zero."""
        return torch.zeros(self.parametrization.size, dtype=torch.float64, device=self.device)

    def information(self, index: Tensor) -> Tensor:
        """What a typical row says of each of these coordinates, which gives a ridge its units."""
        every = torch.cat([index, self.origin().nonzero()[:, 0]]).unique()
        if not len(index):
            return self.origin()[index]
        diagonal = self.restrict(every).metric(self.origin()[every]).diagonal().abs()
        return diagonal[torch.searchsorted(every, index)]

    def excluded(self) -> Tensor:
        """A mask of the coordinates that stay at zero whatever the penalty."""
        return torch.zeros(self.parametrization.size, dtype=torch.bool, device=self.device)

    def adopt(self, stored: Parametrization) -> None:
        """Make any arbitrary choice of coordinates as a stored path of the same loss made it."""
        return

    @property
    def free_tolerance(self) -> float:
        """The error allowed in a free coordinate's gradient, as a share of a penalised one's."""
        return 1.0

    @property
    def collinear(self) -> bool:
        """Whether the columns are so alike that many are near their bound and few ever enter."""
        return False

    def spare(self, active: int) -> int:
        """How many coordinates a working set can carry beyond those it needs, at little cost."""
        return 48

    def shape(self, index: Tensor) -> Shape:
        """What the cost model needs to know of the working set `index`."""
        return Shape(len(index), self.parametrization.size, self.smoothness)

    @abstractmethod
    def restrict(
        self, index: Tensor, plan: Plan | None = None, previous: Restriction | None = None, /
    ) -> Restriction:
        """The loss on the increasing coordinates `index`. Whatever the plan, its `at` is exact.

        It may take over the memory of `previous`.
        """

    @property
    def costly(self) -> bool:
        """Whether a pass over every coordinate costs as much as a whole path on a few."""
        return False

    def expect_many_passes(self) -> None:
        """Spend memory to make passes cheap, if that is possible."""
        return

    def shortlisted(self, scores: Tensor) -> tuple[Objective, Tensor]:
        """This objective with cheap passes over the coordinates that score best, and their mask."""
        raise NotImplementedError
