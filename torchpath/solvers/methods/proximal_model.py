"""Minimise a quadratic model plus a penalty that is known by its proximal operator.

Accelerated proximal gradient steps with restarts (O'Donoghue and Candès 2015) solve a
well-conditioned model. Any other goes to the augmented Lagrangian method, whose subproblems are
solved by semismooth Newton steps (Li, Sun and Toh 2018; Dhingra, Khong and Jovanović 2022).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.cg import Operator, conjugate_gradients
from ...linalg.factors import Indefinite, cholesky, cholesky_solve
from ...objectives.base import Expansion
from ...penalties.proximal import NoDerivative, Proximal


@dataclass(frozen=True)
class ProximalSettings:
    max_models: int = 100
    """The most quadratic models at one λ. Newton's method needs a tenth of that."""
    reduction: float = 30
    """A model is solved until the error is this many times smaller, since the next replaces it."""
    armijo: float = 0.1
    """The share of its predicted decrease that a step must deliver."""
    max_halvings: int = 50
    """After this many halvings, a step is lost in rounding."""
    gradient_rounding: float = 1e-14
    """The rounding error of a gradient, as a share of the terms that it sums."""
    value_rounding: float = 1e-13
    """The rounding error of a value, as a share of the terms that it sums."""
    dense: int = 2000
    """Up to this many coordinates, forming the Hessian is cheaper than hundreds of products."""
    damping: float = 1e-10
    """The share of the metric that keeps a model positive definite without changing it."""
    flat_damping: float = 1e-2
    """The share of the metric that bounds a step where the loss has no curvature at all."""
    power_steps: int = 20
    """Steps of the power iteration, which bring it within `headroom` of the largest eigenvalue."""
    warm_power_steps: int = 4
    """Steps from the last model's eigenvector, which changes little between models."""
    headroom: float = 1.2
    """The power iteration approaches that eigenvalue from below, so it is multiplied by this."""
    check_every: int = 10
    """Gradient steps between checks of optimality. A check costs a step and a device read."""
    gradient_steps: float = 0.3
    """Gradient steps for each coordinate before Newton steps, which cost as much, take over."""
    max_gradient_steps: int = 5000
    """Gradient steps where prox has no derivative. They suit a condition number of about 1e7."""
    first_sigma: float = 1e-2
    """The first weight of the augmented term, over the largest curvature. A small one smooths the
    penalty's kinks, so that a Newton step can cross many."""
    largest_sigma: float = 1e2
    """The last weight. The multipliers then gain two digits an update, and more would add
    rounding."""
    sigma_growth: float = 10
    """The factor between weights, at which the last solution is still a good start."""
    forcing: float = 0.1
    """A subproblem, and a linear system within it, is solved to this relative accuracy."""
    max_newton_steps: int = 500
    """Newton steps and multiplier updates on one model. A step crosses at least one kink."""


PROXIMAL = ProximalSettings()


class ProximalModel:
    """The loss's quadratic model at a point, plus lam·penalty.

    `h` is a positive diagonal, and `previous` is the last model on the same coordinates.
    """

    def __init__(
        self,
        penalty: Proximal,
        point: Expansion,
        h: Tensor,
        lam: float,
        previous: ProximalModel | None,
    ) -> None:
        self.penalty = penalty
        self.point = point
        self.lam = lam
        self.hessian = point.hessian() if len(h) <= PROXIMAL.dense else None
        self.undamped = point.hvp if self.hessian is None else self.hessian.mv
        # prox takes one step length for all that it penalises. Free coordinates have their own.
        common = float((h * ~penalty.free).max()) or 1.0
        self.metric = torch.where(penalty.free & (h > 0), h, common)
        damping = PROXIMAL.damping if self.undamped(h).any() else PROXIMAL.flat_damping
        self.damping = damping * torch.where(h > 0, h, self.metric)
        self.diagonal = h + self.damping
        start = None if previous is None else previous.eigenvector
        self.eigenvector: Tensor = _power_iteration(self.undamped, self.metric, start)
        bound = damping + PROXIMAL.headroom * float(self.eigenvector.norm())
        self.lengths = 1 / (bound * self.metric)
        self.curvature = bound * common
        """An upper bound on the curvature in the penalised coordinates."""

    def product(self, v: Tensor) -> Tensor:
        return torch.addcmul(self.undamped(v), self.damping, v)

    def gradient(self, x: Tensor) -> Tensor:
        return self.point.gradient + self.product(x - self.point.x)

    def error(self, x: Tensor) -> float:
        return float(self.penalty.violation(x, self.gradient(x), self.lam).max())

    def rise(self, x: Tensor, new: Tensor) -> float:
        """The change in the model from x to `new`, less the rounding of the penalty's value."""
        slope = self.gradient((x + new) / 2)
        before = self.penalty.value(x)
        change = self.penalty.value(new) - before - PROXIMAL.value_rounding * before.abs()
        return float(slope @ (new - x) + self.lam * change)

    def minimum(self, tolerance: float) -> Tensor:
        """A point whose error is within the tolerance, or the best one that was found."""
        checks = math.ceil(PROXIMAL.gradient_steps * len(self.metric) / PROXIMAL.check_every)
        x, solved = self._by_gradients(self.point.x, tolerance, checks * PROXIMAL.check_every)
        if solved:
            return x
        try:
            new = self._by_multipliers(x, tolerance)
        except (NoDerivative, Indefinite):
            new = None
        if new is not None:
            return new
        return self._by_gradients(x, tolerance, PROXIMAL.max_gradient_steps)[0]

    def _by_gradients(self, x: Tensor, tolerance: float, steps: int) -> tuple[Tensor, bool]:
        """The point after some accelerated steps, and whether it is within the tolerance."""
        ahead = x
        momentum = x.new_zeros(())
        for iteration in range(1, steps + 1):
            moved = ahead - self.lengths * self.gradient(ahead)
            new = self.penalty.prox(moved, self.lam / self.curvature)
            momentum = (momentum + 1) * (((ahead - new) * self.metric) @ (new - x) <= 0)
            ahead = new + (new - x) * (momentum / (momentum + 3))
            x = new
            if iteration % PROXIMAL.check_every == 0 and self.error(x) <= tolerance:
                return x, True
        return x, False

    def _by_multipliers(self, start: Tensor, tolerance: float) -> Tensor | None:
        """Minimise model(x) + lam·penalty(z) subject to x = z. None if it does not converge."""
        x = start
        multipliers = -self.gradient(x) * ~self.penalty.free
        sigma = PROXIMAL.first_sigma * self.curvature
        for _ in range(PROXIMAL.max_newton_steps):
            lagrangian = _AugmentedLagrangian(self, multipliers, sigma)
            z, subgradient = lagrangian.split(x)
            residual = self.gradient(x) + subgradient
            sizes = torch.stack([residual, subgradient - multipliers]).abs().amax(1)
            error, infeasibility = sizes.tolist()
            if error > PROXIMAL.forcing * max(infeasibility, tolerance):
                new = lagrangian.newton_step(x, residual)
                if new is not None:
                    x = new
                    continue
            if self.error(z) <= tolerance and self.rise(self.point.x, z) <= 0:
                return z
            multipliers = subgradient
            sigma = min(PROXIMAL.sigma_growth * sigma, PROXIMAL.largest_sigma * self.curvature)
        return None


