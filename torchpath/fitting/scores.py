"""How well a path predicts held-out rows."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import InputError
from ..losses import Cox, GaussianGraphical
from ..losses.base import replaced
from ..losses.graphical import require_variation
from ..losses.linear_model import LinearModel, traits_of
from ..results.solution import Solution, state_of

Score = str | Callable[[Tensor, Tensor, Tensor], Tensor | float]
NAMES = ("deviance", "error", "auc", "concordance")
RISING = ("auc", "concordance")
"""The scores for which higher is better."""
DataLoss = LinearModel | GaussianGraphical


def check(score: Score, loss: DataLoss, train: Tensor, test: Tensor, where: str) -> None:
    """Refuse a score that does not suit the loss, or weights with which a fold cannot work."""
    for part, weights in (("training", train), ("held-out", test)):
        if not (weights > 0).any():
            raise InputError(f"{where} has no {part} rows of positive weight")
    strata = traits_of(loss).strata if isinstance(loss, LinearModel) else None
    survival, classes = isinstance(loss, Cox), getattr(loss, "classes", None)
    suits = {"error": strata is not None and not survival, "concordance": survival}
    suits["auc"] = suits["error"] and strata is not None and int(strata.max()) == 1
    if not (suits.get(score, True) if isinstance(score, str) else isinstance(loss, LinearModel)):
        raise InputError(f"score {score!r} does not apply to {type(loss).__name__}; use 'deviance'")
    if isinstance(loss, GaussianGraphical):
        require_variation(loss, train, f"the training rows of {where}")
        return
    if strata is None:
        if traits_of(loss).link == "log" and not (loss.y[train > 0] > 0).any():
            raise InputError(f"y is zero in every training row of {where}; use fewer folds")
        return
    needed = [1] if survival else strata[loss.weights > 0].unique().tolist()
    for part, weights in [("training", train)] + [("held-out", test)] * (score in RISING):
        for code in set(needed) - set(strata[weights > 0].unique().tolist()):
            what = "events" if survival else f"rows of class {classes[code] if classes else code!r}"
            raise InputError(
                f"the {part} part of {where} has no {what}; use fewer folds, or another score, "
                "or gather more such rows"
            )


def held_out(
    score: Score, loss: DataLoss, train: Tensor, test: Tensor, solutions: list[Solution]
) -> Tensor:
    """The score of each solution on the rows with weight in `test`."""
    rows = (test > 0).nonzero()[:, 0]
    weights = test[rows] / test.sum()
    if isinstance(loss, GaussianGraphical):
        assert loss.data is not None
        return torch.stack([-2 * weights @ s.decision_function(loss.data[rows]) for s in solutions])
    if isinstance(loss, Cox) and score == "deviance":
        # A small fold has tiny risk sets, so it is scored by what it adds to the training rows.
        whole, part = (_total_deviance(loss, w, solutions) for w in (train + test, train))
        return (whole - part) / test.sum()
    if score == "deviance":
        return _total_deviance(loss, test, solutions) / test.sum()
    etas, strata = _predictors(loss, rows, solutions), traits_of(loss).strata
    y = (loss.y if strata is None else strata)[rows]
    if callable(score):
        return weights.new_tensor([float(score(eta, y, weights)) for eta in etas])
    if score == "error":
        return ((etas.argmax(2) if etas.ndim == 3 else etas > 0) != y).double() @ weights
    if score == "auc":
        return torch.stack([_auc(eta, y, weights) for eta in etas])
    assert isinstance(loss, Cox)
    return _concordance(loss, rows, etas, weights)


def _predictors(loss: LinearModel, rows: Tensor, solutions: list[Solution]) -> Tensor:
    """η of some training rows under every solution at once: (solutions, rows[, outputs])."""
    parametrization, count = state_of(solutions[0]).parametrization, len(solutions)
    coef = torch.stack([s.coef for s in solutions]).view(count * loss.outputs, -1)
    intercept = torch.stack([s.intercept for s in solutions]).view(-1)
    if traits_of(loss).centred:
        intercept = -coef @ parametrization.center  # type: ignore[attr-defined]
    etas = parametrization.score(coef, intercept, loss.features.index_select(1, rows).t())
    etas = etas.view(len(rows), count, loss.outputs).transpose(0, 1).squeeze(2).contiguous()
    return etas if loss.offset is None else etas + loss.offset[rows]


def _total_deviance(loss: LinearModel, weights: Tensor, solutions: list[Solution]) -> Tensor:
    rows, total = (weights > 0).nonzero()[:, 0], weights.sum()
    fit = traits_of(replaced(loss, weights=weights)).fit(loss.y[rows], weights[rows] / total, rows)
    return 2 * total * torch.stack([fit.value(eta) for eta in _predictors(loss, rows, solutions)])


def _auc(eta: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    if eta.ndim == 2:
        eta = eta[:, 1] - eta[:, 0]
    levels, rank = eta.unique(return_inverse=True)
    negative = torch.zeros_like(levels).index_add(0, rank, weights * (y == 0))
    positive = weights * (y == 1)
    return positive @ (negative.cumsum(0) - negative / 2)[rank] / (positive.sum() * negative.sum())


def _concordance(loss: Cox, rows: Tensor, etas: Tensor, weights: Tensor) -> Tensor:
    """Harrell's C: of the rows that outlast an event in its risk set, the share with less risk."""
    start, time, event, stratum = (
        v[rows] for v in (loss.start, loss.time, loss.y > 0, loss.stratum)
    )
    agree, total = etas.new_zeros(len(etas)), etas.new_zeros(())
    for i in event.nonzero().split(max(1, 2**22 // len(rows))):
        later = (time > time[i]) | ((time == time[i]) & ~event)
        pairs = (later & (start < time[i]) & (stratum == stratum[i])) * weights * weights[i]
        agree += torch.stack([(pairs * (eta[i] - eta).sign()).sum() for eta in etas])
        total += pairs.sum()
    return 0.5 + agree / (2 * total.clamp_min(1e-300))
