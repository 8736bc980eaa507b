"""Link functions: the linear predictor η as a function of the mean μ, and back."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from ..objectives.parametrization import MEANS, Elementwise


class Link(NamedTuple):
    link: Elementwise
    mean: Elementwise
    derivative: Elementwise
    """dμ/dη as a function of η."""


def derivative(function: Elementwise) -> Elementwise:
    """The derivative of a function that acts on each entry alone."""
    return torch.func.grad(lambda x: function(x).sum())


_LINKS_AND_DERIVATIVES: dict[str, tuple[Elementwise, Elementwise]] = {
    "identity": (lambda mu: mu, torch.ones_like),
    "log": (torch.log, torch.exp),
    "logit": (torch.logit, lambda eta: eta.sigmoid() * (-eta).sigmoid()),
    "half-logit": (
        lambda mu: mu.logit() / 2,
        lambda eta: 2 * (2 * eta).sigmoid() * (-2 * eta).sigmoid(),
    ),
    "probit": (torch.special.ndtri, lambda eta: (-eta.square() / 2).exp() / math.sqrt(2 * math.pi)),
    "cloglog": (lambda mu: (-(-mu).log1p()).log(), lambda eta: (eta - eta.exp()).exp()),
    "inverse": (torch.reciprocal, lambda eta: -eta.pow(-2)),
    "sqrt": (torch.sqrt, lambda eta: 2 * eta),
}
LINKS = {name: Link(g, MEANS[name], slope) for name, (g, slope) in _LINKS_AND_DERIVATIVES.items()}
