"""The proportional hazards model."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import inputs
from ..errors import InputError
from ..inputs import Data, labels
from ..linalg.shards import Shards
from ..objectives.base import Sample
from ..objectives.risk_sets import PartialLikelihood, RiskSets
from ..results.solution import Solution
from ..runtime.state import full_precision
from .linear_model import LinearModel, RowIndex


class Cox(LinearModel):
    """Cox's proportional hazards model for survival data.

    The loss is the negative log partial likelihood, divided by the number of rows or by their total
    weight. The model has no intercept.

    Args:
        X: the covariates, of shape (n, p).
        time: the time of each row's event or censoring.
        event: 1 if the row ends in an event, and 0 if it is censored.
        start: the time at which each row enters the study. Row i is at risk during (startᵢ, timeᵢ].
        strata: one label for each row. Each stratum has its own baseline hazard.
        ties: the method for tied event times, "efron" or "breslow".
        weights: sample weights. A weight of 2 equals a repeated row only with "breslow".
        offset: a fixed term that is added to the linear predictor.
        process_group: for distributed data. The rows of all ranks are gathered.
        options: the other arguments of every linear model, such as `standardize`.
    """

    time: Tensor
    start: Tensor
    stratum: Tensor
    _centred = True
    _smooth = False

    def __init__(
        self,
        X: Data,
        time: Data,
        event: Data,
        *,
        start: Data = None,
        strata: Data = None,
        ties: str = "efron",
        weights: Data = None,
        offset: Data = None,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        inputs.choice("ties", ties, ("efron", "breslow"))
        if options.pop("intercept", False):
            raise InputError("intercept must be False: the baseline hazard takes its place")
        inputs.devices(X, options.get("copy", True), time=time, event=event, start=start)
        names = inputs.column_names(X)
        shards = Shards(process_group)
        with shards.together():
            given = {"time": time, "event": event, "start": start, "strata": strata}
            given |= {"weights": weights, "offset": offset}
            index, ordered = inputs.by_rows(X, **given)
            shards.require_same(column_names=names)
            stacked = shards.stacked(X=X, **dict(zip(given, ordered, strict=True)))
        X, time, event, start, strata, weights, offset = stacked
        super().__init__(X, event, weights=weights, offset=offset, intercept=False, **options)
        self.index = None if shards else index
        self.names = names
        self.ties = ties
        rows = len(self.y)
        device = self.y.device
        self.register_buffer("time", inputs.per_row("time", time, rows, device).detach())
        if start is None:
            self._require(self.time, self.time >= 0, "a survival time cannot be negative", "time")
            self.register_buffer("start", torch.full_like(self.time, -torch.inf))
        else:
            self.register_buffer("start", inputs.per_row("start", start, rows, device).detach())
            self._require(self.time, self.time > self.start, "it must be after its start", "time")
        values = [0] * rows if strata is None else labels.read_groups("strata", strata, rows)
        self.strata = labels.distinct("strata", values)
        self.register_buffer("stratum", labels.encode(values, self.strata, device))

    def _response(self, y: Data) -> Tensor:
        event = inputs.per_row("event", y, len(self.weights), self.weights.device).detach()
        rule = "it must be 1 for an event or 0 for censoring"
        self._require(event, (event == 0) | (event == 1), rule, "event")
        if not event[self.weights > 0].any():
            raise InputError("event is 0 in every row: there are no events to model")
        return event

    def _strata(self) -> Tensor:
        return (self.y > 0).long()

    def _sample(self, total: float) -> Sample:
        return Sample(total, float(self.weights.detach() @ self.y))

    def _fit(self, y: Tensor, weights: Tensor, rows: RowIndex) -> PartialLikelihood:
        stratum = self.stratum[rows].unique(return_inverse=True)[1]
        sets = RiskSets(self.start[rows], self.time[rows], y > 0, stratum, self.ties == "efron")
        return PartialLikelihood(sets, stratum, weights, self.weights.double()[rows].sum())

    def baseline_hazard(self, solution: Solution, stratum: Any = None) -> tuple[Tensor, Tensor]:
        """Return a stratum's event times, and the cumulative hazard at each of them for X = 0."""
        times, log_hazard = self._log_hazard(solution, stratum)
        return times, log_hazard.exp()

    def survival(
        self, solution: Solution, X: Data, stratum: Any = None, offset: Data = None
    ) -> tuple[Tensor, Tensor]:
        """Predict survival curves for new rows.

        Args:
            solution: a fitted model of this loss.
            X: the covariates of the new rows.
            stratum: the label of their stratum, if the loss has more than one.
            offset: their offset, if the model was fitted with one.

        Returns:
            The stratum's event times, of shape (T,), and the probability that each row survives
            beyond each time, of shape (rows, T).
        """
        times, log_hazard = self._log_hazard(solution, stratum)
        score = solution.decision_function(X, offset).detach()
        return times, (-(score[:, None] + log_hazard).exp()).exp()

    @full_precision()
    def _log_hazard(self, solution: Solution, stratum: Any) -> tuple[Tensor, Tensor]:
        stratum = stratum.item() if isinstance(stratum, Tensor) else stratum
        if stratum not in self.strata and (stratum is not None or len(self.strata) > 1):
            raise InputError(f"stratum must be one of {self.strata}, not {stratum!r}")
        rows, weights, _ = self._kept()
        fit = self._fit(self.y[rows], weights, rows)
        eta = solution.decision_function(
            self.features.t(), 0 if self.offset is None else self.offset
        )
        eta = eta[rows]
        code = 0 if stratum is None else self.strata.index(stratum)
        events = fit.sets.events
        mine = self.stratum[rows][events] == code
        times, slot = self.time[rows][events][mine].unique(return_inverse=True)
        ends = torch.bincount(slot).cumsum(0) - 1
        return times, fit.log_hazards(eta)[mine][slot.argsort(stable=True)].logcumsumexp(0)[ends]
