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


def scores(
    criterion: str, values: Tensor, df: Tensor, candidates: int, sample: Sample, gamma: float
) -> Tensor:
    """deviance/noise + price·df at each point, given its mean loss and its nonzero coefficients.

    With as many `candidates` as data, points that come near to interpolating score infinity.
    """
    inputs.choice("criterion", criterion, ("aic", "bic", "ebic"))
    bic = math.log(sample.observations)
    ebic = bic + 2 * inputs.number("gamma", gamma, 0, 1, "[]") * math.log(max(1, candidates))
    data = sample.observations * sample.responses
    saturated = torch.zeros_like(df, dtype=torch.bool)
    if candidates + sample.responses >= data:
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
        price = 0.0 if 2 * candidates <= data else bic + math.log(candidates)
        profile = 2 * data / sample.dispersion * values.clamp_min(1e-300).log() + price * df
        deviance = deviance / noise[profile.masked_fill(saturated, math.inf).argmin()]
    price = {"aic": 2.0, "bic": bic, "ebic": ebic}[criterion]
    return (deviance + price * df).masked_fill(saturated, math.inf)


def at_the_edge(risks: Tensor, record: Record) -> bool:
    """Whether the least of some risks is at the end of a path that could have gone on."""
    last = len(risks) - 1
    return record.stop is Stop.LAMBDA_MIN and last > 0 and int(risks.argmin()) == last


def warn_at_the_edge(name: str, risks: Tensor, record: Record, advice: str) -> None:
    if at_the_edge(risks, record):
        warnings.warn(
            f"the {name} score is still improving at the end of the path, so a larger model may "
            f"be better; {advice}",
            stacklevel=3,
        )
