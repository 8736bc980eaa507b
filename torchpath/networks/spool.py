"""Write rows of features to a .npy file as they come."""

from __future__ import annotations

import os
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .rows import Rows


class Spool:
    def __init__(self, stream: BinaryIO) -> None:
        self.stream, self.written = stream, 0
        self.layout: tuple[np.dtype, int] | None = None

    def drain(self, parts: list[Rows]) -> None:
        """Move the features of any new parts to the file."""
        for i in range(self.written, len(parts)):
            features = parts[i].features.cpu()
            if features.dtype not in (torch.float16, torch.float64):
                features = features.float()  # The format has no bfloat16.
            array = features.contiguous().numpy()
            if self.layout is None:
                self.layout = array.dtype, array.shape[1]
                self.header(0)
            if self.layout != (array.dtype, array.shape[1]):
                raise InputError(
                    "the layer's rows differ in shape or type from batch to batch; say what "
                    "becomes of positions with axes='mean' or 'rows'"
                )
            self.stream.write(array.tobytes())
            parts[i] = parts[i]._replace(features=features.new_empty(len(features), 0))
        self.written = len(parts)

    def header(self, rows: int) -> None:
        """NumPy pads it to one length, whatever the number of rows."""
        assert self.layout is not None
        dtype, width = self.layout
        self.stream.seek(0)
        fields = {"descr": dtype.str, "fortran_order": False, "shape": (rows, width)}
        np.lib.format.write_array_header_1_0(self.stream, fields)
        self.stream.truncate(self.stream.tell() + rows * width * dtype.itemsize)


def mapped(file: str | os.PathLike[str]) -> Tensor:
    """A write to it changes a private page, and never the file."""
    return torch.from_numpy(np.load(os.path.expanduser(file), mmap_mode="c"))