@dataclass(frozen=True)
class _AugmentedLagrangian:
    """model(x) + min over z of lam·penalty(z) + multipliers·(x − z) + ½·sigma·‖x − z‖².

    It is convex in x, and has a continuous gradient.
    """

    model: ProximalModel
    multipliers: Tensor
    sigma: float

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The best z for this x, and the subgradient of lam·penalty there."""
        shifted = x + self.multipliers / self.sigma
        z = self.model.penalty.prox(shifted, self.model.lam / self.sigma)
        return z, self.sigma * (shifted - z)

    def newton_step(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The point after a Newton step with a line search. None if rounding prevents one."""
        model = self.model
        sigma = self.sigma
        jacobian = model.penalty.jacobian(x + self.multipliers / sigma, model.lam / sigma)
        if model.hessian is not None:
            matrix = model.hessian - sigma * (jacobian.matrix() - torch.ones_like(x).diag())
            step = -cholesky_solve(cholesky(matrix, model.damping), gradient[:, None])[:, 0]
        else:
            diagonal = model.diagonal + sigma * (1 - jacobian.row_sums).clamp(0, 1)
            step = -conjugate_gradients(
                lambda v: model.product(v) + sigma * (v - jacobian.times(v)),
                lambda r: r / diagonal,
                gradient,
                PROXIMAL.forcing * float(gradient.norm()),
                None,
                PROXIMAL.max_newton_steps,
            )
        length = self._length(x, step, float(gradient @ step))
        new = x + length * step
        return None if torch.equal(new, x) else new

    def _length(self, x: Tensor, step: Tensor, slope: float) -> float:
        """A length at which the slope along a step has at least halved, found by bisection."""
        model = self.model
        terms = torch.stack([model.gradient(x) @ step, step @ model.product(step)])
        first, curvature = terms.tolist()
        short = 0.0
        long = 1.0
        length = 1.0
        for _ in range(PROXIMAL.max_halvings if slope < 0 else 0):
            there = first + length * curvature + float(self.split(x + length * step)[1] @ step)
            if not there <= -(PROXIMAL.forcing**2) * slope:
                long = length
            elif there < slope / 2 and length < 1:
                short = length
            else:
                return length
            # The step may be too long by orders of magnitude, so the bisection is geometric.
            length = math.sqrt(short * long) or long / 10
        return short


def _power_iteration(product: Operator, metric: Tensor, start: Tensor | None) -> Tensor:
    """The Hessian's leading eigenvector in this metric, times its eigenvalue."""
    root = metric.sqrt()
    v = torch.arange(1, len(root) + 1, dtype=root.dtype, device=root.device).sin() + 0.5
    if start is not None:  # The fixed part keeps every direction present, in case another leads.
        v = v / v.norm() + 2 * start / start.norm().clamp_min(1e-300)
    for _ in range(PROXIMAL.power_steps if start is None else PROXIMAL.warm_power_steps):
        v = product(v / v.norm().clamp_min(1e-300) / root) / root
    return v
