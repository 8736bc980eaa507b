"""Split a batch into the model's inputs and the targets."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ..errors import InputError
from ..runtime.notices import warn
from .layers import find_layer

Unpack = Callable[[Any], tuple[Any, Tensor | None]]
UNPACK = "pass unpack=, a function from a batch to (inputs, targets)"
IGNORED = -100
"""The target that torch's losses skip by default."""
_TARGETS = ("y", "target", "targets", "label", "labels")


class UnpackedBatch(NamedTuple):
    """A loader's batch, split into the arguments of `forward` and the targets."""

    whole: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    named: dict[str, Any]
    """Every input by name, including those that `forward` does not accept."""
    targets: Any
    causal: bool = False
    """Whether the target of each position is the label of the next."""
    filler: bool = False
    """Whether the batch is run only to stay synchronized with other ranks, and gives no rows."""


class Signature(NamedTuple):
    """The arguments that a module's `forward` accepts."""

    positional: list[str]
    names: set[str]
    required: set[str]
    any_position: bool
    any_name: bool
    shifts: bool = True
    """False for Hugging Face's encoder–decoders, which shift their inputs and not their labels."""
    withheld: frozenset[str] = frozenset()
    """Optional arguments that training does not pass, whatever the batch holds."""

    @classmethod
    def of(cls, model: nn.Module) -> Signature:
        try:
            given = list(inspect.signature(find_layer(model, "").forward).parameters.values())
        except ValueError:  # A TorchScript method has no signature.
            return cls([], set(), set(), True, True)
        plain = [p for p in given if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        configs = (getattr(module, "config", None) for module in model.modules())
        return cls(
            [p.name for p in plain if p.kind is not p.KEYWORD_ONLY],
            {p.name for p in plain},
            {p.name for p in plain if p.default is p.empty},
            any(p.kind is p.VAR_POSITIONAL for p in given),
            any(p.kind is p.VAR_KEYWORD for p in given),
            not any(getattr(config, "is_encoder_decoder", False) for config in configs),
        )

    def read(self, batch: Any, unpack: Unpack | None) -> UnpackedBatch:
        """`batch` as the arguments of `forward`, and the targets."""
        inputs, targets = self._split(batch) if unpack is None else _checked(unpack(batch))
        args = ()
        kwargs = {}
        if isinstance(inputs, Mapping):
            named = dict(inputs)
            kwargs = {k: v for k, v in named.items() if self.any_name or k in self.names}
            if unpack is None and isinstance(batch, Mapping):
                kwargs |= {k: batch[k] for k in self.required if k in batch}
        else:
            args = inputs if type(inputs) is tuple else (inputs,)
            names = [*self.positional, *map(str, range(len(args)))]
            named = dict(zip(names, args, strict=False))
        if unpack is None and self.withheld & set(list(named)[1:]):
            given = kwargs or named
            kwargs = {k: given[k] for k in list(given)[bool(args) :] if k not in self.withheld}
            args = args[:1]
        causal = unpack is None and self.shifts and _causal(batch, named, targets)
        return UnpackedBatch(batch, args, kwargs, named, targets, causal)

    def _split(self, batch: Any) -> tuple[Any, Any]:
        if isinstance(batch, Mapping):
            key = next((key for key in _TARGETS if key in batch), None)
            rest = {name: value for name, value in batch.items() if name != key}
            by_name = len(rest) != 1 or not (self.positional or self.any_position)
            return rest if by_name else tuple(rest.values()), batch.get(key)
        if isinstance(batch, Tensor | PackedSequence):
            return batch, None
        if not isinstance(batch, tuple | list):
            return (batch,), next((getattr(batch, k) for k in _TARGETS if hasattr(batch, k)), None)
        if len(batch) == 1:
            return tuple(batch), None
        if len(batch) == 2:
            by_name = isinstance(batch[0], Mapping) and self.required <= set(batch[0])
            several = len(self.names) > 1 and bool(self.names & set(batch[0]))
            by_name = by_name and (several or not (self.positional or self.any_position))
            return batch[0] if by_name else (batch[0],), batch[1]
        if len(batch) - 1 > len(self.positional) and not self.any_position:
            raise InputError(
                f"a batch has {len(batch)} parts and forward takes {len(self.positional)}, so it "
                f"is not clear which are the targets; {UNPACK}"
            )
        return tuple(batch[:-1]), batch[-1]


def _checked(pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("unpack must return a pair (inputs, targets); the targets may be None")
    return pair[0], pair[1]


def _causal(batch: Any, named: dict[str, Any], targets: Any) -> bool:
    """Whether the labels repeat the tokens, which Hugging Face's language models then shift."""
    tokens = named.get("input_ids", next(iter(named.values()), None))
    if not (isinstance(tokens, Tensor) and isinstance(targets, Tensor)):
        return False
    if tokens.shape != targets.shape or tokens.ndim != 2 or targets.is_floating_point():
        return False
    if tokens.is_nested or not ((tokens == targets) | (targets == IGNORED)).all():
        return False
    if isinstance(batch, Mapping) and "input_ids" in batch and "labels" in batch:
        return True
    warn(
        "the targets equal the input tokens, and are used without a shift. If the model "
        f"shifts them to predict the next token, {UNPACK} that does the same"
    )
    return False


def leaves(value: Any) -> Iterator[Any]:
    """The values inside nested dictionaries, lists and tuples."""
    if isinstance(value, Mapping | list | tuple) and not isinstance(value, PackedSequence):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(item)
    else:
        yield value


def first_tensor(value: Any) -> Tensor | PackedSequence | None:
    return next((v for v in leaves(value) if isinstance(v, Tensor | PackedSequence)), None)


def moved(value: Any, device: torch.device | None) -> Any:
    """`value`, with every tensor in it on `device`."""
    if isinstance(value, Mapping):
        return {key: moved(item, device) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(moved(item, device) for item in value)
    movable = device is not None and isinstance(value, Tensor | PackedSequence)
    return value.to(device) if movable else value
