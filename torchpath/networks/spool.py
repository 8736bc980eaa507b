"""Write rows of features to a .npy file, batch by batch."""

from __future__ import annotations

import errno
import os
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .layer_rows import LayerRows

_UNEVEN = (
    "the layer's rows, or their targets, differ in shape or type from batch to batch; pass "
    "axes='mean' to average over positions, or axes='rows' for one row per position"
)


class Spool:
    """Writes features to a stream, and appends targets to a single tensor on the host.

    Keeping a small tensor for each batch would fragment the heap, so that the allocator could not
    reuse its large blocks.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.rows = 0
        self.layout: tuple[np.dtype, int] | None = None
        self._targets: Tensor | None = None

    @property
    def targets(self) -> Tensor | None:
        return None if self._targets is None else self._targets[: self.rows].clone()

    def add(self, rows: LayerRows) -> None:
        features = rows.features.cpu()
        if features.dtype not in (torch.float16, torch.float64):
            features = features.float()  # The format has no bfloat16.
        array = features.contiguous().numpy()
        if self.layout is None:
            self.layout = array.dtype, array.shape[1]
            self.header()
        if self.layout != (array.dtype, array.shape[1]):
            raise InputError(_UNEVEN)
        self.stream.write(array.reshape(-1).data)
        if rows.targets is not None:
            self._add_targets(rows.targets.cpu())
        self.rows += len(array)

    def _add_targets(self, new: Tensor) -> None:
        held = new[:0] if self._targets is None else self._targets
        if held.shape[1:] != new.shape[1:]:
            raise InputError(_UNEVEN)
        end = self.rows + len(new)
        dtype = torch.promote_types(held.dtype, new.dtype)
        if end > len(held) or dtype != held.dtype:
            grown = held.new_empty((2 * end, *new.shape[1:]), dtype=dtype)
            grown[: self.rows] = held[: self.rows]
            held = grown
        held[self.rows : end] = new
        self._targets = held

    def header(self) -> None:
        """Write the header for the rows so far. NumPy pads it to a fixed length."""
        assert self.layout is not None
        dtype, width = self.layout
        self.stream.seek(0)
        fields = {"descr": dtype.str, "fortran_order": False, "shape": (self.rows, width)}
        np.lib.format.write_array_header_1_0(self.stream, fields)


def mapped(file: str | os.PathLike[str]) -> Tensor:
    """Memory-map the file as a tensor, copy-on-write if there is enough memory.

    Linux counts all of a private map as committed memory. A file that is too large for that is
    mapped as shared and writable, since a write to a read-only map would crash the process.
    """
    name = os.path.expanduser(file)
    try:
        return torch.from_numpy(np.load(name, mmap_mode="c"))
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
    return torch.from_numpy(np.load(name, mmap_mode="r+"))
