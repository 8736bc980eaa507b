"""Find how a network transforms a layer's outputs before they reach its loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..errors import InputError
from ..runtime.notices import warn
from .batches import UnpackedBatch, first_tensor
from .collector import Call
from .evaluation import undisturbed
from .head import USE_MODULE, Head, require_last
from .runner import Runner
from .streams import random_streams_kept

_SOFTMAX = (functional.cross_entropy, functional.nll_loss)
_ELEMENTWISE = (
    functional.binary_cross_entropy_with_logits,
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
)
_INVERSE_LINKS = ("softmax", "log_softmax", "sigmoid")
"""If `forward` returns probabilities, the logits are the argument of one of these."""
_TOLERANCE = 0.02
"""Tolerance for comparing outputs, relative to their range. It allows for bfloat16."""
_MAX_COMPARED_ROWS = 256
"""The rows of a batch that are compared."""


@dataclass(frozen=True, eq=False)
class Usage:
    """The network's loss gets scale·z + offset, where z is the layer's output."""

    scale: Tensor | float = 1.0
    offset: Tensor | float = 0.0
    class_weights: Tensor | None = None
    """The weight that the network's loss gives to each class."""

    def applied(self, outputs: Tensor) -> Tensor:
        scale = torch.as_tensor(self.scale).to(outputs)
        return outputs * scale + torch.as_tensor(self.offset).to(outputs)


class _LossInput(NamedTuple):
    """The scores that reach a loss function, a softmax or a sigmoid, or the network's output."""

    scores: Tensor
    """(rows, outputs), in float64 on the host."""
    softmax: bool = False
    class_weights: Tensor | None = None
    label_weights: Tensor | None = None
    is_loss: bool = True


def find_usage(runner: Runner, name: str, layer: Head, batches: list[UnpackedBatch]) -> Usage:
    """How the layer's outputs are used, according to the first call that reveals it."""

    def run(call: Call) -> Any:
        with random_streams_kept(), runner.autocast():
            return call(batches[0])

    class_weights = _held_class_weights(runner.model, layer)
    with undisturbed(runner.model), runner.calls() as calls:
        for call in calls.to_loss if batches else ():
            try:
                require_last(runner.model, name, layer, partial(run, call))
                found = _usage_in(name, layer, partial(run, call), class_weights)
            except InputError:
                raise
            except Exception:  # The training step may not accept the batches of a separate loader.
                continue
            if found is not None:
                return found
    return Usage(class_weights=class_weights)


def _held_class_weights(model: nn.Module, layer: Head) -> Tensor | None:
    """The weights of a loss module that the network holds, if it has one for each output."""
    for part in model.modules():
        weights = part.weight if isinstance(part, nn.CrossEntropyLoss | nn.NLLLoss) else None
        if weights is not None and len(weights) == layer.out_features:
            return _on_host(weights)
    return None


def _usage_in(
    name: str, layer: Head, run: Callable[[], Any], class_weights: Tensor | None
) -> Usage | None:
    """How `run`, a training step or a forward pass, uses the layer, or None if that is unclear.

    The layer's outputs are replaced by known values three times. Two runs give the scale and the
    offset, and the third checks them. `class_weights` apply if `run` calls no loss function.
    """
    ramp = 1 + torch.arange(layer.out_features, dtype=torch.float64, device="cpu") % 4
    probes = [0 * ramp, ramp, 2 * ramp.roll(1) - 7]
    seen = [_criteria(layer, probe, run) for probe in probes]
    for calls in zip(*seen, strict=False):
        zero, first, second = (call.scores for call in calls)
        if zero.shape == first.shape == second.shape and not torch.equal(zero, first):
            found = _fitted(name, calls, probes)
            if found is None or calls[0].is_loss:
                return found
            return replace(found, class_weights=class_weights)
    return None


