"""Let the rows choose a kernel model's ridge and bandwidths, on a model with many centres."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ... import kernels
from ...losses.base import objective_of, replaced
from ...losses.linear_model import LinearModel, traits_of
from ...objectives.linear import LinearObjective
from ...objectives.parametrization import KernelParametrization
from ...results.refits import counted_rows
from ..linear.ridge import best_ridge
from ..request import Request
from ..rows import Rows, classifies
from . import bandwidth
from .samples import Sampler

_CENTRES = 128
_ROWS = 2000
"""The model that is tuned has so many centres, and is fitted to about so many rows."""
_NEGLIGIBLE = 1e-10
"""Eigenvalues of the centres' Gram matrix under this share of the largest are rounding."""
_FALLBACK_RIDGE = 0.01
"""If no fit can be judged, the ridge is this over the rows, as an SVM's is at C = 50."""
_LEAST_GAIN = 3.0
"""Learned bandwidths have seen every row. They must gain so many nats, and half a nat for each."""


class KernelTuning(NamedTuple):
    """The `loss` with the best kernel, and that kernel's best fit with no budget."""

    loss: LinearModel
    ridge: float
    """The r of r·βᵀKβ for all the rows, the loss's own included."""
    risk: float


def chooses_bandwidth(loss: LinearModel) -> bool:
    """Whether the kernel has a bandwidth, and the user has left it open."""
    kernel = loss.kernel
    return type(kernel) in (kernels.RBF, kernels.Laplacian) and getattr(kernel, "gamma", 0) is None


def tuned_kernel(
    loss: LinearModel, sampler: Sampler, whole: LinearObjective, request: Request
) -> KernelTuning:
    """The tuning of the sampler's loss. `loss` is that with its bandwidth fixed as in `whole`."""
    model = cast(KernelParametrization, whole.parametrization)
    plain, rows = _judged(loss, sampler, whole, request)
    if not chooses_bandwidth(sampler.loss):
        return plain

    each = 2 * len(loss.features) <= min(len(rows.fit.weights), bandwidth.MAX_ROWS)
    kernel = _learned(sampler.with_rows(loss, bandwidth.MAX_ROWS), model, each, request.poll)
    learned, _ = _judged(replaced(loss, kernel=kernel), sampler, whole, request)
    dispersion = 1.0 if classifies(whole) else 2 * abs(learned.risk) / whole.outputs or 1.0
    nats = (plain.risk - learned.risk) * counted_rows(rows.objective) / dispersion
    return learned if nats > max(_LEAST_GAIN, each * len(loss.features) / 2) else plain


def _judged(
    loss: LinearModel, sampler: Sampler, whole: LinearObjective, request: Request
) -> tuple[KernelTuning, Rows]:
    """The best ridge for the kernel of `loss`, and the sample of rows that chose it."""
    centres = sampler.candidates(_CENTRES)
    free = loss.centres is not None and loss.centres.ndim == 2
    sample = replaced(loss, ridge=torch.ones_like(loss.ridge))
    sample = sampler.with_rows(sample if free else replaced(sample, centres=centres), _ROWS)
    objective = cast(LinearObjective, objective_of(sample))
    rows = Rows(objective)
    fit = best_ridge(sample, objective, _nystroem(objective, centres), request)
    count = counted_rows(whole)
    if fit is None:
        return KernelTuning(loss, _FALLBACK_RIDGE * whole.curvature / count, torch.inf), rows
    # A ridge is a prior, whose weight in a mean loss falls with the rows.
    return KernelTuning(loss, fit.ridge * counted_rows(objective) / count, fit.loss), rows


def _nystroem(objective: LinearObjective, centres: Tensor) -> Tensor:
    """Features (rank, rows) whose weights' squared norm is βᵀKβ (Williams and Seeger 2001)."""
    assert objective.coupling is not None
    values, vectors = torch.linalg.eigh(objective.coupling.columns(centres)[:, centres].double())
    kept = values > _NEGLIGIBLE * values.max().abs()
    return (vectors[:, kept] / values[kept].sqrt()).T @ objective.design.columns(centres)


def _learned(
    sample: LinearModel, model: KernelParametrization, each: bool, poll: Callable[[], None]
) -> torch.nn.Module:
    """A kernel of the model's type, with the bandwidths that suit a `sample` of its rows."""
    rows = Rows(cast(LinearObjective, objective_of(sample)))
    points = sample.features.T[traits_of(sample).counted].double() * model.input_factor
    errors = rows.slopes(rows.null()) / rows.fit.weights[:, None]
    step = max(1, len(points) // bandwidth.MAX_ROWS)
    precision = points.var(0).reciprocal().nan_to_num(0.0, 0.0)
    standard = (points - points.mean(0)) * precision.sqrt()
    gamma = bandwidth.relevances(standard[::step], errors[::step], each, poll)
    if isinstance(model.kernel, kernels.Laplacian):  # Match the exponents at a typical distance.
        return kernels.Laplacian(gamma.sqrt() * precision.sqrt() * gamma.sum() / gamma.sqrt().sum())
    return kernels.RBF((gamma * precision).squeeze())
