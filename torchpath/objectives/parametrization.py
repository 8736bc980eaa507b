"""From the flat coordinates that trackers use to coefficients, names and predictions.

A parametrization holds no training data (a kernel's holds the candidate support vectors), so it is
what a saved path keeps of its loss.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..inputs import labels
from ..linalg.dense import Dense
from ..linalg.designs import CHUNK, chunk_length
from ..modules import Affine, KernelExpansion
from ..runtime.state import snapshot

Elementwise = Callable[[Tensor], Tensor]
MEANS: dict[str, Elementwise] = {
    "identity": lambda eta: eta,
    "log": torch.exp,
    "logit": torch.sigmoid,
    "half-logit": lambda eta: (2 * eta).sigmoid(),
    "probit": torch.special.ndtr,
    "cloglog": lambda eta: -(-eta.exp()).expm1(),
    "inverse": torch.reciprocal,
    "sqrt": torch.square,
}
"""The inverse of each link function, by the name that a saved path holds."""
_SPARSE = 32
"""A sparse product pays where fewer than one in so many coefficients is nonzero."""


def _reading_device(X: inputs.Data, device: torch.device) -> torch.device:
    """Where new rows are read. Those on the host go to the model's `device` a band at a time."""
    return torch.device("cpu") if inputs.stays_on_host(X, copy=False) else device


