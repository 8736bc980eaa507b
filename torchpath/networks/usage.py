"""Find what a network does to a layer's outputs on their way into its loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..errors import InputError
from ..runtime.notices import warn
from .batches import first_tensor

_SOFTMAX = (functional.cross_entropy, functional.nll_loss)
_ELEMENTWISE = (
    functional.binary_cross_entropy_with_logits,
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
)
_TOLERANCE = 0.02
"""Outputs agree if they differ by this share of their range, which allows for bfloat16."""
_MOST_ROWS = 256
"""The rows of a batch that are compared."""


@dataclass(frozen=True, eq=False)
class Usage:
    """The network's loss gets scale·z + offset, where z is the layer's output."""

    scale: Tensor | float = 1.0
    offset: Tensor | float = 0.0
    class_weights: Tensor | None = None
    """The weight that the network's loss gives to each class."""


class _Criterion(NamedTuple):
    """One call of a loss function, or else the network's own output."""

    scores: Tensor
    """(rows, outputs), in float64 on the host."""
    softmax: bool = False
    class_weights: Tensor | None = None
    label_weights: Tensor | None = None
    is_loss: bool = True


def usage_of(name: str, layer: nn.Module, outputs: int, run: Callable[[], Any]) -> Usage | None:
    """How `run`, a training step or a forward pass, uses the layer; None if that does not show.

    The layer's outputs are replaced by known values three times. Two runs give the scale and the
    offset, and the third checks them.
    """
    ramp = 1 + torch.arange(outputs, dtype=torch.float64, device="cpu") % 4
    probes = [0 * ramp, ramp, 2 * ramp.roll(1) - 7]
    seen = [_criteria(layer, probe, run) for probe in probes]
    for calls in zip(*seen, strict=False):
        zero, first, second = (call.scores for call in calls)
        if zero.shape == first.shape == second.shape and not torch.equal(zero, first):
            return _fitted(name, calls, probes)
    return None


def _fitted(name: str, calls: tuple[_Criterion, ...], probes: list[Tensor]) -> Usage | None:
    criterion = calls[0]
    found = _affine(torch.stack([call.scores for call in calls]), probes, criterion.softmax)
    if not criterion.is_loss and (found is None or not _same_in_every_row(*found)):
        return None  # The forward pass may well end in probabilities, or in something else.
    if criterion.label_weights is not None and bool((criterion.label_weights != 1).any()):
        warn(
            f"the network's loss has a pos_weight for each label, which the model written into "
            f"{name!r} cannot have; it will predict rare labels less often"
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
            f"write=True cannot honour an offset after {name!r} that differs from row to row, such "
            "as a margin or a second branch; drop write=True, and use callback.solution.module()"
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
    # A log-softmax shifts all the outputs of a row alike, which changes no probability.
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


def _criteria(layer: nn.Module, probe: Tensor, run: Callable[[], Any]) -> list[_Criterion]:
    """What reaches each loss function, and the result, when every row of outputs is `probe`."""

    def replace(_: nn.Module, __: Any, output: Tensor) -> Tensor:
        return probe.to(output.dtype).to(output.device).expand_as(output).clone()

    with layer.register_forward_hook(replace), _Listener(len(probe)) as listener:
        result = first_tensor(run())
    if isinstance(result, Tensor) and result.ndim:
        listener.note(result, is_loss=False)
    return listener.calls


class _Listener(TorchFunctionMode):
    """Notes the arguments of torch's loss functions, which its loss modules call too."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        self.calls: list[_Criterion] = []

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
        return func(*args, **kwargs)

    def note(self, scores: Tensor, **details: Any) -> None:
        fits = self.outputs == 1 or scores.shape[-1:] == (self.outputs,)
        if fits and scores.numel() and scores.is_floating_point():
            rows = scores.detach().reshape(-1, self.outputs)[:_MOST_ROWS]
            self.calls.append(_Criterion(rows.cpu().double(), **details))


def _on_host(weights: Tensor | None) -> Tensor | None:
    return None if weights is None else weights.detach().cpu().double()
