"""The minimum at one λ under a penalty that has only a proximal operator.

Each Newton step minimises the loss's quadratic model plus the penalty, by accelerated proximal
gradient steps with restarts (Lee, Sun and Saunders 2014; O'Donoghue and Candès 2015).
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...errors import PathError
from ...linalg.cg import Operator
from ...objectives.base import Expansion, Restriction
from ...penalties.proximal import Proximal
from ..problem import Counts

_NEWTON_STEPS = 100
"""The most quadratic models that are formed at one λ."""
_GRADIENT_STEPS = 5000
"""The most gradient steps on one model, which suit a condition number of about 1e7."""
_DENSE = 2000
"""Up to this many coordinates, forming the Hessian is cheaper than hundreds of products."""
_SMALL = 64
"""Up to this many, a factor or the eigenvalues cost about as much as a check."""
_NEWTON_RUN = 8
"""Newton steps on a model follow each other while they descend, up to this many."""
_CHECK_EVERY = 10
"""A check of the model's optimality costs a step and a wait for the device."""
_GRADIENT_ROUNDING = 1e-14
"""The error of a gradient, as a share of the terms that it sums."""
_VALUE_ROUNDING = 1e-13
"""The error of a value, as a share of the terms that it sums."""
_REDUCTION = 30
"""A model is solved until the error is this many times less, as the next model replaces it."""
_FLAT_DAMPING = 1e-2
"""The share of the metric that bounds a step where the loss has no curvature."""
_DAMPING = 1e-10
"""The share of the metric that keeps a model definite, and otherwise changes nothing."""
_POWER_STEPS = 30
"""Steps of the power iteration for the largest eigenvalue."""
_HEADROOM = 1.15
"""Power iteration nears the eigenvalue from below, so its result is multiplied by this."""
_VISIBLE = 1e-5
"""The least share of x by which a gradient step should move it."""
_ARMIJO = 0.1
"""The share of its promised decrease that a step must deliver."""
_HALVINGS = 50
"""Halvings of a step, after which rounding has swallowed it."""


def minimise(
    loss: Restriction,
    penalty: Proximal,
    point: Expansion,
    lam: float,
    accuracy: float,
    counts: Counts,
) -> Expansion:
    for _ in range(_NEWTON_STEPS):
        h = loss.metric(point.x).diagonal()
        size = h.sqrt() @ point.x.abs() + point.magnitude()
        rounding = _GRADIENT_ROUNDING * float(h.max().sqrt() * size)
        tolerance = accuracy * lam + rounding + penalty.resolution(point.gradient)
        error = float(penalty.violation(point.x, point.gradient, lam).max())
        if error <= tolerance:
            return point
        counts.iterations += 1
        target = _Model(penalty, point, h, lam).minimum(max(tolerance / 2, error / _REDUCTION))
        if (lower := _line_search(loss, penalty, point, target, lam)) is None:
            break
        point = lower
    raise PathError(
        f"no minimum was found at λ = {lam:.6g}; is {type(penalty.source).__name__} convex, and "
        "its prox exact? Columns of very different sizes need standardize=True"
    )


