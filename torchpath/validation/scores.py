"""How well a path predicts held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import InputError
from ..losses import Binomial, Cox, GaussianGraphical, ModuleLoss
from ..losses.base import Loss, replaced
from ..losses.graphical import held_out_covariance
from ..losses.linear_model import LinearModel, traits_of
from ..losses.module import rows_of
from ..losses.strata import strata_of
from ..objectives.fits import Fit
from ..results.solution import Solution, state_of

Score = str | Callable[[Tensor, Tensor, Tensor], Tensor | float]
NAMES = ("deviance", "error", "auc", "concordance")
HIGHER_IS_BETTER = ("auc", "concordance")
"""The scores for which higher is better."""
DataLoss = LinearModel | GaussianGraphical | ModuleLoss
_ENTRIES = 2**22
"""The most linear predictors that are held at once."""


def holds_rows(loss: Loss) -> TypeGuard[DataLoss]:
    """Whether the loss has rows with weights, so that a copy of it can leave some out."""
    return isinstance(loss, DataLoss) and loss.weights is not None


def columns_of(loss: DataLoss) -> Tensor:
    """The loss's inputs, as a table (columns, rows)."""
    if isinstance(loss, LinearModel):
        return loss.features
    if isinstance(loss, ModuleLoss):
        return rows_of(loss).columns()
    assert loss.data is not None
    return loss.data.T


def _codes(loss: DataLoss) -> Tensor | None:
    """Each row's class, or whether it is an event."""
    return None if isinstance(loss, Binomial) else strata_of(loss)


def check(score: Score, loss: DataLoss, train: Tensor, test: Tensor, where: str) -> None:
    """Refuse a score that does not suit the loss, or weights with which a fold cannot work."""
    for part, weights in (("training", train), ("held-out", test)):
        if not (weights > 0).any():
            raise InputError(f"{where} has no {part} rows of positive weight")
    strata = _codes(loss)
    if not _is_applicable(score, loss, strata):
        raise InputError(f"score {score!r} does not apply to {type(loss).__name__}; use 'deviance'")
    if isinstance(loss, GaussianGraphical):
        return
    if strata is None:
        _require_fit(loss, train, where)
        return
    _require_strata(loss, strata, train, f"the training part of {where}")
    if score in HIGHER_IS_BETTER:
        _require_strata(loss, strata, test, f"the held-out part of {where}")


def _is_applicable(score: Score, loss: DataLoss, strata: Tensor | None) -> bool:
    if not isinstance(score, str):
        return not isinstance(loss, GaussianGraphical)
    survival = isinstance(loss, Cox)
    if score == "error":
        return strata is not None and not survival
    if score == "auc":
        return strata is not None and not survival and int(strata.max()) == 1
    return survival or score != "concordance"


def _require_fit(loss: LinearModel | ModuleLoss, train: Tensor, where: str) -> None:
    """Refuse training rows on which an intercept has no finite value."""
    if isinstance(loss, ModuleLoss):
        return
    if isinstance(loss, Binomial) and loss.intercept:
        shares = loss.y[train > 0].reshape(-1, loss.outputs)
        lacking = (shares.amax(0) <= 0) | (shares.amin(0) >= 1)
        if lacking.any():
            column = f" in column {int(lacking.nonzero()[0])}" if loss.outputs > 1 else ""
            raise InputError(
                f"the training part of {where} has no successes or no failures{column}; "
                "gather more such rows"
            )
    if traits_of(loss).link == "log" and not (loss.y[train > 0] > 0).any():
        raise InputError(f"y is zero in every training row of {where}; use fewer folds")


def _require_strata(
    loss: LinearModel | ModuleLoss, strata: Tensor, weights: Tensor, part: str
) -> None:
    """Refuse a part of the rows that lacks a class, or has no events."""
    survival = isinstance(loss, Cox)
    classes = getattr(loss, "classes", None)
    needed = [1] if survival else strata[loss.weights > 0].unique().tolist()
    for code in set(needed) - set(strata[weights > 0].unique().tolist()):
        what = "events" if survival else f"rows of class {classes[code] if classes else code!r}"
        raise InputError(
            f"{part} has no {what}; use fewer folds, or another score, or gather more such rows"
        )


