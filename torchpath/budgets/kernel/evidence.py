"""Choose a kernel's bandwidths by the evidence of a Gaussian process for the empty model's errors.

This is automatic relevance determination (Rasmussen and Williams 2006, section 5.1): a column that
tells nothing of the targets gets a gamma near zero. It serves tables of few rows. There the descent
has too many parameters for its training loss to show which columns matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import lbfgs

MAX_ROWS = 500
"""The evidence costs the cube of the rows, so it reads at most so many."""
_PRIOR_WIDTH = 1.5
"""The standard deviation of each column's log gamma about the common one."""
_COMMON_WIDTH = 2.0
"""The prior's width for the common log gamma, the log signal and the log noise."""
_MAX_LOG = 9.0
_STOPPING = lbfgs.Stopping(steps=25, tolerance=0.02, patience=2)


def relevances(points: Tensor, errors: Tensor, each: bool, poll: Callable[[], None]) -> Tensor:
    """An RBF's gamma for each standardized column of `points`. They differ only if `each` is set.

    `errors` is (rows, outputs).
    """
    errors = errors - errors.mean(0)
    errors = errors / errors.square().mean().sqrt().clamp_min(1e-300)
    columns = points.shape[1]
    start = points.new_tensor([-math.log(2 * columns), 0.0, -1.0])

    def parameters(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_gamma, log_signal, log_noise = (start + _COMMON_WIDTH * x[:3]).clamp(
            -_MAX_LOG, _MAX_LOG
        )
        gamma = (log_gamma + _PRIOR_WIDTH * x[3:]).clamp_max(_MAX_LOG).exp()
        return gamma, log_signal.exp(), log_noise.exp()

    def function(x: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log posterior. Each entry of x has a standard normal prior."""
        poll()
        value, by_gamma, by_signal, by_noise = _evidence(points, errors, *parameters(x))
        common = _COMMON_WIDTH * torch.stack([by_gamma.sum(), by_signal, by_noise])
        return value + x @ x / 2, torch.cat([common, each * _PRIOR_WIDTH * by_gamma]) + x

    scale = points.new_ones(3 + columns)
    scale[:3] = 0.1  # All the rows and columns bear on these three, so they are stiffer.
    first_step = 10 / errors.numel()
    found = lbfgs.minimise(function, torch.zeros_like(scale), _STOPPING, (first_step * scale).mul)
    return parameters(found.x)[0]


def _evidence(
    points: Tensor, errors: Tensor, gamma: Tensor, signal: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Minus the log evidence, and its slopes in the logarithms of the three parameters."""
    scaled = points * gamma.sqrt()
    squares = scaled.square().sum(1)
    kernel = signal * (2 * scaled @ scaled.T - squares - squares[:, None]).clamp_max(0).exp()
    covariance = kernel + 1  # The constant stands for an intercept.
    covariance.diagonal().add_(noise)
    factor = torch.linalg.cholesky_ex(covariance).L
    inverse = torch.cholesky_inverse(factor)
    solved = inverse @ errors
    outputs = errors.shape[1]
    value = (solved * errors).sum() / 2 + outputs * factor.diagonal().log().sum()

    by_covariance = (outputs * inverse - solved @ solved.T) / 2
    pulls = by_covariance * kernel
    by_gamma = 2 * ((pulls @ scaled) * scaled).sum(0) - 2 * pulls.sum(1) @ scaled.square()
    return value, by_gamma, pulls.sum(), noise * by_covariance.trace()
