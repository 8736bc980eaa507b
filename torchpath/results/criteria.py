"""Information criteria along a path."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from .. import inputs
from ..errors import Stop
from ..objectives.base import Sample
from ..objectives.parametrization import LinearParametrization
from .curve import Curve
from .record import Record
from .solution import working

CRITERIA = ("aic", "bic", "ebic")
_MIN_MEAN_WEIGHT = 0.4
"""Sample weights with a smaller mean were probably normalised, and are not counts."""
_STRONG_CORRELATION = 0.2
"""A path ends too early if a typical column would need this correlation to become active."""
_TYPICAL_COLUMNS = 64
"""The number of inactive columns whose median scale is taken as typical."""


def scores(
    criterion: str,
    values: Tensor,
    df: Tensor,
    count: int,
    log_choices: float,
    sample: Sample,
    gamma: float,
) -> Tensor:
    """The criterion at each point, from its mean loss (`values`) and degrees of freedom (`df`).

    The criterion is deviance/dispersion + price·df. If the `count` of candidate terms is as large
    as the number of observations, models that nearly interpolate the data score infinity.
    """
    inputs.choice("criterion", criterion, CRITERIA)
    bic = math.log(sample.observations)
    ebic = bic + 2 * inputs.number("gamma", gamma, 0, 1, "[]") * log_choices
    if sample.mean_weight < _MIN_MEAN_WEIGHT:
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
        # With enough observations, the dispersion is estimated from the largest model. Otherwise
        # that model overfits, so use the one that minimises EBIC with the dispersion profiled out.
        price = 0.0 if 2 * count <= data else bic + math.log(count)
        profile = 2 * data / sample.dispersion * values.clamp_min(1e-300).log() + price * df
        deviance = deviance / noise[profile.masked_fill(saturated, math.inf).argmin()]
    price = {"aic": 2.0, "bic": bic, "ebic": ebic}[criterion]
    return (deviance + price * df).masked_fill(saturated, math.inf)


def candidates(record: Record) -> Tensor:
    """A mask of the penalised coordinates that are not excluded."""
    weights = record.terms.weights
    return record.parametrization.candidates(weights.device) & weights.isfinite()


def at_the_edge(risks: Tensor, curve: Curve) -> str | None:
    """The reason why a better score may lie beyond the end of the path, or None."""
    record = curve.record
    terms = curve.terms
    last = curve.nodes[-1]
    outside = candidates(record) & ~torch.isin(terms.term, terms.term[last.support()])
    if record.stop is not Stop.LAMBDA_MIN:
        return None

    problem = curve.problem
    best = int(risks.argmin())
    with working(problem):
        still_shrunk = problem is not None and last.lam > problem.weak_ridge_lambda
    if still_shrunk and best == 0:
        return "has seen only models that the elastic net's ridge shrinks"
    # If every term is active, a smaller λ only removes the little shrinkage that remains.
    if not (still_shrunk or outside.any()):
        return None
    if 0 < len(risks) - 1 == best:
        return "is still improving at the end of the path"

    model = curve.parametrization
    if problem is None or type(model) is not LinearParametrization or terms.labels is not None:
        return None
    with working(problem):
        index = (outside & problem.allowed & (terms.weights > 0)).nonzero()[:, 0]
        index = index[:: 1 + len(index) // _TYPICAL_COLUMNS]
        if not len(index):
            return None
        reach = problem.objective.information(index).sqrt() / terms.weights[index]
        if last.lam > _STRONG_CORRELATION * problem.magnitude * float(reach.median()):
            return (
                "cannot see columns in much smaller units, which enter beyond the end of the path"
            )
    return None


def warn_at_the_edge(name: str, risks: Tensor, curve: Curve, advice: str) -> None:
    if reason := at_the_edge(risks, curve):
        warnings.warn(
            f"the {name} score {reason}, so a larger model may be better; {advice}", stacklevel=3
        )
