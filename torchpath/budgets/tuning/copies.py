"""Find the rows of a table that are identical, in one pass and without a copy of it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...linalg.draws import generator
from ...objectives.plan import tile_height


def row_hashes(columns: Tensor) -> np.ndarray:
    """A 64-bit hash of each row of a dense or sparse table, which is given as (columns, rows).

    It is summed in integers. A floating-point product could round equal rows differently.
    """
    count, rows = columns.shape
    drawn = generator().integers(-(2**63), 2**63, count, dtype=np.int64) | 1
    multipliers = torch.from_numpy(drawn).to(columns.device)
    columns = columns.detach()

    if columns.layout != torch.strided:
        entries = columns.coalesce()
        column, row = entries.indices()
        terms = _mixed(entries.values()) * multipliers[column]
        return terms.new_zeros(rows).index_add_(0, row, terms).cpu().numpy()

    tiles = columns.split(tile_height(count, 1, columns.device), 1)
    sums = [_mixed(tile).mul_(multipliers[:, None]).sum(0) for tile in tiles]
    return torch.cat(sums).cpu().numpy()


def _mixed(values: Tensor) -> Tensor:
    """The bits of each value, with its exponent folded into the low half. Zero gives zero."""
    bits = (values.double() + 0.0).view(torch.int64)  # Adding zero turns −0 into +0.
    return bits ^ (bits >> 32)


def numbered(keys: np.ndarray) -> np.ndarray:
    """A number for each distinct key, from 0 in the order of their first appearance."""
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return first.argsort().argsort()[number]