def held_out(
    score: Score, loss: DataLoss, train: Tensor, test: Tensor, solutions: list[Solution]
) -> Tensor:
    """The score of each solution on the rows with weight in `test`."""
    rows = (test > 0).nonzero()[:, 0]
    weights = test[rows] / test.sum()
    if isinstance(loss, GaussianGraphical):
        return _graph_deviances(held_out_covariance(loss, train, test), solutions)
    if isinstance(loss, Cox) and score == "deviance":
        # A small fold has tiny risk sets, so use the deviance of all rows minus that of the
        # training rows.
        whole, part = (_total_deviance(loss, w, solutions) for w in (train + test, train))
        return (whole - part) / test.sum()
    if score in ("deviance", "error") and len(rows) > max(1, _ENTRIES // loss.outputs):
        bands = rows.split(max(1, _ENTRIES // loss.outputs))
        parts = (torch.zeros_like(test).index_copy_(0, band, test[band]) for band in bands)
        means = [p.sum() * held_out(score, loss, train, p, solutions) for p in parts]
        return torch.stack(means).sum(0) / test.sum()
    if isinstance(loss, ModuleLoss):
        module = rows_of(loss)
        outputs = (module.outputs(s.coef, s.intercept, rows) for s in solutions)
        if score == "deviance":
            return torch.stack([2 * weights @ module.criterion(o, loss.y[rows]) for o in outputs])
        etas: Iterator[Tensor] = (o.flatten() if loss.outputs == 1 else o for o in outputs)
    elif score == "deviance":
        return _total_deviance(loss, test, solutions) / test.sum()
    else:
        etas = predictors(loss, rows, solutions)
    strata = _codes(loss)
    y = (loss.y if strata is None else strata)[rows]
    if callable(score):
        y = y.flatten() if loss.outputs == 1 else y
        return weights.new_tensor([float(score(eta, y, weights)) for eta in etas])
    if score == "error":
        wrong = ((eta.argmax(1) if eta.ndim == 2 else eta > 0) != y for eta in etas)
        return torch.stack([weights @ flags.double() for flags in wrong])
    if score == "auc":
        return torch.stack([_auc(eta, y, weights) for eta in etas])
    assert isinstance(loss, Cox)
    return torch.stack([_concordance(loss, rows, eta, weights) for eta in etas])


def _graph_deviances(covariance: Tensor, solutions: list[Solution]) -> Tensor:
    """Minus twice the mean log density of rows with these second moments."""
    constant = len(covariance) * math.log(2 * math.pi)
    precisions = (solution.coef for solution in solutions)
    return torch.stack(
        [(covariance * each).sum() - each.logdet() + constant for each in precisions]
    )


def predictors(loss: LinearModel, rows: Tensor, solutions: list[Solution]) -> Iterator[Tensor]:
    """Yield η of the given rows for each solution. Solutions of one path share a matrix product."""
    X = loss.features.index_select(1, rows.to(loss.features.device)).t()
    most = max(1, _ENTRIES // (len(rows) * loss.outputs))
    for parametrization, group in groupby(solutions, lambda s: state_of(s).parametrization):
        same = list(group)
        for part in (same[i : i + most] for i in range(0, len(same), most)):
            coef = torch.stack([s.coef for s in part]).view(len(part) * loss.outputs, -1)
            intercept = torch.stack([s.intercept for s in part]).view(-1)
            if traits_of(loss).centred:
                intercept = -coef @ parametrization.center  # type: ignore[attr-defined]
            etas = parametrization.score(coef, intercept, X).view(
                len(rows), len(part), loss.outputs
            )
            etas = etas.transpose(0, 1).squeeze(2).contiguous()
            yield from etas if loss.offset is None else etas + loss.offset[rows]


def _total_deviance(loss: LinearModel, weights: Tensor, solutions: list[Solution]) -> Tensor:
    total = weights.sum()
    rows, fit = fit_of(loss, weights, total)
    return 2 * total * torch.stack([fit.value(eta) for eta in predictors(loss, rows, solutions)])


def fit_of(loss: LinearModel, weights: Tensor, total: Tensor | float) -> tuple[Tensor, Fit]:
    """The rows of positive weight, and their weighted loss over `total` as a function of η."""
    rows = (weights > 0).nonzero()[:, 0]
    fit = traits_of(replaced(loss, weights=weights)).fit
    return rows, fit(loss.y[rows], weights[rows] / total, rows)


def _auc(eta: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    if eta.ndim == 2:
        eta = eta[:, 1] - eta[:, 0]
    levels, rank = eta.unique(return_inverse=True)
    negative = torch.zeros_like(levels).index_add(0, rank, weights * (y == 0))
    positive = weights * (y == 1)
    return positive @ (negative.cumsum(0) - negative / 2)[rank] / (positive.sum() * negative.sum())


def _concordance(loss: Cox, rows: Tensor, eta: Tensor, weights: Tensor) -> Tensor:
    """Harrell's C: the fraction of comparable pairs in which the earlier event has higher risk."""
    start, time, event, stratum = (
        v[rows] for v in (loss.start, loss.time, loss.y > 0, loss.stratum)
    )
    count = len(rows)
    risk = eta.unique(return_inverse=True)[1]
    # Put all strata on one time axis. At equal times, events come before entries and censorings.
    ticks = torch.cat([time, start]).unique(return_inverse=True)[1] + 2 * count * stratum.repeat(2)
    ticks = 2 * ticks + torch.cat([~event, torch.ones_like(event)])
    # The risk set is the rows that leave after the event, minus those that also enter after it.
    order = ticks.argsort(descending=True, stable=True)
    signed = torch.cat([weights, -weights])[order]
    risks = risk.repeat(2)[order]
    later = torch.searchsorted(-ticks[order], -ticks[:count][event])
    total = pad(signed.cumsum(0), (1, 0))[later] @ weights[event]
    below, up_to = _sums_below(
        risks, signed, later.repeat(2), torch.cat([risk[event], risk[event] + 1])
    ).chunk(2)
    return torch.where(total > 1e-9 / count**2, (below + up_to) @ weights[event] / (2 * total), 0.5)


def _sums_below(ranks: Tensor, weights: Tensor, lengths: Tensor, limits: Tensor) -> Tensor:
    """For each query, the weight of those among the first `lengths` whose rank is under `limits`.

    A prefix is a few blocks whose lengths are powers of two, and each block is sorted by rank.
    """
    places = torch.arange(len(ranks), device=ranks.device)
    span = len(ranks) + 1
    sums = weights.new_zeros(len(lengths))
    for level in range(len(ranks).bit_length()):
        keys, order = ((places >> level) * span + ranks).sort()
        running = pad(weights[order].cumsum(0), (1, 0))
        block = ((lengths >> level) - 1).clamp_min(0)
        part = running[torch.searchsorted(keys, block * span + limits)] - running[block << level]
        sums += part * ((lengths >> level) & 1)
    return sums
