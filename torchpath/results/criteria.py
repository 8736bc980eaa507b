"""Information criteria along a path."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from .. import inputs
from ..errors import Stop
from ..objectives.base import Sample
from .record import Record

_LIGHT = 0.4
"""Weights that average less were probably normalised, and are not counts."""


def scores(
    criterion: str,
    values: Tensor,
    df: Tensor,
    count: int,
    log_choices: float,
    sample: Sample,
    gamma: float,
) -> Tensor:
    """deviance/noise + price·df at each point, given its mean loss and its nonzero coefficients.

    With a `count` of candidates as large as the data, points near interpolation score infinity.
    """
    inputs.choice("criterion", criterion, ("aic", "bic", "ebic"))
    bic = math.log(sample.observations)
    ebic = bic + 2 * inputs.number("gamma", gamma, 0, 1, "[]") * log_choices
    if sample.mean_weight < _LIGHT:
        warnings.warn(
            f"the weights average {sample.mean_weight:.2g}, and an information criterion reads "
            "them as counts of rows; scale them to a mean of 1",
            stacklevel=3,
        )
    data = sample.observations * sample.responses
    saturated = torch.zeros_like(df, dtype=torch.bool)
    if count + sample.responses >= data:
        saturated = df > data / 2
        if sample.separable:
            saturated |= values < 0.01 * values[0]
        saturated[0] = False
    deviance = 2 * sample.total * values
    if sample.dispersion:
        room = (data - sample.responses - df).clamp_min(1)
        noise = (sample.dispersion * sample.total * values / room).clamp_min(1e-300)
        # With data to spare, the largest model shows the noise. Without, it fits the noise, so the
        # estimate comes from the model that a strict criterion with the scale profiled out prefers.
        price = 0.0 if 2 * count <= data else bic + math.log(count)
        profile = 2 * data / sample.dispersion * values.clamp_min(1e-300).log() + price * df
        deviance = deviance / noise[profile.masked_fill(saturated, math.inf).argmin()]
    price = {"aic": 2.0, "bic": bic, "ebic": ebic}[criterion]
    return (deviance + price * df).masked_fill(saturated, math.inf)


def candidates(record: Record) -> Tensor:
    """A mask of the coordinates among which a path chooses."""
    weights = record.terms.weights
    return record.parametrization.candidates(weights.device) & weights.isfinite()


def at_the_edge(risks: Tensor, record: Record) -> bool:
    """Whether the least of some risks is at the end of a path that could have gone on."""
    terms, last = record.terms, len(risks) - 1
    if record.stop is not Stop.LAMBDA_MIN or not 0 < last == int(risks.argmin()):
        return False
    # With every term active, a smaller λ only takes away the last of the shrinkage.
    return len(terms.of(record.nodes[-1].support())) < len(
        terms.of(candidates(record).nonzero()[:, 0])
    )


def warn_at_the_edge(name: str, risks: Tensor, record: Record, advice: str) -> None:
    if at_the_edge(risks, record):
        warnings.warn(
            f"the {name} score is still improving at the end of the path, so a larger model may "
            f"be better; {advice}",
            stacklevel=3,
        )