@dataclass(frozen=True, eq=False)
class Parametrization:
    """Coordinates that are the coefficients themselves, as in a user's own loss."""

    features: int
    names: list[str] | None

    noun = "features"
    is_kernel = False

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.features

    @property
    def labels(self) -> list[str] | None:
        """The names by which a Series with an entry for each feature is matched."""
        return self.names

    def log_choices(self, candidates: int) -> float:
        """The logarithm of the number of choices, which the extended BIC charges for."""
        return math.log(max(1, candidates))

    def multiplicity(self, device: torch.device) -> Tensor:
        """How many penalised coefficients each coordinate stands for; 0 for an intercept."""
        return torch.ones(self.size, dtype=torch.float64, device=device)

    def candidates(self, device: torch.device) -> Tensor:
        """A mask of the coordinates among which the penalty chooses."""
        return self.multiplicity(device) > 0

    def spread(self, name: str, values: Tensor) -> Tensor:
        """Values given per coefficient, as one per coordinate."""
        if values.shape != (self.features,):
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but the loss has {self.features} "
                f"{self.noun}; give one for each"
            )
        return values

    def penalised(self, x: Tensor) -> Tensor:
        """The coordinates that a penalty sees, in the shape of `coef`: the inverse of `spread`."""
        return x

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients in the caller's units, and the intercept."""
        return x, x.new_zeros(())

    def encode(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """The inverse of `decode`."""
        return coef

    def coefficients(self, index: Tensor, values: Tensor) -> Tensor:
        """The values (..., len(index)) of some penalised coordinates, in the caller's units."""
        return values

    def index(self, coordinate: int) -> Any:
        """What an event calls this coordinate."""
        return coordinate

    def feature_name(self, feature: int) -> str:
        return self.names[feature] if self.names else str(feature)

    def name(self, coordinate: int) -> str:
        return self.feature_name(coordinate)

    def reduced(self, used: Tensor) -> Parametrization:
        """This parametrization without what only the coordinates outside `used` need."""
        return self

    def score(self, coef: Tensor, intercept: Tensor, X: inputs.Data) -> Tensor:
        """The linear predictor of each row of X."""
        raise InputError("this loss has no rows to predict; use solution.coef")

    def with_offset(
        self, score: Tensor, X: inputs.Data, offset: inputs.Data, shape: torch.Size
    ) -> Tensor:
        """The linear predictor of the rows X, plus their offset of this shape."""
        if offset is not None:
            offset = inputs.by_row("offset", offset, inputs.row_labels(X))
            offset = inputs.by_class("offset", offset, getattr(self, "classes", None), 1)
            return score + inputs.offset(offset, tuple(shape), score.device)
        if getattr(self, "has_offset", False):
            warnings.warn(
                "the model was fitted with an offset, and these rows have none; pass offset=, "
                "or offset=0 to do without",
                stacklevel=3,
            )
        return score

    def predict(self, score: Tensor) -> Any:
        return score

    def probabilities(self, score: Tensor) -> Tensor:
        raise InputError("predict_proba needs a classification loss that models probabilities")

    def module(self, coef: Tensor, intercept: Tensor) -> nn.Module:
        raise InputError("this loss defines no model of new rows; use solution.coef")

    def _new_columns(self, X: inputs.Data, count: int, device: torch.device) -> Tensor:
        """New rows, checked against the training columns and transposed."""
        columns = inputs.features("X", X, device, copy=False)
        if len(columns) != count:
            raise InputError(f"X has {len(columns)} columns, but the model was fitted on {count}")
        given = inputs.column_names(X)
        if given and self.names and given != self.names:
            j = next(j for j in range(count) if given[j] != self.names[j])
            raise InputError(
                f"column {j} of X is {given[j]!r}, but it was {self.names[j]!r} in training; "
                "put the columns in the same order"
            )
        return columns


@dataclass(frozen=True, eq=False)
class LinearParametrization(Parametrization):
    """Coordinates are standardized coefficients, feature by feature, with the intercepts last."""

    outputs: int
    intercept: bool
    center: Tensor
    factor: Tensor
    baseline: Tensor
    """The intercept at which the coordinates are zero."""
    link: str | Elementwise | None
    """A name in MEANS, "softmax" or the inverse link; None if the model has no mean."""
    classes: list[Any] | None
    has_offset: bool = field(default=False, kw_only=True)

    @property
    def size(self) -> int:
        return (self.features + self.intercept) * self.outputs

    @property
    def is_softmax(self) -> bool:
        """Whether a shift that is common to all the outputs changes no prediction."""
        return self.link == "softmax"

    def multiplicity(self, device: torch.device) -> Tensor:
        multiplicity = super().multiplicity(device)
        multiplicity[self.features * self.outputs :] = 0.0
        return multiplicity

    def spread(self, name: str, values: Tensor) -> Tensor:
        if values.shape != (self.outputs, self.features):
            values = super().spread(name, values).expand(self.outputs, -1)
        return torch.cat([values.T.flatten(), values.new_zeros(self.outputs * self.intercept)])

    def penalised(self, x: Tensor) -> Tensor:
        return x.view(-1, self.outputs)[: self.features].T.squeeze(0)

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        table = x.view(-1, self.outputs).T
        coef = table[:, : self.features] * self.factor
        intercept = coef.new_zeros(self.outputs)
        if self.intercept:
            intercept = table[:, -1] + self.baseline - coef @ self.center
        if self.is_softmax:
            intercept = intercept - intercept.mean()
        return (coef.contiguous(), intercept) if self.outputs > 1 else (coef[0], intercept[0])

    def encode(self, coef: Tensor, intercept: Tensor) -> Tensor:
        coef = coef.reshape(self.outputs, -1)
        x = torch.where(self.factor > 0, coef / self.factor, 0.0).T.flatten()
        if not self.intercept:
            return x
        constant = intercept + coef @ self.center - self.baseline
        return torch.cat([x, constant - constant[-1] if self.is_softmax else constant])

    def coefficients(self, index: Tensor, values: Tensor) -> Tensor:
        return values * self.factor[index // self.outputs]

    def index(self, coordinate: int) -> Any:
        return coordinate if self.outputs == 1 else divmod(coordinate, self.outputs)[::-1]

    def name(self, coordinate: int) -> str:
        feature, output = divmod(coordinate, self.outputs)
        suffix = f" → {self.classes[output] if self.classes else output}"
        return self.feature_name(feature) + (suffix if self.outputs > 1 else "")

    def reduced(self, used: Tensor) -> Parametrization:
        kept = self._holding(used)
        return replace(
            self, center=self.center.where(kept, 0.0), factor=self.factor.where(kept, 1.0)
        )

    def _holding(self, used: Tensor) -> Tensor:
        """A mask of the features that have any of the coordinates `used`."""
        mask = torch.zeros(self.features + 1, dtype=torch.bool, device=used.device)
        return mask.index_fill_(0, used // self.outputs, True)[:-1]

    def score(self, coef: Tensor, intercept: Tensor, X: inputs.Data) -> Tensor:
        device = coef.device
        columns = self._new_columns(X, self.features, _reading_device(X, device))
        if columns.is_sparse or columns.requires_grad or coef.requires_grad:
            return columns.to(device).double().t() @ coef.t() + intercept
        if coef.ndim == 2 and coef.numel() > max(CHUNK // 4, _SPARSE * int(coef.count_nonzero())):
            weights = coef.to_sparse()
            bands = columns.split(chunk_length(len(columns)), 1)
            products = [(weights @ band.to(device).double().contiguous()).T for band in bands]
            return torch.cat(products) + intercept
        return (Dense(columns, device=device).matvec(coef.t()) + intercept).contiguous()

    def predict(self, score: Tensor) -> Any:
        if self.classes is None:
            return self._mean(score)
        number = score.argmax(1) if score.ndim > 1 else (score > 0).long()
        return labels.decode(number, self.classes)

    def probabilities(self, score: Tensor) -> Tensor:
        if self.classes is None and self.link == "logit" and score.ndim > 1:
            return score.sigmoid()
        if self.link is None or (self.classes is None and self.link != "logit"):
            return super().probabilities(score)
        if self.is_softmax:
            return score.softmax(1)
        return self._mean(torch.stack([-score, score], 1))

    def _mean(self, score: Tensor) -> Tensor:
        if self.link is None:
            raise InputError(
                "the file cannot hold your own link function: use decision_function, or load a "
                "path with loss="
            )
        return MEANS[self.link](score) if isinstance(self.link, str) else self.link(score)

    def module(self, coef: Tensor, intercept: Tensor) -> nn.Module:
        return Affine(coef, intercept)


@dataclass(frozen=True, eq=False)
class KernelParametrization(LinearParametrization):
    """Feature j is the kernel centred on training row j."""

    kernel: nn.Module | None
    """None for a precomputed Gram matrix."""
    rows: Tensor
    points: Tensor | None
    """The training rows numbered in `rows`; None for a precomputed Gram matrix."""
    input_center: Tensor
    input_factor: Tensor
    on_rows: bool = field(default=True, kw_only=True)
    """False if the centres are points of their own, which `points` and `rows` then number."""
    examples: Tensor | None = field(default=None, kw_only=True)
    """For each feature, the data set's index of its row, or of the row nearest to its centre."""

    noun = "support vectors"
    is_kernel = True

    @property
    def labels(self) -> None:
        return None

    def candidates(self, device: torch.device) -> Tensor:
        return self.spread("factor", self.factor > 0)

    def feature_name(self, feature: int) -> str:
        if self.examples is None:
            return f"{'row' if self.on_rows else 'centre'} {feature}"
        return f"{'row' if self.on_rows else 'centre near row'} {int(self.examples[feature])}"

    def reduced(self, used: Tensor) -> Parametrization:
        # The factor marks the candidates, which an information criterion counts.
        kept = self._holding(used)
        held = kept[self.rows]
        points = None if self.points is None else self.points[held].double()
        center = self.center.where(kept, 0.0)
        examples = None if self.examples is None else self.examples.where(kept, 0)
        return replace(self, center=center, rows=self.rows[held], points=points, examples=examples)

    def used(self, coef: Tensor) -> Tensor:
        return coef.reshape(-1, self.features).any(0).nonzero()[:, 0]

    def support(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        """The nonzero weights, and the support vectors (their numbers, if precomputed)."""
        index = self.used(coef)
        if self.points is None:
            return coef[..., index], index
        if self.kernel is None:
            raise InputError("the file cannot hold your own kernel: load it with kernel= or loss=")
        return coef[..., index], self.points[torch.searchsorted(self.rows, index)].double()

    def score(self, coef: Tensor, intercept: Tensor, X: inputs.Data) -> Tensor:
        count = self.features if self.points is None else self.points.shape[1]
        new = self._new_columns(X, count, _reading_device(X, coef.device)).to_dense().T
        weight, support = self.support(coef)

        def basis(rows: Tensor) -> Tensor:
            if self.kernel is None or not len(support):
                return rows[:, : len(support)] if self.kernel else rows[:, support]
            sides = ((side - self.input_center) * self.input_factor for side in (rows, support))
            return self.kernel(*sides)

        bands = new.split(chunk_length(max(count, len(support))))
        return (
            torch.cat([basis(b.to(coef.device).double()) @ weight.t() for b in bands]) + intercept
        )

    def module(self, coef: Tensor, intercept: Tensor) -> nn.Module:
        weight, support = self.support(coef)
        kernel = None if self.kernel is None else snapshot(self.kernel)
        scaling = self.input_center, self.input_factor
        return KernelExpansion(weight, intercept, kernel, support, *scaling)
