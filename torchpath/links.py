"""Link functions: the linear predictor η as a function of the mean μ, and back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Elementwise = Callable[[Tensor], Tensor]


class Link(NamedTuple):
    link: Elementwise
    mean: Elementwise
    derivative: Elementwise
    """dμ/dη as a function of η."""


def derivative(function: Elementwise) -> Elementwise:
    """The derivative of a function that acts on each entry alone."""
    return torch.func.grad(lambda x: function(x).sum())


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, torch.ones_like),
    "log": Link(torch.log, torch.exp, torch.exp),
    "logit": Link(torch.logit, torch.sigmoid, lambda eta: eta.sigmoid() * (-eta).sigmoid()),
    "half-logit": Link(
        lambda mu: mu.logit() / 2,
        lambda eta: (2 * eta).sigmoid(),
        lambda eta: 2 * (2 * eta).sigmoid() * (-2 * eta).sigmoid(),
    ),
    "probit": Link(
        torch.special.ndtri,
        torch.special.ndtr,
        lambda eta: (-eta.square() / 2).exp() / math.sqrt(2 * math.pi),
    ),
    "cloglog": Link(
        lambda mu: (-(-mu).log1p()).log(),
        lambda eta: -(-eta.exp()).expm1(),
        lambda eta: (eta - eta.exp()).exp(),
    ),
    "inverse": Link(torch.reciprocal, torch.reciprocal, lambda eta: -eta.pow(-2)),
    "sqrt": Link(torch.sqrt, torch.square, lambda eta: 2 * eta),
}
