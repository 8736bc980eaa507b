"""The tuned numbers of the projected Newton descent, its steps and its line search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DescentSettings:
    max_iterations: int = 200
    """A descent fails after this many iterations. A well-posed one takes under 20."""
    iterations_per_coordinate: int = 10
    """Further iterations, because a truncated step changes only one coordinate."""
    max_majorants: int = 20_000
    """Weighted lassos for one λ of a concave penalty. They converge only linearly."""
    patience: int = 6
    """Iterations in which the error must halve. Otherwise projected steps may be cycling, and two
    truncated steps break the cycle."""
    approximate_patience: int = 25
    """Iterations without progress after which float32 or an estimated Hessian is given up. It is
    long, because the exact ones cost several times as much."""
    max_failed_steps: int = 4
    """Failed projected steps after which a block-diagonal Hessian is given up, since it is then
    missing a strong coupling."""
    rounding_slack: float = 20.0
    """A point within this many tolerances is accepted once rounding stops every step. The estimate
    of rounding is only that accurate."""
    slow_contraction: float = 0.3
    """A step that leaves more than this share of the error used a stale Newton system. A fresh one
    leaves far less."""
    least_entering: int = 16
    """The terms that may always enter in one step. A larger active set may triple. If more enter at
    once, most are blocked again."""
    settled_ratio: float = 10.0
    """The support has settled once an error outside it is this many times the largest inside. Only
    then may a term take the place of another. A stalled descent lets no term enter until the
    support has settled or converged."""
    early_entry: float = 0.3
    """Under a block-diagonal Hessian, a term enters at this share of its tolerance, so that counts
    of terms do not lag. A full Hessian would send such a term far along any flat direction."""
    release_share: float = 0.02
    """Among nearly equal columns, a term enters only if it keeps this share of the largest error
    after a step on the others. Otherwise they would trade places for no visible gain."""
    forcing_while_entering: float = 0.1
    """The relative residual of an iterative solve while terms still enter, since the next active
    set will change the step anyway."""
    forcing: float = 0.02
    """The relative residual once the active set has settled. The Newton step's own error is about
    as large."""
    armijo: float = 0.2
    """The share of its predicted decrease that a step must deliver. A full Newton step delivers a
    half."""
    projected_halvings: int = 4
    """A projected step that is still too long after this many halvings has a poor direction."""
    clipped_halvings: int = 12
    """Halvings of a clipped step, which is expected to be short."""
    truncated_halvings: int = 100
    """Halvings of a truncated step. It must descend, so they go on until it is lost in rounding."""
    gradient_halvings: int = 60
    """Halvings of a gradient step, which must descend too."""
    many_blocked: int = 32
    """A clipped step is tried if more terms than this are blocked. Truncated steps soon deal with
    fewer."""
    near_edge: float = 1e-2
    """A term that this share of the Newton step takes to its edge is put there, because it would
    cut every step short."""
    near_edge_solves: int = 8
    """Times that a clipped step is solved again without such terms. Each may bring others near."""
    past_the_edge: float = 1e-12
    """The share by which a truncated step passes the first edge, so that rounding cannot leave its
    term just short."""
    value_rounding: float = 1e-9
    """A decrease under this share of the loss's size is measured better by two slopes than by two
    values."""
    float32_rounding: float = 5e-7
    """The error of a float32 gradient, as a share of the terms that cancel in it."""
    slope_change: float = 1.3
    """A full Newton step changes the slope by its predicted decrease. Up to this multiple the loss
    is nearly quadratic, and its value need not be computed."""


DESCENT = DescentSettings()
