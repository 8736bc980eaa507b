"""Find out which positions of a batch of sequences are padding."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from ..runtime.notices import warn
from .batches import UNPACK

_MARKS_REAL = {
    "attention_mask": True,
    "src_key_padding_mask": False,
    "tgt_key_padding_mask": False,
    "key_padding_mask": False,
}
"""The masks of Hugging Face and of torch, and whether a nonzero entry marks a real position."""
_LENGTHS = ("length", "lengths", "lens", "seq_len", "seq_lens", "seq_lengths")
_ADVICE = f"{UNPACK} whose inputs are a dictionary with an 'attention_mask' that is 1 where real"


class Padding:
    """Records the masks and the padding indices of embeddings in one forward pass."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.masks: list[tuple[str, Tensor]] = []
        self.embedded: list[Tensor] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module in self.model.modules():
                if isinstance(module, torch.jit.ScriptModule):
                    continue
                names = list(inspect.signature(module.forward).parameters)
                if _MARKS_REAL.keys() & set(names) or isinstance(module, nn.Embedding):
                    hook = partial(self._record, names)
                    stack.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
            yield

    def _record(self, names: list[str], module: nn.Module, args: Any, kwargs: Any) -> None:
        given = dict(zip(names, args, strict=False)) | kwargs
        self.masks += _known_masks(given)
        if isinstance(module, nn.Embedding) and module.padding_idx is not None and args:
            self.embedded.append(args[0] != module.padding_idx)

    def clear(self) -> None:
        self.masks, self.embedded = [], []

    def candidates(self, named: dict[str, Any]) -> list[tuple[str, Tensor]]:
        """The named tensors that may identify the padding, the most reliable first."""
        # The latest mask is the nearest to the layer, but cross-attention masks another sequence.
        seen = sorted(reversed(self.masks), key=lambda mask: mask[0] == "key_padding_mask")
        given = [(k, v) for k, v in named.items() if isinstance(v, Tensor) and not v.is_nested]
        return [
            *seen,
            *_known_masks(named),
            *(("lengths", v) for k, v in given if k in _LENGTHS and v.ndim == 1),
            *(("padding_idx", mask) for mask in self.embedded if mask.ndim == 2),
            *(("?", v) for k, v in given if v.ndim == 2 and ("mask" in k or v.dtype == torch.bool)),
        ]


def _known_masks(named: dict[str, Any]) -> list[tuple[str, Tensor]]:
    return [
        (name, (mask != 0) == real)
        for name, real in _MARKS_REAL.items()
        if isinstance(mask := named.get(name), Tensor) and mask.ndim == 2
    ]


def real_positions(candidates: list[tuple[str, Tensor]], x: Tensor) -> Tensor | None:
    """A mask (sequences, positions) of the real positions in x, or None if no padding is found."""
    shape = x.shape[:2]
    for name, mask in candidates:
        mask = mask.to(x.device)
        if name == "lengths":
            # Longer lengths refer to the input, before some layer shortened the sequences.
            width = max(shape[1], int(mask.max()))
            mask = torch.arange(width, device=x.device) < mask[:, None]
        fitting = [m for m in (mask, mask.T) if m.shape == shape]
        if name == "padding_idx" and len(fitting) == 2:
            fitting = [m for m in fitting if _one_run(m) and m.any(1).all()] or fitting
        if fitting:
            return _deduced(fitting[0] != 0) if name == "?" else fitting[0]
    if any(name in _MARKS_REAL and not mask.all() for name, mask in candidates):
        warn(
            "the padding mask has another length than the layer's sequences, so padding counts "
            f"as data; {_ADVICE}"
        )
    return None


def _one_run(mask: Tensor) -> bool:
    """Whether each row changes its value once at most, as padding at one end does."""
    return bool(((mask[:, 1:] != mask[:, :-1]).sum(1) <= 1).all())


def _deduced(mask: Tensor) -> Tensor | None:
    """Infer the real positions from a mask of unknown convention: no sequence is all padding."""
    if not _one_run(mask):
        return None
    possible = [m for m in (mask, ~mask) if m.any(1).all()]
    if len(possible) == 1:
        return possible[0]
    warn(
        "it is not clear which value of a batch's mask marks padding, so all positions are used; "
        f"{_ADVICE}"
    )
    return None


def padded(value: Tensor | PackedSequence) -> tuple[Tensor, Tensor | None]:
    """A packed or nested tensor as (sequences, positions, …), and its real positions."""
    if isinstance(value, PackedSequence):
        x, lengths = pad_packed_sequence(value, batch_first=True)
    elif value.is_nested:
        parts = list(value.unbind())
        x = nn.utils.rnn.pad_sequence(parts, batch_first=True)
        lengths = torch.tensor([len(part) for part in parts], device="cpu")
    else:
        return value, None
    return x, torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]
