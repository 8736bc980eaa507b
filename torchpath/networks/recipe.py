"""Build a loss from gathered rows, on one rank or on several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import kernels, losses
from ..errors import InputError
from ..linalg.shards import Shards
from ..losses.base import Loss, unwrapped
from ..losses.graphical import with_constants
from ..losses.linear_model import LinearModel, sums_over_rows
from ..modules import KernelLayer, trained_kernel
from ..runtime.notices import warn
from . import options

_PRIOR_COUNT = 0.5
"""Pseudo-count that keeps the intercept finite for a label that is always 0 or always 1."""


@dataclass(frozen=True)
class Recipe:
    """A loss class or function, with its keyword arguments."""

    loss: Callable[..., Any] | None
    """None for the classifier that suits the targets."""
    arguments: dict[str, Any]
    written: bool
    """Whether the solution is to replace the layer."""
    class_weights: Tensor | None = None
    """The weight that the network's own loss gives to each class."""

    @property
    def kind(self) -> Any:
        """The class or function, without any arguments that are bound to it."""
        return self.loss.func if isinstance(self.loss, partial) else self.loss or losses.Logistic

    @property
    def given(self) -> dict[str, Any]:
        """Every keyword argument that the user has set."""
        bound = self.loss.keywords if isinstance(self.loss, partial) else {}
        return bound | self.arguments

    @cached_property
    def keywords(self) -> set[str] | None:
        """The keyword arguments that the loss accepts, or None if it accepts any."""
        return options.keywords(self.kind)

    @property
    def graphical(self) -> bool:
        return self.kind is losses.GaussianGraphical

    @property
    def has_kernel(self) -> bool:
        return self.given.get("kernel") is not None or self.kind is losses.KernelLogistic

    def leaves_open(self, keyword: str) -> bool:
        """Whether the loss is a class with this argument, and the user has not set it."""
        takes = isinstance(self.kind, type) and keyword in (self.keywords or ())
        return takes and keyword not in self.given

    def for_layer(self, layer: nn.Module | None) -> Recipe:
        """This recipe, with the defaults for a model that can replace `layer`."""
        if isinstance(layer, KernelLayer):
            return self._for_kernel_layer(layer)
        if self.written and self.has_kernel:
            raise InputError(
                "an nn.Linear takes only a linear model; to write a kernel model, make the layer "
                "a tp.modules.KernelLayer"
            )
        if self.written and getattr(layer, "bias", None) is None:
            return self.with_default("intercept", False)
        return self

    def _for_kernel_layer(self, layer: KernelLayer) -> Recipe:
        if not (self.written or self.loss is None or self.has_kernel):
            return self
        kernel: Any = trained_kernel(layer)
        if layer.has_default_gamma:
            kernel.gamma = None
        recipe = self.with_default("kernel", kernel)
        if not (self.written and "kernel" in recipe.given):
            return recipe
        unprojected = kernels.without_learned_projection(recipe.given["kernel"])
        return replace(recipe, arguments=recipe.arguments | {"kernel": unprojected})

    def with_default(self, keyword: str, value: Any) -> Recipe:
        if not self.leaves_open(keyword):
            return self
        return replace(self, arguments=self.arguments | {keyword: value})

    @property
    def weighs_classes(self) -> bool:
        """Whether the rows get the class weights of the network's own loss."""
        return self.class_weights is not None and self.leaves_open("weights")

    def build(
        self, X: Tensor, y: Tensor | None, shards: Shards, training_rows: int | None = None
    ) -> Loss:
        """The loss of this rank's rows. Any beyond the first `training_rows` are held out."""
        make = self.loss
        arguments = dict(self.arguments)
        if y is None and isinstance(self.kind, type) and not self.graphical:
            raise InputError("the batches have no targets; pass unpack= to say where they are")
        if y is not None:
            if make is None:
                make, y = options.default_loss(y, shards)
            if self.weighs_classes:
                arguments["weights"] = self._row_weights(y, shards)
            if losses.Binomial in (make, self.kind) and self.leaves_open("intercept"):
                y = _without_constant_labels(y, training_rows, shards)
        if training_rows is not None and self.leaves_open("copy"):
            arguments["copy"] = False

        data = [X] if self.graphical else [X, y]
        if shards and self._sums_over_ranks:
            arguments["process_group"] = shards.group
        else:
            data = [shards.concatenate(part) for part in data]
            if self.weighs_classes:
                arguments["weights"] = shards.concatenate(arguments["weights"])

        if self.graphical:  # A dead unit keeps its number, and has no edges.
            return with_constants(data[0], **self.given | arguments)
        assert make is not None
        return self._checked(make(*data, **arguments), data[0])

    @property
    def _sums_over_ranks(self) -> bool:
        if isinstance(self.kind, type) and not sums_over_rows(self.kind):
            return False
        return "process_group" in (self.keywords or ())

    def _row_weights(self, y: Tensor, shards: Shards) -> Tensor:
        """The class weight of each row, scaled to a mean of 1 since a weight counts rows."""
        assert self.class_weights is not None
        by_class = self.class_weights.to(y.device)
        labels = options.class_labels(y)
        weights = by_class[labels.round().long() if labels.is_floating_point() else labels.long()]
        return weights * sum(shards.gather(len(y))) / shards.sum(weights.sum())

    def _checked(self, loss: Any, X: Any) -> Loss:
        """Check the loss that a user's function returned."""
        if not isinstance(loss, Loss):
            raise InputError(
                f"the loss function must return a tp.Loss, not a {type(loss).__name__}"
            )
        if not self.written or isinstance(self.kind, type):
            return loss
        model = unwrapped(loss)
        if not (
            isinstance(model, LinearModel)
            and model.offset is None
            and torch.equal(model.features.to_dense().T.to(X), X)
        ):
            raise InputError(
                "only a model of the layer's own inputs can be written, but the loss function "
                "changes them or adds an offset; to scale them, give the loss standardize=True"
            )
        if self.class_weights is not None and bool((model.weights == model.weights[:1]).all()):
            warn(
                "the network's own loss weighs its classes, but the function given as loss= "
                "does not; pass weights= inside that function, or pass a loss class"
            )
        return loss


def _without_constant_labels(y: Tensor, training_rows: int | None, shards: Shards) -> Tensor:
    """Smooth the constant columns of multilabel targets, so that their intercepts are finite."""
    if y.ndim != 2 or y.shape[1] == 1:
        return y
    shares = y.to(torch.float64, copy=True)
    trained = shares[:training_rows]
    rows = sum(shards.gather(len(trained)))
    successes = shards.sum(trained.sum(0))
    smoothed = (successes + _PRIOR_COUNT) / (rows + 2 * _PRIOR_COUNT)
    trained.copy_(smoothed.where((successes == 0) | (successes == rows), trained))
    return shares
