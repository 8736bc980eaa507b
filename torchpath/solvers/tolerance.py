"""How large an error each gradient may have, given the accuracy asked for and its rounding."""

from __future__ import annotations

import torch
from torch import Tensor

from ..penalties.flat import SeparablePenalty

ROUNDING = 1e-15
"""The error in gradient j is about this, times √h_j, times `Tolerance.size`."""
_NOISE = 100
"""A gradient within this many times its rounding is taken for zero."""


class Tolerance:
    """For a Hessian with the diagonal h. A free coordinate is allowed the share `free`."""

    def __init__(self, penalty: SeparablePenalty, h: Tensor, magnitude: float, free: float) -> None:
        self.magnitude = magnitude
        self.scale = h.sqrt()
        self.unit = torch.where(penalty.weights > 0, penalty.weights.clamp_max(1), free)
        self.group_scale = penalty.group_norm(self.scale)
        self.rounding = ROUNDING * self.group_scale

    def size(self, x: Tensor) -> Tensor:
        """The size of the terms that make up the gradient at x, in the units of `scale`."""
        return self.scale @ x.abs() + self.magnitude

    def allowed(self, allowance: float, size: float) -> Tensor:
        """The error allowed in each gradient: `allowance` (less if lightly weighted) + rounding."""
        return (self.unit * allowance).add_(self.group_scale, alpha=ROUNDING * size + 1e-280)

    def at(self, allowance: float, size: Tensor) -> Tensor:
        """The allowed error of each coordinate, for a size that is still on the device."""
        return self.allowed(allowance, 0).addcmul_(self.rounding, size)

    def denoised(self, gradient: Tensor, x: Tensor) -> Tensor:
        """A whole gradient without its rounding, which at λ = 0 would break every bound."""
        return gradient * (gradient.abs() > _NOISE * ROUNDING * self.size(x) * self.scale.max())