class _Model:
    """The loss's quadratic model at a point, plus the penalty. `h` is a positive diagonal."""

    def __init__(self, penalty: Proximal, point: Expansion, h: Tensor, lam: float) -> None:
        self.penalty = penalty
        self.point = point
        self.lam = lam
        self.hessian = point.hessian() if len(h) <= _DENSE else None
        self.product = point.hvp if self.hessian is None else self.hessian.mv
        # prox takes one step length for all that it penalises. Free coordinates have their own.
        common = float((h * ~penalty.free).max()) or 1.0
        self.metric = torch.where(penalty.free & (h > 0), h, common)
        # A loss with flat pieces may have no curvature here, and then this bounds the step.
        damping = _DAMPING if self.product(h).any() else _FLAT_DAMPING
        self.damping = damping * self.metric
        bound = damping + self._largest_curvature()
        self.lengths = 1 / (bound * self.metric)
        self.prox_step = lam / (bound * common)

    def _largest_curvature(self) -> float:
        if self.hessian is None or len(self.metric) > _SMALL:
            return _largest_eigenvalue(self.product, self.metric)
        scaled = self.hessian / torch.outer(self.metric, self.metric).sqrt()
        return float(torch.linalg.eigvalsh(scaled)[-1])

    def gradient(self, x: Tensor) -> Tensor:
        step = x - self.point.x
        return self.point.gradient + self.product(step) + self.damping * step

    def error(self, x: Tensor) -> float:
        return float(self.penalty.violation(x, self.gradient(x), self.lam).max())

    def minimum(self, tolerance: float) -> Tensor:
        """Accelerated proximal gradient steps, with some Newton steps now and then."""
        x = ahead = self.point.x
        momentum = x.new_zeros(())
        # A factor costs as much as some products for each coordinate.
        newton_every = _CHECK_EVERY * (1 + len(x) // _SMALL)
        for iteration in range(1, _GRADIENT_STEPS):
            new = self.penalty.prox(ahead - self.lengths * self.gradient(ahead), self.prox_step)
            momentum = (momentum + 1) * (((ahead - new) * self.metric) @ (new - x) <= 0)
            ahead = new + (new - x) * (momentum / (momentum + 3))
            x = new
            if iteration % _CHECK_EVERY == 0 and self.error(x) <= tolerance:
                break
            if iteration % newton_every == 0 and (new := self._by_newton(x, tolerance)) is not x:
                x = ahead = new
                momentum = momentum * 0
                if self.error(x) <= tolerance:
                    break
        return x

    def _by_newton(self, x: Tensor, tolerance: float) -> Tensor:
        """Where Newton steps lead while they descend, which may be x itself."""
        if self.hessian is None:
            return x
        matrix = self.hessian + self.damping.diag()
        steps = self.lengths, self.prox_step
        for _ in range(_NEWTON_RUN):
            new = _newton_step(self.penalty, matrix, x, self.gradient(x), self.lam, *steps)
            if new is x or self.error(new) <= tolerance:
                return new
            x = new
        return x


def _newton_step(
    penalty: Proximal,
    hessian: Tensor,
    x: Tensor,
    slope: Tensor,
    lam: float,
    lengths: Tensor,
    step: float,
) -> Tensor:
    """A lower point of the model, or x. It is a Newton step on x = prox(x − lengths·slope).

    Gradient steps crawl where columns differ in size, and this does not.
    """
    # The equation holds for a step of any length, and one that is too short is lost in rounding.
    move = (lengths * slope).abs().max().clamp_min(1e-300)
    boost = max(1.0, _VISIBLE * float(x.abs().max() / move))
    lengths = lengths * boost
    step = step * boost
    moved = x - lengths * slope
    try:
        jacobian = _jacobian(penalty, moved, step)
    except (RuntimeError, TypeError):  # The user's prox has no derivative.
        return x
    identity = torch.eye(len(x)).to(x)
    system = identity - jacobian + jacobian @ (lengths[:, None] * hessian)
    landed = penalty.prox(moved, step)
    while True:
        direction = torch.linalg.solve_ex(system, landed - x)[0]
        # A coefficient that would leave zero on the wrong side waits for a later step.
        backward = (x == 0) & (direction * landed < 0) & ~penalty.free
        if not backward.any():
            break
        system = identity.where(backward[:, None], system)
        landed = landed.masked_fill(backward, 0.0)
    # A penalty that makes zeros has its kinks there, so a coefficient stops at zero.
    reach = (-x / direction).where((x * direction < 0) & ~penalty.free, 1.0).min().clamp_max(1)
    noise = _VALUE_ROUNDING * lam * penalty.value(x)
    for length in (1.0, 0.5, 0.25, float(reach), float(reach) / 4):
        new = x + length * direction
        new = new.where(penalty.free | (new * landed.sign() > 1e-12 * x.abs()), 0.0)
        if (new - x) @ (slope + hessian @ (new - x) / 2) + lam * penalty.change(x, new) < noise:
            return new
    return x


@torch.enable_grad()
def _jacobian(penalty: Proximal, x: Tensor, step: float) -> Tensor:
    """The Jacobian of prox. Two products show whether it is diagonal, and then they give it."""
    value = penalty.prox(x := x.clone().requires_grad_(), step)
    probe = _probe(x)
    diagonal = torch.autograd.grad(value, x, torch.ones_like(x), retain_graph=True)[0]
    product = torch.autograd.grad(value, x, probe, retain_graph=True)[0]
    if torch.allclose(product, diagonal * probe):
        return diagonal.diag()
    return torch.autograd.grad(value, x, torch.ones_like(x).diag(), is_grads_batched=True)[0]


def _probe(like: Tensor) -> Tensor:
    return torch.arange(1, len(like) + 1, dtype=like.dtype, device=like.device).sin() + 0.5


def _largest_eigenvalue(product: Operator, metric: Tensor) -> float:
    """A little over that of the Hessian in this metric, by power iteration."""
    root = metric.sqrt()
    v = _probe(root)
    for _ in range(_POWER_STEPS):
        v = product(v / v.norm().clamp_min(1e-300) / root) / root
    return _HEADROOM * float(v.norm())


def _line_search(
    loss: Restriction, penalty: Proximal, point: Expansion, target: Tensor, lam: float
) -> Expansion | None:
    """Armijo's rule. A decrease that rounding hides is taken on trust."""
    value = float(point.value())
    size = float(point.magnitude() ** 2 + lam * penalty.value(point.x).abs())
    noise = _VALUE_ROUNDING * size
    promised = float(point.gradient @ (target - point.x) + lam * penalty.change(point.x, target))
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        new = loss.at(torch.lerp(point.x, target, length))
        change = float(new.value() + lam * penalty.change(point.x, new.x)) - value
        if change <= _ARMIJO * length * promised + noise and new.gradient.sum().isfinite():
            return new
    return None
