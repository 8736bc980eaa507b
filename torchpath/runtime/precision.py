"""Disable TF32 and bfloat16 in float32 matrix products, and restore torch's settings afterwards.

The settings are global to the process, so they are restored when the last thread has finished.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

_PARENTS = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"))
_PRODUCTS = (("cuda", "matmul"), ("mkldnn", "matmul"))
"""The levels of torch's setting. A level set to "none" inherits from those listed before it."""
_read = torch._C._get_fp32_precision_getter
_write = torch._C._set_fp32_precision_setter
"""The accessors behind `torch.backends.*.fp32_precision`, which lacks a setter for some levels."""


class _SavedPrecision(NamedTuple):
    """The user's settings: the older global one, and that of each level of `_PRODUCTS`."""

    overall: str
    products: list[str]


class _Switches:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: set[object] = set()
        self.saved: _SavedPrecision | None = None

    def hold(self, holder: object) -> None:
        with self.lock:
            self.holders.add(holder)
            if any(_read(*level) in ("tf32", "bf16") for level in _PRODUCTS):
                self.saved = _raise_precision()

    def release(self, holder: object) -> None:
        with self.lock:
            self.holders.discard(holder)
            if self.saved is None or self.holders:
                return
            torch.set_float32_matmul_precision(self.saved.overall)
            for level, setting in zip(_PRODUCTS, self.saved.products, strict=True):
                _write(*level, setting)
            self.saved = None


def _raise_precision() -> _SavedPrecision:
    """Set both of torch's switches to full precision, and return their earlier settings."""
    # Reading a level returns the inherited value, so clear its parents first to see its own.
    own = {}
    for level in _PARENTS + _PRODUCTS:
        own[level] = _read(*level)
        _write(*level, "none")
    overall = torch.get_float32_matmul_precision()

    torch.set_float32_matmul_precision("highest")
    for level in _PARENTS:
        _write(*level, own[level])
    return _SavedPrecision(overall, [own[level] for level in _PRODUCTS])


_SWITCHES = _Switches()


@contextmanager
def without_tf32() -> Iterator[None]:
    """Use full float32 precision in matrix products, as all rounding error bounds assume."""
    holder = object()
    try:
        _SWITCHES.hold(holder)
        yield
    finally:
        _SWITCHES.release(holder)
