"""Find the identical rows of a table, and order the rest, without a copy of the table."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...linalg.draws import generator
from ...linalg.shards import Shards
from ...linalg.sparse import design_of
from ...losses.moments import extremes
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

    def hashed(tile: Tensor) -> Tensor:
        return _mixed(tile).mul_(multipliers[:, None]).sum(0)

    return _by_tiles(hashed, columns, torch.int64)


def _by_tiles(
    function: Callable[[Tensor], Tensor], columns: Tensor, dtype: torch.dtype
) -> np.ndarray:
    """One number for each row, from a `function` of tiles of rows.

    The result is allocated first. Small results between the large temporaries would fragment the
    heap, which then grows by the size of the table.
    """
    result = columns.new_empty(columns.shape[1], dtype=dtype)
    height = tile_height(len(columns), 1, columns.device)
    for tile, part in zip(columns.split(height, 1), result.split(height), strict=True):
        part.copy_(function(tile))
    return result.cpu().numpy()


def _mixed(values: Tensor) -> Tensor:
    """The bits of each value, with its exponent folded into the low half. Zero gives zero."""
    bits = (values.double() + 0.0).view(torch.int64)  # Adding zero turns −0 into +0.
    return bits ^ (bits >> 32)


def row_positions(columns: Tensor, counted: Tensor, shards: Shards) -> np.ndarray:
    """A random projection of each row, after the columns of a dense table are scaled to one range.

    It puts the rows in an order that depends neither on their given order nor on any units.
    """
    count = len(columns)
    direction = torch.from_numpy(generator().standard_normal(count)).to(columns.device)
    columns = columns.detach()
    if columns.layout != torch.strided:
        return design_of(columns).matvec(direction).cpu().numpy()

    high, negated_low = shards.max(extremes(columns.T, counted.to(columns.device).double()))
    direction = (direction / (high + negated_low)).nan_to_num(0.0, 0.0, 0.0)

    def projected(tile: Tensor) -> Tensor:
        return direction @ (tile + negated_low[:, None]).nan_to_num(0.0, 0.0, 0.0)

    return _by_tiles(projected, columns, torch.float64)


def numbered(keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A number for each distinct key, from 0 in the order of its first row's position."""
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return positions[first].argsort(stable=True).argsort()[number]