def _fitted(name: str, calls: tuple[_LossInput, ...], probes: list[Tensor]) -> Usage | None:
    criterion = calls[0]
    found = _affine(torch.stack([call.scores for call in calls]), probes, criterion.softmax)
    if found is None and not criterion.is_loss:
        return None  # The forward pass may return something other than scores, such as labels.
    if criterion.label_weights is not None and bool((criterion.label_weights != 1).any()):
        warn(
            "the network's loss has a pos_weight for each label, but the model written into "
            f"{name!r} is fitted without them, so it will predict rare labels less often"
        )
    if found is None:
        warn(
            f"the network's loss gets a nonlinear function of the outputs of {name!r}, so the "
            "network will not compute the model that is written there"
        )
        return Usage(class_weights=criterion.class_weights)
    scale, offsets = found
    if not _same_in_every_row(scale, offsets):
        raise InputError(
            f"a written model cannot allow for an offset after {name!r} that differs from row to "
            f"row, such as a margin or a second branch; {USE_MODULE}"
        )
    return Usage(scale, offsets[0], criterion.class_weights)


def _affine(scores: Tensor, probes: list[Tensor], softmax: bool) -> tuple[Tensor, Tensor] | None:
    """The scale of each output, and each row's offsets, if those explain the three runs."""
    values = torch.stack(probes)[:, None]
    scale = (scores[1, 0] - scores[0, 0]) / probes[1]
    if _explains(scores, scale * values) and bool(scale.all()):
        return scale, scores[0]
    if not softmax:
        return None
    # A log-softmax shifts all the outputs of a row equally, which changes no probability.
    scores = scores - scores.mean(-1, keepdim=True)
    values = values - values.mean(-1, keepdim=True)
    scale = (scores[1, 0] - scores[0, 0]) @ values[1, 0] / values[1, 0].square().sum()
    if _explains(scores, scale * values):
        return scale.expand(len(probes[0])), scores[0]
    return None


def _explains(scores: Tensor, changes: Tensor) -> bool:
    error = (scores - scores[0] - changes).abs().max()
    return bool(error <= _TOLERANCE * changes.abs().max())


def _same_in_every_row(scale: Tensor, offsets: Tensor) -> bool:
    return bool(((offsets - offsets[0]).abs() <= _TOLERANCE * scale.abs()).all())


def _criteria(layer: nn.Module, probe: Tensor, run: Callable[[], Any]) -> list[_LossInput]:
    """What reaches each loss function, and the result, when every row of outputs is `probe`."""

    def replace(_: nn.Module, __: Any, output: Tensor) -> Tensor:
        return probe.to(output.dtype).to(output.device).expand_as(output).clone()

    with layer.register_forward_hook(replace), _Listener(len(probe)) as listener:
        result = first_tensor(run())
    if isinstance(result, Tensor) and result.ndim:
        listener.note(result, is_loss=False)
    return sorted(listener.calls, key=lambda call: not call.is_loss)


class _Listener(TorchFunctionMode):
    """Records the arguments of torch's loss functions, and of a softmax or a sigmoid."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.calls: list[_LossInput] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _SOFTMAX:
            scores = args[0].movedim(1, -1) if args[0].ndim > 2 else args[0]
            self.note(scores, softmax=True, class_weights=_on_host(kwargs.get("weight")))
        elif func in _ELEMENTWISE:
            positive = _on_host(kwargs.get("pos_weight"))
            if positive is not None and self.outputs == positive.numel() == 1:
                weights = functional.pad(positive.reshape(1), (1, 0), value=1.0)
                self.note(args[0], class_weights=weights)
            else:
                self.note(args[0], label_weights=positive)
        elif args and getattr(func, "__name__", "") in _INVERSE_LINKS:
            self.note(args[0], is_loss=False)
        return func(*args, **kwargs)

    def note(self, scores: Tensor, **details: Any) -> None:
        fits = self.outputs == 1 or scores.shape[-1:] == (self.outputs,)
        if fits and scores.numel() and scores.is_floating_point():
            rows = scores.detach().reshape(-1, self.outputs)[:_MAX_COMPARED_ROWS]
            self.calls.append(_LossInput(rows.cpu().double(), **details))


def _on_host(weights: Tensor | None) -> Tensor | None:
    return None if weights is None else weights.detach().cpu().double()
