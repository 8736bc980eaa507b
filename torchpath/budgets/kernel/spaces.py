"""A kernel as the descent sees it: coordinates, a metric on them, and a basis function."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from ... import kernels
from ...linalg.sparse import design_of
from ...losses.linear_model import LinearModel
from ...objectives.parametrization import KernelParametrization
from ...runtime.state import snapshot
from ..request import Request, polling
from . import evidence
from .bases import BasisFunction, Differentiated, Gaussian
from .coordinates import Coordinates
from .metrics import Bandwidths, Metric, Projection
from .samples import Sampler
from .settings import KERNEL

_SAME_POINT = 1e-10
"""A squared distance under this share of the total variance is rounding."""


class Space(ABC):
    """k(x, z) = basis(metric(u(x)), metric(u(z))), where u gives the `coordinates`."""

    coordinates: Coordinates
    basis: BasisFunction
    width = 1.0
    """The distance over which the basis function falls, if it does."""
    margin = KERNEL.margin
    fitted_bandwidths = 0
    """The number of its bandwidths that were fitted to the rows before cross-validation."""

    @abstractmethod
    def first_metric(self, rows: Tensor, centres: Tensor, count: float) -> Metric:
        """The metric to start from, for a model of `count` effective rows.

        `rows` and `centres` are the coordinates of a sample of those, and of the centres.
        """

    @abstractmethod
    def kernel(self, metric: Metric) -> nn.Module:
        """The public kernel that has this metric."""


class GivenSpace(Space):
    """That of a kernel whose parameters stay as they are."""

    def __init__(self, model: KernelParametrization, sampler: Sampler) -> None:
        assert model.kernel is not None
        self.given = kernel = model.kernel
        features = sampler.loss.features
        mean = _sampled_points(sampler).mean(0)
        if type(kernel) is kernels.RBF:
            scale = model.input_factor * cast(Tensor, kernel.gamma).sqrt()
            self.coordinates = Coordinates(features, mean, scale, torch.float32, kernel.projection)
            self.basis = Gaussian()
        elif type(kernel) is kernels.Laplacian:
            root = math.sqrt(len(features))
            scale = model.input_factor * cast(Tensor, kernel.gamma) * root
            self.coordinates = Coordinates(features, mean, scale, torch.float32)
            self.basis = _laplacian(features)
        else:
            scaling = model.input_center, model.input_factor
            self.coordinates = Coordinates(features, *scaling, torch.float64)
            self.basis = Differentiated(snapshot(kernel).requires_grad_(False))
            self.width = math.inf
        if isinstance(kernel, kernels.Sobolev):
            self.margin = 0.0

    def first_metric(self, rows: Tensor, centres: Tensor, count: float) -> Metric:
        return Metric(rows.dtype)

    def kernel(self, metric: Metric) -> nn.Module:
        return self.given


class LearnedSpace(Space):
    """That of an RBF or a Laplacian with no gamma.

    Args:
        model: that of the sampler's loss.
        sampler: gives the rows.
        scale: the kernel starts round in the columns of X times these.
        project: whether a projection may be learned.
        total: the points' total variance at the start, if it and `scale` have been fitted. By
            default it follows the spacing of the centres.
        wide: whether to ignore that spacing, and start with the widest kernel.
    """

    def __init__(
        self,
        model: KernelParametrization,
        sampler: Sampler,
        scale: Tensor,
        *,
        project: bool,
        total: float | None = None,
        wide: bool = False,
    ) -> None:
        features = sampler.loss.features
        self.input_factor = model.input_factor
        self.total = total
        self.wide = wide
        self.fitted_bandwidths = 0 if total is None else len(scale)
        self.is_gaussian = type(model.kernel) is kernels.RBF
        self.basis = Gaussian() if self.is_gaussian else _laplacian(features)

        points = _sampled_points(sampler)
        mean = points.mean(0)
        scaled = (points - mean) * scale
        unit = float(scaled.square().sum(1).mean().sqrt())
        columns = len(scale)
        entries = min(columns, KERNEL.components) * min(columns, KERNEL.directions)
        supported = sampler.effective_rows >= entries
        self.projects = project and supported and columns > 1 and unit > 0

        axes = None
        if self.projects and columns > KERNEL.directions:
            axes = _principal_axes(scaled / unit)
            self.projects = axes is not None
        self.coordinates = Coordinates(features, mean, scale / (unit or 1.0), torch.float32, axes)

    def first_metric(self, rows: Tensor, centres: Tensor, count: float) -> Metric:
        least = 1 + (KERNEL.narrowest - 1) * min(1.0, count / KERNEL.plentiful_rows)
        reaching = 0.0 if self.wide else KERNEL.reach / _spacing(rows, centres)
        total = self.total or max(least, reaching)
        centred = rows - rows.mean(0)
        if self.projects:
            return Projection(centred.T @ centred / len(rows), total, count, len(centres))
        metric = Bandwidths(centred.square().mean(0) + _SAME_POINT, total, count, len(centres))
        if self.fitted_bandwidths:
            # On the same few rows Adam would overfit them. It may only widen them all together,
            # which few centres need in order to reach every row.
            metric.factor_rate = 0.0
            metric.ceiling_rate = 0.0
        return metric

    def kernel(self, metric: Metric) -> nn.Module:
        scale = self.coordinates.scale / self.input_factor
        if isinstance(metric, Projection):
            axes = self.coordinates.axes
            matrix = metric.matrix.double()
            kernel = kernels.RBF(
                projection=scale[:, None] * (matrix if axes is None else axes @ matrix)
            )
            return kernel.to(scale.device)
        assert isinstance(metric, Bandwidths)
        factors = scale * metric.factors
        if len(factors) == 1:  # A single gamma must be positive, also for a constant column.
            factors = factors.where(factors > 0, 1.0)[0]
        if self.is_gaussian:
            return kernels.RBF(factors.square())
        return kernels.Laplacian(factors / math.sqrt(len(scale)))


def learns_bandwidths(loss: LinearModel) -> bool:
    """Whether the kernel has a bandwidth, and the user has left it open."""
    kernel = loss.kernel
    return type(kernel) in (kernels.RBF, kernels.Laplacian) and getattr(kernel, "gamma", 0) is None


def learned_spaces(
    model: KernelParametrization, sampler: Sampler, project: bool, request: Request
) -> list[Space]:
    """The starts among which cross-validation chooses."""
    columns = design_of(sampler.loss.features, sampler.weights.device)
    if len(sampler) < columns.rows:
        columns = columns.take(sampler.numbers)
    deviations = columns.squares(sampler.weights, columns.rmatvec(sampler.weights)).sqrt()
    varies = columns.extremes.sum(0) > 0
    standard = deviations.reciprocal().where(varies, 0.0)

    # The columns' own units may mean something, as for pixels, or nothing.
    scales = [standard]
    spreads = (model.input_factor * deviations)[varies]
    if len(spreads) and spreads.max() > KERNEL.unlike_units * spreads.min():
        scales.insert(0, model.input_factor * varies)

    few_rows = len(sampler) <= KERNEL.sample_rows
    project = project and not few_rows
    spaces: list[Space] = [LearnedSpace(model, sampler, s, project=project) for s in scales]
    if request.splitting.groups is not None or not request.splitting.by_count:
        # Rows that are held out together may lie close together. The spacing and the evidence then
        # give a kernel that is too narrow to reach from one such cluster to the next.
        spaces += [LearnedSpace(model, sampler, s, project=project, wide=True) for s in scales]
    if few_rows and len(spreads):
        gamma = _gamma_by_evidence(sampler, standard, polling(request))
        total = float(gamma[varies].sum())
        scale = standard * gamma.sqrt()
        spaces.append(LearnedSpace(model, sampler, scale, project=False, total=total))
    return spaces


def _gamma_by_evidence(sampler: Sampler, standard: Tensor, poll: Callable[[], None]) -> Tensor:
    """An RBF's gamma for each column of X times `standard`."""
    sample = sampler.sample(evidence.MAX_ROWS)
    rows = sample.rows
    points = sampler.loss.features.T[sample.numbers] * standard
    errors = rows.slopes(rows.null()) / rows.fit.weights[:, None]
    each = 2 * len(standard) <= len(points)
    return evidence.relevances(points - points.mean(0), errors, each, poll)


def _sampled_points(sampler: Sampler) -> Tensor:
    return sampler.loss.features.T[sampler.sample(sampler.sample_size()).numbers].double()


def _spacing(rows: Tensor, centres: Tensor) -> float:
    """The mean squared distance from a row to the nearest centre that is not the row itself."""
    squares = torch.cdist(rows.double(), centres.double()).square()
    nearest = squares.masked_fill(squares < _SAME_POINT, math.inf).amin(1)
    return float(nearest.nan_to_num(posinf=1.0).mean())


def _principal_axes(scaled: Tensor) -> Tensor | None:
    """The leading axes of some centred rows of unit total variance, if they explain enough."""
    single = scaled.float()
    variances, axes = torch.linalg.eigh(single.T @ single / len(scaled))
    if variances[-KERNEL.components :].sum() < KERNEL.explained:
        return None
    return axes.flip(1)[:, : KERNEL.components].double()


def _laplacian(features: Tensor) -> BasisFunction:
    """The Laplacian whose default bandwidth suits coordinates of unit total variance."""
    return Differentiated(kernels.Laplacian(len(features) ** -0.5).to(features.device))
