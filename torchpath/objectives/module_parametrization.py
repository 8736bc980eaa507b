"""From flat coordinates to the parameters of a user's module, their names and its outputs."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import inputs
from ..errors import InputError
from ..inputs import examples
from ..inputs.examples import Examples
from .parametrization import Parametrization

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and the shape of some parameters."""
_SWAPPING = threading.RLock()
"""functional_call swaps a module's parameters while it runs, so two threads must take turns."""


@dataclass(frozen=True, eq=False)
class ModuleParametrization(Parametrization):
    """Coordinates are the entries of the penalised parameters, and then those of the others.

    `coef` is the first part and `intercept` the second, each flattened in the module's own order.
    """

    penalised_shapes: Shapes
    free_shapes: Shapes
    chunk_rows: int
    """The rows that the module is given at a time."""
    template: nn.Module | None
    """A copy of the user's module. None in a file, which holds no code."""

    noun = "weights"

    @cached_property
    def size(self) -> int:
        return entries_of(self.penalised_shapes + self.free_shapes)

    def multiplicity(self, device: torch.device) -> Tensor:
        return (torch.arange(self.size, device=device) < self.features).double()

    def spread(self, name: str, values: Tensor) -> Tensor:
        if [tuple(values.shape)] == [shape for _, shape in self.penalised_shapes]:
            values = values.flatten()
        values = super().spread(name, values)
        return torch.cat([values, values.new_zeros(self.size - self.features)])

    def by_name(self, name: str, values: Mapping[Any, Any], default: float) -> Tensor:
        shapes = dict(self.penalised_shapes)
        if unknown := [key for key in values if key not in shapes]:
            raise InputError(
                f"{name} names {unknown[0]!r}, but the penalised parameters are {list(shapes)}. To "
                "bound another one, list it in penalize= and give it a penalty weight of 0"
            )

        device = inputs.common_device(**values)
        parts = []
        for key, shape in shapes.items():
            part = inputs.dense(f"{name}[{key!r}]", values.get(key, default), device, finite=False)
            try:
                parts.append(part.expand(shape).flatten())
            except RuntimeError:
                raise InputError(
                    f"{name}[{key!r}] has shape {tuple(part.shape)}, which does not broadcast to "
                    f"the parameter's {shape}"
                ) from None
        return torch.cat(parts)

    def penalised(self, x: Tensor) -> Tensor:
        return x[: self.features]

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[: self.features], x[self.features :]

    def encode(self, coef: Tensor, intercept: Tensor) -> Tensor:
        return torch.cat([coef, intercept])

    def feature_name(self, feature: int) -> str:
        for name, shape in self.penalised_shapes + self.free_shapes:
            if feature < math.prod(shape):
                place = ", ".join(map(str, np.unravel_index(feature, shape))) if shape else ""
                return f"{name}[{place}]" if shape else name
            feature -= math.prod(shape)
        raise IndexError(feature)

    def parameters(self, x: Tensor) -> dict[str, Tensor]:
        """The trainable parameters, as views of x."""
        shapes = self.penalised_shapes + self.free_shapes
        parts = x.split([math.prod(shape) for _, shape in shapes])
        return {name: part.view(shape) for (name, shape), part in zip(shapes, parts, strict=True)}

    def run(self, x: Tensor, rows: Examples) -> Tensor:
        """The module's output for some rows, computed in the precision of x."""
        network = self.network(x.dtype, x.device)
        arguments = examples.arguments(examples.cast(rows, x.dtype))
        with _SWAPPING:
            outputs = torch.func.functional_call(network, self.parameters(x), *arguments)
        # A module that ends in squeeze() drops the axis of a single row.
        is_squeezed = examples.count(rows) == 1 and outputs.shape[:1] != (1,)
        return outputs[None] if is_squeezed else outputs

    def network(self, dtype: torch.dtype, device: torch.device) -> nn.Module:
        """The module in one precision. Call this once before `run` is differentiated.

        A copy that was made under a torch.func transform could not be used after it.
        """
        if dtype not in self._networks:
            self._networks[dtype] = _converted(self._require_template(), dtype, device)
        return self._networks[dtype]

    @cached_property
    def _networks(self) -> dict[torch.dtype, nn.Module]:
        return {}

    def score(self, coef: Tensor, intercept: Tensor, X: inputs.Data) -> Tensor:
        rows = examples.read("X", X, coef.device)
        x = self.encode(coef, intercept)
        starts = range(0, max(1, examples.count(rows)), self.chunk_rows)
        chunks = (examples.take(rows, slice(start, start + self.chunk_rows)) for start in starts)
        return torch.cat([self.run(x, chunk) for chunk in chunks])

    def probabilities(self, score: Tensor) -> Tensor:
        raise InputError(
            "a ModuleLoss does not know what its module's outputs mean; apply a softmax or a "
            "sigmoid to predict(X)"
        )

    def module(self, coef: Tensor, intercept: Tensor) -> nn.Module:
        module = frozen_copy(self._require_template(), coef.device)
        values = self.parameters(self.encode(coef, intercept).detach())
        new = {
            id(old): nn.Parameter(values.get(name, old).to(old, copy=True), name in values)
            for name, old in module.named_parameters()
        }
        # A parameter that the module holds in two places stays one parameter.
        for name, old in list(module.named_parameters(remove_duplicate=False)):
            owner, _, attribute = name.rpartition(".")
            setattr(module.get_submodule(owner), attribute, new[id(old)])
        return module

    def _require_template(self) -> nn.Module:
        if self.template is None:
            raise InputError("a file cannot hold your module's code; load it with loss=")
        return self.template


def entries_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def frozen_copy(module: nn.Module, device: torch.device) -> nn.Module:
    """A copy on `device`. Module.to alone can split a tied parameter into two."""
    memo = {
        id(p): nn.Parameter(p.detach().to(device, copy=True), requires_grad=False)
        for p in module.parameters()
    }
    return copy.deepcopy(module, memo).to(device)


def _converted(module: nn.Module, dtype: torch.dtype, device: torch.device) -> nn.Module:
    """A copy in `dtype`, including the tensors that are not registered buffers."""
    attributes = (value for part in module.modules() for value in vars(part).values())
    tensors = chain(module.parameters(), module.buffers(), filter(torch.is_tensor, attributes))
    # deepcopy takes these in place of the originals. Unlike Module.to, it works under torch.func.
    memo = {id(t): t.to(device).to(dtype if t.is_floating_point() else t.dtype) for t in tensors}
    twin = copy.deepcopy(module, memo)
    for part in twin.modules():
        if isinstance(part, nn.Embedding):
            part.sparse = False  # torch.func has no sparse gradients.
    return twin
